"""`step_x: auto` where a call tells little: under noise that no sample repeats, and on a tiny budget."""

import functools
import itertools
import statistics
from collections.abc import Iterator

from benchmarks import counted, peers
from benchmarks.measuring import table
from benchmarks.problems import smooth
from benchmarks.problems.task import Recipe

_BUDGETS = (4_000, 40_000)
_TINY_BUDGET = 400
_SEEDS = (0, 1, 2)
_NOISY_CONDITION = 10
_EXACT_CONDITION = 100

# Each of these makes a recipe from a kind of noise and a seed.
_NOISY = {
    f"quadratic, condition {_NOISY_CONDITION}": functools.partial(
        Recipe, smooth.noisy_quadratic, _NOISY_CONDITION
    ),
    "Rosenbrock": functools.partial(Recipe, smooth.noisy_rosenbrock),
}
_EXACT = {
    f"quadratic, condition {_EXACT_CONDITION}": Recipe(smooth.quadratic, _EXACT_CONDITION),
    "Rosenbrock": Recipe(smooth.rosenbrock),
}
_EXACT_PEERS = {"BFGS": peers.bfgs, "COBYQA": peers.cobyqa}


def noise() -> None:
    table(
        f"The share of the start's gap that is left under noise, the median of {len(_SEEDS)} seeds",
        ["function", "noise", "calls", "auto", "CMA-ES"],
        _noisy_rows(),
    )
    table(
        f"The share that is left without noise, after {_TINY_BUDGET} calls",
        ["function", "auto", *_EXACT_PEERS],
        _exact_rows(),
    )


def _noisy_rows() -> Iterator[list[object]]:
    for name, kind, calls in itertools.product(_NOISY, smooth.NOISES, _BUDGETS):
        auto_gaps = []
        cma_gaps = []
        for seed in _SEEDS:
            recipe = _NOISY[name](kind, seed)
            task = recipe.make()
            auto_gaps.append(counted.auto(recipe, calls, seed).gap)
            cma_gaps.append(task.gap_at(peers.cma_es_mean(task, calls, seed)))
        yield [name, kind, f"{calls:,}", *(f"{statistics.median(of):.1e}" for of in (auto_gaps, cma_gaps))]


def _exact_rows() -> Iterator[list[object]]:
    for name, recipe in _EXACT.items():
        task = recipe.make()
        auto_gap = counted.auto(recipe, _TINY_BUDGET).gap
        peer_gaps = [task.gap_at(peer(task, _TINY_BUDGET)) for peer in _EXACT_PEERS.values()]
        yield [name, *(f"{gap:.1e}" for gap in (auto_gap, *peer_gaps))]
