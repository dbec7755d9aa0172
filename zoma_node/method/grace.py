"""ZO-GRACE, the recursion by which a node keeps its gradient estimate g.

q is a finite-difference estimate on a batch of samples (see `differences.py`). After round 0, a coin that
all nodes share makes each round a refresh with the chance p.

round 0       g = q(z) along coordinates, on the initial batch
a refresh     g = q(z) along coordinates, on a large batch
otherwise     g = (1 − β)(g − q(z_prev)) + q(z), with both q on the same small batch and directions

The last line is the momentum of STORM. With `start: directions`, the first two use random directions too.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Pair
from zoma_node.method.differences import FiniteDifferences, RandomQuery
from zoma_node.method.directions import Combination, Gradient, dense
from zoma_node.method.draws import Draws, Stream, coin
from zoma_node.method.oracle import Oracle
from zoma_node.method.presets import Parameters
from zoma_node.method.probing import PLAIN, Probing
from zoma_node.method.sampling import Sampler
from zoma_node.method.trials import Trials
from zoma_node.method.work import FULL, Work


class GraceState(NamedTuple):
    g: Gradient
    z_estimated: Array | None  # z_prev, the point at which g was estimated, if it is needed
    calls: int  # of the oracle, in all rounds so far
    control: Array | None = None  # under `auto`, a running mean of g, as a control variate
    anchor_control: Array | None = None  # and what that was at the start of the tuner's window
    typical_g: Array | None = None  # under `auto`, a running mean of g that outliers hardly move
    typical_deviation: Array | None = None  # and the mean distance of each entry from it
    outliers: int = 0  # rounds in which an entry was very far from it
    unshared: Combination | None = None  # under `scalars`, within a round: what has yet to enter g
    own_squared_slope: float = 0.0  # and a running mean of ‖∇Q‖² on this node, since g is that of all
    next_entry: int = 0  # where entries take turns, the first of the next round
    earlier_sizes: tuple[int, ...] | None = None  # and from there on, the runs of entries with one z_prev
    earlier_points: list[HostArray] | None = None  # and the z_prev of each


class RoundPlan(NamedTuple):
    samples: int  # on a node that has enough of them
    calls_each: int  # for each sample
    keep: float  # the share 1 − β of the earlier estimate, or 0 if the round drops it
    is_random: bool  # whether it probes along random directions


class Batch(NamedTuple):
    """What a round estimates from, or a part of that."""

    round: int
    plan: RoundPlan
    samples: Array
    directions: Stream | None  # if they are random
    first: int = 0  # the place of the first of these samples among those of the round
    entries: int = 0  # of g that it renews, unless that is all of them
    rounds_covered: float = 1.0  # by this batch, on a node that rests in the others


class Recursion(ABC):
    """One round in three steps, so that a failing sample can be left out between them."""

    @property
    def unwrapped(self) -> "Recursion":
        """Itself, unless it only chooses the batches for another."""
        return self

    @abstractmethod
    def init(self, z: Array) -> GraceState: ...

    @abstractmethod
    def batch(self, round_: int, refresh: bool) -> Batch: ...

    @abstractmethod
    def estimate(self, state: GraceState, z: Array, batch: Batch) -> Gradient:
        """What the batch tells at z. It is the mean of what its samples would tell one by one."""

    @abstractmethod
    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        """The state after the round, whose estimate took so many oracle calls."""

    def update(self, state: GraceState, z: Array, round_: int, refresh: bool) -> GraceState:
        batch = self.batch(round_, refresh)
        calls = len(batch.samples) * batch.plan.calls_each
        return self.advance(state, z, batch, self.estimate(state, z, batch), calls) if calls else state


class Grace(Recursion):
    """The recursion on whole vectors. Its `estimate` is the new g."""

    def __init__(
        self,
        oracle: Oracle,
        parameters: Parameters,
        smoothing: Pair,
        draws: Draws,
        probing: Probing = PLAIN,
        work: Work = FULL,
    ) -> None:
        self.oracle = oracle
        self.parameters = parameters
        self.node = draws.node
        self.probing = probing
        self.work = work
        self.differences = FiniteDifferences(oracle, parameters, smoothing, draws.seed, probing)
        self.trials = Trials(oracle, draws, probing)
        self.is_deterministic = False
        """Whether a point is known to have one value, whatever the sample. Only `auto` finds that out."""
        self.seed = draws.seed
        self._sampler = Sampler(oracle, parameters, draws)

        cost = parameters.calls_a_sample(oracle.dim_x, oracle.dim_y)
        starts_at_random = parameters.start == "directions"
        keep = 1 - parameters.beta
        points = 2 if keep else 1  # with nothing to keep, z_prev is not evaluated
        self._first_plan = RoundPlan(parameters.initial_batch, cost.full, 0.0, starts_at_random)
        self._refresh_plan = RoundPlan(parameters.large_batch, cost.full, 0.0, starts_at_random)
        self._usual_plan = RoundPlan(parameters.batch, points * cost.small, keep, parameters.is_random)

    def init(self, z: Array) -> GraceState:
        return GraceState(self.oracle.arrays.zeros(len(z)), z, 0)

    def is_refresh(self, round_: int) -> bool:
        return round_ > 0 and self.parameters.p > 0 and coin(self.seed, round_, self.parameters.p)

    @property
    def work_share(self) -> float:
        return self.work.share(self.is_deterministic)

    def needs_whole_estimate(self, round_: int) -> bool:
        """Whether the earlier g is of no use in that round, so that a slow node must renew all of it."""
        return round_ == 0

    def plan(self, round_: int, refresh: bool) -> RoundPlan:
        if round_ == 0:
            return self._first_plan
        return self._refresh_plan if refresh else self._usual_plan

    def batch(self, round_: int, refresh: bool) -> Batch:
        if round_ == 0:
            samples = self._sampler.initial_batch()
        elif refresh:
            samples = self._sampler.large_batch(round_)
        else:
            samples = self._sampler.small_batch(round_)
        plan = self.plan(round_, refresh)
        directions = self.differences.directions.stream(self.node, round_) if plan.is_random else None
        return Batch(round_, plan, samples, directions)

    def estimate(self, state: GraceState, z: Array, batch: Batch) -> Array:
        keep = batch.plan.keep
        if batch.directions:
            control = self.control(state, batch.round)
            query = RandomQuery(z, batch.samples, batch.directions, keep, state.z_estimated, control)
            g = self.differences.along_directions(query)
            if keep:
                g += keep * dense(state.g)
            return g if control is None else control + g
        q = self.differences.along_coordinates
        if keep and state.z_estimated is not None:
            return keep * (dense(state.g) - q(state.z_estimated, batch.samples)) + q(z, batch.samples)
        return q(z, batch.samples)

    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        return self.with_estimate(state, z, estimate, batch.round, calls)

    def with_estimate(self, state: GraceState, z: Array, g: Gradient, round_: int, calls: int) -> GraceState:
        """The state once that round has found g at z, in so many oracle calls."""
        return GraceState(g, z, state.calls + calls)

    def control(self, state: GraceState, round_: int) -> Array | None:
        """A guess of the gradient, if any, so that random directions need only estimate its error."""
        return None
