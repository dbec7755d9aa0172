"""Fine-tuning a language model: the held-out loss beside MeZO's."""

import functools
import runpy
import statistics
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

import zoma
from benchmarks.measuring import ROOT, table
from benchmarks.mezo import Mezo
from launcher.starter import fine_tuning

finetune = SimpleNamespace(**runpy.run_path(str(ROOT / "launcher/starter/fine_tuning/finetune.py.in")))

_PASSES = 1500
_SEEDS = (0, 1, 2)
_LENGTH = 16  # tokens that a passage predicts
_PASSAGES = 3  # in a minibatch
_HELD_OUT = 150
_MEZO_STEPS = {0: (2e-4, 5e-4, 1e-3), 8: (5e-3, 7e-3, 1e-2)}  # by the rank of the adapter


class Top(nn.Module):
    """DistilGPT2's last block, on what the blocks below give it, with only the words of the text."""

    def __init__(self, lora: int, words: torch.Tensor) -> None:
        super().__init__()
        whole = finetune.build({"model": fine_tuning.MODEL, "lora": lora}).eval()
        self.block = whole.transformer.h[-1]
        self.norm = whole.transformer.ln_f
        self.register_buffer("words", whole.lm_head.weight[words].detach())

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        hidden = self.block(hidden)
        return self.norm(hidden[0] if isinstance(hidden, tuple) else hidden) @ self.words.T


def surprise(model: nn.Module, y: object, hidden: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return nn.functional.cross_entropy(model(hidden).flatten(0, 1), targets.flatten())


def make(context: zoma.Context) -> zoma.Problem:
    words, training, held_out = torch.load(context.options["passages"])
    return zoma.ModuleProblem(
        Top(context.options["lora"], words),
        surprise,
        tuple(column[context.node :: context.nodes] for column in training),
        batch_size=_PASSAGES,
        metrics=None if context.node else lambda model, y: {"held_out": surprise(model, y, *held_out)},
    )


@torch.no_grad()
def save_passages(file: Path) -> None:
    """From the source of argparse, which is far from what the model was trained on."""
    from transformers import AutoTokenizer

    text = " ".join(Path(sysconfig.get_path("stdlib"), "argparse.py").read_text("utf-8").split())
    tokens = AutoTokenizer.from_pretrained(fine_tuning.MODEL)(text, verbose=False).input_ids
    rows = torch.tensor(tokens).unfold(0, _LENGTH + 1, _LENGTH + 1)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    model = finetune.build({"model": fine_tuning.MODEL}).eval().transformer
    below_top = [model(some[:, :-1], output_hidden_states=True).hidden_states[-2] for some in rows.split(50)]
    words, targets = rows[:, 1:].unique(return_inverse=True)
    columns = torch.cat(below_top), targets
    torch.save([words, [c[_HELD_OUT:] for c in columns], [c[:_HELD_OUT] for c in columns]], file)


@torch.no_grad()
def of_mezo(file: Path, lora: int, step: float, seed: int, passes: int = _PASSES) -> float:
    words, training, held_out = torch.load(file)
    torch.manual_seed(seed)

    def batches(rng: np.random.Generator) -> list[torch.Tensor]:
        rows = rng.choice(len(training[0]), _PASSAGES, replace=False)
        return [column[rows] for column in training]

    def loss(model: nn.Module, batch: list[torch.Tensor]) -> torch.Tensor:
        return surprise(model, None, *batch)

    mezo = Mezo(Top(lora, words), loss, batches, step, seed=seed, keeps_direction=True)
    for _ in range(passes // 2):
        mezo.step()
    return surprise(mezo.model, None, *held_out).item()


def of_zoma(file: Path, lora: int, nodes: int, seed: int) -> float:
    experiment = zoma.Experiment(
        topology={"nodes": nodes, "graph": "ring"},
        problem={"factory": "benchmarks.fine_tuning:make", "options": {"passages": str(file), "lora": lora}},
        strategy="scalars",
        estimator={"method": "gda", "directions": "low-rank", "batch": 1},
        step_x="auto",
        dtype="float32",
        max_calls=_PASSES,
        record_every=_PASSES,
        seed=seed,
    )
    with tempfile.TemporaryDirectory() as folder:
        return experiment.simulate(f"{folder}/run", quiet=True).metrics["held_out"]


def fine_tuning_beside_mezo() -> None:
    def rows(file: Path, lora: int) -> Iterator[list[object]]:
        mezo = functools.cache(functools.partial(of_mezo, file, lora))
        step = min(_MEZO_STEPS[lora], key=lambda step: np.nan_to_num(mezo(step, _SEEDS[0]), nan=np.inf))
        contenders = {
            f"MeZO, the best of 3 steps: {step:g}": functools.partial(mezo, step),
            "ZOMA, 1 node": functools.partial(of_zoma, file, lora, 1),
            "ZOMA, 4 nodes": functools.partial(of_zoma, file, lora, 4),
        }
        for name, reach in contenders.items():
            losses = [reach(seed) for seed in _SEEDS]
            yield [name, *(f"{loss:.3f}" for loss in (statistics.mean(losses), *losses))]

    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "passages.pt")
        save_passages(file)
        start = of_mezo(file, 0, 0.0, 0, passes=0)
        for lora in _MEZO_STEPS:
            what = f"an adapter of rank {lora}" if lora else "the whole block"
            heads = ["", "Mean", *map("Seed {}".format, _SEEDS)]
            table(
                f"Held-out loss after {_PASSES:,} passes, from {start:.3f}: {what}", heads, rows(file, lora)
            )
