"""Nodes on the topology's hosts, reached through OpenSSH. They run detached, and need no connection."""

import contextlib
import secrets
import time
from concurrent.futures import Future
from typing import Any

from launcher.backends.base import Backend, Exit, Job, OutOfReach
from launcher.backends.bundle import Bundler
from launcher.backends.exits import Exits
from launcher.backends.labels import label
from launcher.backends.ssh import hosts
from launcher.backends.ssh.hosts import Host, on_each
from launcher.results.directory import RunDirectory
from launcher.wording import counted
from zoma_node.errors import ZomaError

_CAUSES = {"lost": "was lost, as when its host restarts", "stopped": "was stopped on its host"}
# If a host is really down, its neighbours say so within `timeouts.peer`. This leaves time to hear them.
_GRACE_SECONDS = 10.0


class Ssh(Backend):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._settings = job.experiment.settings
        self._hosts: list[Host] = []
        self._disposable: set[Host] = set()  # where our folder holds nothing that the run directory lacks
        self._started = False
        self._polls: dict[Host, Future[dict[str, Any]]] = {}
        self._silent_since: dict[Host, float] = {}
        self._to_start: set[str] = set()
        self._exits = Exits()

    def prepare(self) -> None:
        job, ssh = self.job, self._settings.deploy.ssh
        folder = f"{ssh.folder}/runs/{label(job.experiment.name)}-{secrets.token_hex(4)}"
        # Hosts may share a home folder, so each gets a number.
        self._hosts = [
            Host(destination, ssh.python, f"{folder}-{number}", names)
            for number, (destination, names) in enumerate(hosts.destinations(job.experiment.topology).items())
        ]
        self._placed = hosts.addressed(job.experiment.topology)
        self._bundler = Bundler(job.experiment, job.keys, job.uses_torch)
        job.shown.say(f"checking {counted(len(self._hosts), 'host')}")
        on_each(self._hosts, lambda host: hosts.check_ports(host, self._placed))
        on_each(self._hosts, lambda host: hosts.check_routes(host, self._placed))
        on_each(self._hosts, self._set_up)

    def start(self) -> None:
        places = [
            {"ssh": host.destination, "folder": host.folder, "nodes": host.names} for host in self._hosts
        ]
        self.job.directory.note_launch(
            deployment={"python": self._settings.deploy.ssh.python, "hosts": places}
        )
        self._started = True
        self._disposable.clear()
        self._to_start = set(self._placed.names)
        self._polls = {host: host.later(self._poll) for host in self._hosts}

    def wait(self, seconds: float) -> dict[str, Exit]:
        for host in self._hosts:
            if host not in self._polls:
                self._polls[host] = host.later(self._poll)
        time.sleep(seconds)
        for host in [host for host, poll in self._polls.items() if poll.done()]:
            try:
                self._exits.noted |= self._polls.pop(host).result()["exits"]
            except OutOfReach as error:
                self._bear(host, error)
            else:
                if self._silent_since.pop(host, None):
                    self.job.shown.say(f"reached {host} again")
        self.job.directory.prune(self._placed.names)
        return self._exits.next(_CAUSES)

    def restart(self, name: str) -> None:
        if self._exits.was_lost(name):  # otherwise its keeper has done it
            self._to_start.add(name)

    def stop(self) -> None:
        def stop_and_fetch(host: Host) -> None:
            host.ask("stop", names=host.names)
            if not host.poll(self.job.directory.path)["running"]:
                self._disposable.add(host)

        self._to_start.clear()
        try:
            on_each(self._hosts, stop_and_fetch)
        except ZomaError as error:
            self.job.shown.warn(f"{error}\n`zoma collect` fetches and removes what is left there.")

    def close(self) -> None:
        try:
            for host in self._hosts:
                host.interrupt()
            on_each(self._hosts, lambda host: host in self._disposable and host.ask("remove"))
            if self._started and len(self._disposable) == len(self._hosts):
                self.job.directory.note_launch(deployment=None)
        except ZomaError as error:
            self.job.shown.warn(f"a folder was left in {self._settings.deploy.ssh.folder}/runs: {error}")
        finally:
            for host in self._hosts:
                host.leave()

    @classmethod
    def recall(cls, directory: RunDirectory, deployment: dict[str, Any], *, stop: bool) -> list[str]:
        def fetch(host: Host) -> list[str]:
            if stop:
                host.ask("stop", names=host.names)
            return list(host.poll(directory.path)["running"])

        found = [
            Host(at["ssh"], deployment["python"], at["folder"], at["nodes"]) for at in deployment["hosts"]
        ]
        with contextlib.ExitStack() as stack:
            for host in found:
                stack.callback(host.leave)
            running = [name for names in on_each(found, fetch) for name in names]
            if not running:
                on_each(found, lambda host: host.ask("remove"))
                directory.note_launch(deployment=None)
        return running

    def _set_up(self, host: Host) -> None:
        host.ask("listen", places={})
        host.ask("make_folder")
        self._disposable.add(host)
        torch = any(map(self._bundler.needs_torch, host.names))
        hosts.provide_zoma(host, self._settings.deploy, torch, self.job.shown)
        hosts.ship(host, self._bundler, self._placed, self.job.directory.path)

    def _poll(self, host: Host) -> dict[str, Any]:
        if names := [name for name in host.names if name in self._to_start]:
            cwd, restarts = self._bundler.working_folder, self._settings.restarts
            host.ask("start", python=host.node_python, cwd=cwd, names=names, restarts=restarts)
            self._to_start.difference_update(names)
        return host.poll(self.job.directory.path)

    def _bear(self, host: Host, error: OutOfReach) -> None:
        now = time.monotonic()
        if host not in self._silent_since:
            self._silent_since[host] = now
            self.job.shown.say(f"lost the connection to {host}; the run goes on, and ZOMA keeps trying")
        if now - self._silent_since[host] > self._settings.timeouts.peer + _GRACE_SECONDS:
            raise error


BACKEND = Ssh
