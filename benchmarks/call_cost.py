"""What a call costs when the starter fine-tunes DistilGPT2: its time and memory beside those of inference."""

import math
import os
import statistics
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import nn

import zoma
from benchmarks.fine_tuning import finetune
from benchmarks.large import Run, run_nodes
from benchmarks.measuring import ROOT, table
from launcher.starter import fine_tuning
from zoma_node.runtime.costs import peak_memory
from zoma_node.threads import tune_process

_TEXT = Path(sysconfig.get_path("stdlib"), "argparse.py")
_CALLS_A_ROUND = 8
_PLAIN_PASSES = 4  # between two rounds
_TIMED_ROUNDS = 10
_VARIANTS = (("All", "low-rank", 0), ("All", "sign", 0), ("An adapter", "low-rank", 8))

make_starter = finetune.make


class Inference:
    """The starter's model and loss, with nothing of ZOMA's."""

    def __init__(self, lora: int) -> None:
        options = _options(lora)
        self._model = finetune.build(options).eval()
        self.training, _ = finetune.passages(_TEXT, options)
        self._batches = self.training.split(options["batch_size"])[:_PLAIN_PASSES]

    @torch.no_grad()
    def seconds_a_pass(self) -> float:
        began = time.perf_counter()
        for batch in self._batches:
            finetune.loss(self._model, None, batch)
        return (time.perf_counter() - began) / len(self._batches)


def make_timed(context: zoma.Context) -> zoma.Problem:
    """The starter's problem, with metrics that time plain passes, and all that the node did in between.

    A machine's speed changes by more from one minute to the next than a call differs from a pass.
    """
    options = context.options
    inference = Inference(options["lora"])
    resumed = math.nan

    def metrics(model: nn.Module, y: torch.Tensor) -> dict[str, float]:
        nonlocal resumed
        round_seconds = time.perf_counter() - resumed
        pass_seconds = inference.seconds_a_pass()
        resumed = time.perf_counter()
        return {"round_seconds": round_seconds, "pass_seconds": pass_seconds}

    model = finetune.build(options)
    return zoma.ModuleProblem(
        model, finetune.loss, inference.training, batch_size=options["batch_size"], metrics=metrics
    )


def print_memory_of_inference(lora: int) -> None:
    tune_process()  # as a node does
    Inference(lora).seconds_a_pass()
    print(peak_memory())


def cost_of_a_call() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"

    def rows() -> Iterator[list[object]]:
        for name, kind, lora in _VARIANTS:
            passes = _calls_in_passes(kind, lora)
            lower, median, upper = statistics.quantiles(passes, n=4)
            to_infer = _memory_of_inference(lora)
            # The timed node holds a second model, so the memory is that of another.
            of_a_node = _run("make_starter", kind, lora, rounds=3).memory
            yield [
                name,
                kind,
                f"{median:.2f} ({lower:.2f} to {upper:.2f})",
                f"{to_infer / 1e6:,.0f}",
                f"{of_a_node / to_infer:.2f}",
            ]

    heads = ["Weights", "Directions", "A call / a pass: median (quartiles)", "MB to infer", "A node / that"]
    table("DistilGPT2, with minibatches of 4 × 32 tokens", heads, rows())


def _calls_in_passes(kind: str, lora: int) -> list[float]:
    """For each round, a call's time over that of the plain passes just before and after it."""
    history = _run("make_timed", kind, lora, rounds=1 + _TIMED_ROUNDS).result.history
    passes = history["pass_seconds"][-1 - _TIMED_ROUNDS :]
    calls = history["round_seconds"][-_TIMED_ROUNDS:] / _CALLS_A_ROUND
    return list(calls / ((passes[:-1] + passes[1:]) / 2))


def _memory_of_inference(lora: int) -> float:
    code = f"from benchmarks.call_cost import print_memory_of_inference; print_memory_of_inference({lora})"
    return float(
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout
    )


def _run(factory: str, kind: str, lora: int, rounds: int) -> Run:
    """One real node, which records every round."""
    return run_nodes(
        {"factory": f"benchmarks.call_cost:{factory}", "options": _options(lora)},
        1,
        estimator={"directions": kind, "differences": "one-sided", "directions_per_sample": _CALLS_A_ROUND},
        step_x=1e-3 if lora else 1e-7,
        rounds=rounds,
        record_every=1,
        checkpoint_every=rounds,
    )


def _options(lora: int) -> dict[str, object]:
    return {
        "model": fine_tuning.MODEL,
        "texts": [str(_TEXT)],
        "lora": lora,
        "length": 32,
        "batch_size": 4,
        "held_out": 1,
    }
