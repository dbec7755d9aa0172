"""A node as a process: its folder, signals and threads, its epochs, and how it ends."""

import atexit
import contextlib
import logging
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node import assembly, signals
from zoma_node.errors import InputError, Interrupted, RunError, ZomaError, shortage
from zoma_node.experiment import Experiment
from zoma_node.identity import Identity, fingerprints
from zoma_node.monitor import Monitor, status_seconds
from zoma_node.net.keys import Keys, load_keys
from zoma_node.net.links import Links
from zoma_node.net.messages import Facts, Failure, Settings
from zoma_node.net.peers import Abandoned, Peers
from zoma_node.net.protocol import OPENING, Deadlines, Protocol
from zoma_node.node import Node
from zoma_node.problems.catalog import recipe_for
from zoma_node.problems.recipe import Survey, labels_line
from zoma_node.problems.user_files import changed_code, check_names, code_digests
from zoma_node.records import NodeFolder
from zoma_node.threads import allow_files, tune_process

log = logging.getLogger("zoma")

_STUCK_SECONDS, _LAST_SECONDS = 3.0, 10


def run_node(experiment: Experiment, name: str, out: Path, keys: Path, resume: bool) -> None:
    """Run one node to the end, as the last thing that the main thread does. Any other ending raises."""
    index = experiment.topology.index(name)
    tune_process(experiment.topology.nodes_on_host_of(index))
    allow_files(3 * len(experiment.topology.neighbours(index)))
    # Registered before the user's functions, so called after them, as Python begins to write out open files.
    atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
    process = _Process(experiment, index, out.absolute(), keys, resume)  # the user's code may change folder
    with process.folder.claimed(), np.errstate(all="ignore"):  # NaN gets an error of our own
        process.run()


class _Recalled(BaseException):
    """The run has failed elsewhere while this node was computing."""


