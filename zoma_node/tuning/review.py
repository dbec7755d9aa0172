"""The end of a window: what a rule may look at, ask for and change."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.directions import dense
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import Decisions, State
from zoma_node.method.stepper import Position, Stepper
from zoma_node.tuning.estimator import TunedGrace, tuned_grace
from zoma_node.tuning.state import STARTING, Given, Pair, Tuning

Answer = TypeVar("Answer")
Pooled = dict[str, Any]


def entry_size(length: float, entries: int) -> float:
    return max(1.0, length / math.sqrt(max(1, entries)))


def tuning_in(decisions: Decisions) -> Tuning:
    assert isinstance(decisions.tuning, Tuning)
    return decisions.tuning


@dataclass(frozen=True)
class Review:
    state: State
    done: int
    nodes: LocalNodes
    stepper: Stepper
    blocks: Blocks
    given: Given

    @property
    def tuning(self) -> Tuning:
        return tuning_in(self.state.decisions)

    @property
    def g(self) -> Array:
        return dense(self.state.estimate.g)

    @property
    def grace(self) -> TunedGrace:
        """That of any node, for the settings that all share."""
        return tuned_grace(self.nodes.estimators[0])

    @property
    def steps(self) -> HostArray:
        return np.array(self.state.decisions.steps)

    @property
    def rounds(self) -> int:
        return self.done - self.tuning.began

    @property
    def eps(self) -> float:
        return self.blocks.arrays.eps

    def ask(self, question: Callable[..., Answer], *arrays: Array) -> list[Answer]:
        """`question(estimator, *vectors)` on each node that is held here."""
        return self.nodes.ask(lambda estimator, *vectors: question(estimator.grace, *vectors), *arrays)

    def pooled(self, answers: Sequence[Mapping[str, Any]], greatest: Sequence[str] = ()) -> Pooled:
        """The mean of each number or vector over all nodes, or its `greatest`. That of `lost` is added."""
        estimates = self.state.estimate.by_node
        answers = [
            {**answer, "lost": estimate.failures.lost}
            for answer, estimate in zip(answers, estimates, strict=True)
        ]
        shapes = {name: np.shape(answers[0][name]) for name in sorted(answers[0], key=greatest.__contains__)}
        sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}
        rows = [np.concatenate([np.ravel(answer[name]) for name in shapes]) for answer in answers]
        total = self.nodes.pool.total(rows, sum(sizes[name] for name in greatest))
        parts = zip(shapes.items(), np.split(total, np.cumsum(list(sizes.values()))), strict=False)
        return {
            name: part.reshape(shape)[()] / (1 if name in greatest else self.nodes.pool.nodes)
            for (name, shape), part in parts
        }

    def was_blind(self, pooled: Pooled) -> bool:
        """Whether the objective failed in much of the window."""
        return bool(pooled["lost"] - self.tuning.lost_before > self.rounds / 3)

    def everywhere(self, rows: HostArray | Sequence[HostArray]) -> Array:
        """One vector, or one for each node that is held here, as an array of the state's."""
        shape = self.state.position.z.shape
        return self.blocks.arrays.put(
            np.broadcast_to(rows, (len(self.nodes.estimators), shape[-1])).reshape(shape).copy()
        )

    def decided(self, position: Position, steps: Pair, window: int, pooled: Pooled, **changes: Any) -> State:
        tuning = self.tuning._replace(
            began=self.done, due=self.done + window, windows=self.tuning.windows + 1
        )
        tuning = tuning._replace(lost_before=float(pooled["lost"]), **changes)
        probes = tuple(
            float(given or probe) for given, probe in zip(self.given.smoothing, tuning.probes, strict=True)
        )
        step_x, step_y = map(float, steps)
        state = self.state._replace(position=position)
        return state.deciding(step_x=step_x, step_y=step_y, tuning=_plain(tuning._replace(probes=probes)))

    def unsteady(self, z: Array, pooled: Pooled) -> State:
        """The sample has turned out to matter, so begin again from z."""
        traits = self.tuning.traits._replace(steady=0, doubted=1)
        anew = {"rule": STARTING, "traits": traits, "clip": (0.0, 0.0), "fresh_at": self.done}
        return self.decided(self.stepper.restarted(z), (0, 0), 1, pooled, **anew)


def _plain(value: Any) -> Any:
    """With Python's numbers, as a checkpoint gives them back. NumPy's would change float32 arithmetic."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
