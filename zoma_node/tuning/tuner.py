"""Chooses steps, smoothing and optimism, a window of rounds at a time."""

from dataclasses import dataclass

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.crew import Crew
from zoma_node.method.gear import Blocks, Gear
from zoma_node.method.state import Course, State
from zoma_node.method.strategies import Strategy
from zoma_node.tuning import descent, pacing, starting
from zoma_node.tuning.review import Review
from zoma_node.tuning.state import DESCENDING, PACING, Anchor, Given, Height, Tuning

_REVIEWS = (starting.review, descent.review, pacing.review)
_MOST_CALLS = (starting.most_calls, descent.most_calls, pacing.most_calls)


@dataclass(frozen=True)
class Tuner:
    blocks: Blocks
    given: Given

    def init(self, z: Array) -> Tuning:
        probes = tuple(given or starting.FIRST_PROBE for given in self.given.smoothing)
        return Tuning(Anchor(z, z, z), z, z * 0, pacing.init(z, self.blocks), probes)

    def begin(self, state: State, first: int, strategy: Strategy) -> State:
        """A run that had other steps until now starts afresh from where it is."""
        if (tuning := state.course.tuning).began >= 0:
            return state
        tuning = tuning._replace(began=first, due=first + 1, fresh_at=first)
        state = state._replace(position=state.position._replace(c=state.position.c * 0))
        return state.noted(step_x=0.0, step_y=0.0, spent=0, tuning=tuning)

    def gear(self, course: Course, crew: Crew, strategy: Strategy) -> Gear:
        tuning: Tuning = course.tuning
        for estimator in crew.estimators:
            estimator.grace.tune(tuning)
        bounds = None
        if any(tuning.clip):
            around, clip = tuning.anchor.anchor_g, self.blocks.spread([own or np.inf for own in tuning.clip])
            bounds = around - clip, around + clip
        return Gear(
            self.blocks.stepping(strategy, course[:2]), self._optimism(tuning), tuning.fresh_at, bounds
        )

    def update(self, state: State, done: int, crew: Crew, strategy: Strategy) -> State:
        """After each round."""
        if (tuning := state.course.tuning).rule == PACING:
            state = state.noted(tuning=pacing.followed(tuning, state.position.z, done))
        if done != tuning.due:
            return state
        return _REVIEWS[tuning.rule](Review(state, done, crew, strategy, self.blocks, self.given))

    def most_calls(self, tuning: Tuning, done: int, crew: Crew) -> int:
        """On one node, in the review after that many rounds."""
        return _MOST_CALLS[tuning.rule](crew.estimators[0].grace) if done == tuning.due else 0

    def model(self, state: State) -> Array:
        """What the run gives as its result, which is never a mere trial where values can be compared."""
        tuning, z, dim_x = state.course.tuning, state.position.z, self.blocks.dim_x
        if tuning.rule == PACING and tuning.pacing.jumps:  # the mean of several hills is no hill
            return self.blocks.arrays.xp.concatenate([tuning.result[..., :dim_x], z[..., dim_x:]], axis=-1)
        return (
            tuning.result if self.height(state) or (tuning.rule == PACING and pacing.averages(tuning)) else z
        )

    def height(self, state: State) -> Height | None:
        """The value and the slope at that result, if they are known."""
        tuning = state.course.tuning
        return (
            Height(*tuning.descent.at_best) if tuning.rule == DESCENDING and tuning.descent.descents else None
        )

    def choices(self, course: Course) -> dict[str, float]:
        tuning = course.tuning
        return self.given.with_choices(course[:2], tuning.probes, self.blocks.dim_y, self._optimism(tuning))

    def _optimism(self, tuning: Tuning) -> float:
        if self.given.optimism is not None:
            return self.given.optimism
        return float(tuning.rule == PACING and self.blocks.dim_y > 0)
