"""The estimator's recursion, with what is new in each round held as numbers.

g is the running estimate of the gradient, q(z) a finite-difference estimate on the round's samples, and
`grace` the plain recursion that joins them. A round along random directions sets

    g = keep·g + innovation,   with the innovation q(z) − keep·q(z_prev).

keep is the momentum 1 − β, or 0 in a refresh, which is a round that drops the earlier estimate. Under `auto`
the recursion may have a control variate. That is then added in place of keep·g, and the innovation is what
the probes find beyond it.

The innovation is a linear combination of that round's directions, of which each sample has its own. Its
coefficients are `numbers[node, direction, block]`, where the blocks are x and y. They are all that
`strategy: scalars` needs to send. They also let a large model be probed a piece at a time.

A round calls `batch`, then `estimate`, then `advance`. Under `on_failure: skip` it calls `estimate` for each
sample, and gives `advance` their mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.differences import RandomQuery
from zoma_node.method.directions import Combination, Gradient
from zoma_node.method.grace import Batch, Grace, GraceState, Recursion, RoundPlan

Coefficients = Callable[[RandomQuery], HostArray]
"""Answers a query with a row for each of its directions, and a column for each block."""

_COMMON_NODE = 0  # whose directions all nodes take, where they must take the same
_SLOPE_RATE = 0.2  # of a running mean, since a round may have only one direction


class Numbered(Recursion):
    """Its `estimate` is the innovation, as a `Combination`. Rounds along coordinates are those of `grace`."""

    def __init__(self, grace: Grace, coefficients: Coefficients, is_memoryless: bool) -> None:
        """With β = 1, g is the innovation alone. If it `is_memoryless`, it then keeps no vector at all."""
        self._grace = grace
        self._coefficients = coefficients
        self._is_memoryless = is_memoryless

    def init(self, z: Array) -> GraceState:
        if not self._is_memoryless:
            return self._grace.init(z)
        # g begins as a zero of the form that round 0 will give it, which a checkpoint can be read into.
        first_plan = self._grace.plan(0, refresh=False)
        g = self._zero(0, first_plan, self._nodes_in_g()) if first_plan.is_random else z * 0
        return GraceState(g, z_estimated=None, calls=0)

    def batch(self, round_: int, refresh: bool) -> Batch:
        return self._grace.batch(round_, refresh)

    def estimate(self, state: GraceState, z: Array, batch: Batch) -> Gradient:
        if not batch.directions:  # it has no stream of random ones, so this round is along coordinates
            return self._grace.estimate(state, z, batch)
        control = self._grace.control(state, batch.round)
        query = RandomQuery(z, batch.samples, batch.directions, batch.plan.keep, state.z_estimated, control)
        innovation = self._zero(batch.round, batch.plan, [self._grace.node])
        # Under `on_failure: skip`, a batch is one sample of the round's, and fills only its own rows.
        coefficients = self._coefficients(query)
        first = batch.first * self._grace.parameters.directions_per_sample
        innovation.numbers[0, first : first + len(coefficients)] = coefficients
        return innovation

    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        return self._absorb(state, z, estimate, batch.round, batch.plan, calls)

    def _absorb(
        self, state: GraceState, z: Array, estimate: Gradient, round_: int, plan: RoundPlan, calls: int
    ) -> GraceState:
        """The state once the estimate has entered g."""
        if not isinstance(estimate, Combination):
            g: Gradient = estimate  # a round along coordinates has computed the whole new g
        elif isinstance(state.g, Combination):
            g = estimate  # a memoryless g has nothing to keep, and no control variate
        else:
            control = self._grace.control(state, round_)
            g = plan.keep * state.g if control is None else control * 1  # a new vector, either way
            estimate.add_to(g)
        state = self._grace.with_estimate(state, z, g, round_, calls)
        return state._replace(z_estimated=None) if self._is_memoryless else state

    def _nodes_in_g(self) -> Sequence[int]:
        """The nodes whose directions make up g."""
        return [self._grace.node]

    def _zero(self, round_: int, plan: RoundPlan, nodes: Sequence[int]) -> Combination:
        """A combination of those nodes' directions in that round, whose coefficients are all zero."""
        directions = self._grace.differences.directions
        count = plan.samples * self._grace.parameters.directions_per_sample
        numbers = np.zeros((len(nodes), count, len(directions.blocks)), directions.arrays.host_dtype)
        return Combination(directions, round_, nodes, numbers)


class SharedNumbered(Numbered):
    """For `strategy: scalars`: g takes in the mean innovation of all nodes, once they have shared theirs.

    Every round is then along random directions. Without noise, all nodes probe along those of node 0.
    Their gradients differ even at the solution, and only along the same directions do the differences cancel.
    (Only the tuner for few unknowns finds that there is no noise, so such a run is never memoryless.)

    Here `advance` only sets the innovation aside, as `unshared`. The round goes on with `numbers_to_share`,
    the gathering of all nodes' numbers, and `absorb_shared`.
    """

    def __init__(self, grace: Grace, coefficients: Coefficients, is_memoryless: bool, nodes: int) -> None:
        super().__init__(grace, coefficients, is_memoryless)
        self._nodes = nodes

    def batch(self, round_: int, refresh: bool) -> Batch:
        batch = self._grace.batch(round_, refresh)
        if not self._grace.is_deterministic:
            return batch
        return batch._replace(directions=self._grace.differences.directions.stream(_COMMON_NODE, round_))

    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        assert isinstance(estimate, Combination)
        if batch.rounds_covered > 1:  # the node shares zeros while it rests
            estimate = replace(estimate, numbers=estimate.numbers * batch.rounds_covered)
        latest = self._grace.differences.squared_slope
        earlier = state.own_squared_slope or latest
        squared_slope = earlier + _SLOPE_RATE * (latest - earlier)
        return state._replace(calls=state.calls + calls, unshared=estimate, own_squared_slope=squared_slope)

    def numbers_to_share(self, state: GraceState, round_: int, refresh: bool) -> HostArray:
        """The coefficients of the node's innovation, as one row. They are zero if every sample has failed."""
        plan = self._grace.plan(round_, refresh)
        innovation = state.unshared or self._zero(round_, plan, [self._grace.node])
        return innovation.numbers.ravel()

    def absorb_shared(
        self, state: GraceState, z: Array, rows: HostArray, round_: int, refresh: bool
    ) -> GraceState:
        """A new state after the round, from the `numbers_to_share` of every node, each in a row."""
        directions = self._grace.differences.directions
        # A combination is a sum over its nodes, so the division makes it their mean.
        numbers = rows.reshape(self._nodes, -1, len(directions.blocks)) / self._nodes
        if self._grace.is_deterministic:
            mean = Combination(directions, round_, [_COMMON_NODE], numbers.sum(0, keepdims=True))
        else:
            mean = Combination(directions, round_, range(self._nodes), numbers)
        plan = self._grace.plan(round_, refresh)
        return self._absorb(state, z, mean, round_, plan, calls=0)  # `advance` has counted them

    def _nodes_in_g(self) -> Sequence[int]:
        return range(self._nodes)