class _Process:
    def __init__(self, experiment: Experiment, index: int, out: Path, keys: Path, resume: bool) -> None:
        self._experiment, self._index, self._out, self._resume = experiment, index, out, resume
        self._name = experiment.topology.names[index]
        self._neighbours = [peer for peer, _ in experiment.topology.neighbours(index)]
        self._keys = self._load_keys(keys)
        self._recipe = recipe_for(experiment.problem, experiment.topology.names)
        self.folder = NodeFolder(out, self._name)
        self._recalled_at: float | None = None
        self._stopped_by: type[BaseException] | None = None
        self._ending = threading.Event()

    def run(self) -> None:
        shared, local = fingerprints(self._experiment, self._recipe, self._index)
        self._identity = Identity(self.folder, shared | local, self._resume)
        if self._identity.parted:
            log.warning("this node has finished already")
            return
        self._experiment.save_if_unclaimed(self._out / "experiment.yaml")
        self._monitor = Monitor(self.folder, self._resume)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
            signals.handle(number, self._signalled)
        with self._logging(), contextlib.ExitStack() as self._cleanup:
            try:
                with signals.exit_caught(self._exited):
                    self._take_part(shared)
            except BaseException as error:
                self._end(error)
                raise
            self._end(None)

    def _take_part(self, shared: Settings) -> None:
        experiment, topology = self._experiment, self._experiment.topology
        deadlines = Deadlines(**experiment.settings.timeouts.model_dump())
        place = (self._index, topology.names, self._neighbours, topology.diameter)
        protocol = Protocol(*place, shared, deadlines, self._identity.membership, time.monotonic())
        links = Links(protocol, topology, self._keys, self._identity.store)
        peers = self._monitor.peers = Peers(protocol, links, self._recall)
        threading.Thread(target=self._publish_regularly, name="status", daemon=True).start()
        with contextlib.suppress(_Recalled):
            try:
                self._run_epochs(peers)
            except Exception as error:
                peers.fail(self._explained(error))
            if protocol.failure:
                self._ending.set()
            else:
                self._monitor.state = "completed"
        peers.leave()
        if failure := protocol.failure:
            reason = f"node {topology.names[failure.node]}: {failure.reason}"
            if not failure.bad_input:
                reason += "\nTo continue the run, start every node again with --resume."
            raise InputError(reason) if failure.bad_input else RunError(reason)

    def _run_epochs(self, peers: Peers) -> None:
        experiment, monitor, node = self._experiment, self._monitor, None
        own = self._recipe.survey(self._index)
        seed = experiment.settings.seed
        ours = Facts(seed=self._identity.membership.birth if seed == "random" else seed, **own._asdict())
        made_for = None
        while not peers.protocol.ended:
            peers.begin_epoch()
            monitor.state = "joining"
            with contextlib.suppress(Abandoned):
                agreed = peers.agree(OPENING, ours)
                if node is None or agreed != made_for:
                    node, made_for = self._make_node(peers, agreed), agreed
                node.run_epoch()

    def _make_node(self, peers: Peers, agreed: Facts) -> Node:
        experiment, index, monitor = self._experiment, self._index, self._monitor
        survey = Survey.of(dict(agreed))
        monitor.run = monitor.run | {"seed": agreed.seed, "survey": survey._asdict()}
        self._identity.note({"seed": str(agreed.seed)})
        device = experiment.device_of(index)
        check_names(experiment.problem)
        problem = assembly.make_problem(experiment, self._recipe, index, agreed.seed, survey, device)
        self._cleanup.callback(problem.close)
        if labels := self._recipe.labels(survey):
            log.info("labels: %s", labels_line(labels))
            monitor.run = monitor.run | {"labels": labels}
        for warning in self._recipe.warnings(survey):
            log.warning("%s", warning)
        self._recipe.forget_data()
        self._note_code()
        problem.progress = monitor.progress  # type: ignore[method-assign]
        monitor.run = monitor.run | {"arrays": str(problem.arrays)}
        return Node(
            experiment, index, problem, agreed.seed, peers, self.folder, self._identity, monitor, self._heed
        )

    def _note_code(self) -> None:
        digests = code_digests(self._experiment.problem, loaded_too=True)
        if changed := changed_code(self._identity.note(digests), digests):
            log.warning("%s has changed since the stored rounds were run", changed)

    def _heed(self) -> None:
        """After each estimate. An objective with a bare `except` may have swallowed our signal."""
        if self._stopped_by:
            raise self._stopped_by

    def _explained(self, error: Exception) -> ZomaError:
        if isinstance(error, InputError):
            return error
        if known := error if isinstance(error, ZomaError) else shortage(error):
            text = str(known)
        else:
            text = f"a fault in ZOMA itself. Please report it.\n{traceback.format_exc().rstrip()}"
        return RunError(f"round {self._monitor.round}: {text}" if self._monitor.state == "running" else text)

    def _end(self, error: BaseException | None) -> None:
        self._ending.set()
        monitor = self._monitor
        if monitor.peers:
            monitor.peers.close()
        finished = self._identity.membership.finished
        interrupted = isinstance(error, KeyboardInterrupt)
        monitor.state = "completed" if finished else "interrupted" if interrupted else "failed"
        ending: dict[str, Any] = {}
        if monitor.state == "failed":
            failure = monitor.peers.protocol.failure if monitor.peers else None
            names = self._experiment.topology.names
            ending["failure"] = {
                "node": names[failure.node] if failure else self._name,
                "reason": failure.reason if failure else str(error),
                "bad_input": isinstance(error, InputError),
            }
        if ending:
            log.error("%s", error)
        else:
            log.info("%s at round %d", monitor.state, monitor.round)
        with contextlib.suppress(RunError):  # on a full disk, the error that we are raising says so
            monitor.publish(durable=True, ended=True, **ending)
            if error is None:
                self._identity.part()

    def _recall(self, failure: Failure) -> None:
        """In the keeper thread: the run has failed, and the main thread may be deep in the objective."""
        if self._recalled_at is None:
            self._recalled_at = time.monotonic()
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        elif time.monotonic() - self._recalled_at > _STUCK_SECONDS:
            self._give_up(failure)
            os._exit(1)  # compiled code does not return for a signal

    def _exited(self) -> None:
        self._ending.set()
        if peers := self._monitor.peers:
            peers.fail(self._explained(RunError(signals.EXITED)))
            peers.leave()
            if peers.protocol.failure:
                self._give_up(peers.protocol.failure)

    def _give_up(self, failure: Failure) -> None:
        """The last words of a process that cannot unwind."""
        name = self._experiment.topology.names[failure.node]
        log.critical("node %s: %s", name, failure.reason)
        self._monitor.state = "failed"
        with contextlib.suppress(RunError):
            self._monitor.publish(failure=failure.model_dump() | {"node": name})
        self.folder.drop_pid(os.getpid())

    def _publish_regularly(self) -> None:
        while not self._ending.is_set():
            with contextlib.suppress(RunError):  # the next checkpoint reports a full disk
                self._monitor.publish()
            self._ending.wait(status_seconds(self._experiment))

    def _signalled(self, number: int, frame: object) -> None:
        if number == signal.SIGUSR1 and self._recalled_at is None:
            return  # from outside, such as a scheduler's notice
        if not self._ending.is_set():
            self._ending.set()
            self._stopped_by = _Recalled if number == signal.SIGUSR1 else Interrupted
            raise self._stopped_by
        if number != signal.SIGUSR1:
            signal.alarm(_LAST_SECONDS)  # time to end in order, though the user's own clean-up may hang

    @contextlib.contextmanager
    def _logging(self) -> Iterator[None]:
        file = logging.FileHandler(self.folder.log, encoding="utf-8", errors="backslashreplace")
        file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        logging.raiseExceptions = False  # a full disk must not turn every log line into a traceback
        log.setLevel(logging.INFO)
        for handler in (file, self._monitor):
            log.addHandler(handler)
        try:
            yield
        finally:
            for handler in (file, self._monitor):
                log.removeHandler(handler)

    def _load_keys(self, folder: Path) -> Keys | None:
        topology = self._experiment.topology
        if not self._neighbours:
            return None
        for node in (topology.nodes[at] for at in (self._index, *self._neighbours)):
            if node.address is None:
                raise InputError(
                    f"the topology gives node {node.name} no address. List the nodes as "
                    '{name: a, address: "host:port"}, or let `zoma run` choose ports on this machine.'
                )
        if self._experiment.settings.security == "none":
            return None
        return load_keys(folder, self._name, {peer: topology.names[peer] for peer in self._neighbours})
