"""The end of a window: what a rule may look at, ask for and change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.crew import Crew
from zoma_node.method.draws import Array
from zoma_node.method.gear import Blocks
from zoma_node.method.state import State
from zoma_node.method.strategies import Strategy, StrategyState
from zoma_node.method.tuning.state import Given, Tuning

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Review:
    state: State
    done: int
    crew: Crew
    strategy: Strategy
    blocks: Blocks
    given: Given

    @property
    def tuning(self) -> Tuning:
        tuning: Tuning = self.state.course.tuning
        return tuning

    @property
    def steps(self) -> list[float]:
        return list(self.state.course[:2])

    @property
    def rounds(self) -> int:
        return self.done - self.tuning.began

    @property
    def eps(self) -> float:
        return float(np.finfo(self.blocks.arrays.host_dtype).eps)

    def ask(self, question: Callable[..., Answer], *arrays: Array) -> list[Answer]:
        return self.crew.ask(lambda estimator, *vectors: question(estimator.grace, *vectors), *arrays)

    def mean(self, rows: Sequence[Any] | HostArray, maxima: int = 0) -> HostArray:
        """Over all nodes. Of the last `maxima` entries it takes the greatest."""
        total = self.crew.pool.total(rows, maxima)
        total[: len(total) - maxima] /= self.crew.pool.nodes
        return total

    def everywhere(self, vector: HostArray) -> Array:
        """As an array of the state's."""
        return self.blocks.arrays.put(np.broadcast_to(vector, self.state.position.z.shape).copy())

    def lost(self) -> list[int]:
        """Each node's rounds without an estimate, in the whole run."""
        return [own.failures.lost for own in self.state.estimate.each]

    def decided(self, position: StrategyState, steps: Sequence[float], window: int, **changes: Any) -> State:
        tuning = self.tuning._replace(
            began=self.done, due=self.done + window, windows=self.tuning.windows + 1
        )
        tuning = tuning._replace(**changes)
        probes = [float(given or own) for given, own in zip(self.given.smoothing, tuning.probes, strict=True)]
        step_x, step_y = map(float, steps)
        course = self.state.course._replace(
            step_x=step_x, step_y=step_y, tuning=tuning._replace(probes=probes)
        )
        return self.state._replace(position=position, course=course)
