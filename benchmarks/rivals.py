"""Central methods for comparison. Each may ask for `budget` values of the mean objective."""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], float]


def cma_es(mean: Objective, start: np.ndarray, budget: int, seed: int, sigma: float = 2.0) -> float:
    """The best value that Hansen's package sees within the budget, with restarts."""
    import cma

    seen: list[float] = []

    def watched(x: np.ndarray) -> float:
        seen.append(mean(x))
        return seen[-1]

    scale = abs(mean(start)) or 1.0  # its stopping rules are absolute
    cma.fmin2(
        lambda x: watched(x) / scale,
        start,
        sigma,
        {"maxfevals": budget, "seed": seed, "verbose": -9, "tolfun": 1e-15},
        restarts=9,
    )
    return min(seen[:budget])


def spsa(mean: Objective, start: np.ndarray, budget: int, seed: int) -> float:
    """With Spall's rules for the gains, a first move of 0.1, and BBOB's bounds."""
    rng, x, trials = np.random.default_rng(seed), start, 10
    steps = budget // 2 - trials

    def estimate(width: float) -> np.ndarray:
        signs = rng.integers(2, size=len(x)) * 2.0 - 1
        return signs * (mean(x + width * signs) - mean(x - width * signs)) / (2 * width)

    typical = np.mean([abs(estimate(0.1)[0]) for _ in range(trials)]) or 1.0
    for step in range(1, steps + 1):
        gain = 0.1 / typical * ((1 + steps / 10) / (step + steps / 10)) ** 0.602
        x = np.clip(x - gain * estimate(0.1 / step**0.101), -5, 5)
    return mean(x)


def extragradient(
    mean: Objective, start: np.ndarray, budget: int, step: float, project: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """On central differences. The first half of a point is x, and the second y."""
    probes, signs, z = 1e-3 * np.eye(len(start)), np.repeat([-1, 1], len(start) // 2), start

    def move(at: np.ndarray) -> np.ndarray:
        return step * signs * np.array([mean(at + probe) - mean(at - probe) for probe in probes]) / 2e-3

    for _ in range(budget // (4 * len(start))):
        z = project(z + move(project(z + move(z))))
    return z
