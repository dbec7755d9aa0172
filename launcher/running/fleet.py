"""The problems of all nodes in one process, and the method of each stage over those that are present."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from launcher.compartment import compartments
from launcher.running.preflight import pooled_info, with_pooled_means
from launcher.running.stacking import (
    StackedEstimator,
    StackedGuard,
    StackedMixer,
    as_node,
    stacked_projection,
)
from zoma_node import log
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import Array
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.pooling import SimulatedPool
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net.presence import Stage
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import Device
from zoma_node.problems.user_builder import mean_figures, measured
from zoma_node.runtime import assembly, node_problem, planning
from zoma_node.runtime.handling import handling_for
from zoma_node.runtime.passes import PassClock
from zoma_node.runtime.past import DataSums, RememberedTotal


class Fleet:
    method: Method
    """Of the present `stage`. Its arrays have a row for each of `members`, or one for all."""

    def __init__(
        self, experiment: Experiment, cleanup: contextlib.ExitStack, tell: Callable[[str], None]
    ) -> None:
        """`tell` is told how far a slow coordinate pass has come."""
        count = len(experiment.topology)
        self._experiment = experiment
        self._tell = tell
        self._seed = int(experiment.settings.seed)
        self.builder = builder_for(experiment.problem, experiment.topology.names)
        self.stage = experiment.stages[0]
        self.members = self.stage.members(count)
        self.info = pooled_info(self.builder, self.members)
        self._first_members = self.members
        self._data_sums: DataSums | None = None
        pool = self._stage_pool(handover_bytes=0)
        self.info = with_pooled_means(self.builder, self._seed, self.info, self.members, pool.total)
        self._for_metrics, self._for_parts, *self._for_node = cleanup.enter_context(
            compartments(experiment, 2 + count)
        )
        self._problems: dict[int, Problem] = {}
        self._starts: list[Array] = []
        for node in sorted({node for stage in experiment.stages for node in stage.members(count)}):
            self._add_node(node, cleanup)
        problem = self._problems[self.members[0]]
        self.arrays = problem.arrays
        self.dims = (problem.dim_x, problem.dim_y)
        self.handling = handling_for(experiment, problem)
        # What a real node keeps in its `Past`.
        self._rows = 0
        self._spent = 0
        self._metrics: tuple[list[int], Metrics] | None = None
        self._assemble(pool)

    @property
    def first_start(self) -> Array:
        return self._starts[0]

    def started(self) -> State:
        """The state of round 0. This can be asked only once."""
        starts = self._starts
        self._starts = []
        return self.method.begin(self.method.init(self._stacked(starts)), 0)

    def regrouped(self, stage: Stage, state: State) -> State:
        """Go on to that stage, and return the state that it begins with."""
        z = self.method.steering.model(state)
        decisions = state.decisions
        models = {node: z[row] if z.ndim > 1 else z for row, node in enumerate(self.members)}
        donors = stage.donors(self._experiment.topology)
        for taker, donor in donors.items():
            models[taker] = models[donor]
        self.stage = stage
        self.members = stage.members(len(self._experiment.topology))
        self._spent += decisions.spent
        self._assemble(self._stage_pool(len(donors) * sum(self.dims) * self.arrays.host_dtype.itemsize))
        state = self.method.init(self._stacked([models[node] for node in self.members]))
        return self.method.begin(state.deciding(ending=decisions.ending, ended_at=decisions.ended_at), 0)

    def metrics(self, nodes: list[int]) -> Metrics:
        """The function that measures a model on the data of those nodes."""
        if not self._metrics or self._metrics[0] != nodes:
            with self._for_metrics:
                if self.handling.nodes_measure:
                    problems = {node: self._problems[node] for node in nodes}
                    metrics = self.builder.remaining_metrics(self._seed, self.info, problems)
                else:
                    metrics = self.builder.metrics_among(self._seed, self.info, nodes, self._first_members)
            self._metrics = nodes, self._for_metrics(metrics)
        return self._metrics[1]

    def measure_in_place(self, nodes: list[int], z: Array) -> dict[str, float]:
        """The metrics of the one large model that those nodes hold, if possible without moving it."""
        x, y = z[: self.dims[0]], z[self.dims[0] :]
        if not self.handling.nodes_measure or getattr(self._experiment.problem, "metrics", None):
            return self.metrics(nodes)(self.arrays.get(x), self.arrays.get(y))
        with self._for_metrics:
            weights = [self._weights[node] for node in nodes]
            return mean_figures([measured(self._problems[node], x, y) for node in nodes], weights)

    def _add_node(self, node: int, cleanup: contextlib.ExitStack) -> None:
        experiment = self._experiment
        compartment = self._for_node[node]
        with compartment:
            device = Device(experiment.settings.device)
            problem = node_problem.make_problem(experiment, self.builder, node, self._seed, self.info, device)
            self._problems[node] = problem
            cleanup.callback(compartment(problem.close))
            if node not in self.members:
                return
            start = node_problem.start_point(experiment, problem)
        # Starts that differ stay apart, and the nodes will then notice that.
        may_share = self._starts and handling_for(experiment, problem).simulates_one_model
        self._starts.append(
            self._starts[0] if may_share and problem.arrays.xp.all(start == self._starts[0]) else start
        )

    def _stacked(self, models: Sequence[Array]) -> Array:
        if self.handling.simulates_one_model and all(model is models[0] for model in models):
            return models[0]
        return self.arrays.stack(models)

    def _stage_pool(self, handover_bytes: int) -> SimulatedPool:
        """The present stage's pool. Its traffic starts from the bytes of the models handed over."""
        topology = self.stage.subtopology(self._experiment.topology)
        return SimulatedPool(planning.routes_in(topology), handover_bytes)

    def _assemble(self, pool: SimulatedPool) -> None:
        """Make the present stage's method."""
        experiment = self._experiment
        problems = [self._problems[node] for node in self.members]
        self._rows = max(self._rows, *(problem.size or 0 for problem in problems))
        shapes = [(problem.dim_x, problem.dim_y) for problem in problems]
        self.parameters = planning.make_parameters(experiment, self._rows, shapes)
        planning.check_exchanges(experiment, problems[0], self.parameters)
        self.schedule = planning.make_schedule(experiment, problems[0], self.parameters)
        staged = planning.stage_experiment(experiment, self.stage, self.schedule)
        seed = planning.stage_seed(self._seed, self.stage)
        self.links = 2 * len(staged.topology.edges)

        total = RememberedTotal(pool.total, self._data_sums)
        self._data_sums = total.sums
        self.extras = self.builder.prepare(problems, total)
        by_node = dict(zip(self.members, problems, strict=True))
        weights = planning.scaled_weights(experiment, by_node, pool)
        self._weights = dict(zip(self.members, weights, strict=True))

        estimators = []
        for place, (name, problem) in enumerate(zip(staged.topology.names, problems, strict=True)):
            clock = PassClock(problem, self.parameters, log.debug if place else log.warning)
            problem.oracle_log.report_progress_to(partial(self._tell_of_pass, name, clock))
            estimator = assembly.make_estimator(staged, problem, self.parameters, seed, place, weights[place])
            estimators.append(estimator)
        parts = self._stacked_parts(staged, problems, estimators, seed)
        nodes = LocalNodes(
            estimators, pool, partial(as_node, [self._for_node[node] for node in self.members])
        )
        self.method = assembly.make_method(staged, problems[0], parts, nodes, self._spent)

    def _stacked_parts(
        self, staged: Experiment, problems: Sequence[Problem], estimators: Sequence[NodeEstimator], seed: int
    ) -> assembly.Parts:
        settings = staged.settings
        stepper = assembly.make_stepper(staged, problems[0], self._for_parts)
        if any(problem.constraint_x or problem.constraint_y for problem in problems):
            stepper = replace(
                stepper, project=stacked_projection(list(map(node_problem.projection_of, problems)))
            )
        codecs = [
            assembly.make_codec(settings, stepper.exchanges, seed, place, self._for_parts)
            for place in range(len(problems))
        ]
        segment_bytes = assembly.make_mixer(staged, problems[0], 0, codecs[0]).segment_bytes
        return assembly.Parts(
            StackedEstimator(estimators, [self._for_node[node] for node in self.members]),
            stepper,
            StackedMixer(
                staged.topology, list(filter(None, codecs)), segment_bytes, sum(self.dims), settings.dtype
            ),
            StackedGuard(assembly.make_guard(staged, problems[0], self.parameters)),
        )

    def _tell_of_pass(self, name: str, clock: PassClock, share: float) -> None:
        detail = clock.note(share)
        if detail:
            self._tell(f"node {name}: {detail}")
