"""Nodes on the topology's hosts, reached through OpenSSH. They run detached, and need no connection."""

import contextlib
import secrets
import time
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

from launcher.backends import copies
from launcher.backends.base import Backend, Exit, Job, OutOfReach, PartlyOutOfReach
from launcher.backends.bundle import Bundler
from launcher.backends.exits import Exits
from launcher.backends.keeper import HALT_SECONDS
from launcher.backends.labels import label
from launcher.backends.ssh import hosts
from launcher.backends.ssh.hosts import Host, on_each, on_enough
from launcher.results.directory import RunDirectory
from zoma_node import clock
from zoma_node.errors import RunError, ZomaError
from zoma_node.wording import counted

_CAUSES = {"lost": "was lost, as when its host restarts", "stopped": "was stopped on its host"}
# If a host is really down, its neighbours say so within `timeouts.peer`. This leaves time to hear them.
_GRACE_SECONDS = 10.0
_SLOWEST_RETRY_SECONDS = 60.0
_HALT_POLL_SECONDS = 0.5


class Ssh(Backend):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._settings = job.experiment.settings
        self._hosts: list[Host] = []
        self._disposable: set[Host] = set()  # where our folder holds nothing that the run directory lacks
        self._started = False
        nodes = len(job.experiment.topology)
        self._spare_nodes = nodes - (self._settings.min_nodes or nodes)  # how many the run can do without
        self._not_set_up: set[Host] = set()  # since they were out of reach, or have been wiped
        self._wiped: set[Host] = set()
        self._retry_at: dict[Host, float] = {}
        self._polls: dict[Host, Future[dict[str, Any]]] = {}
        self._halts: dict[Host, Future[bool]] = {}
        self._silent_since: dict[Host, float] = {}
        self._to_start: set[str] = set()  # the nodes that their host's next poll will start
        self._exits = Exits()

    def prepare(self) -> None:
        job = self.job
        ssh = self._settings.deploy.ssh
        folder = f"{ssh.folder}/runs/{label(job.experiment.name)}-{secrets.token_hex(4)}"
        # Hosts may share a home folder, so each gets a number.
        self._hosts = [
            Host(destination, ssh.python, f"{folder}-{number}", names)
            for number, (destination, names) in enumerate(hosts.destinations(job.experiment.topology).items())
        ]
        self._placed = hosts.addressed(job.experiment.topology)
        self._bundler = Bundler(job.experiment, job.keys, job.uses_torch)
        job.shown.say(f"checking {counted(len(self._hosts), 'host')}")
        for step in (
            lambda host: hosts.check_ports(host, self._placed),
            lambda host: hosts.check_routes(host, self._placed, _node_names(self._not_set_up)),
            self._set_up,
        ):
            still_spare = self._spare_nodes - len(_node_names(self._not_set_up))
            for host, error in on_enough(self._ready_hosts, step, still_spare).items():
                job.shown.warn(f"{error}\nThe run begins without it, and ZOMA keeps trying.")
                self._not_set_up.add(host)
                self._silent_since[host] = clock.now()

    def start(self) -> None:
        places = [
            {"ssh": host.destination, "folder": host.folder, "nodes": host.names} for host in self._hosts
        ]
        deployment: dict[str, object] = {"python": self._settings.deploy.ssh.python, "hosts": places}
        if self._spare_nodes:
            deployment["spare"] = self._spare_nodes
        self.job.directory.note_launch(deployment=deployment)
        self._started = True
        self._disposable.clear()
        self._to_start = set(self._placed.names)
        self._polls = {host: host.later(self._poll) for host in self._hosts}

    def wait(self, seconds: float) -> dict[str, Exit]:
        for host in self._hosts:
            if host not in self._polls and clock.now() >= self._retry_at.get(host, 0):
                self._polls[host] = host.later(self._poll)
        time.sleep(seconds)
        for host in [host for host, poll in self._polls.items() if poll.done()]:
            try:
                self._take_in_poll(host, self._polls.pop(host).result())
            except ZomaError as error:
                self._tolerate_or_raise(host, error)
            else:
                if self._silent_since.pop(host, None):
                    self.job.shown.say(f"reached {host} again")
        copies.prune(self.job.directory, self.job.experiment)
        return self._exits.next(_CAUSES)

    def restart(self, name: str) -> None:
        if self._exits.was_lost(name):  # otherwise its keeper, its parent on the host, has restarted it
            self._to_start.add(name)

    def halt(self) -> bool:
        def ask(host: Host) -> bool:
            return bool(host.ask("halt", names=host.names, seconds=_HALT_POLL_SECONDS))

        self._to_start.clear()
        if self._started:
            for host in self._ready_hosts:
                answer = self._halts.get(host)
                if answer is None:
                    should_ask = host not in self._silent_since
                else:  # ask again if the host has answered that its nodes still run
                    should_ask = answer.done() and not answer.exception() and not answer.result()
                if should_ask:
                    self._halts[host] = host.later(ask)
        return all(
            answer.done() and (answer.exception() or answer.result()) for answer in self._halts.values()
        )

    def stop(self) -> None:
        def stop_and_fetch(host: Host) -> None:
            host.ask("stop", names=host.names)
            if not host.poll(self.job.directory.path)["running"]:
                self._disposable.add(host)

        self._to_start.clear()
        if self._spare_nodes:
            for host in self._silent_since:
                host.interrupt()
        try:
            on_each(self._ready_hosts, stop_and_fetch)
        except ZomaError as error:
            self.job.shown.warn(f"{error}\n`zoma collect` fetches and removes what is left there.")

    def close(self) -> None:
        try:
            for host in self._hosts:
                host.interrupt()
            on_each(list(self._disposable), lambda host: host.ask("remove"))
            if self._started and self._disposable.issuperset(self._ready_hosts):
                self.job.directory.note_launch(deployment=None)
        except ZomaError as error:
            self.job.shown.warn(f"a folder was left in {self._settings.deploy.ssh.folder}/runs: {error}")
        finally:
            for host in self._hosts:
                host.leave()

    @classmethod
    def recall(cls, directory: RunDirectory, deployment: dict[str, Any], *, stop: bool) -> list[str]:
        def fetch(host: Host) -> None:
            if stop:
                host.ask("halt", names=host.names, seconds=HALT_SECONDS)
                host.ask("stop", names=host.names)
            running.extend(host.poll(directory.path)["running"])

        running: list[str] = []
        all_hosts = [
            Host(place["ssh"], deployment["python"], place["folder"], place["nodes"])
            for place in deployment["hosts"]
        ]
        with contextlib.ExitStack() as stack:
            for host in all_hosts:
                stack.callback(host.leave)
            lost = on_enough(all_hosts, fetch, deployment.get("spare", 0))
            if not running:
                on_each([host for host in all_hosts if host not in lost], lambda host: host.ask("remove"))
        if lost:
            error = PartlyOutOfReach("\n".join(map(str, lost.values())))
            error.running = running
            raise error
        if not running:
            directory.note_launch(deployment=None)
        return running

    @property
    def _ready_hosts(self) -> list[Host]:
        return [host for host in self._hosts if host not in self._not_set_up]

    def _set_up(self, host: Host) -> None:
        """Free the ports that were held for the checks, and give the host a folder, ZOMA and its bundle."""
        host.ask("listen", places={})
        host.ask("make_folder", again=self._started)
        self._disposable.add(host)
        hosts.provide_zoma(host, self._settings.deploy, self._bundler, self.job.shown)
        # Our copy of a wiped folder may be behind, and its node must not claim to know the run.
        earlier_run = None if host in self._wiped else self.job.directory.path
        hosts.ship(host, self._bundler, self._placed, earlier_run)

    def _set_up_late(self, host: Host) -> None:
        """Set up a host while the run is under way."""
        hosts.check_ports(host, self._placed)
        try:
            self._set_up(host)
        except FileNotFoundError as error:  # such as a checkpoint that was pruned just now
            raise RunError(f"{host}: cannot send {error.filename}, which has gone.") from None
        self._disposable.discard(host)
        self._not_set_up.discard(host)

    def _take_in_poll(self, host: Host, answer: dict[str, Any]) -> None:
        self._exits.update(answer.get("exits", {}))
        if answer.get("wiped"):
            self.job.shown.say(f"the folder of {host} has been wiped")
            self._not_set_up.add(host)
            self._wiped.add(host)
            for name in host.names:
                self._to_start.discard(name)
                self._exits.lose(name)

    def _poll(self, host: Host) -> dict[str, Any]:
        """On the host's thread, set it up and start its nodes if that is due, and then fetch their news."""
        if host in self._not_set_up:
            if self._to_start.isdisjoint(host.names):
                return {}
            self._set_up_late(host)
        elif self._spare_nodes and not host.ask("has_folder"):
            return {"wiped": True}
        names = [name for name in host.names if name in self._to_start]
        if names:
            host.ask(
                "start",
                python=host.node_python,
                cwd=self._bundler.working_folder,
                names=names,
                restarts=self._settings.restarts,
            )
            self._to_start.difference_update(names)
        return host.poll(self.job.directory.path)

    def _tolerate_or_raise(self, host: Host, error: ZomaError) -> None:
        """Note a failed poll, and raise if the run cannot do without the hosts that keep failing."""
        now = clock.now()
        if not isinstance(error, OutOfReach):
            if not self._spare_nodes:
                raise error
            self.job.shown.warn(str(error))
        elif host not in self._silent_since:
            self.job.shown.say(f"lost the connection to {host}; the run goes on, and ZOMA keeps trying")
        since = self._silent_since.setdefault(host, now)
        if self._spare_nodes:
            self._retry_at[host] = now + min(_SLOWEST_RETRY_SECONDS, (now - since) / 4)
        patience = self._settings.timeouts.peer + _GRACE_SECONDS
        lost = [silent for silent, began in self._silent_since.items() if now - began > patience]
        if host in lost and len(_node_names(lost)) > self._spare_nodes:
            raise error


def _node_names(among: Iterable[Host]) -> list[str]:
    return [name for host in among for name in host.names]


BACKEND = Ssh
