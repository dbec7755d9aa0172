"""The end of a window: what the rule may look at and ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.directions import dense
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.sketch import length
from zoma_node.method.state import State
from zoma_node.method.stepper import Position, Stepper
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.survey import Traits
from zoma_node.tuning.curvature_rule.estimator import TunedGrace, tuned_grace
from zoma_node.tuning.curvature_rule.state import Pacing

Answer = TypeVar("Answer")

_KEYS_A_WINDOW = 64  # of samples
_BLIND_SHARE = 1 / 3  # of a window's rounds without an estimate, at which it counts as failed


@dataclass(frozen=True)
class Window:
    state: State
    pacing: Pacing
    traits: Traits
    stepped: int
    nodes: LocalNodes
    stepper: Stepper
    blocks: Blocks
    given: Given

    @property
    def g(self) -> Array:
        return dense(self.state.estimate.g)

    @property
    def grace(self) -> TunedGrace:
        """That of any node, for the settings that all share."""
        return tuned_grace(self.nodes.estimators[0])

    @property
    def steps(self) -> Vector:
        return np.array(self.state.decisions.steps)

    @property
    def delay(self) -> int:
        """The rounds since the window's end, while its review is late."""
        return max(0, self.stepped - self.pacing.due)

    @property
    def rounds(self) -> int:
        return self.stepped - self.delay - self.pacing.began + self.pacing.last_delay

    @property
    def eps(self) -> float:
        return self.blocks.arrays.eps

    @property
    def dims(self) -> Vector:
        return np.array([self.blocks.dim_x, self.blocks.dim_y], float)

    @property
    def roots(self) -> Vector:
        """Of the blocks' sizes. A length over its root is that of a typical entry."""
        return np.sqrt(np.maximum(1.0, self.dims))

    @property
    def first_key(self) -> int:
        """Of the samples for its measurements. They are negative, apart from those of the searches."""
        return -_KEYS_A_WINDOW * self.stepped

    def ask(self, question: Callable[..., Answer], *arrays: Array) -> list[Answer]:
        """`question(grace, estimate, *vectors)` on each local node."""
        estimates = dict(zip(self.nodes.estimators, self.state.estimate.by_node, strict=True))
        return self.nodes.ask(
            lambda node, *vectors: question(tuned_grace(node), estimates[node], *vectors), *arrays
        )

    def was_blind(self, lost: float) -> bool:
        """Whether the objective failed in much of the window, given the nodes' mean count of lost rounds."""
        return lost - self.pacing.lost_before > _BLIND_SHARE * self.rounds

    def scaled(self, move: Array) -> Array:
        """A move or a point in the entries' units."""
        return move if self.pacing.units is None else move / self.pacing.units

    def unscaled(self, move: Array) -> Array:
        return move if self.pacing.units is None else move * self.pacing.units

    def lengths(self, vector: Array) -> Vector:
        """Of a node's vector in each block."""
        return np.array([length(part) for part in self.blocks.split(self.blocks.arrays.get(vector))])

    def by_node(self, rows: Sequence[HostArray]) -> Array:
        """A vector for each local node, in the form of the state's model."""
        return self.blocks.arrays.put(np.reshape(rows, self.state.position.z.shape))

    def next_window(self, position: Position, steps: Pair, probes: Pair, rounds: int, lost: float) -> State:
        pacing = self.pacing
        pacing.began = self.stepped
        pacing.due = self.stepped + rounds
        pacing.windows += 1
        pacing.lost_before = lost
        pacing.probes = np.array(self.given.probes(probes))
        return self.state._replace(position=position).deciding(step_x=float(steps[0]), step_y=float(steps[1]))
