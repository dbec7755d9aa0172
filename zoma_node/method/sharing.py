"""`strategy: scalars`: every node gets every node's numbers, redraws their directions, and so has the mean g.

All then hold one model, that of ED on the complete graph with weights 1/K. No model is ever sent, so nothing
would bring two models together again once they had parted. The nodes check that they have not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoma_node.errors import InputError, RunError
from zoma_node.method.arrays import Array
from zoma_node.method.crew import Crew
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.gear import Blocks
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import State

_CHECK_EVERY, _SUMS = 64, 3
_ROUNDING = 256  # units in the last place, which projections on unlike devices may differ by


@dataclass(frozen=True)
class Sharing:
    """Wraps the estimator of the nodes that are held here."""

    own: Any
    crew: Crew
    guard: DivergenceGuard

    def init(self, z: Array) -> Any:
        return self.own.init(z)

    def draw(self, round_: int) -> bool:
        return bool(self.own.draw(round_))

    def update(self, state: Any, z: Array, round_: int, refresh: bool) -> Any:
        state, first = self.own.update(state, z, round_, refresh), self.crew.estimators[0].grace
        numbers = self.crew.pool.gathered([estimator.grace.news() for estimator in self.crew.estimators])
        self.guard.check(numbers.ravel(), is_model=False)
        here = z if z.ndim == 1 else z[0]
        return self.own.sharing(state, first.absorbed(state.each[0].grace, here, first.mean(numbers), 0), z)


@dataclass(frozen=True)
class Agreement:
    """Compares a few signed sums of each block: at the start, at doubling intervals, and at the end."""

    blocks: Blocks
    names: Sequence[str]
    rounds: int

    def is_due(self, state: State, done: int) -> bool:
        return bool(
            not done & (done - 1) or not done % _CHECK_EVERY or done == self.rounds or state.course.ending
        )

    def checked(self, state: State, done: int, crew: Crew) -> State:
        blocks = self.blocks
        own = np.array([self._sums(row) for row in blocks.rows(state.position.z)])
        own = np.broadcast_to(own, (len(crew.estimators), 2, 1 + _SUMS))
        extremes = crew.pool.total(np.hstack([own, -own]).reshape(len(own), -1), maxima=4 * (1 + _SUMS))
        highest, lowest = extremes.reshape(2, 2, -1) * [[[1]], [[-1]]]
        # Rounding errors stay when the model shrinks again.
        greatest = np.maximum(state.course.greatest, highest[:, 0])
        allowed = _ROUNDING * np.finfo(blocks.arrays.host_dtype).eps * math.sqrt(1 + done / 100) * greatest
        if ((highest - lowest).max(1) > allowed).any():
            sums = crew.pool.gathered(own.reshape(len(own), -1))
            odd = int(np.abs(sums - np.median(sums, 0)).max(1)[::-1].argmax())
            raise _parted(self.names[-1 - odd], done)
        return state.noted(greatest=tuple(greatest.tolist()))

    def _sums(self, z: Array) -> list[Array]:
        """For each block, about its length, and then the sums."""
        folds = map(sketch, self.blocks.split(z))
        return [np.resize([length(fold), *sketch(fold, _SUMS)], 1 + _SUMS) for fold in folds]


def _parted(name: str, done: int) -> Exception:
    if not done:
        return InputError(
            f"strategy: scalars needs the same start on every node, and that of node {name} differs. Let the "
            "start depend on the run's seed alone, and load the same weights on every host. Or use ed."
        )
    return RunError(
        f"the nodes' models have drifted apart: that of node {name} differs by more than rounding, and "
        "strategy: scalars cannot mend that. Give all nodes the same constraints, keep the objective from "
        "changing its arguments, and check that node's memory and checkpoints. Or use strategy: ed."
    )
