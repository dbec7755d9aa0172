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
from zoma_node.net.membership import Membership
from zoma_node.net.peers import Abandoned, Peers
from zoma_node.net.protocol import Deadlines, Protocol
from zoma_node.problems.calling import watchdog
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime.bookkeeping import Halted
from zoma_node.runtime.epoch import run_epoch
from zoma_node.runtime.identity import check_same_nodes, fingerprints, identity_for
from zoma_node.runtime.logs import Warnings, log_file, logging_to
from zoma_node.runtime.participant import Participant
from zoma_node.runtime.regrouping import run_elastic_epoch
from zoma_node.runtime.status import Reporter, status_seconds
from zoma_node.runtime.stopping import Recalled, Stopper
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Fault
from zoma_node.threads import allow_files, tune_process

_WAY_ON = "To continue the run, start every node again with --resume."
_WAY_BACK = "Its folder is kept. To take part again, start it with --resume."
_OVERDUE_SECONDS = 5.0  # beyond `problem.timeout`, after which no signal is going to end the call
_UNINTERRUPTIBLE = (
    "the objective gave no value within problem.timeout, and cannot be interrupted, as compiled code cannot. "
    "Raise the timeout, or run that code as a `command`, which can be ended and started anew."
)


def run_node(
    experiment: Experiment, name: str, out: Path, keys: Path, resume: bool, *, saves_experiment: bool = True
) -> None:
    """Run one node to the end, as the last thing that the main thread does. Any other ending raises."""
    topology, out = experiment.topology, out.absolute()  # the user's code may change the working folder
    index = topology.index(name)
    tune_process(topology.nodes_on_host_of(index))
    allow_files(3 * len(topology.neighbours(index)))
    own_keys, folder = _keys(experiment, index, keys), NodeFolder(out, name)
    if not folder.identity_file.exists():
        check_same_nodes(experiment, out, name)
    with folder.claimed(), clock.noticing_pauses(), np.errstate(all="ignore"):  # NaN gets an error of our own
        process = _Process(experiment, index, folder, resume)
        if process.identity.parted:
            log.warning("this node has finished already")
            return
        if saves_experiment:
            experiment.save_if_unclaimed(out / "experiment.yaml")
        process.run(own_keys)


