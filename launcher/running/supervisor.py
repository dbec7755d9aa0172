"""Watching the nodes until they are done, and restarting those that die. No model traffic passes here."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent import futures
from signal import SIGKILL

from launcher.backends.base import Backend, Exit, Job, OutOfReach
from launcher.backends.keeper import after_exit
from launcher.results.history import History
from zoma_node import clock, signals
from zoma_node.config.settings import Settings
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.runtime.status import status_seconds
from zoma_node.store.models import Status
from zoma_node.wording import first_few

_PARTING_SECONDS = 5.0
_FOLLOWING_SECONDS = 0.05


class Supervisor:
    def __init__(self, job: Job, backend: Backend, hurry: signals.Hurry) -> None:
        self._job, self._backend, self._hurry = job, backend, hurry
        self._settings = job.experiment.settings
        self._folders = {name: job.directory.node(name) for name in job.experiment.topology.names}
        self._stale = self._statuses()
        self._restarts: Counter[str] = Counter()
        self._metrics: dict[str, float | None] = {}
        self._dismissed = self._under_way = self._has_finished = False
        self._gone: list[str] = []

    def run(self, history: History, follow: Callable[[], None] | None = None) -> None:
        """The user's metrics may be slow, and Ctrl-C must reach them. So another thread does the watching.

        `follow` is called often, once the nodes have dropped the records that they will make anew.
        """
        self._backend.start()
        pause = least = _FOLLOWING_SECONDS if follow else status_seconds(self._job.experiment)
        watcher = futures.ThreadPoolExecutor(1)
        try:
            watching = watcher.submit(self._watch)
            while not futures.wait([watching], pause).done:
                if follow and (self._under_way or not self._job.resume):
                    follow()
                began = clock.now()
                self._metrics = history.latest() or self._metrics
                pause = min(15, max(least, 10 * (clock.now() - began)))  # leave the cores to the nodes
        finally:
            self._dismissed = True
            with self._hurry.listening():
                watcher.shutdown()
        watching.result()

    def _watch(self) -> None:
        running, all_completed_at, deadline = set(self._folders), None, math.inf
        while running and not self._dismissed:
            for name, exit_ in self._backend.wait(status_seconds(self._job.experiment)).items():
                if name not in running:
                    continue
                if exit_.status == 0:
                    self._check_done(name)
                    self._has_finished = True
                if exit_.status == 0 or self._is_gone(name, exit_):
                    running.discard(name)
            if self._has_finished and self._settings.min_nodes:  # a lost node's end may never be heard of
                grace = 2 * (self._settings.timeouts.peer + _PARTING_SECONDS)
                deadline = min(deadline, clock.now() + grace)
            if not running:
                return
            statuses = {
                name: own if own != self._stale[name] else Status() for name, own in self._statuses().items()
            }
            absent = self._absent(statuses)
            statuses = {name: own for name, own in statuses.items() if name not in absent}
            self._under_way |= {own.state for own in statuses.values()} <= {"running", "completed"}
            self._show(statuses, absent)
            waited_for = running.difference(absent) if self._has_finished else running
            if not waited_for:
                return
            # A node that missed its neighbour's goodbye would wait out its deadline for nothing.
            # One that has ended is in the user's own clean-up, which gets longer.
            if all(name in statuses and statuses[name].state == "completed" for name in waited_for):
                all_completed_at = all_completed_at or clock.now()
                ended = all(statuses[name].ended for name in waited_for)
                patience = max(_PARTING_SECONDS, self._settings.timeouts.peer * ended)
                if clock.now() - all_completed_at > patience:
                    return
            elif clock.now() > deadline:
                unheard = first_few(sorted(waited_for), 5)
                raise OutOfReach(
                    f"the run has finished, but the last records of node {unheard} have not come."
                )

    def _check_done(self, name: str) -> None:
        folder = self._folders[name]
        saved = {mark.round for mark in folder.checkpoints.listed()}
        if self._settings.rounds not in saved and not any(
            r.ending and r.round in saved for r in folder.records()
        ):
            raise RunError(f"node {name} exited with status 0 before its last round: {signals.EXITED}")

    def _statuses(self) -> dict[str, Status]:
        return {name: folder.status() for name, folder in self._folders.items()}

    def _absent(self, statuses: dict[str, Status]) -> list[str]:
        names, latest = list(statuses), max((own.run for own in statuses.values()), key=lambda own: own.epoch)
        return [names[node] for node in latest.stages[-1].absent]

    def _is_gone(self, name: str, exit_: Exit) -> bool:
        """Under `min_nodes`, the run goes on without a node that has ended alone, while enough are left."""
        try:
            self._restart_or_fail(name, exit_)
        except ZomaError as error:
            fault, least = self._folders[name].status().failure, self._settings.min_nodes
            self._gone.append(name)
            is_shared = exit_.status in (1, 2) and fault and not fault.alone
            if (
                not least
                or is_shared
                or (len(self._folders) - len(self._gone) < least and not self._has_finished)
            ):
                raise
            self._job.shown.say(f"going on without node {name}: {error.cause}")
            return True
        return False

    def _restart_or_fail(self, name: str, exit_: Exit) -> None:
        status, most = self._folders[name].status(), self._settings.restarts
        then = "ended" if exit_.final else after_exit(exit_.status, self._restarts[name], most)
        if then == "restarted":
            self._restarts[name] += 1
            self._job.shown.say(f"node {name} {exit_.reason}; restart {self._restarts[name]} of {most}")
            self._backend.restart(name)
        elif then == "exhausted":
            hint = " The kernel kills so when memory runs out." * (exit_.status == 128 + SIGKILL)
            raise RunError(
                f"node {name} {exit_.reason} at round {status.round}, "
                f"and has used its {most} restarts. See its log, or raise `restarts`.{hint}"
            )
        elif status.failure and status != self._stale[name]:
            raise status.failure.error()
        else:
            kind = InputError if exit_.status == InputError.exit_status else RunError
            said = f" Its last output:\n{exit_.output.strip()}" if exit_.output.strip() else ""
            raise kind(f"node {name} {exit_.reason}.{said}")

    def _show(self, statuses: dict[str, Status], absent: list[str]) -> None:
        for warning in {warning for own in statuses.values() for warning in own.warnings}:
            self._job.shown.warn(warning)
        round_ = min((own if own.starts else self._stale[name]).round for name, own in statuses.items())
        rounds = likely_rounds(self._settings, statuses.values())
        note = "  ".join(filter(None, [_note(statuses), f"without {first_few(absent, 3)}" * bool(absent)]))
        self._job.shown.update(round_, rounds, self._metrics, note)


def likely_rounds(settings: Settings, statuses: Iterable[Status]) -> int | None:
    return (
        max((own.expected and max(own.expected, own.round) for own in statuses), default=0)
        or settings.most_rounds
    )


def _note(statuses: dict[str, Status]) -> str:
    """What holds the run up, if anything does."""
    awaited = {name for own in statuses.values() for name in own.waiting_for}
    if slow := [name for name, own in statuses.items() if own.detail]:
        return f"node {slow[0]}: {statuses[slow[0]].detail}"
    if late := [name for name, own in statuses.items() if name in awaited and not own.waiting_for]:
        return f"waiting for node {first_few(late, 3)}"
    return "" if {own.state for own in statuses.values()} <= {"running", "completed"} else "joining"
