"""Nodes as processes on this machine, on loopback ports. A fork server starts them, and reports exits."""

import contextlib
import json
import os
import queue
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

from launcher.backends.base import Backend, Exit, Job
from launcher.backends.keeper import STOP_SECONDS, tail
from zoma_node import threads
from zoma_node.errors import RunError
from zoma_node.topology import Address, Topology

_NEXT_EXIT_SECONDS = 0.02  # nodes that end together are reported together
# With this process's module path, and not the working folder, the nodes import what the launcher does.
_START = (
    "import gc, json, sys; gc.disable(); sys.path[:] = json.loads(sys.argv[2]); import launcher; "
    "del sys.path[0]; from launcher.backends.local import fork_server; fork_server.main()"
)


class Local(Backend):
    runs_here = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._reserved_ports = contextlib.ExitStack()
        self._fork_server: subprocess.Popen[str] | None = None
        # It holds a name and a status for each node that ends, and None once the fork server has gone.
        self._exits: queue.Queue[tuple[str, int] | None] = queue.Queue()
        self._running: set[str] = set()
        self._is_halting = False

    def prepare(self) -> None:
        experiment = self.job.experiment
        threads.allow_files(len(experiment.topology))
        placed = replace(experiment, topology=self._placed(experiment.topology))
        placed.save(self.job.private / "experiment.yaml")

    def start(self) -> None:
        job = self.job
        names = job.experiment.topology.names
        module_path = json.dumps([str(Path(__file__).parents[3]), *sys.path])
        if not threads.MAY_FORK:
            start_method = "afresh"
        elif job.uses_torch:
            start_method = "torch"
        else:
            start_method = "fork"
        arguments = ["zoma-nodes", module_path, str(job.private), str(job.directory.path), start_method]
        self._fork_server = subprocess.Popen(
            [sys.executable, "-c", _START, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | threads.thread_share(len(names)),
            start_new_session=True,  # Ctrl-C goes to the launcher, which stops the nodes in order
        )
        threading.Thread(target=self._listen, args=[self._fork_server], daemon=True).start()
        for name in names:
            self.restart(name)

    def wait(self, seconds: float) -> dict[str, Exit]:
        exits: dict[str, Exit] = {}
        while True:
            try:
                ended = self._exits.get(timeout=_NEXT_EXIT_SECONDS if exits else seconds)
            except queue.Empty:
                return exits
            if ended is None:
                raise RunError("the process that holds the local nodes has died, and they stop with it.")
            name, status = ended
            output = tail(self.job.directory.node(name).log) if status else ""
            exits[name] = Exit(status, output)

    def restart(self, name: str) -> None:
        self._running.add(name)
        self._tell("start", name)

    def halt(self) -> bool:
        if self._running and not self._is_halting:
            self._is_halting = True
            self._tell("halt")
        return not self._running

    def stop(self) -> None:
        if self._fork_server and self._fork_server.stdin:
            self._tell("stop")  # a worker that the user's metrics forked may hold the pipe open
            with contextlib.suppress(OSError):
                self._fork_server.stdin.close()
            try:
                self._fork_server.wait(3 * STOP_SECONDS)
            except subprocess.TimeoutExpired:
                self._fork_server.kill()
            self._fork_server = None

    def close(self) -> None:
        self.stop()
        self._reserved_ports.close()

    def _placed(self, topology: Topology) -> Topology:
        """Return the topology as it is if all its addresses are on loopback, or else with free ports."""
        listening = [node for node in topology.nodes if not node.dial_only]
        if all(node.address and node.address.is_loopback for node in listening):
            return topology
        with contextlib.ExitStack() as held:
            sockets = {node.name: held.enter_context(socket.socket()) for node in listening}
            for reservation in sockets.values():
                reservation.bind(("127.0.0.1", 0))
                reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            addresses = {name: Address(*reservation.getsockname()) for name, reservation in sockets.items()}
            if all(map(_node_may_share, sockets.values())):
                self._reserved_ports = held.pop_all()
        return topology.with_addresses([addresses.get(name) for name in topology.names])

    def _tell(self, request: str, name: str = "") -> None:
        assert self._fork_server and self._fork_server.stdin
        with contextlib.suppress(OSError):  # `wait` reports its death
            print(json.dumps([request, name]), file=self._fork_server.stdin, flush=True)

    def _listen(self, fork_server: "subprocess.Popen[str]") -> None:
        """Queue the exits that the fork server reports, until it ends. This runs in a thread."""
        assert fork_server.stdout
        with fork_server.stdout as lines:
            for line in lines:
                name, status = json.loads(line)
                self._running.discard(name)
                self._exits.put((name, status))
        self._running.clear()
        self._exits.put(None)


def _node_may_share(reservation: socket.socket) -> bool:
    """Whether a node can listen on a port while we hold it. Linux allows that, macOS and gVisor do not."""
    with socket.socket() as trial, contextlib.suppress(OSError):
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind(reservation.getsockname())
        return True
    return False


BACKEND = Local
