"""What an epoch needs of a real node: its problem, its folder and its clocks."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from zoma_node import log
from zoma_node.config.experiment import Experiment
from zoma_node.config.stages import written
from zoma_node.data.info import DataInfo
from zoma_node.data.layout import check_alike
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.pieces import LARGE
from zoma_node.method.pooling import NodePool
from zoma_node.method.round import Method
from zoma_node.method.sketch import sketch
from zoma_node.method.state import State
from zoma_node.method.strategies import STRATEGIES
from zoma_node.net.messages import Answers, Remembered
from zoma_node.net.peers import Peers
from zoma_node.net.presence import Veteran, history_of
from zoma_node.net.shaper import piece_bytes
from zoma_node.problems.builder import AnyBuilder, labels_line
from zoma_node.problems.user_files import changed_code, code_digests
from zoma_node.runtime import assembly
from zoma_node.runtime.costs import slowed
from zoma_node.runtime.passes import PassClock
from zoma_node.runtime.recording import Measurer, check_some_value, disk_needed, models_kept, progress_of
from zoma_node.runtime.regrouping import Past, replaying, tree_of
from zoma_node.runtime.status import Reporter
from zoma_node.store.models import Identity, Record
from zoma_node.store.space import check_space


class Participant:
    def __init__(
        self,
        experiment: Experiment,
        builder: AnyBuilder,
        peers: Peers,
        identity: Identity,
        reporter: Reporter,
        cleanup: contextlib.ExitStack,
        heed: Callable[[], None],
    ) -> None:
        """`heed` is called after each estimate, and raises if the node is to stop."""
        self._experiment, self._builder, self._peers, self._identity = experiment, builder, peers, identity
        self._status, self._costs, self._folder = reporter.status, reporter.costs, reporter.folder
        self._progress, self._cleanup, self._heed = reporter.progress, cleanup, heed
        self._made_for: Answers | None = None
        self.index, self.topology = peers.protocol.me, experiment.topology
        self.checkpoints, self.count = self._folder.checkpoints, self._costs.count_round
        self.piece_bytes, self._prepared = piece_bytes(self.topology), list[list[float]]()
        seed = identity.folder_id if experiment.settings.seed == "random" else experiment.settings.seed
        self._own = Answers(seed=seed, info=builder.describe(self.index))

    @property
    def introduction(self) -> Answers:
        own = self._identity
        if not self._experiment.settings.min_nodes or (own.joined is None and not own.saved):
            return self._own
        veteran = Veteran(self.index, own.joined or 0, self.saved)
        return self._own.model_copy(update={"veterans": (veteran,), "remembered": own.remembered})

    @property
    def saved(self) -> bool:
        return bool(self._identity.saved)

    @saved.setter
    def saved(self, saved: bool) -> None:
        if saved != self.saved:
            self._folder.write_identity(self._identity, saved=saved)

    def make_problem(self, agreed: Answers) -> Answers:
        if known := agreed.remembered:
            _check_fits(self._own.info, known.info)
        if (wanted := Answers(seed=(known or agreed).seed, info=(known or agreed).info)) != self._made_for:
            self._build(wanted)
        return Answers(rows=self._problem.size or 0, shapes=((self._problem.dim_x, self._problem.dim_y),))

    def make_method(self, agreed: Answers) -> Method:
        return self.make_stage(agreed, Past(rows=agreed.rows), 0)[0]

    def make_stage(self, agreed: Answers, past: Past, given_bytes: int) -> tuple[Method, Past]:
        assert self._made_for
        if self._prepared and self._experiment.settings.min_nodes and past.prepared != self._prepared:
            self._build(self._made_for)  # its data was prepared for other first members
        problem, stage, peers = self._problem, past.stages[-1], self._peers
        parameters = assembly.make_parameters(self._experiment, past.rows, agreed.shapes)
        assembly.check_exchanges(self._experiment, problem, parameters)
        run, self._stages = self._status.run, past.stages
        run.estimator, self._history = asdict(parameters), history_of(past.stages)
        clock = PassClock(problem, parameters, log.info if self.index else log.warning)
        problem.oracle_log.report_progress_to(lambda fraction: self._progress(clock.note(fraction)))
        schedule = assembly.make_schedule(self._experiment, problem, parameters)
        experiment, seed = assembly.staged(self._experiment, stage, schedule, self._made_for.seed)
        self.schedule = schedule._replace(lag=assembly.make_schedule(experiment, problem, parameters).lag)
        members = stage.members(len(self.topology))
        pool = NodePool(
            tree_of(experiment.topology),
            place := members.index(self.index),
            lambda peer, payload: peers.share(members[peer], payload),
            lambda peer: peers.take_share(members[peer]),
            self.piece_bytes,
        )
        pool.total, pool.gathered = map(self._costs.timed, (pool.total, pool.gathered))  # type: ignore[method-assign]
        pool.sent, self._links = given_bytes, len(experiment.topology.neighbours(place))
        self._measurer = Measurer(experiment, self._builder, problem, is_first=not place)
        self._costs.resume(rounds=False)
        total, self._prepared = replaying(past.prepared, pool.total)
        if extras := self._builder.prepare([problem], total):
            self._folder.write_extras(extras)
        method = assembly.make_method(experiment, problem, parameters, seed, place, pool, past.spent)
        crew = replace(method.steering.crew, inside=self._tuning)
        method = replace(method, steering=replace(method.steering, crew=crew))
        (watched,), slowdown = crew.estimators, self.topology.nodes[self.index].slowdown
        watched.listener = self._count_calls
        if slowdown > 1:
            watched.update = slowed(watched.update, slowdown, problem.arrays)
        method.mixer.update = self._costs.timed(method.mixer.update)  # type: ignore[method-assign]
        self._method = method
        return method, past._replace(prepared=self._prepared)

    def empty_model(self) -> HostArray:
        return np.empty(self._problem.dim_x + self._problem.dim_y, self._experiment.settings.dtype)

    def join(self, epoch: int) -> None:
        assert self._made_for
        own, known = (
            self._identity,
            Remembered(epoch=epoch, seed=self._made_for.seed, info=self._made_for.info),
        )
        joined = own.joined if own.joined is not None else 0 if own.saved else epoch
        self._folder.write_identity(own, joined=joined, remembered=known)

    def start(self) -> Array:
        experiment, problem = self._experiment, self._problem
        if not problem.start_is_spent:
            return assembly.start_point(experiment, problem)
        assert self._made_for
        seed, info = self._made_for.seed, self._made_for.info
        with contextlib.closing(
            assembly.make_problem(experiment, self._builder, self.index, seed, info)
        ) as anew:
            self._builder.forget_data()
            return assembly.start_point(experiment, anew)

    def begin(self, first: int, state: State) -> State:
        goes_on = 0 < first < self.schedule.rounds and not state.course.ending
        kept = goes_on and first in self._folder.snapshot_rounds()
        kept = kept and not any(own.round == first and own.ending for own in self._folder.records())
        stage = self._stages[-1]
        opens_stage = 0 < first == stage.round  # the stage before has recorded this round
        self._folder.forget_after(first if kept or opens_stage else first - 1)
        if self._experiment.settings.min_nodes:
            self._status.run.epoch, self._status.run.stages = self._peers.epoch, self._stages
        self._costs.round, need = first, disk_needed(self._experiment, self._method, state, self.schedule)
        for warning in check_space(self._folder.path, need) if first < self.schedule.rounds else ():
            log.warning("%s", warning)
        if opens_stage and not goes_on:
            self._folder.note(self._record_of(first, state))
        elif not (kept or opens_stage):
            self.record(first, state)
        of = f" of {rounds}" if (rounds := self._experiment.settings.most_rounds) else ""
        log.info("running from round %d%s, with %s", first, of, self._problem.arrays)
        if stage.absent or stage.cut or stage.anew:
            log.info("presence: %s", written([stage], self.topology.names)[0])
        self._status.state = "running"
        self._costs.resume()
        max_seconds = self._experiment.settings.max_seconds or math.inf
        self._peers.begin_rounds(first, max_seconds - self._costs.seconds_in_rounds())
        return state

    def record(self, done: int, state: State) -> None:
        method = self._method
        if self.schedule.is_last(done, state):
            check_some_value(method.steering.crew.estimators[0], state.estimate, done)
        method.guard.check(z := method.arrays.get(model := method.steering.model(state)))
        figures = self._measurer.figures(model, self._status.run)
        if kept := models_kept(self._experiment, len(z)):
            self._folder.keep_model(done, z, kept)
        reading = method.steering.readings(state, method.strategy)[0] if done else None
        record = self._record_of(done, state, **figures)
        self._folder.record(
            record, sketch(z) if len(z) >= LARGE else z, reading, durable=done == record.expected
        )

    def record_start(self, state: State) -> None:
        self._folder.add_reading(0, self._method.steering.readings(state, self._method.strategy)[0])

    def finish(self, state: State) -> None:
        if self._method.steering.blocks.is_large and self._experiment.settings.run_id:
            return  # the launcher writes it, and the last checkpoint has it too
        z = self._method.arrays.get(self._method.steering.model(state))
        self._folder.write_model(z[: self._problem.dim_x], z[self._problem.dim_x :])

    def _record_of(self, done: int, state: State, **figures: Any) -> Record:
        self._peers.read_meters()
        links, since = self._links, self._stages[-1].round
        seconds = self._costs.seconds_in_rounds()
        progress = progress_of(self._method, state, done, links, self.schedule.rounds, since, seconds)
        self._status.expected = progress.expected
        return Record(**vars(progress), cost=self._costs.total(), history=self._history, **figures)

    @contextlib.contextmanager
    def _tuning(self, _: int) -> Iterator[None]:
        grace = self._method.steering.crew.estimators[0].grace
        before = grace.probing_calls
        yield
        self._count_calls(grace.probing_calls - before)

    def _count_calls(self, calls: int) -> None:
        self._heed()
        self._costs.oracle_calls += calls

    def _build(self, agreed: Answers) -> None:
        experiment, builder, seed, info = self._experiment, self._builder, agreed.seed, agreed.info
        problem = self._problem = assembly.make_problem(experiment, builder, self.index, seed, info)
        self._cleanup.callback(problem.close)
        builder.forget_data()
        # Before the next poll, since a neighbour's first message may overtake its end.
        sizes = assembly.make_mixer(experiment, problem, seed, self.index).segment_bytes
        phases = range(STRATEGIES[experiment.settings.strategy].phases)
        self._peers.protocol.expect([size for size in sizes for _ in phases], self.piece_bytes)
        self._made_for = agreed
        if labels := builder.labels(info):
            log.info("labels: %s", labels_line(labels))
        for warning in builder.warnings(info):
            log.warning("%s", warning)
        run = self._status.run
        run.seed, run.info, run.labels, run.arrays = seed, info, labels, str(problem.arrays)
        run.dim_x, run.dim_y, run.samples = problem.dim_x, problem.dim_y, problem.size
        before, code = self._identity.settings, code_digests(experiment.problem, loaded_too=True)
        if changed := changed_code(before, code):
            log.warning("%s has changed since the stored rounds were run", changed)
        if (settings := before | code | {"seed": str(seed)}) != before:
            self._folder.write_identity(self._identity, settings=settings)


def _check_fits(ours: DataInfo, agreed: DataInfo) -> None:
    both = agreed.merge(ours)
    check_alike(both.layouts)
    if (both.features, both.zero_based, both.classes) != (agreed.features, agreed.zero_based, agreed.classes):
        raise InputError(
            "its data has features or labels that the nodes which began the run did not have, so it cannot "
            "join. Give it data like theirs, or start a new run with all nodes."
        )
