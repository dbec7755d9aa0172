"""Chooses steps, smoothing and optimism, a window of rounds at a time."""

from dataclasses import dataclass

import numpy as np

from zoma_node.method.crew import Crew
from zoma_node.method.draws import Array
from zoma_node.method.gear import Blocks, Gear
from zoma_node.method.state import Course, State
from zoma_node.method.strategies import Strategy
from zoma_node.method.tuning import descent, pacing, starting
from zoma_node.method.tuning.review import Review
from zoma_node.method.tuning.state import DESCENDING, PACING, Anchor, Best, Descent, Given, Tuning

_RULES = (starting, descent, pacing)


@dataclass(frozen=True)
class Tuner:
    blocks: Blocks
    given: Given

    def init(self, z: Array) -> Tuning:
        probes = [given or starting.FIRST_PROBE for given in self.given.smoothing]
        return Tuning(
            Anchor(z, z, z), Descent(z), pacing.init(z, self.blocks), probes, [1.0, 1.0], [0.0, 0.0]
        )

    def begin(self, state: State, first: int) -> State:
        """A run that had other steps until now starts afresh from where it is."""
        if (tuning := state.course.tuning).began >= 0:
            return state
        tuning = tuning._replace(began=first, due=first + 1, fresh_at=first)
        course = state.course._replace(step_x=0.0, step_y=0.0, spent=0, tuning=tuning)
        return state._replace(position=state.position._replace(c=state.position.c * 0), course=course)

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

    def review(self, state: State, done: int, crew: Crew, strategy: Strategy) -> State:
        before = sum(own.grace.probing_calls for own in crew.estimators)
        review = Review(state, done, crew, strategy, self.blocks, self.given)
        state = _RULES[review.tuning.rule].review(review)
        calls = state.course.tuning_calls + sum(own.grace.probing_calls for own in crew.estimators) - before
        return state._replace(course=state.course._replace(tuning_calls=calls))

    def most_calls(self, tuning: Tuning, done: int, crew: Crew) -> int:
        """On one node, in the review after that many rounds."""
        return _RULES[tuning.rule].most_calls(crew.estimators[0].grace) if done == tuning.due else 0

    def best(self, state: State) -> Best | None:
        """Where values can be compared, the result is the lowest point so far, and never a mere trial."""
        own = state.course.tuning.descent
        return (
            Best(own.best_z, own.best_value, own.best_slope)
            if state.course.tuning.rule == DESCENDING and own.reach
            else None
        )

    def is_searching(self, state: State) -> bool:
        return not state.course.step_x

    def choices(self, course: Course) -> dict[str, float]:
        chosen = {"step_x": course.step_x, "smoothing_x": course.tuning.probes[0]}
        if self.blocks.dim_y:
            chosen |= {"step_y": course.step_y, "smoothing_y": course.tuning.probes[1]}
        return chosen | {"optimism": self._optimism(course.tuning)}

    def _optimism(self, tuning: Tuning) -> float:
        if self.given.optimism is not None:
            return self.given.optimism
        return float(tuning.rule == PACING and self.blocks.dim_y > 0 and pacing.optimistic(tuning))
