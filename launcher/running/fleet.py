"""The problems of all nodes in one process, and the method of each stage over those that are present."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

from launcher.compartment import compartments
from launcher.running.preflight import pooled_info
from launcher.running.stacking import stacked
from zoma_node import log
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import Array
from zoma_node.method.pieces import LARGE
from zoma_node.method.pooling import Pool
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net.presence import Stage
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import Device
from zoma_node.runtime import assembly
from zoma_node.runtime.passes import PassClock
from zoma_node.runtime.recording import nodes_measure
from zoma_node.runtime.regrouping import replaying, tree_of


class Fleet:
    method: Method
    """Of the present `stage`. Its arrays have a row for each of `members`, or one for all."""

    def __init__(
        self, experiment: Experiment, cleanup: contextlib.ExitStack, tell: Callable[[str], None]
    ) -> None:
        """`tell` is told how far a slow coordinate pass has come."""
        self._experiment, self._tell, self._seed = experiment, tell, int(experiment.settings.seed)
        self.builder, count = (
            builder_for(experiment.problem, experiment.topology.names),
            len(experiment.topology),
        )
        self.stage, self.members = experiment.stages[0], experiment.stages[0].members(count)
        self.info, self._first = pooled_info(self.builder, self.members), self.members
        self._measuring, *self._apart = cleanup.enter_context(compartments(experiment.problem, 1 + count))
        self._problems: dict[int, Problem] = {}
        self._starts: list[Array] = []
        for node in sorted(set[int]().union(*(stage.members(count) for stage in experiment.stages))):
            with self._apart[node]:
                problem = self._problems[node] = assembly.make_problem(
                    experiment, self.builder, node, self._seed, self.info, Device(experiment.settings.device)
                )
                cleanup.callback(self._apart[node](problem.close))
                if node in self.members:
                    self._starts.append(self._unless_shared(assembly.start_point(experiment, problem)))
        self.arrays, self.dims = problem.arrays, (problem.dim_x, problem.dim_y)
        self._rows = self._spent = 0
        self._prepared: list[list[float]] | None = None
        self._metrics: tuple[list[int], Metrics] | None = None
        self._assemble(0)

    @property
    def first_start(self) -> Array:
        return self._starts[0]

    def started(self) -> State:
        starts, self._starts = self._starts, []
        return self.method.begin(self.method.init(self._joined(starts)), 0)

    def regrouped(self, stage: Stage, state: State) -> State:
        """What the next stage begins with."""
        z, course = self.method.steering.model(state), state.course
        models = {node: z[at] if z.ndim > 1 else z for at, node in enumerate(self.members)}
        for taker, donor in (donors := stage.donors(self._experiment.topology)).items():
            models[taker] = models[donor]
        self.stage, self.members = stage, stage.members(len(self._experiment.topology))
        self._spent += course.spent
        self._assemble(len(donors) * sum(self.dims) * self.arrays.host_dtype.itemsize)
        state = self.method.init(self._joined([models[node] for node in self.members]))
        return self.method.begin(state.noted(ending=course.ending, ended_at=course.ended_at), 0)

    def metrics(self, nodes: list[int]) -> Metrics:
        if not self._metrics or self._metrics[0] != nodes:
            builder, seed, info = self.builder, self._seed, self.info
            with self._measuring:
                if nodes_measure(self._experiment, sum(self.dims)):
                    made = builder.remaining_metrics(seed, info, [self._problems[node] for node in nodes])
                else:
                    made = builder.metrics_among(seed, info, nodes, self._first)
            self._metrics = nodes, self._measuring(made)
        return self._metrics[1]

    def _assemble(self, given_bytes: int) -> None:
        whole, problems = self._experiment, [self._problems[node] for node in self.members]
        self._rows = max(self._rows, *(problem.size or 0 for problem in problems))
        self.parameters = assembly.make_parameters(whole, self._rows, [(p.dim_x, p.dim_y) for p in problems])
        assembly.check_exchanges(whole, problems[0], self.parameters)
        self.schedule = assembly.make_schedule(whole, problems[0], self.parameters)
        experiment, seed = assembly.staged(whole, self.stage, self.schedule, self._seed)
        pool, self.links = Pool(tree_of(experiment.topology)), 2 * len(experiment.topology.edges)
        pool.sent, methods = given_bytes, []
        total, self._prepared = replaying(self._prepared, pool.total)
        self.extras = self.builder.prepare(problems, total)
        for place, (name, problem) in enumerate(zip(experiment.topology.names, problems, strict=True)):
            clock = PassClock(problem, self.parameters, log.debug if place else log.warning)
            problem.oracle_log.report_progress_to(partial(self._progress, name, clock))
            methods.append(
                assembly.make_method(experiment, problem, self.parameters, seed, place, pool, self._spent)
            )
        constrained = any(problem.constraint_x or problem.constraint_y for problem in problems)
        apart = [self._apart[node] for node in self.members]
        self.method = stacked(methods, apart, experiment.topology, constrained)

    def _unless_shared(self, start: Array) -> Array:
        """Under scalars the nodes share a large model, unless their starts differ, which they will notice."""
        may_share = self._experiment.settings.strategy == "scalars" and len(start) >= LARGE and self._starts
        return self._starts[0] if may_share and bool((start == self._starts[0]).all()) else start

    def _joined(self, models: Sequence[Array]) -> Array:
        is_shared = self._experiment.settings.strategy == "scalars" and len(models[0]) >= LARGE
        return (
            models[0] if is_shared and all(own is models[0] for own in models) else self.arrays.stack(models)
        )

    def _progress(self, name: str, clock: PassClock, fraction: float) -> None:
        if detail := clock.note(fraction):
            self._tell(f"node {name}: {detail}")
