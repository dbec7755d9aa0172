"""A real node, as an epoch sees it: its problem, its method, and the records in its folder.

An epoch is one attempt to run the rounds. Nodes agree on things through polls, in which each gives its
`Answers`. An epoch calls `make_problem` after its first poll and `make_method` after its second, then
`begin`, the methods that record the rounds, and `finish`.

Under `min_nodes`, a run is a sequence of stages, each with its own members, and `make_stage` takes the place
of `make_method`. Any other run is a single stage, with all nodes as its members.

The method's `steering` decides between rounds, and knows the model that the run would give as its result.
Its `guard` raises an error once that model has diverged.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np

from zoma_node import log
from zoma_node.config import stages
from zoma_node.config.experiment import Experiment
from zoma_node.data.info import DataInfo
from zoma_node.data.layout import check_alike
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.mixer import Frame
from zoma_node.method.pooling import NodePool, Pool
from zoma_node.method.presets import Parameters
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net.messages import Answers, Remembered
from zoma_node.net.peers import Peers
from zoma_node.net.presence import Stage, Veteran, history_of
from zoma_node.net.shaper import piece_bytes
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder, labels_line
from zoma_node.problems.user_files import changed_code, code_digests
from zoma_node.runtime import assembly, node_problem, planning
from zoma_node.runtime.best import BestKeeper
from zoma_node.runtime.bookkeeping import Schedule
from zoma_node.runtime.handling import Handling, handling_for
from zoma_node.runtime.metering import (
    CountedEstimator,
    SlowedEstimator,
    TimedMixer,
    TimedShareWires,
    metering_trials,
)
from zoma_node.runtime.passes import PassClock
from zoma_node.runtime.past import DataSums, Past, RememberedTotal
from zoma_node.runtime.recording import (
    Elapsed,
    Measured,
    Measurer,
    check_objective_has_worked,
    disk_needed,
    progress_of,
)
from zoma_node.runtime.status import Reporter
from zoma_node.store.models import Identity, Record
from zoma_node.store.space import check_space


class Participant:
    # These are set with the problem,
    _problem: Problem
    _handling: Handling  # all that differs between a small model and a large one
    # and these with each stage's method.
    schedule: Schedule
    _method: Method
    _measurer: Measurer
    _best_keeper: BestKeeper | None
    _stages: tuple[Stage, ...]  # so far
    _history: int  # their digest
    _links: int  # of this node
    _weight: float  # of its objective, where the members' weights average 1

    def __init__(
        self,
        experiment: Experiment,
        builder: AnyBuilder,
        peers: Peers,
        identity: Identity,
        reporter: Reporter,
        cleanup: contextlib.ExitStack,
        raise_if_stopping: Callable[[], None],
    ) -> None:
        """`raise_if_stopping` is called after each estimate. `cleanup` closes the problem in the end."""
        self.index = peers.protocol.me
        self.topology = experiment.topology
        self.checkpoints = reporter.folder.checkpoints
        self.piece_bytes = piece_bytes(self.topology)
        self.count_round = reporter.costs.count_round
        self._experiment = experiment
        self._settings = experiment.settings
        self._builder = builder
        self._peers = peers
        self._identity = identity
        self._reporter = reporter
        self._status = reporter.status
        self._costs = reporter.costs
        self._folder = reporter.folder
        self._problem_cleanup = cleanup.enter_context(contextlib.ExitStack())
        self._raise_if_stopping = raise_if_stopping
        seed = identity.folder_id if self._settings.seed == "random" else self._settings.seed
        self._proposal = Answers(seed=seed, info=builder.describe(self.index))
        self._built_for: Answers | None = None  # the seed and the form of the data that the problem has
        self._data_sums: DataSums = []  # with which the problem's data has been prepared
        self._column_sums: HostArray | None = None  # of its rows, if the nodes fill in missing values

    # What the node must not forget in a crash. `write_identity` changes the identity, and stores it.

    @property
    def introduction(self) -> Answers:
        """Its answers in the first poll: a seed, the form of its data, and whether it has taken part."""
        identity = self._identity
        has_taken_part = identity.joined is not None or identity.saved
        if not (self._settings.min_nodes and has_taken_part):
            return self._proposal
        joined = identity.joined or 0  # the epoch, or 0 if it took part before `min_nodes` was set
        veteran = Veteran(self.index, joined, self.saved)
        return self._proposal.model_copy(update={"veterans": (veteran,), "remembered": identity.remembered})

    @property
    def saved(self) -> bool:
        """Whether the node has saved a checkpoint since the run was last at its start."""
        return bool(self._identity.saved)

    @saved.setter
    def saved(self, saved: bool) -> None:
        if saved != self.saved:
            self._folder.write_identity(self._identity, saved=saved)

    def join(self, epoch: int) -> None:
        """Under `min_nodes`, store in which epoch the node first took part, and what the nodes agreed on."""
        assert self._built_for
        joined = self._identity.joined
        if joined is None:  # a node that has saved took part before `min_nodes` was set
            joined = 0 if self._identity.saved else epoch
        remembered = Remembered(epoch=epoch, seed=self._built_for.seed, info=self._built_for.info)
        self._folder.write_identity(self._identity, joined=joined, remembered=remembered)

    # The problem

    def make_problem(self, agreed: Answers) -> Answers:
        """Build it, unless it has been built for the same seed and data. Returns its sizes, as answers."""
        # `remembered` is the seed and the form of the data with which the run began. A newcomer has no say.
        if agreed.remembered:
            _check_data_fits(self._proposal.info, agreed.remembered.info)
        basis = agreed.remembered or agreed
        wanted = Answers(seed=basis.seed, info=basis.info)
        if wanted != self._built_for:
            earlier = self._status.run.info  # after a restart, it has the means that will be pooled again
            self._build_problem(wanted, earlier if earlier.without_means() == wanted.info else wanted.info)
            self._column_sums = self._builder.column_sums(self.index, wanted.seed, wanted.info)
        problem = self._problem
        return Answers(rows=problem.size or 0, shapes=((problem.dim_x, problem.dim_y),))

    def empty_model(self) -> HostArray:
        return np.empty(self._problem.dim_x + self._problem.dim_y, self._settings.dtype)

    def start(self) -> Array:
        """The model of round 0."""
        experiment = self._experiment
        if not self._problem.start_is_spent:
            return node_problem.start_point(experiment, self._problem)
        # The problem has given its start away, to save memory. Only a new one can give it again.
        assert self._built_for
        seed, info = self._built_for.seed, self._status.run.info
        fresh = node_problem.make_problem(experiment, self._builder, self.index, seed, info)
        with contextlib.closing(fresh):
            self._builder.forget_data()
            return node_problem.start_point(experiment, fresh)

    def _build_problem(self, basis: Answers, info: DataInfo) -> None:
        """`info` is that of `basis`, with the means of the columns if those are known."""
        experiment = self._experiment
        self._problem_cleanup.close()  # an earlier problem may hold a program, a device or much data
        self._problem = node_problem.make_problem(experiment, self._builder, self.index, basis.seed, info)
        self._problem_cleanup.callback(self._problem.close)
        self._builder.forget_data()
        self._handling = handling_for(experiment, self._problem)
        # This must come before the next poll, since a neighbour's first message may overtake the end of that.
        self._peers.protocol.expect(assembly.message_sizes(experiment, self._problem), self.piece_bytes)
        self._built_for = basis
        self._report_problem(basis.seed, info)
        self._note_code(basis.seed)

    def _report_problem(self, seed: int, info: DataInfo) -> None:
        labels = self._builder.labels(info)
        if labels:
            log.info("labels: %s", labels_line(labels))
        for warning in self._builder.warnings(info):
            log.warning("%s", warning)
        setup = self._status.run
        setup.seed = seed
        setup.info = info
        setup.labels = labels
        facts = self._builder.table_facts(self.index)
        setup.missing = facts.gaps if facts else None
        setup.arrays = str(self._problem.arrays)
        setup.dim_x = self._problem.dim_x
        setup.dim_y = self._problem.dim_y
        setup.samples = self._problem.size

    def _note_code(self, seed: int) -> None:
        """Store the seed and digests of the user's code, and warn if that code is not what it was."""
        stored = self._identity.settings
        digests = code_digests(self._experiment.problem, self._settings.own_parts, loaded_too=True)
        changed = changed_code(stored, digests)
        if changed:
            log.warning("%s has changed since the stored rounds were run", changed)
        settings = stored | digests | {"seed": str(seed)}
        if settings != stored:
            self._folder.write_identity(self._identity, settings=settings)

    # The method

    def make_method(self, agreed: Answers) -> Method:
        method, _ = self.make_stage(agreed, Past(rows=agreed.rows), handover_bytes=0)
        return method

    def make_stage(self, agreed: Answers, past: Past, handover_bytes: int) -> tuple[Method, Past]:
        """The method for the last stage in `past`.

        Its traffic begins at `handover_bytes`, which are those of the models that it has sent to newcomers.
        The first members pool sums about their data, for example to standardize it, and all later stages use
        those. So `past` is returned with them.
        """
        assert self._built_for
        if self._settings.min_nodes and self._data_sums and past.data_sums != self._data_sums:
            self._build_problem(self._built_for, self._built_for.info)  # it was prepared for other members
        problem = self._problem
        parameters = planning.make_parameters(self._experiment, past.rows, agreed.shapes)
        planning.check_exchanges(self._experiment, problem, parameters)

        # The stage is a run of its own, among members that are numbered from 0.
        stage = past.stages[-1]
        members = stage.members(len(self.topology))
        place = members.index(self.index)
        schedule = planning.make_schedule(self._experiment, problem, parameters)
        staged = planning.stage_experiment(self._experiment, stage, schedule)
        # The rounds are counted over the whole run, but how far a node can lag depends on the stage's graph.
        self.schedule = schedule._replace(lag=planning.make_schedule(staged, problem, parameters).lag)
        self._stages = past.stages
        self._history = history_of(past.stages)
        self._links = len(staged.topology.neighbours(place))

        routes = planning.routes_in(staged.topology)
        wires = TimedShareWires(_MemberWires(self._peers, members), self._costs)
        pool = NodePool(routes, place, wires, self.piece_bytes, handover_bytes)
        self._best_keeper = None
        if self._settings.keep_best and self._handling.nodes_keep_best:
            stores = place == 0 or self._settings.strategy != "scalars"
            self._best_keeper = BestKeeper(self._settings.keep_best, pool, self._folder, stores)
        self._costs.begin_computing()
        self._data_sums = self._prepare_data(pool, past.data_sums)
        self._status.run.estimator = asdict(parameters)  # which tells a launcher that the setup is whole
        problem = self._problem  # which is a new one if its missing values have just been filled in
        self._measurer = Measurer(staged, self._handling, self._builder, problem, is_first=place == 0)
        self._report_passes(parameters, may_warn=place == 0)  # one warning is enough
        (self._weight,) = planning.scaled_weights(self._experiment, {self.index: problem}, pool)
        seed = planning.stage_seed(self._built_for.seed, stage)
        self._method = self._metered_method(staged, parameters, seed, place, pool, past.spent)
        return self._method, past._replace(data_sums=self._data_sums)

    def _report_passes(self, parameters: Parameters, may_warn: bool) -> None:
        """Have the status show how far a pass over all coordinates has come, which may take long."""
        pass_clock = PassClock(self._problem, parameters, log.warning if may_warn else log.info)
        oracle_log = self._problem.oracle_log
        oracle_log.report_progress_to(lambda share: self._reporter.note_pass(pass_clock.note(share)))

    def _prepare_data(self, pool: Pool, earlier_sums: DataSums | None) -> DataSums:
        """Prepare the problem's data with sums over all members, and return those sums.

        They are pooled now, unless an earlier stage has them. To prepare twice alike does no harm.
        """
        total = RememberedTotal(pool.total, earlier_sums)
        if self._column_sums is not None:
            assert self._built_for
            info = self._builder.with_means(self._built_for.info, total([self._column_sums]))
            if info != self._status.run.info:
                self._build_problem(self._built_for, info)
        extras = self._builder.prepare([self._problem], total)
        if extras:  # what a user of the model needs besides x and y, such as the scaling of the features
            self._folder.write_extras(extras)
        return total.sums

    def _metered_method(
        self, staged: Experiment, parameters: Parameters, seed: int, place: int, pool: Pool, spent_before: int
    ) -> Method:
        """The method, with parts that count time and calls. Earlier stages made `spent_before` calls."""
        problem = self._problem
        estimator = assembly.make_estimator(staged, problem, parameters, seed, place, self._weight)
        parts = assembly.make_parts(staged, problem, estimator, seed, place)
        parts = parts._replace(
            estimator=CountedEstimator(estimator, self._count_calls),
            mixer=TimedMixer(parts.mixer, self._costs),
        )
        slowdown = self.topology.nodes[self.index].slowdown
        if slowdown > 1:
            parts = parts._replace(estimator=SlowedEstimator(parts.estimator, slowdown, problem.arrays))
        # `auto` asks the bare estimator for values at trial points. Those calls count too.
        trials = estimator.grace.trials
        nodes = LocalNodes(
            [estimator],
            pool,
            inside=lambda _node: metering_trials(trials, self._count_calls, slowdown, problem.arrays),
        )
        return assembly.make_method(staged, problem, parts, nodes, spent_before)

    def _count_calls(self, calls: int) -> None:
        self._raise_if_stopping()
        self._costs.oracle_calls += calls

    # The rounds and their records

    def begin(self, first: int, state: State) -> None:
        """The rounds are about to go on from this state, with `first` of them done."""
        self._costs.round = first
        self._rewind_records(first, state)
        most_rounds = self._settings.most_rounds
        of_rounds = f" of {most_rounds}" if most_rounds else ""
        log.info("running from round %d%s, with %s", first, of_rounds, self._problem.arrays)
        stage = self._stages[-1]
        if stage.absent or stage.cut or stage.anew:  # a node or a link is missing, or a node has just joined
            log.info("presence: %s", stages.written([stage], self.topology.names)[0])
        self._status.state = "running"
        self._costs.begin_rounds()
        max_seconds = self._settings.max_seconds or math.inf
        self._peers.begin_rounds(first, max_seconds - self._costs.seconds_in_rounds())
        # The run may have ended here before, with no comparison. An earlier stage has made its own.
        if self._best_keeper and not 0 < first == stage.round:
            records = [record for record in self._folder.records() if record.round == first]
            self._consider_as_best(first, state, records[-1] if records else None)

    def _rewind_records(self, first: int, state: State) -> None:
        """Drop the records beyond round `first`, and see to it that this round has a true one."""
        goes_on = 0 < first < self.schedule.rounds and not state.decisions.ending
        opens_stage = 0 < first == self._stages[-1].round  # then the stage before has recorded the round
        keeps_record = opens_stage or (goes_on and self._has_midway_record(first))
        self._folder.forget_after(first if keeps_record else first - 1)
        # The status tells readers which stages the records are of, so it changes along with them.
        self._report_stages()
        if first < self.schedule.rounds:
            self._check_disk_space(state)  # now that the dropped records have freed theirs
        if not keeps_record:
            self._store_record(first, state)
        elif not goes_on:
            # The new stage has no round to run. A line without a snapshot or metrics says that it has ended.
            self._folder.note(self._record_of(first, state, Measured()))

    def _report_stages(self) -> None:
        if self._settings.min_nodes:
            self._status.run.epoch = self._peers.epoch
            self._status.run.stages = self._stages

    def _check_disk_space(self, state: State) -> None:
        need = disk_needed(self._experiment, self._handling, state, self.schedule)
        for warning in check_space(self._folder.path, need):
            log.warning("%s", warning)

    def _has_midway_record(self, round_: int) -> bool:
        """Whether the round has a record with its snapshot, and none that says that the run ended there."""
        if round_ not in self._folder.snapshot_rounds():
            return False
        return not any(record.round == round_ and record.ending for record in self._folder.records())

    def record(self, done: int, state: State) -> None:
        self._consider_as_best(done, state, self._store_record(done, state))

    def _consider_as_best(self, done: int, state: State, record: Record | None) -> None:
        if not self._best_keeper or self.schedule.is_last(done, state):  # the last model is on disk anyway
            return
        steering = self._method.steering
        self._best_keeper.consider(done, steering.model(state), self._method.arrays, record)
        if not self.schedule.has_regular_record(done):
            steering.nodes.pool.ignore_sent()  # a resumed run must count the same bytes as an unbroken one

    def _store_record(self, done: int, state: State) -> Record:
        """Store the costs so far, a snapshot of the model, and a reading of the objective and its gradient.

        The method has these for each node in this process, and [0] is the only one.
        """
        method = self._method
        if self.schedule.is_last(done, state):
            check_objective_has_worked(method.steering.nodes.estimators[0], state.estimate.by_node[0], done)
        model = method.steering.model(state)
        method.guard.check(self._handling.for_guard(model, method.arrays))
        measured = self._measurer.measure(model, self._status.run)
        if self._handling.models_kept:
            self._folder.keep_model(done, method.arrays.get(model), self._handling.models_kept)
        readings = self._readings(state) if done else ()
        record = self._record_of(done, state, measured)
        is_expected_end = done == record.expected
        snapshot = self._handling.snapshot(model, method.arrays)
        self._folder.record(record, snapshot, readings, durable=is_expected_end)
        return record

    def record_start(self, state: State) -> None:
        """Add the readings to the record of round 0, which had to wait for the first estimate."""
        self._folder.add_readings(0, self._readings(state))

    def _readings(self, state: State) -> tuple[HostArray, HostArray]:
        """The reading that enters the network's figures, and the node's `OwnReading`."""
        steering = self._method.steering
        readings = steering.readings(state)
        return readings[0], np.array(steering.own_readings(state, readings)[0])

    def finish(self, state: State) -> None:
        if self._handling.nodes_write_result:
            z = self._method.arrays.get(self._method.steering.model(state))
            self._folder.write_model(z[: self._problem.dim_x], z[self._problem.dim_x :])

    def _record_of(self, done: int, state: State, measured: Measured) -> Record:
        self._peers.read_meters()
        elapsed = Elapsed(done, self._stages[-1].round, self._costs.seconds_in_rounds())
        progress = progress_of(self._method, state, elapsed, self._links, self.schedule.rounds)
        self._status.expected = progress.expected
        metrics = {key: values for key, values in measured._asdict().items() if values is not None}
        cost = self._costs.total()
        return Record(**vars(progress), cost=cost, history=self._history, weight=self._weight, **metrics)


class _MemberWires:
    """Shares between the members of a stage, who know each other by their place among the members."""

    def __init__(self, peers: Peers, members: Sequence[int]) -> None:
        self._peers = peers
        self._members = members

    def share(self, peer: int, payload: bytes) -> None:
        self._peers.share(self._members[peer], payload)

    def take_share(self, peer: int) -> Frame:
        return self._peers.take_share(self._members[peer])


def _check_data_fits(ours: DataInfo, agreed: DataInfo) -> None:
    merged = agreed.merge(ours)
    check_alike(merged.layouts)
    if (merged.features, merged.zero_based, merged.classes) != (
        agreed.features,
        agreed.zero_based,
        agreed.classes,
    ):
        raise InputError(
            "its data has features or labels that the nodes which began the run did not have, so it cannot "
            "join. Give it data like theirs, or start a new run with all nodes."
        )
