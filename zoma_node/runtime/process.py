"""A node's life: it claims its folder, joins its neighbours, runs epochs, and says how it ended."""

import contextlib
import os
import threading
import traceback
from pathlib import Path

import numpy as np

from zoma_node import clock, log, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError, Interrupted, ObjectiveError, RunError, ZomaError, shortage
from zoma_node.net.elastic import Elastic
from zoma_node.net.keys import Keys, load_keys
from zoma_node.net.links import Links
from zoma_node.net.liveness import Deadlines
from zoma_node.net.membership import Membership
from zoma_node.net.messages import Fingerprint
from zoma_node.net.peers import Abandoned, Peers
from zoma_node.net.protocol import Protocol
from zoma_node.problems.calling import watchdog
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.user_files import part_digests
from zoma_node.runtime.bookkeeping import Halted
from zoma_node.runtime.elastic_epoch import run_elastic_epoch
from zoma_node.runtime.epoch import run_epoch
from zoma_node.runtime.identity import check_same_nodes, fingerprints, identity_for
from zoma_node.runtime.logs import Warnings, log_file, logging_to
from zoma_node.runtime.participant import Participant
from zoma_node.runtime.status import Reporter, status_seconds
from zoma_node.runtime.stopping import Recalled, Stopper
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Fault, Identity
from zoma_node.threads import allow_files, tune_process

_WAY_ON = "To continue the run, start every node again with --resume."
_WAY_BACK = "Its folder is kept. To take part again, start it with --resume."
_FILES_A_LINK = 3  # open at once, for its socket and its connections
_OVERDUE_SECONDS = 5.0  # beyond `problem.timeout`, after which no signal is going to end the call
_UNINTERRUPTIBLE = (
    "the objective gave no value within problem.timeout, and cannot be interrupted, as compiled code cannot. "
    "Raise the timeout, or set problem.workers or use a `command`, whose processes can be ended."
)


def run_node(
    experiment: Experiment, name: str, out: Path, keys: Path, resume: bool, *, saves_experiment: bool = True
) -> None:
    """Run one node to the end, as the last thing that the main thread does. Any other ending raises."""
    topology = experiment.topology
    out = out.absolute()  # the user's code may change the working folder
    index = topology.index(name)
    tune_process(topology.nodes_on_host_of(index))
    allow_files(_FILES_A_LINK * len(topology.neighbours(index)))
    node_keys = _load_keys(experiment, index, keys)
    folder = NodeFolder(out, name)
    if not folder.identity_file.exists():
        check_same_nodes(experiment, out, name)
    with folder.claimed(), clock.noticing_pauses(), np.errstate(all="ignore"):  # NaN gets an error of our own
        process = _Process(experiment, index, folder, resume)
        if process.identity.parted:
            log.warning("this node has finished already")
            return
        if saves_experiment:
            experiment.save_if_unclaimed(out / "experiment.yaml")
        process.run(node_keys)


