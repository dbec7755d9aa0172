"""`auto` for many unknowns and random directions. It keeps a few numbers, and no vector of x's size.

With n directions a round, S = E‖∇Q‖² and T the trace of the Hessian, a round of step η gains η‖∇J‖² and its
noise costs η²ST/2n. So the best step is ρ·n/T, where ρ = ‖∇J‖²/S. Three values along a direction tell S and
T. The change over a window in the values of the same few samples tells ρ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.presets import Parameters
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import Decisions, State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.tuner import Tuner
from zoma_node.tuning import trace_probes
from zoma_node.tuning.starting import NOISY, room
from zoma_node.tuning.state import Given, Pair

MANY_UNKNOWNS = 1000  # from which on this rule is used
_SHORTEST_WINDOW, _LONGEST_WINDOW = 3, 100
_MOST_TRIALS = 32
_MOST = 0.75  # of the step that would be best if all samples had one gradient
_HOPE = 1.0  # standard errors that are added to ρ
_KEPT = 0.6  # of a measurement, from one window to the next
_LONGER = 3.0
_WIDEST = 16  # times the size of an entry, for probes that feel nothing
_NOISE_SHARE = 0.25  # of a bounded block's room, that all the noise so far may add up to


class TraceTuning(NamedTuple):
    earlier_y: Array  # at the window's start
    probes: Pair  # the smoothing
    reaches: Pair = (0.0, 0.0)  # by how much each entry is moved to measure the curvature
    slopes: Pair = (0.0, 0.0)  # S
    bends: Pair = (0.0, 0.0)  # T, and then its mean square
    bends_squared: Pair = (0.0, 0.0)
    across: float = 0.0  # the mean square of the mixed derivative
    value_noise: float = 0.0
    signal: float = 0.0  # ρ
    evidence: float = 0.0  # the inverse of its variance
    looked: int = 0  # the samples of each node whose mean value the window began with
    looked_at: float = 0.0
    began: int = -1
    due: int = -1


def _tuning_in(decisions: Decisions) -> TraceTuning:
    assert isinstance(decisions.tuning, TraceTuning)
    return decisions.tuning


@dataclass(frozen=True)
class TraceTuner(Tuner):
    blocks: Blocks
    given: Given
    parameters: Parameters
    first_probes: Pair

    def init(self, z: Array) -> TraceTuning:
        return TraceTuning(z[..., self.blocks.dim_x :] * 1, self.first_probes)

    def begin(self, state: State, first: int, stepper: Stepper) -> State:
        learned = _tuning_in(state.decisions)
        if learned.began >= 0:
            return state
        position = stepper.rescaled(state.position, state.decisions.steps, (0.0, 0.0))
        learned = learned._replace(began=first, due=first + 1)
        return state._replace(position=position).deciding(step_x=0.0, step_y=0.0, spent=0, tuning=learned)

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        for estimator in nodes.estimators:
            estimator.grace.differences.set_smoothing(tuple(_tuning_in(decisions).probes))
        return StepRule(stepper.with_steps(decisions.steps), self.given.optimism or 0.0)

    def most_calls(self, decisions: Decisions, done: int, nodes: LocalNodes) -> int:
        learned = _tuning_in(decisions)
        is_game = self.blocks.dim_y > 0
        return (
            trace_probes.most_calls(self._trials(done, nodes), learned.looked, is_game)
            if done == learned.due
            else 0
        )

    def choices(self, decisions: Decisions) -> dict[str, float]:
        return self.given.with_choices(decisions.steps, _tuning_in(decisions).probes, self.blocks.dim_y, 0.0)

    def update(self, state: State, done: int, nodes: LocalNodes, stepper: Stepper) -> State:
        learned = _tuning_in(state.decisions)
        if done != learned.due:
            return state
        blocks, z, node_count = self.blocks, state.position.z, nodes.pool.nodes
        eps, old = blocks.arrays.eps, np.array(state.decisions.steps)
        lengths = [[length(sketch(part)) for part in blocks.split(row)] for row in blocks.rows(z)]
        sizes = nodes.pool.total(np.broadcast_to(lengths, (len(nodes.estimators), 2)), maxima=2) / self._roots
        reaches = np.where(learned.reaches, learned.reaches, np.where(sizes, sizes, 1.0) / 100)
        reaches = reaches.clip(1000 * eps * sizes, _WIDEST * np.maximum(sizes, 1.0))
        plan = trace_probes.Plan(
            done, self._trials(done, nodes), reaches, not any(learned.slopes), learned.began, learned.looked
        )
        sums = nodes.ask(
            lambda estimator, z, y: trace_probes.measure(estimator.grace, z, y, plan), z, learned.earlier_y
        )
        found = trace_probes.Found.of(nodes.pool.total(sums))
        complete = found.worked == plan.trials * node_count
        learned = self._learned(learned, found, old[0], done, node_count) if found.worked else learned
        noise = max(learned.value_noise, eps * found.level)
        window = min(_LONGEST_WINDOW, max(_SHORTEST_WINDOW, done // 4))
        new = self._steps(learned, old, noise, reaches, done, nodes, stepper) if found.worked else old / 4
        moves = new * np.sqrt(np.array(learned.slopes) / (self.parameters.batch * node_count))
        learned = learned._replace(
            earlier_y=z[..., blocks.dim_x :] * 1,
            probes=self._probes(learned, moves, reaches, noise, 1000 * eps * sizes),
            reaches=tuple(_reaches(learned, moves * math.sqrt(window), reaches, noise, complete).tolist()),
            looked=plan.trials * complete,
            looked_at=found.value,
            began=done,
            due=done + window,
        )
        steps = tuple(new.tolist())
        position = stepper.rescaled(state.position, state.decisions.steps, steps)
        return state._replace(position=position).deciding(step_x=steps[0], step_y=steps[1], tuning=learned)

    @property
    def _roots(self) -> HostArray:
        return np.sqrt([self.blocks.dim_x, max(1, self.blocks.dim_y)])

    def _trials(self, done: int, nodes: LocalNodes) -> int:
        """They take about a tenth of the calls, once the windows are long."""
        window = min(_LONGEST_WINDOW, done // 4)
        return min(_MOST_TRIALS, max(-(-4 // nodes.pool.nodes), window * self.parameters.batch // 20))

    def _learned(
        self, learned: TraceTuning, found: trace_probes.Found, step: float, done: int, node_count: int
    ) -> TraceTuning:
        kept, rounds = _KEPT * any(learned.slopes), done - learned.began

        def blended(old: Pair, new: HostArray) -> Pair:
            return tuple((kept * np.array(old) + (1 - kept) * new).tolist())

        learned = learned._replace(
            slopes=blended(learned.slopes, found.slopes),
            bends=blended(learned.bends, found.bends),
            bends_squared=blended(learned.bends_squared, found.bends_squared),
            across=kept * learned.across + (1 - kept) * found.across,
        )
        if (noise := math.sqrt(found.variance)) > max(learned.value_noise, 1e-5 * found.level):
            log.warning(NOISY)
            learned = learned._replace(value_noise=noise)
        if not (learned.looked and step and learned.slopes[0] and math.isfinite(found.earlier_values)):
            return learned
        change, directions = (
            learned.looked_at - found.earlier_values / (learned.looked * node_count),
            self.parameters.batch * node_count,
        )
        signal = change / (rounds * step * learned.slopes[0]) + step * max(0.0, learned.bends[0]) / (
            2 * directions
        )
        evidence, earlier = rounds * directions * learned.looked * node_count, 0.8 * learned.evidence
        signal = (earlier * learned.signal + evidence * min(1.0, signal)) / (earlier + evidence)
        return learned._replace(signal=float(signal), evidence=earlier + evidence)

    def _steps(
        self,
        learned: TraceTuning,
        old: HostArray,
        noise: float,
        reaches: HostArray,
        done: int,
        nodes: LocalNodes,
        stepper: Stepper,
    ) -> HostArray:
        node_count, oracle, slopes = nodes.pool.nodes, nodes.estimators[0].oracle, np.sqrt(learned.slopes)
        directions = self.parameters.batch * node_count
        # A node that mixes only with its neighbours keeps more of its own noise.
        borne = directions / (math.sqrt(node_count) if stepper.exchanges else 1) * stepper.stability
        traces = np.maximum(np.abs(learned.bends), math.sqrt(learned.across)) + 4 * noise / reaches / reaches
        scatter = np.sqrt(
            np.maximum(0.0, learned.bends_squared - np.square(learned.bends))
        )  # bounds an eigenvalue
        # While the signal is strong, a long run gains by more than the step that is best for one round.
        signal = max(0.0, learned.signal)
        hope = signal * (0.8 + 2 * signal) + _HOPE / math.sqrt(learned.evidence or 100)
        shares = np.array([min(hope, _MOST), 1 / math.sqrt(4 + done / 4)])
        with np.errstate(all="ignore"):
            rooms = [room(oracle.constraint_x, oracle.dim_x)[1], room(oracle.constraint_y, oracle.dim_y)[1]]
            within = _NOISE_SHARE * np.array(rooms) / self._roots / math.sqrt(done + 10)
            limits = [
                shares * directions / np.sqrt(traces * traces + scatter * scatter),
                1.4 / (traces / borne + scatter),  # 2 would be unstable
                np.minimum(_LONGER * reaches, within) * math.sqrt(directions) / slopes,  # an entry's move
                np.where(old, _LONGER * old, np.inf),
            ]
        steps = np.nan_to_num(np.fmin.reduce(limits), posinf=0.0) * (slopes > 0)
        return np.array([steps[0], steps[1] if self.given.step_y is None else self.given.step_y])

    def _probes(
        self, learned: TraceTuning, moves: HostArray, reaches: HostArray, noise: float, least: HostArray
    ) -> Pair:
        """As far as a round moves an entry, unless rounding needs more or one-sided differences less."""
        slopes, bends = np.sqrt(learned.slopes), np.sqrt(learned.bends_squared)
        with np.errstate(all="ignore"):
            entries = np.maximum(moves, np.minimum(300 * noise / slopes, reaches))
            if self.parameters.differences == "one-sided":
                entries = np.fmin(entries, np.maximum(slopes / bends / 10, np.sqrt(2 * noise / bends)))
        chosen = np.maximum(np.where(slopes > 0, entries, reaches), least) * self._roots
        return tuple(
            float(given or learned) for given, learned in zip(self.given.smoothing, chosen, strict=True)
        )


def _reaches(
    learned: TraceTuning, walk: HostArray, old: HostArray, noise: float, complete: bool
) -> HostArray:
    """As far as a window's noise takes an entry, and far enough for the curvature to show above rounding."""
    with np.errstate(all="ignore"):
        felt = np.sqrt(100 * noise / np.sqrt(learned.bends_squared))
    wanted = np.where(np.array(learned.slopes) > 0, np.fmax(walk, np.minimum(felt, 1e4 * walk)), 4 * old)
    return np.asarray(wanted.clip(old / 4, 4 * old) if complete else old / 4)
