"""Watching the nodes until they are done, and restarting those that die. No model traffic passes here.

The backend reports the nodes' exits. All else is read from the status that each node writes to its folder.
Under `min_nodes`, the run may go on and finish while some nodes are absent.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent import futures
from signal import SIGKILL

from launcher.backends.base import Backend, Exit, Job, OutOfReach
from launcher.backends.keeper import after_exit
from launcher.results.board import Board
from launcher.results.history import History
from launcher.results.models import Latest
from launcher.results.statuses import absent_nodes, awaited_nodes, likely_rounds
from zoma_node import clock, signals
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.runtime.status import status_seconds
from zoma_node.store.models import Status
from zoma_node.wording import first_few

_PARTING_SECONDS = 5.0  # for nodes that have completed the run to say goodbye and exit
_FOLLOWING_SECONDS = 0.05  # between looks at the records: short, so that few rounds are run beyond a target
# Computing the metrics for the display must leave the cores to the nodes. So a pause follows that is this
# many times as long, up to a limit that keeps the display alive.
_PAUSE_FACTOR = 10
_LONGEST_PAUSE_SECONDS = 15
_KILLED = 128 + SIGKILL  # as a shell reports it


class Supervisor:
    def __init__(self, job: Job, backend: Backend, hurry: signals.Hurry) -> None:
        """`hurry` takes note of a Ctrl-C that comes while the supervisor is already ending."""
        self._job = job
        self._backend = backend
        self._hurry = hurry
        self._settings = job.experiment.settings
        self._folders = {name: job.directory.node(name) for name in job.experiment.topology.names}
        self._statuses_before = self._stored_statuses()  # those that an earlier launch has left
        self._restarts: Counter[str] = Counter()
        self._given_up: list[str] = []  # the nodes that have failed for good
        self._latest = Latest(round=0, metrics={})
        self._rounds_have_begun = False
        self._some_node_finished = False
        self._stop_watching = False

    def run(self, history: History, follow: Callable[[], None] | None, board: Board | None) -> None:
        """Starts the nodes, and returns once they are done. Raises if the run has failed.

        This thread computes the user's metrics, which may be slow, and which Ctrl-C must reach. So another
        does the watching. `follow` is called often, once the nodes have dropped any records that they will
        make anew. From then on, the `board` gets every row.
        """
        self._backend.start()
        shortest_pause = _FOLLOWING_SECONDS if follow else status_seconds(self._job.experiment)
        pause = shortest_pause
        watcher = futures.ThreadPoolExecutor(1)
        try:
            watching = watcher.submit(self._watch)
            while not futures.wait([watching], pause).done:
                has_dropped_records = self._rounds_have_begun or not self._job.resume
                if follow and has_dropped_records:
                    follow()
                began = clock.now()
                if board and has_dropped_records:
                    board.add(list(history.rows_from(board.next_round)))
                self._note_latest(history.latest())
                took = clock.now() - began
                pause = min(_LONGEST_PAUSE_SECONDS, max(shortest_pause, _PAUSE_FACTOR * took))
        finally:
            self._stop_watching = True
            with self._hurry.listening():
                watcher.shutdown()
        watching.result()

    def _note_latest(self, latest: Latest | None) -> None:
        if latest and latest != self._latest:
            self._latest = latest
            self._job.directory.note_latest(latest)

    def _watch(self) -> None:
        running = set(self._folders)
        all_completed_at = None
        deadline = math.inf
        while running and not self._stop_watching:
            self._handle_exits(running)
            if not running:
                return
            if self._some_node_finished and self._settings.min_nodes:
                # A node that is out of reach may never be heard to end.
                grace = 2 * (self._settings.timeouts.peer + _PARTING_SECONDS)
                deadline = min(deadline, clock.now() + grace)
            statuses = self._fresh_statuses()
            absent = absent_nodes(list(statuses), statuses.values())
            present = {name: status for name, status in statuses.items() if name not in absent}
            self._rounds_have_begun |= _all_in_rounds(present.values())
            self._show(present, absent)
            waited_for = running.difference(absent) if self._some_node_finished else running
            if not waited_for:
                return
            if all(name in present and present[name].state == "completed" for name in waited_for):
                all_completed_at = all_completed_at or clock.now()
                patience = self._seconds_to_exit(present[name] for name in waited_for)
                if clock.now() - all_completed_at > patience:
                    return
            elif clock.now() > deadline:
                unheard = first_few(sorted(waited_for), 5)
                raise OutOfReach(
                    f"the run has finished, but the last records of node {unheard} have not come."
                )

    def _seconds_to_exit(self, statuses: Iterable[Status]) -> float:
        """Returns how long to wait for the exits of nodes that have all completed the run.

        A node that missed its neighbour's goodbye would wait out its time-out for nothing. But one that has
        `ended` is in the user's own clean-up, which gets longer.
        """
        if all(status.ended for status in statuses):
            return max(_PARTING_SECONDS, self._settings.timeouts.peer)
        return _PARTING_SECONDS

    def _handle_exits(self, running: set[str]) -> None:
        """Waits a moment for nodes to exit. It restarts them, takes them out of `running`, or raises."""
        for name, exit_ in self._backend.wait(status_seconds(self._job.experiment)).items():
            if name not in running:
                continue
            if exit_.status == 0:
                self._check_finished(name)
                self._some_node_finished = True
                running.discard(name)
                continue
            try:
                self._restart_or_raise(name, exit_)
            except ZomaError as error:
                self._given_up.append(name)
                if not self._can_go_on_without(name, exit_):
                    raise
                self._job.shown.say(f"going on without node {name}: {error.cause}")
                running.discard(name)

    def _check_finished(self, name: str) -> None:
        """Raises unless the node has saved the last round. The user's code, too, can exit with status 0."""
        folder = self._folders[name]
        saved_rounds = {mark.round for mark in folder.checkpoints.listed()}
        if self._settings.rounds in saved_rounds:
            return
        if not any(record.ending and record.round in saved_rounds for record in folder.records()):
            raise RunError(f"node {name} exited with status 0 before its last round: {signals.EXITED}")

    def _restart_or_raise(self, name: str, exit_: Exit) -> None:
        status = self._folders[name].status()
        allowed = self._settings.restarts
        decision = "ended" if exit_.final else after_exit(exit_.status, self._restarts[name], allowed)
        if decision == "restarted":
            self._restarts[name] += 1
            self._job.shown.say(f"node {name} {exit_.reason}; restart {self._restarts[name]} of {allowed}")
            self._backend.restart(name)
        elif decision == "exhausted":
            hint = " The kernel kills so when memory runs out." if exit_.status == _KILLED else ""
            raise RunError(
                f"node {name} {exit_.reason} at round {status.round}, "
                f"and has used its {allowed} restarts. See its log, or raise `restarts`.{hint}"
            )
        elif status.failure and status != self._statuses_before[name]:
            raise status.failure.error()
        else:
            error_class = InputError if exit_.status == InputError.exit_status else RunError
            output = f" Its last output:\n{exit_.output.strip()}" if exit_.output.strip() else ""
            raise error_class(f"node {name} {exit_.reason}.{output}")

    def _can_go_on_without(self, name: str, exit_: Exit) -> bool:
        """Under `min_nodes`, the run goes on without a node that has failed alone, while enough are left."""
        min_nodes = self._settings.min_nodes
        if not min_nodes:
            return False
        fault = self._folders[name].status().failure
        ended_itself = exit_.status in (RunError.exit_status, InputError.exit_status)
        if ended_itself and fault and not fault.alone:
            return False
        return self._some_node_finished or len(self._folders) - len(self._given_up) >= min_nodes

    def _stored_statuses(self) -> dict[str, Status]:
        return {name: folder.status() for name, folder in self._folders.items()}

    def _fresh_statuses(self) -> dict[str, Status]:
        """Returns the statuses, with an empty one for each node that has not written since this launch."""
        return {
            name: status if status != self._statuses_before[name] else Status()
            for name, status in self._stored_statuses().items()
        }

    def _show(self, present: dict[str, Status], absent: list[str]) -> None:
        for warning in {warning for status in present.values() for warning in status.warnings}:
            self._job.shown.warn(warning)
        slowest_round = min(
            status.round if status.starts else self._statuses_before[name].round
            for name, status in present.items()
        )
        rounds = likely_rounds(self._settings, present.values())
        notes = [_hold_up(present), f"without {first_few(absent, 3)}" if absent else ""]
        note = "  ".join(note for note in notes if note)
        self._job.shown.update(slowest_round, rounds, self._latest.metrics, note)


def _all_in_rounds(statuses: Iterable[Status]) -> bool:
    return all(status.state in ("running", "completed") for status in statuses)


def _hold_up(statuses: dict[str, Status]) -> str:
    """Says what holds the run up, if anything does."""
    for name, status in statuses.items():
        if status.detail:
            return f"node {name}: {status.detail}"
    awaited = awaited_nodes(statuses)
    late = [name for name in statuses if name in awaited]
    if late:
        return f"waiting for node {first_few(late, 3)}"
    return "" if _all_in_rounds(statuses.values()) else "joining"