class _Process:
    def __init__(self, experiment: Experiment, index: int, folder: NodeFolder, resume: bool) -> None:
        self._experiment, self._index, self._folder = experiment, index, folder
        self._builder = builder_for(experiment.problem, experiment.topology.names)
        shared, local = fingerprints(experiment, self._builder, index)
        own = self.identity = identity_for(folder, shared | local, resume)
        self._reporter = Reporter(folder, resume)
        self._status = self._reporter.status
        topology, deadlines = experiment.topology, Deadlines(**experiment.settings.timeouts.model_dump())
        place = (index, topology.names, [peer for peer, _ in topology.neighbours(index)], topology.diameter)
        membership = Membership(own.folder_id, own.epoch, own.bound, own.finished, resume, own.result)
        rest, least = (shared, deadlines, membership, clock.now()), experiment.settings.min_nodes
        self._protocol = Elastic(index, topology, least, *rest) if least else Protocol(*place, *rest)
        self._stopper = Stopper(self._protocol, self._give_up)

    def run(self, keys: Keys | None) -> None:
        with contextlib.ExitStack() as cleanup:
            for handler in (log_file(self._folder.log), Warnings(self._status.warnings)):
                cleanup.enter_context(logging_to(handler))
            try:
                self._take_part(keys, cleanup)
            except BaseException as error:
                self._end(error)
                raise
            self._end(None)

    def _take_part(self, keys: Keys | None, cleanup: contextlib.ExitStack) -> None:
        experiment, protocol, stopper = self._experiment, self._protocol, self._stopper
        links = Links(protocol, experiment.topology, keys, self._store)
        peers = self._reporter.costs.peers = Peers(protocol, links, stopper.recall)
        threading.Thread(target=self._watch_over, args=[peers], name="status", daemon=True).start()
        with contextlib.suppress(Recalled), signals.exit_caught(lambda: self._exited(peers)):
            try:
                host = Participant(
                    experiment, self._builder, peers, self.identity, self._reporter, cleanup, stopper.heed
                )
                while not protocol.ended:
                    self._status.state = "joining"
                    with contextlib.suppress(Abandoned):
                        self._run_epoch(host, peers)
            except Exception as error:
                if protocol.is_asked_to_stop and isinstance(error, ObjectiveError):
                    log.info("%s", error)
                    raise Interrupted from None  # the signal has probably ended the objective's workers
                peers.fail(self._explained(error))
            if protocol.failure:
                stopper.ending.set()
            else:
                self._status.state = "completed"
        peers.leave()
        if fault := self._fault():
            raise fault.error("" if fault.bad_input else _WAY_BACK if fault.alone else _WAY_ON)

    def _run_epoch(self, host: Participant, peers: Peers) -> None:
        run = run_elastic_epoch if isinstance(self._protocol, Elastic) else run_epoch
        try:
            run(host, peers.begin_epoch(), peers)
            return
        except Halted as halt:
            names = self._protocol.names
            stopped = names[halt.node % len(names)]
        log.info("saved round %d, since node %s was asked to stop", self._reporter.costs.round, stopped)
        peers.halt()
        self._stopper.ending.set()
        raise Interrupted

    def _store(self, now: Membership) -> None:
        changes = {key: getattr(now, key) for key in ("epoch", "bound", "finished", "result")}
        self._folder.write_identity(self.identity, **changes)

    def _fault(self) -> Fault | None:
        if failure := self._protocol.failure:
            return Fault(**failure.model_dump() | {"node": self._protocol.names[failure.node]})
        return None

    def _explained(self, error: Exception) -> ZomaError:
        if isinstance(error, InputError):
            return error
        known = error if isinstance(error, ZomaError) else shortage(error)
        text = str(known or f"a fault in ZOMA itself. Please report it.\n{traceback.format_exc().rstrip()}")
        kind = type(known) if known else RunError
        return kind(
            f"round {self._reporter.costs.round}: {text}" if self._status.state == "running" else text
        )

    def _end(self, error: BaseException | None) -> None:
        self._stopper.ending.set()
        if peers := self._reporter.costs.peers:
            peers.close()
        if self.identity.finished or isinstance(error, KeyboardInterrupt):
            self._status.state = "completed" if self.identity.finished else "interrupted"
            log.info("%s at round %d", self._status.state, self._reporter.costs.round)
            if not self.identity.finished:
                log.info("%s", _WAY_BACK if self._experiment.settings.min_nodes else _WAY_ON)
        else:
            name, bad_input = self._folder.path.name, isinstance(error, InputError)
            self._status.failure = self._fault() or Fault(node=name, reason=str(error), bad_input=bad_input)
            self._status.state = "failed"
            log.error("%s", error)
        self._status.ended = True
        self._reporter.publish()
        if error is None:
            with contextlib.suppress(RunError):  # without it, a restarted node only waits longer
                self._folder.write_identity(self.identity, parted=True)

    def _exited(self, peers: Peers) -> None:
        self._stopper.ending.set()
        peers.fail(self._explained(ObjectiveError(signals.EXITED)))
        peers.leave()
        self._give_up()

    def _give_up(self) -> None:
        """The last words of a process that cannot unwind."""
        self._status.failure = fault = self._fault()
        self._status.state = "failed" if fault else "interrupted"
        log.critical("%s", fault.error() if fault else "interrupted in code that does not return")
        self._reporter.publish()
        self._folder.drop_pid(os.getpid())

    def _watch_over(self, peers: Peers) -> None:
        while not self._stopper.ending.is_set():
            self._reporter.publish()
            if watchdog.overdue_seconds > _OVERDUE_SECONDS:
                peers.fail(self._explained(ObjectiveError(_UNINTERRUPTIBLE)))
            self._stopper.ending.wait(status_seconds(self._experiment))


def _keys(experiment: Experiment, index: int, folder: Path) -> Keys | None:
    topology = experiment.topology
    if not (neighbours := {peer: topology.names[peer] for peer, _ in topology.neighbours(index)}):
        return None
    for node in (topology.nodes[at] for at in (index, *neighbours)):
        if node.address is None and not node.dial_only:
            raise InputError(
                f"the topology gives node {node.name} no address. List the nodes as "
                '{name: a, address: "host:port"}, or let `zoma run` choose ports on this machine. '
                "A node that cannot be dialled takes `dial_only: true`."
            )
    encrypted = experiment.settings.security != "none"
    return load_keys(folder, topology.names[index], neighbours) if encrypted else None
