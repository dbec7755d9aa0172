"""Clever probes against plain batched evaluation of the same function values, on one core."""

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import in_turns, table, timed
from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo
from zoma_node.data.known import fetch
from zoma_node.data.table import Sparse, Table
from zoma_node.method.draws import Draws
from zoma_node.method.grace import Grace
from zoma_node.method.oracle import Oracle
from zoma_node.method.presets import Directions, Parameters
from zoma_node.problems.base import Problem
from zoma_node.problems.classifier import ClassifierBuilder, FairClassifier
from zoma_node.problems.logistic import RobustLogistic
from zoma_node.problems.placement import place
from zoma_node.problems.settings import ClassifierSettings
from zoma_node.threads import tune_process

_MU = 0.001


class _WithoutShortcut(FairClassifier):
    """Probes each weight in the way that serves any module."""

    def _probe_weight(self, *arguments):
        return super(FairClassifier, self)._probe_weight(*arguments)


def linear_probes() -> None:
    tune_process()
    a9a = DataFile(fetch("a9a")).table(None, np.arange(1000))
    problem, point, one = _logistic(a9a), np.full(2 * a9a.width, 0.1), np.array([7])
    deltas = np.full(point.size, _MU)
    took = in_turns(
        {
            "dense": timed(lambda: Oracle.coordinate_differences(problem, point, one, deltas), 200),
            "ours": timed(lambda: problem.coordinate_differences(point, one, deltas), 200),
        },
        9,
    )
    row = [f"{took['dense'] * 1e6:.0f}", f"{took['ours'] * 1e6:.0f}", f"{took['dense'] / took['ours']:.1f}"]
    table("A coordinate estimate on a9a, b = 1", ["dense batch, µs", "ZOMA, µs", "Ratio"], [row])

    rounds = {
        str(d): timed(_round(_logistic(_sparse(d)), "coordinate", 1, 0.1), 50) for d in (500, 5000, 50_000)
    }
    took = in_turns(rounds, 9)
    rows = (
        [f"{int(d):,}", f"{t * 1e6:,.0f}", f"{t / int(d) / (took['5000'] / 5000):.2f}"]
        for d, t in took.items()
    )
    table("A STORM estimate on sparse data", ["Features", "µs", "Time a feature, against 5,000"], rows)


def classifier() -> None:
    import torch
    from torch import nn

    tune_process()
    torch.set_num_threads(1)
    builder = ClassifierBuilder(
        ClassifierSettings.model_construct(kind="fair-classifier"), list("abcdefghijklmnopqrst")
    )
    problem: Any = builder.build(0, 0, DataInfo())
    place(problem, "float32")
    layers = [nn.Conv2d(1, 5, 3), nn.Tanh(), nn.MaxPool2d(2), nn.Conv2d(5, 10, 3), nn.Tanh(), nn.MaxPool2d(2)]
    network = nn.Sequential(*layers, nn.Flatten(), nn.Linear(250, 100), nn.Tanh(), nn.Linear(100, 10))
    shapes = {name: weight.shape for name, weight in network.named_parameters()}
    x, images, labels = (
        problem.arrays.put(problem.start()[0]),
        torch.randn(50, 1, 1, 28, 28),
        torch.zeros(50, 1).long(),
    )

    def one(flat: Any, image: Any, label: Any) -> Any:
        parts = zip(shapes.items(), flat.split([shape.numel() for shape in shapes.values()]), strict=True)
        logits = torch.func.functional_call(network, {name: part.view(s) for (name, s), part in parts}, image)
        return nn.functional.cross_entropy(logits, label)

    @torch.no_grad()
    def plain_first_round() -> None:
        for first in range(0, len(x), 128):
            moved = torch.arange(first, min(first + 128, len(x)))
            for step in (_MU, -_MU):
                probes = x.repeat(len(moved), 1)
                probes[moved - first, moved] += step
                torch.vmap(one, (0, None, None))(probes, images[0], labels[0])

    @torch.no_grad()
    def plain_sphere_round(points: int) -> None:
        u = torch.randn(50, len(x))
        u /= u.norm(dim=1, keepdim=True)
        for _ in range(points):
            here = torch.vmap(one, (None, 0, 0))(x, images, labels)
            (torch.vmap(one)(x + _MU * u, images, labels) - here) @ u

    def rows() -> Iterator[list[str]]:
        first = _round(problem, "sphere", 1, 1.0, 0)
        general = copy.copy(problem)
        general.__class__ = _WithoutShortcut
        passes = {"plain": plain_first_round, "ours": first, "general": _round(general, "sphere", 1, 1.0, 0)}
        took = in_turns({name: timed(work) for name, work in passes.items()}, 5)
        yield _row("first round, b0 = 1", took["plain"], took["ours"])
        yield _row("the same, as for any module", took["plain"], took["general"])
        for points, beta in ((2, 0.95), (1, 1.0)):
            kinds: tuple[Directions, ...] = ("sphere", "sign")
            rounds: dict[str, Callable[[], object]] = {
                kind: _round(problem, kind, 50, beta) for kind in kinds
            }
            rounds["plain"] = lambda points=points: plain_sphere_round(points)  # type: ignore[misc]
            took = in_turns({name: timed(work, 10) for name, work in rounds.items()}, 9)
            for kind in kinds:
                yield _row(f"{kind} round, b = 50, beta = {beta:g}", took["plain"], took[kind])

    table("The fair classifier's estimates", ["Estimate", "plain vmap, ms", "ZOMA, ms", "Ratio"], rows())


def _row(label: str, plain: float, ours: float) -> list[str]:
    return [label, f"{plain * 1e3:,.1f}", f"{ours * 1e3:,.1f}", f"{plain / ours:.1f}"]


def _round(
    problem: Problem, directions: Directions, b: int, beta: float, round_: int = 1
) -> Callable[[], object]:
    parameters, draws = Parameters(directions, 0.0, beta, b, b, b), Draws(0, 0)
    estimator, sizes = Grace(problem, parameters, (_MU, _MU), draws), (problem.dim_x, problem.dim_y)
    start = [np.broadcast_to(part, size) for part, size in zip(problem.start(), sizes, strict=True)]
    z = problem.arrays.put(np.concatenate(start))
    state, rounds = estimator.init(z), itertools.count(round_, round_)
    return lambda: estimator.update(state, z, next(rounds), False)


def _logistic(rows: Table) -> Problem:
    problem = RobustLogistic(replace(rows, labels=np.sign(rows.labels)), "smooth")
    place(problem, "float64")
    return problem


def _sparse(features: int, rows: int = 5000, filled: int = 20) -> Table:
    rng, stride = np.random.default_rng(0), features // filled
    columns = (
        (np.arange(filled) * stride + rng.integers(stride, size=(rows, filled))).astype(np.int32).ravel()
    )
    matrix = Sparse(np.arange(rows + 1) * filled, columns, rng.normal(size=columns.size), (rows, features))
    return Table(matrix, rng.choice([-1.0, 1.0], rows), Path("synthetic"))