class _Process:
    def __init__(self, experiment: Experiment, index: int, folder: NodeFolder, resume: bool) -> None:
        self._experiment = experiment
        self._folder = folder
        self._builder = builder_for(experiment.problem, experiment.topology.names)
        shared, local = fingerprints(experiment, self._builder, index)
        self.identity = identity_for(folder, shared | local, resume)
        self._reporter = Reporter(folder, resume)
        self._status = self._reporter.status
        self._protocol = _make_protocol(experiment, index, shared, self.identity, resume)
        self._stopper = Stopper(self._protocol, self._report_abrupt_end)

    def run(self, keys: Keys | None) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.enter_context(logging_to(log_file(self._folder.log)))
            cleanup.enter_context(logging_to(Warnings(self._status.warnings)))
            try:
                self._take_part(keys, cleanup)
            except BaseException as error:
                self._report_end(error)
                raise
            self._report_end(None)

    def _take_part(self, keys: Keys | None, cleanup: contextlib.ExitStack) -> None:
        """Run epochs until the run has ended, and stay until the neighbours know. Raises if it has failed."""
        protocol = self._protocol
        links = Links(protocol, self._experiment.topology, keys, self._store_membership)
        peers = Peers(protocol, links, self._stopper.recall)
        self._reporter.costs.peers = peers
        threading.Thread(target=self._keep_reporting, args=[peers], name="status", daemon=True).start()
        with contextlib.suppress(Recalled), signals.exit_caught(lambda: self._fail_by_exit(peers)):
            try:
                self._run_epochs(peers, cleanup)
            except Exception as error:
                if protocol.is_asked_to_stop and isinstance(error, ObjectiveError):
                    log.info("%s", error)
                    raise Interrupted from None  # the signal has probably ended the objective's workers
                peers.fail(self._explained(error))
            if protocol.failure:
                self._stopper.ending.set()
            else:
                self._status.state = "completed"
        peers.leave()
        fault = self._fault()
        if fault:
            way_on = _WAY_BACK if fault.alone else _WAY_ON
            raise fault.error("" if fault.bad_input else way_on)

    def _run_epochs(self, peers: Peers, cleanup: contextlib.ExitStack) -> None:
        host = Participant(
            self._experiment,
            self._builder,
            peers,
            self.identity,
            self._reporter,
            cleanup,
            self._stopper.raise_if_stopping,
        )
        while not self._protocol.ended:
            self._status.state = "joining"
            with contextlib.suppress(Abandoned):
                self._run_epoch(host, peers)

    def _run_epoch(self, host: Participant, peers: Peers) -> None:
        run = run_elastic_epoch if self._experiment.settings.min_nodes else run_epoch
        try:
            run(host, peers.begin_epoch(), peers)
            return
        except Halted as halt:
            names = self._protocol.names
            stopping_node = names[halt.node % len(names)]  # the number came over the network
        log.info("saved round %d, since node %s was asked to stop", self._reporter.costs.round, stopping_node)
        peers.halt()
        self._stopper.ending.set()
        raise Interrupted

    def _store_membership(self, membership: Membership) -> None:
        self._folder.write_identity(
            self.identity,
            epoch=membership.epoch,
            bound=membership.bound,
            finished=membership.finished,
            result=membership.result,
        )

    def _fault(self) -> Fault | None:
        """The run's failure, if it has failed, with its node given by name."""
        failure = self._protocol.failure
        if not failure:
            return None
        return Fault(**failure.model_dump() | {"node": self._protocol.names[failure.node]})

    def _explained(self, error: Exception) -> ZomaError:
        """The error as the user will see it, with the round in which it came."""
        if isinstance(error, InputError):
            return error
        known = error if isinstance(error, ZomaError) else shortage(error)
        if known is None:
            known = RunError(f"a fault in ZOMA itself. Please report it.\n{traceback.format_exc().rstrip()}")
        in_round = f"round {self._reporter.costs.round}: " if self._status.state == "running" else ""
        return type(known)(f"{in_round}{known}")

    def _report_end(self, error: BaseException | None) -> None:
        """Close the links, and write the last status."""
        status = self._status
        self._stopper.ending.set()
        if self._reporter.costs.peers:
            self._reporter.costs.peers.close()
        if self.identity.finished:
            status.state = "completed"
            log.info("completed at round %d", self._reporter.costs.round)
        elif isinstance(error, KeyboardInterrupt):
            status.state = "interrupted"
            log.info("interrupted at round %d", self._reporter.costs.round)
            log.info("%s", _WAY_BACK if self._experiment.settings.min_nodes else _WAY_ON)
        else:
            bad_input = isinstance(error, InputError)
            status.failure = self._fault() or Fault(
                node=self._folder.path.name, reason=str(error), bad_input=bad_input
            )
            status.state = "failed"
            log.error("%s", error)
        status.ended = True
        self._reporter.publish()
        if error is None:
            with contextlib.suppress(RunError):  # without it, a restarted node only waits longer
                self._folder.write_identity(self.identity, parted=True)

    def _fail_by_exit(self, peers: Peers) -> None:
        """The user's code is about to end the process, without an exception that could be caught."""
        self._stopper.ending.set()
        peers.fail(self._explained(ObjectiveError(signals.EXITED)))
        peers.leave()
        self._report_abrupt_end()

    def _report_abrupt_end(self) -> None:
        """For a process that will exit without unwinding its stack."""
        fault = self._fault()
        self._status.failure = fault
        self._status.state = "failed" if fault else "interrupted"
        log.critical("%s", fault.error() if fault else "interrupted in code that does not return")
        self._reporter.publish()
        self._folder.drop_pid(os.getpid())

    def _keep_reporting(self, peers: Peers) -> None:
        """The thread that publishes the status. It also fails an objective that is long overdue."""
        while not self._stopper.ending.is_set():
            self._reporter.publish()
            if watchdog.overdue_seconds > _OVERDUE_SECONDS:
                peers.fail(self._explained(ObjectiveError(_UNINTERRUPTIBLE)))
            self._stopper.ending.wait(status_seconds(self._experiment))


def _make_protocol(
    experiment: Experiment, index: int, shared: Fingerprint, identity: Identity, resume: bool
) -> Protocol:
    settings = experiment.settings
    topology = experiment.topology
    shared = shared | part_digests(settings.own_parts)  # nodes whose parts differ would not solve one problem
    deadlines = Deadlines(**settings.timeouts.model_dump())
    membership = Membership(
        identity.folder_id, identity.epoch, identity.bound, identity.finished, resume, identity.result
    )
    now = clock.now()
    if settings.min_nodes:
        return Elastic(index, topology, settings.min_nodes, shared, deadlines, membership, now)
    neighbours = [peer for peer, _ in topology.neighbours(index)]
    return Protocol(index, topology.names, neighbours, topology.diameter, shared, deadlines, membership, now)


def _load_keys(experiment: Experiment, index: int, folder: Path) -> Keys | None:
    """The keys for the node's links, or None if it needs none. It also checks their addresses."""
    topology = experiment.topology
    neighbours = {peer: topology.names[peer] for peer, _ in topology.neighbours(index)}
    if not neighbours:
        return None
    for end in (index, *neighbours):
        node = topology.nodes[end]
        if node.address is None and not node.dial_only:
            raise InputError(
                f"the topology gives node {node.name} no address. List the nodes as "
                '{name: a, address: "host:port"}, or let `zoma run` choose ports on this machine. '
                "A node that cannot be dialled takes `dial_only: true`."
            )
    if experiment.settings.security == "none":
        return None
    return load_keys(folder, topology.names[index], neighbours)
