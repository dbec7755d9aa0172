"""Fine-tune a causal language model by forward passes alone. Each node reads a text file of its own.

zoma run experiment.yaml --out run
python finetune.py run tuned        saves the run's result in the folder `tuned`
"""

import codecs
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import transformers
import yaml

import zoma


def build(options: Mapping[str, Any]) -> Any:
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(options["model"])
    model = model.to(getattr(torch, options.get("precision") or "float32"))
    if not options.get("lora"):
        return model
    import peft

    transposed = model.config.model_type == "gpt2"  # it stores its matrices the other way round
    adapter = peft.LoraConfig(r=options["lora"], lora_alpha=2 * options["lora"], fan_in_fan_out=transposed)
    return peft.get_peft_model(model, adapter)


def read(path: Path) -> str:
    try:
        content = path.read_bytes()
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise zoma.InputError(f"{path}: {error}. Name a text file in UTF-8.") from None
    if "\0" in text:
        raise zoma.InputError(f"{path}: is not text in UTF-8. Save it as that.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def passages(path: Path, options: Mapping[str, Any]) -> tuple[torch.Tensor, torch.Tensor]:
    """The file as rows of tokens: those to train on, and a few from all over it that are held out."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(options["model"])
    tokens = torch.tensor(tokenizer(read(path), verbose=False).input_ids)
    length = options["length"]
    if len(tokens) < 5 * length:
        raise zoma.InputError(f"{path}: has {len(tokens)} tokens. Give it at least {5 * length}.")
    rows = tokens.unfold(0, length, length)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    held_out = min(options["held_out"], len(rows) // 5)
    return rows[held_out:], rows[:held_out]


def loss(model: Any, y: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
    logits = model(input_ids=tokens[:, :-1], use_cache=False).logits
    return torch.nn.functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())


def make(context: zoma.Context) -> zoma.Problem:
    options = context.options
    if len(options["texts"]) != context.nodes:
        raise zoma.InputError(f"problem.options.texts: list one file for each of the {context.nodes} nodes.")
    training, held_out = passages(Path(__file__).parent / options["texts"][context.node], options)

    def metrics(model: Any, y: torch.Tensor) -> dict[str, float]:
        batches = torch.split(held_out.to(y.device), options["batch_size"])
        total = sum(len(batch) * loss(model, y, batch).item() for batch in batches)
        return {"held_out_loss": total / len(held_out)}

    return zoma.ModuleProblem(
        build(options),
        loss,
        training,
        batch_size=options["batch_size"],
        metrics=metrics,
        precision=options.get("precision"),
    )


def save(run: str, folder: str) -> None:
    result = zoma.Result(run)
    options = yaml.safe_load((result.path / "experiment.yaml").read_text("utf-8"))["problem"]["options"]
    result.load_into(build(options), dtype="float32").save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(options["model"]).save_pretrained(folder)
    print(f"Saved in {folder}, with a held-out loss of {result.metrics['held_out_loss']:.3f}.")


if __name__ == "__main__":
    try:
        save(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
    except zoma.ZomaError as error:
        sys.exit(str(error))
