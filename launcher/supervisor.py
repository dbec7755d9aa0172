"""Watching the nodes until they are done, and restarting those that die. No model traffic passes here."""

import time
from collections import Counter
from concurrent import futures
from signal import SIGKILL
from typing import Any

from launcher.backends.base import Backend, Exit, Job
from launcher.history import History
from launcher.wording import first_few
from zoma_node import signals
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.monitor import status_seconds

_PARTING_SECONDS = 5.0
_OWN_DECISIONS = (RunError.exit_status, InputError.exit_status)


class Supervisor:
    def __init__(self, job: Job, backend: Backend) -> None:
        self._job, self._backend = job, backend
        self._settings = job.experiment.settings
        self._folders = {name: job.directory.node(name) for name in job.experiment.topology.names}
        self._stale = self._statuses()
        self._restarts: Counter[str] = Counter()
        self._metrics: dict[str, float | None] = {}
        self._dismissed = False

    def run(self, history: History) -> None:
        """The user's metrics may be slow, and Ctrl-C must reach them. So another thread does the watching."""
        self._backend.start()
        pause = least = status_seconds(self._job.experiment)
        watcher = futures.ThreadPoolExecutor(1)
        try:
            watching = watcher.submit(self._watch)
            while not futures.wait([watching], pause).done:
                began = time.monotonic()
                if latest := history.latest():
                    self._metrics = history.metrics(*latest)
                pause = min(15, max(least, 10 * (time.monotonic() - began)))  # leave the cores to the nodes
        finally:
            self._dismissed = True
            with signals.undisturbed():
                watcher.shutdown()
        watching.result()

    def _watch(self) -> None:
        running, all_completed_at = set(self._folders), None
        while running and not self._dismissed:
            for name, exit_ in self._backend.wait(status_seconds(self._job.experiment)).items():
                if exit_.status == 0:
                    self._check_done(name)
                    running.discard(name)
                else:
                    self._restart_or_fail(name, exit_)
            if not running:
                return
            statuses = {
                name: own if own != self._stale[name] else {} for name, own in self._statuses().items()
            }
            self._show(statuses)
            # A node that missed its neighbour's goodbye would wait out its deadline for nothing.
            # One that has ended is in the user's own clean-up, which gets longer.
            if all(statuses[name].get("state") == "completed" for name in running):
                all_completed_at = all_completed_at or time.monotonic()
                ended = all(statuses[name].get("ended") for name in running)
                patience = max(_PARTING_SECONDS, self._settings.timeouts.peer * ended)
                if time.monotonic() - all_completed_at > patience:
                    return

    def _check_done(self, name: str) -> None:
        if all(mark.round != self._settings.rounds for mark in self._folders[name].checkpoints.listed()):
            raise RunError(f"node {name} exited with status 0 before its last round: {signals.EXITED}")

    def _statuses(self) -> dict[str, dict[str, Any]]:
        return {name: folder.status() for name, folder in self._folders.items()}

    def _restart_or_fail(self, name: str, exit_: Exit) -> None:
        if exit_.status in _OWN_DECISIONS or exit_.final:
            raise self._failure(name, exit_)
        self._restarts[name] += 1
        if self._restarts[name] > (most := self._settings.restarts):
            raise RunError(
                f"node {name} {exit_.reason} at round {self._folders[name].status().get('round', 0)}, "
                f"and has used its {most} restarts. See its log, or raise `restarts`."
                + " The kernel kills in that way when memory runs out."
                * (exit_.status == 128 + SIGKILL)
            )
        self._job.shown.say(f"node {name} {exit_.reason}; restart {self._restarts[name]} of {most}")
        self._backend.restart(name)

    def _failure(self, name: str, exit_: Exit) -> ZomaError:
        status = self._folders[name].status()
        if status != self._stale[name] and (failure := status.get("failure")):
            kind = InputError if failure["bad_input"] else RunError
            return kind(f"node {failure['node']}: {failure['reason']}")
        said = exit_.output.rpartition("error: ")[2].strip()
        kind = InputError if exit_.status == InputError.exit_status else RunError
        if said and "error: " in exit_.output and not exit_.final:
            return kind(f"node {name}: {said}")
        return kind(f"node {name} {exit_.reason}." + (f" Its last output:\n{said}" if said else ""))

    def _show(self, statuses: dict[str, dict[str, Any]]) -> None:
        shown = self._job.shown
        for warning in {warning for own in statuses.values() for warning in own.get("warnings", [])}:
            shown.warn(warning)
        round_ = min((own or self._stale[name]).get("round", 0) for name, own in statuses.items())
        shown.update(round_, self._settings.rounds, self._metrics, _note(statuses))


def _note(statuses: dict[str, dict[str, Any]]) -> str:
    """What holds the run up, if anything does."""
    awaited = {name for own in statuses.values() for name in own.get("waiting_for", [])}
    if slow := [name for name, own in statuses.items() if own.get("detail")]:
        return f"node {slow[0]}: {statuses[slow[0]]['detail']}"
    if late := [name for name, own in statuses.items() if name in awaited and not own.get("waiting_for")]:
        return f"waiting for node {first_few(late, 3)}"
    states = {own.get("state") for own in statuses.values()}
    return "" if states <= {"running", "completed"} else "joining"
