"""A Hugging Face language model, trained for the worst of three kinds of text that Python itself ships.

    python language.py                        a small GPT-2 on bytes, from scratch and offline
    python language.py --lora 4               only a LoRA adapter of rank 4 (needs peft)
    python language.py --checkpoint gpt2      a pretrained model with its tokenizer: a name or a folder

x is the trainable weights, and y weighs the kinds of text. The nodes exchange only a few numbers a round.
"""

import argparse
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config

import zoma

OPTIONS = {
    "layers": 1,
    "width": 32,
    "length": 32,
    "batch_size": 6,
    "held_out": 40,
    "lora": 0,
    "checkpoint": "",
}
LIBRARY = Path(sysconfig.get_path("stdlib"))
TEXTS = {
    "manual": "".join(topics.values()),
    "licence": (LIBRARY / "LICENSE.txt").read_text("utf-8"),
    "code": (LIBRARY / "argparse.py").read_text("utf-8"),
}


def build(options):
    torch.manual_seed(0)  # an adapter fits only the base that it was trained on
    if options["checkpoint"]:
        model = AutoModelForCausalLM.from_pretrained(options["checkpoint"]).float()
    else:
        config = GPT2Config(
            vocab_size=256,
            n_positions=options["length"],
            n_layer=options["layers"],
            n_embd=options["width"],
            n_head=max(1, options["width"] // 64),
            initializer_range=0.02 * (768 / options["width"]) ** 0.5,  # GPT-2's own, for another width
            bos_token_id=0,
            eos_token_id=0,
        )
        model = AutoModelForCausalLM.from_config(config)
    if options["lora"]:
        import peft

        transposed = model.config.model_type == "gpt2"  # it stores its matrices the other way round
        adapter = peft.LoraConfig(r=options["lora"], target_modules="all-linear", fan_in_fan_out=transposed)
        model = peft.get_peft_model(model, adapter)
    return model


def passages(options):
    """Tokens by kind of text, passage and position: those for training, and those that are held out."""
    tokenizer = options["checkpoint"] and AutoTokenizer.from_pretrained(options["checkpoint"])
    texts = [tokenizer(t, verbose=False).input_ids if tokenizer else list(t.encode()) for t in TEXTS.values()]
    cut = [torch.tensor(text).unfold(0, options["length"], options["length"]) for text in texts]
    count, shuffler = min(map(len, cut)), torch.Generator().manual_seed(0)
    tokens = torch.stack([rows[torch.randperm(len(rows), generator=shuffler)[:count]] for rows in cut])
    held_out = min(options["held_out"], count // 5)
    return tokens[:, held_out:], tokens[:, :held_out]


def surprise(model, tokens):
    """The mean cross-entropy of each passage."""
    logits = model(input_ids=tokens[:, :-1], use_cache=False).logits
    return -logits.log_softmax(-1).gather(-1, tokens[:, 1:, None]).mean((1, 2))


def loss(model, y, batch):
    """y does best on the hardest text. The penalty keeps some weight on the others."""
    return len(y) * (y[batch["kind"]] * surprise(model, batch["tokens"])).mean() - y @ y


def held_out_losses(model, held_out):
    losses = {kind: surprise(model, rows).mean().item() for kind, rows in zip(TEXTS, held_out, strict=True)}
    return losses | {"worst": max(losses.values())}


def make(context):
    options = OPTIONS | context.options
    training, held_out = passages(options)
    shard = training[:, context.node :: context.nodes]
    problem = zoma.ModuleProblem(
        build(options),
        loss,
        {"tokens": shard.flatten(0, 1), "kind": torch.arange(len(TEXTS)).repeat_interleave(shard.shape[1])},
        dim_y=len(TEXTS),
        batch_size=options["batch_size"],
        metrics=lambda model, y: held_out_losses(model, held_out),
    )
    problem.constraint_y = zoma.Simplex()
    return problem


def experiment(options, nodes=2, rounds=200, step=None):
    return zoma.Experiment(
        topology={"nodes": nodes, "graph": "ring"},
        problem={"factory": f"{__file__}:make", "options": options},
        strategy="scalars",
        estimator={"method": "gda", "batch": 4, "differences": "two-sided"},
        step_x=step or "auto",
        step_y=0.01 if step else "auto",
        rounds=rounds,
        dtype="float32",
    )


def trained(result, options):
    return result.load_into(build(OPTIONS | options)).eval()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, default in (OPTIONS | {"nodes": 2, "rounds": 200}).items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    parser.add_argument("--step", type=float, help="a fixed step for x, in place of auto")
    options = vars(parser.parse_args())
    settings = {name: options.pop(name) for name in ("nodes", "rounds", "step")}
    result = experiment(options, **settings).run()
    with torch.no_grad():
        after = held_out_losses(trained(result, options), passages(options)[1])
    print("the weights of the texts:", result.y.round(2))
    for kind, value in after.items():
        print(f"held-out loss, {kind}: {result.history[kind][0]:.2f} before, {value:.2f} after")
