"""The tuner of `step_x: auto`, for all but the trace rule.

A run's first round surveys the objective. From then on, its rounds go to a search that the nodes make
together, or else to the paper's update with steps from the curvature rule. Four things change that:

- A search for a saddle point that stalls gives way to a stretch of the paper's update, and mostly begins
  again.
- An objective that has seemed free of noise may turn out to have some. The run is then surveyed anew.
- A resume may bring settings that rule a search out.
- With slow nodes, the paper's update comes before a search: see `patience.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.draws import Draws
from zoma_node.method.failures import Failures
from zoma_node.method.findings import Findings
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.pieces import is_large
from zoma_node.method.presets import Parameters
from zoma_node.method.sketch import length
from zoma_node.method.state import Decisions, State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.storing import Stored
from zoma_node.method.tuner import Measured, Tuner
from zoma_node.tuning import choice
from zoma_node.tuning.common import released, survey
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.survey import Traits
from zoma_node.tuning.curvature_rule.rule import CurvatureRule
from zoma_node.tuning.curvature_rule.state import Pacing
from zoma_node.tuning.curvature_rule.units import Units, units_from
from zoma_node.tuning.mean_objective import KEYS_A_ROUND, PooledObjective, Sampling, most_calls_for
from zoma_node.tuning.own_figures import OwnFigures
from zoma_node.tuning.patience import SEARCHING_ANYWAY, Patience
from zoma_node.tuning.search.game import Game
from zoma_node.tuning.search.minimizing import Minimizer
from zoma_node.tuning.search.noisy import NoisyMinimizer
from zoma_node.tuning.search.population import usual_size
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.task import Search, Task
from zoma_node.tuning.search.worst_case import WorstCase

_CHECK_EVERY = 8  # rounds of a search, after which it checks that the sample still does not matter
_FIRST_SAFEGUARD = 50  # of the paper's updates. Each later stretch is twice as long
_BESIDE_GENERATION = 3  # the most values that a search's first round takes besides
_SHARED = -1  # in place of a node's index, for the random numbers of a search


@dataclass
class Searching:
    """A search under way. Just one of the last four is set."""

    sampling: Sampling
    rounds: int = 0
    minimizer: Minimizer | None = None
    game: Game | None = None
    noisy: NoisyMinimizer | None = None
    worst_case: WorstCase | None = None

    @property
    def search(self) -> Search:
        search = self.minimizer or self.game or self.noisy or self.worst_case
        assert search
        return search

    @property
    def is_check_due(self) -> bool:
        """Whether to try fresh samples. Once there is evidence, the values are best spent on that."""
        if self.sampling.samples != "any one":
            return False
        return self.rounds % _CHECK_EVERY == _CHECK_EVERY // 2 or bool(self.search.findings().evidence)


@dataclass
class Auto:
    pacing: Pacing
    needs_survey: bool = True
    traits: Traits | None = None
    scales: Scales | None = None  # from the first survey, where the start still tells them
    searching: Searching | None = None
    is_stepping: bool = False  # whether the rounds are the paper's
    safeguard_until: int = 0  # the count of the paper's updates at which the search goes on
    safeguards: int = 0
    is_doubted: bool = False  # the objective has seemed free of noise, and then shown some
    patience: Patience | None = None  # while the paper's update stands in for a search
    needs_search: bool = False  # it has proved too slow for that
    began: int = -1  # see `TunerState`


def _auto_in(decisions: Decisions) -> Auto:
    assert isinstance(decisions.tuning, Auto)
    return decisions.tuning


class AutoTuner(Tuner):
    def __init__(
        self, blocks: Blocks, given: Given, parameters: Parameters, nodes: LocalNodes, seed: int
    ) -> None:
        self._blocks = blocks
        self._given = given
        self._rule = CurvatureRule(blocks, given)
        self._may_search = choice.may_search(given, parameters, blocks, nodes.pool.nodes)
        self._draws = Draws(seed, _SHARED)
        self._nodes = nodes
        self._least_work = nodes.estimators[0].grace.work.least
        self._regions_made: list[Region] = []

    def init(self, z: Array) -> Auto:
        return Auto(self._rule.starting(z, 0, Units()))

    def upgraded(self, checkpoint: Stored) -> Stored:
        return released.at_result(checkpoint, self._blocks.dim_x)

    def begin(self, state: State, stepped: int, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        if auto.searching and not self._may_search:
            auto.needs_survey = True
        elif auto.searching and self._least_work < 1:
            log.warning(SEARCHING_ANYWAY)
        return state.recounting() if auto.needs_survey and not auto.is_doubted else state

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule | None:
        auto = _auto_in(decisions)
        if auto.needs_survey or not (auto.is_stepping and auto.traits):
            return None
        return self._rule.step_rule(auto.pacing, auto.traits, nodes, stepper.with_steps(decisions.steps))

    def search(self, state: State, done: int, nodes: LocalNodes, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        if auto.needs_survey:
            state = self._survey(state, done, stepper)
        searching = auto.searching
        if not searching:
            return state
        if searching.game and searching.game.safeguard_from is not None:
            if searching.game.gives_up:
                auto.searching = None
            return self._begin_safeguard(state, searching.game.safeguard_from, done, stepper)
        return self._advance(state, searching, done, stepper)

    def update(self, state: State, stepped: int, nodes: LocalNodes, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        assert auto.traits
        state = self._rule.update(state, auto.pacing, auto.traits, stepped, nodes, stepper)
        auto.began = auto.pacing.began
        if auto.pacing.has_varied:
            auto.is_doubted = True
            auto.needs_survey = True
            auto.began = stepped
        elif auto.searching and auto.searching.game and stepped >= auto.safeguard_until:
            auto.searching.game.resume(self._mean_point(self._rule.model(state, auto.pacing, auto.traits)))
            state = state._replace(position=stepper.restarted(self.model(state)))
            auto.is_stepping = False
            auto.began = stepped
        elif auto.patience:
            slope = length(auto.pacing.learned.least_slopes)
            if auto.patience.has_run_out(stepped, slope, self._blocks.arrays.eps):
                auto.needs_search = True
                auto.needs_survey = True
                auto.began = stepped
        return state

    def most_calls(self, decisions: Decisions, stepped: int, nodes: LocalNodes, update_calls: int) -> int:
        auto = _auto_in(decisions)
        estimator = nodes.estimators[0]
        searching = auto.searching
        first_update = self._rule.most_first_calls(stepped, nodes)
        if auto.needs_survey or not auto.traits:
            # This leaves out a first round on all rows, which is chosen only if the budget buys many.
            first_search = most_calls_for(self._most_first_values, estimator.policy.skips) * self._may_search
            return survey.most_calls(estimator) + max(first_update, first_search)
        if auto.is_stepping or not searching:
            return update_calls + self._rule.most_calls(auto.pacing, auto.traits, stepped + 1, nodes)
        if searching.game and searching.game.safeguard_from is not None:
            return first_update
        calls = searching.search.most_values() * searching.sampling.most_rows
        return most_calls_for(calls, estimator.policy.skips) + searching.is_check_due

    def model(self, state: State) -> Array:
        auto = _auto_in(state.decisions)
        if not (auto.is_stepping and auto.traits):
            return state.position.z
        if auto.searching:
            return self._everywhere(auto.searching.search.result, state)
        return self._rule.model(state, auto.pacing, auto.traits)

    def measured(self, decisions: Decisions) -> Measured | None:
        searching = _auto_in(decisions).searching
        if not searching:
            return None
        search = searching.search
        figures = searching.sampling.own_figures
        if figures:
            return Measured(search.result_value, search.result_gradient, figures.values, figures.slopes)
        unknown = np.full(len(self._nodes.estimators), math.nan)
        return Measured(search.result_value, search.result_gradient, unknown, unknown)

    def units(self, decisions: Decisions) -> Array | None:
        return _auto_in(decisions).pacing.units

    def choices(self, decisions: Decisions) -> dict[str, float] | None:
        auto = _auto_in(decisions)
        if auto.is_stepping:
            return self._rule.choices(auto.pacing, decisions.steps)
        return self._given.with_choices((0.0, 0.0), self._given.probes((0.0, 0.0)), self._blocks.dim_y, 0.0)

    def findings(self, decisions: Decisions) -> Findings | None:
        auto = _auto_in(decisions)
        if auto.searching:
            return auto.searching.search.findings()
        return self._rule.findings(auto.pacing, auto.traits) if auto.traits else None

    # The survey

    def _survey(self, state: State, done: int, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        region = self._common_region()
        model = self.model(state)
        auto.patience = None
        auto.needs_survey = False
        auto.searching = None
        auto.is_stepping = False
        if region:
            start = self._mean_point(model)
            auto.scales = auto.scales or Scales.from_start(start, region, self._by_entry(self._given.scales))
            if self._may_search:
                state = self._survey_for_search(state, start, region, done)
                return state if auto.searching else self._begin_stepping(state, model, done, stepper)
        state, _ = self._survey_at(state, model, done)
        return self._begin_stepping(state, model, done, stepper)

    def _survey_at(self, state: State, z: Array, done: int) -> tuple[State, survey.Surveyed]:
        """Finds the traits."""
        auto = _auto_in(state.decisions)
        surveyed = survey.survey(self._nodes, z, _failures_in(state), done * KEYS_A_ROUND, auto.is_doubted)
        auto.traits = surveyed.traits
        # The bound on this round's calls was loose.
        return _with_failures(state, surveyed.failures).recounting(), surveyed

    def _survey_for_search(self, state: State, start: Vector, region: Region, done: int) -> State:
        """Begins a search, if one suits the objective."""
        state, surveyed = self._survey_at(state, self._everywhere(start, state), done)
        auto = _auto_in(state.decisions)
        assert auto.traits
        chosen = choice.chosen_search(auto.traits, self._given, self._blocks, region)
        if not chosen:
            return state
        if self._least_work < 1 and not auto.needs_search:
            # With fresh samples, a slope is mostly noise, and the paper's update does nearly as well.
            auto.patience = None if chosen.samples == "fresh" else self._new_patience()
            return state
        if self._least_work < 1:
            log.warning(SEARCHING_ANYWAY)
        own_figures = OwnFigures.at_start(start, np.array(surveyed.own_values))
        sampling = Sampling(chosen.samples, start, surveyed.key, own_figures=own_figures)
        if chosen.samples == "all rows":
            own_figures.forget_points()  # that value was on one row
            sampling.most_rows = auto.traits.most_rows
            objective = PooledObjective(self._nodes, sampling, _failures_in(state), done)
            auto.traits.value = float(objective.at(start[None])[0])
            state = _with_failures(state, objective.failures)
        if auto.traits.value < math.inf:  # or else a row fails, which the paper's update can name or skip
            auto.searching = self._new_search(chosen, sampling, auto, region)
        return state

    def _new_patience(self) -> Patience:
        grace = self._nodes.estimators[0].grace
        calls_at_full_work = grace.parameters.calls_a_round(self._blocks.dim_x, self._blocks.dim_y)
        calls_a_round = sum(grace.work.of_all) * calls_at_full_work
        return Patience.for_run(self._least_work, (self._given.max_calls or math.inf) / calls_a_round)

    def _new_search(self, chosen: choice.Choice, sampling: Sampling, auto: Auto, region: Region) -> Searching:
        assert auto.traits and auto.scales
        scales = auto.scales.copy()  # which the search corrects
        start = sampling.start
        value = auto.traits.value
        blocks = self._blocks
        searching = Searching(sampling)
        if chosen.search == "minimizer":
            searching.minimizer = Minimizer.starting(start, value, scales)
        elif chosen.search == "game":
            searching.game = Game.starting(
                start, value, scales, blocks.dim_x, choice.has_bounded_y(blocks, region)
            )
        elif chosen.search == "noisy":
            searching.noisy = NoisyMinimizer.starting(
                start,
                value,
                scales,
                region,
                has_outliers=auto.traits.noise > 0,
                has_steps=auto.traits.has_steps,
            )
        else:
            searching.worst_case = WorstCase.starting(
                start, value, scales, np.zeros((0, blocks.dim_y)), is_noisy=True
            )
        return searching

    @property
    def _most_first_values(self) -> int:
        """In the first round of any search: a central gradient, or a generation and a few points more."""
        return max(2 * self._blocks.dimension + 1, usual_size(self._blocks.dim_x) + _BESIDE_GENERATION)

    # A search's rounds

    def _advance(self, state: State, searching: Searching, done: int, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        assert auto.traits
        objective = PooledObjective(self._nodes, searching.sampling, _failures_in(state), done)
        search = searching.search
        is_check_due = searching.is_check_due
        probes = self._by_entry([np.array([given or 0.0]) for given in self._given.smoothing])
        region = self._regions()[0]
        search.advance(
            Task(objective, region, self._blocks.dim_x, lambda: self._draws.stream("tuning", done), probes)
        )
        has_varied = is_check_due and auto.traits.differs(
            search.result_value, objective.on_fresh_sample(search.result), region.eps
        )
        if searching.rounds % _CHECK_EVERY == 0:  # a search's bounds are loose, so keep them from adding up
            state = state.recounting()
        searching.rounds += 1
        sampling = searching.sampling
        if sampling.own_figures:
            sampling.own_figures.look_up(search.result, is_exact=sampling.samples != "fresh")
        position = stepper.restarted(self._everywhere(search.result, state))
        state = _with_failures(state._replace(position=position), objective.failures)
        if has_varied:
            auto.is_doubted = True
            auto.needs_survey = True
        return state.deciding(step_x=0.0, step_y=0.0)

    def _begin_safeguard(self, state: State, point: Vector, done: int, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        stepped = done - 1 - state.decisions.searches
        auto.safeguard_until = stepped + (_FIRST_SAFEGUARD << auto.safeguards)
        auto.safeguards += 1
        return self._begin_stepping(state, self._everywhere(point, state), done, stepper)

    def _begin_stepping(self, state: State, z: Array, done: int, stepper: Stepper) -> State:
        auto = _auto_in(state.decisions)
        units = Units()
        if auto.scales:
            units = units_from(auto.scales, self._regions()[0], self._blocks)
        auto.pacing = self._rule.starting(z, done - 1 - state.decisions.searches, units)
        auto.is_stepping = True
        return state._replace(position=stepper.restarted(z)).deciding(step_x=0.0, step_y=0.0)

    # Between the nodes' arrays and a search's vectors

    def _regions(self) -> list[Region]:
        """That of each local node."""
        if not self._regions_made:
            dims = (self._blocks.dim_x, self._blocks.dim_y)
            oracles = [estimator.oracle for estimator in self._nodes.estimators]
            dtype = self._blocks.arrays.host_dtype
            self._regions_made = [
                Region((oracle.constraint_x, oracle.constraint_y), dims, dtype) for oracle in oracles
            ]
        return self._regions_made

    def _common_region(self) -> Region | None:
        """None if a factory has given the nodes different constraints, or the model is too large for one."""
        if is_large(self._blocks.dimension):
            return None
        regions = self._regions()
        return (
            regions[0]
            if survey.is_common(self._nodes, [region.description() for region in regions])
            else None
        )

    def _mean_point(self, z: Array) -> Vector:
        """The nodes' mean model. They send theirs only if those differ."""
        rows = self._blocks.rows(z).astype(float)
        if survey.is_common(self._nodes, [row.astype("<f8").tobytes() for row in rows]):
            return self._regions()[0].nearest(rows[0])
        return self._regions()[0].nearest(self._nodes.pool.total(rows) / self._nodes.pool.nodes)

    def _everywhere(self, point: Vector, state: State) -> Array:
        """The point in the form of the state's model, which in a simulation has a row for each node."""
        return self._blocks.arrays.put(np.broadcast_to(point, state.position.z.shape).copy())

    def _by_entry(self, by_block: Sequence[HostArray]) -> Vector:
        sizes = (self._blocks.dim_x, self._blocks.dim_y)
        return np.concatenate(
            [np.broadcast_to(part, size) for part, size in zip(by_block, sizes, strict=True)]
        )


def _failures_in(state: State) -> list[Failures]:
    return [estimate.failures for estimate in state.estimate.by_node]


def _with_failures(state: State, failures: list[Failures]) -> State:
    if failures == _failures_in(state):
        return state
    by_node = zip(state.estimate.by_node, failures, strict=True)
    return state._replace(
        estimate=state.estimate.with_nodes([node._replace(failures=new) for node, new in by_node])
    )
