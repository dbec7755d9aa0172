"""What all nodes decide between rounds, from pooled numbers: the steps, and whether to end."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.cadence import Cadence
from zoma_node.method.constraints import unconstrained
from zoma_node.method.crew import Crew
from zoma_node.method.gear import Blocks, Gear
from zoma_node.method.readings import slope_of
from zoma_node.method.sharing import Agreement
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import ENDINGS, Course, State
from zoma_node.method.strategies import Strategy

_EACH_ROUND = Cadence(1)


class Tuner(Protocol):
    """Chooses the steps. Its state is the course's `tuning`, and it changes gear when a window `began`."""

    def init(self, z: Array) -> Any: ...

    def begin(self, state: State, first: int, strategy: Strategy) -> State: ...

    def update(self, state: State, done: int, crew: Crew, strategy: Strategy) -> State: ...

    def gear(self, course: Course, crew: Crew, strategy: Strategy) -> Gear: ...

    def most_calls(self, tuning: Any, done: int, crew: Crew) -> int: ...

    def model(self, state: State) -> Array: ...

    def height(self, state: State) -> tuple[float, float] | None: ...

    def choices(self, course: Course) -> dict[str, float]: ...


@dataclass(frozen=True)
class Limits:
    max_calls: int | None = None
    tolerance: float | None = None
    max_seconds: float | None = None
    checks: Cadence = _EACH_ROUND  # of the tolerance
    spent_before: int = 0  # calls of earlier stages


@dataclass(frozen=True)
class Steering:
    blocks: Blocks
    crew: Crew
    steps: tuple[float, float]
    optimism: float = 0.0
    limits: Limits = Limits()
    tuner: Tuner | None = None
    agreement: Agreement | None = None

    @property
    def is_idle(self) -> bool:
        return not (self.tuner or self.agreement or self.limits.max_calls or self.limits.tolerance)

    def init(self, z: Array) -> Course:
        return Course(*self.steps, self.crew.pool.sent, tuning=self.tuner and self.tuner.init(z))

    def begin(self, state: State, first: int, strategy: Strategy) -> State:
        """Fit a state to this run's steps and limits, which need not be those that it was saved with."""
        course, pool = state.course, self.crew.pool
        pool.news()  # a new state has counted those bytes, and so has a restored one
        if self.agreement:
            state = self._metered(self.agreement.checked(state, first, self.crew), not first)
        if self.tuner:
            state = self.tuner.begin(state, first, strategy)
            self.gear(state, strategy)
        elif course[:2] != self.steps:
            position = self.blocks.rescaled(strategy, state.position, course[:2], self.steps)
            state = state._replace(position=position).noted(
                step_x=self.steps[0], step_y=self.steps[1], spent=0
            )
        if (key := ENDINGS[course.ending]) and getattr(self.limits, key) == course.ended_at:
            return state
        return self._metered(self._funded(state.noted(ending=0), first, again=True))

    def gear(self, state: State, strategy: Strategy) -> Gear:
        if self.tuner:
            return self.tuner.gear(state.course, self.crew, strategy)
        return Gear(strategy, self.optimism)

    def update(self, state: State, done: int, gear: Gear) -> tuple[State, Gear]:
        limits = self.limits
        if self.tuner:
            before = self.crew.probing_calls
            state = self.tuner.update(state, done, self.crew, gear.strategy)
            if state.course.tuning.began == done:
                state = state.noted(tuning_calls=state.course.tuning_calls + self.crew.probing_calls - before)
                gear = self.gear(state, gear.strategy)
        is_checked = limits.tolerance and limits.checks.is_due(done)
        if is_checked and self._meets_tolerance(state, done, gear.strategy):
            state = self._ended(state, "tolerance")
        if limits.max_calls and not state.course.ending:
            state = self._funded(state, done)
        if self.agreement and self.agreement.is_due(state, done):
            state = self.agreement.checked(state, done, self.crew)
        return self._metered(state), gear

    def out_of_time(self, state: State, done: int) -> State:
        """End the run by `max_seconds`. All nodes must do so after the same round."""
        if self.agreement and not self.agreement.is_due(state, done):
            state = self._metered(self.agreement.checked(state, done, self.crew))
        return self._ended(state, "max_seconds")

    def model(self, state: State) -> Array:
        """What the run would give as its result now."""
        return self.tuner.model(state) if self.tuner else state.position.z

    def readings(self, state: State, strategy: Strategy) -> HostArray:
        """A row for each node held here. At a constraint, the slope counts only as far as it is followed."""
        blocks, each = self.blocks, state.estimate.each
        if found := self.tuner and self.tuner.height(state):
            return np.tile(found, (len(each), 1))
        values = [[own.objective(blocks.arrays)] for own in each]
        if blocks.is_large:  # the directions' noise is then far above what a constraint blocks
            return np.concatenate([values, [slope_of(own.g, blocks.arrays) for own in each]], axis=1)
        slopes = blocks.rows(g := state.estimate.g)
        if strategy.project is not unconstrained:
            strategy = blocks.stepping(strategy, state.course[:2])
            steps, blocked = blocks.rows(strategy.steps), blocks.rows(strategy.blocked(state.position, g))
            slopes = slopes + blocked / np.where(steps, steps, np.inf)
        return np.concatenate([values, [sketch(slope) for slope in slopes]], axis=1)

    def _meets_tolerance(self, state: State, done: int, strategy: Strategy) -> bool:
        slopes = self.readings(state, strategy)[:, 1:]
        # A node whose objective has always failed has a slope of zero, which says nothing.
        slopes[[estimate.has_only_failed(done) for estimate in state.estimate.each]] = np.nan
        slope = self.crew.pool.total(slopes) / self.crew.pool.nodes
        is_moving = any(state.course[:2]) or not self.tuner
        # Until their first exchange, the nodes' slopes also vanish when each is at an optimum of its own.
        has_exchanged = done >= strategy.local_steps or self.crew.pool.nodes == 1
        return length(slope) <= (self.limits.tolerance or 0) and is_moving and has_exchanged

    def _funded(self, state: State, done: int, again: bool = False) -> State:
        """End unless the next round is sure to fit. Nodes pool their true counts only near the limit."""
        if not self.limits.max_calls:
            return state.noted(spent=0)
        limit = self.limits.max_calls - (before := self.limits.spent_before)
        estimators, pool, spent = self.crew.estimators, self.crew.pool, state.course.spent
        review = self.tuner.most_calls(state.course.tuning, done + 1, self.crew) if self.tuner else 0
        if not again:
            spent += pool.nodes * (estimators[0].most_calls(done, own=False) + review)
        if not 0 < spent <= limit:
            calls = np.array([[0, own.most_calls(done, own=True) + review] for own in estimators])
            calls[0, 0] = state.calls
            made, coming = map(int, pool.total(calls))
            if made > limit and not before:
                raise InputError(f"max_calls is {limit:,}, but the run has made {made:,} already. Raise it.")
            spent = made + coming
        if spent > limit and not (done or before):
            raise InputError(f"max_calls is {limit:,}, but the first round may take {spent:,}. Raise it.")
        state = state.noted(spent=spent)
        return self._ended(state, "max_calls") if spent > limit else state

    def _metered(self, state: State, counts: bool = True) -> State:
        pooled = self.crew.pool.news() * counts
        return state.noted(pooled_bytes=state.course.pooled_bytes + pooled) if pooled else state

    def _ended(self, state: State, key: str) -> State:
        return state.noted(ending=ENDINGS.index(key), ended_at=float(getattr(self.limits, key)))
