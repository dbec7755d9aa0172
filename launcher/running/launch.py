"""`zoma run`, from the checks before it to the results after it.

A backend starts the nodes, and a `Supervisor` watches them. If there is a `target` or a callback, a
`Follower` sees each record, and may end the run. However it ends, the results come from the nodes' folders.
"""

import contextlib
import math
import secrets
import shlex
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from launcher import backends
from launcher.backends.base import Backend, Job, OutOfReach
from launcher.backends.keeper import HALT_SECONDS, within
from launcher.compartment import compartments
from launcher.progress import Display
from launcher.results.board import Board, open_board
from launcher.results.directory import Results, RunDirectory
from launcher.results.history import History
from launcher.results.models import Summary
from launcher.results.summarizing import Ending, conclude, gather, is_complete, unenforced
from launcher.running.extent import extent
from launcher.running.following import Callback, Enough, Follower
from launcher.running.preflight import preflight, preflight_elsewhere
from launcher.running.resuming import continued
from launcher.running.standing import offered
from launcher.running.supervisor import Supervisor
from zoma_node import clock, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.net.keys import make_keys
from zoma_node.net.presence import Stage
from zoma_node.problems.builder import labels_line
from zoma_node.store.space import check_space
from zoma_node.wording import counted

_HASTY_SECONDS = 3.0  # for the metrics of a run that has failed or was stopped, since the user is waiting


def launch(
    experiment: Experiment,
    directory: RunDirectory,
    on: str | None,
    resume: bool,
    shown: Display,
    callback: Callback | None = None,
) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written.

    `on` names the backend. By default it is that of the directory's last launch, or else `local`.
    """
    began = time.monotonic()
    last_backend = directory.launch().backend or ""
    on = on or (last_backend if last_backend in backends.NAMES else "local")
    backend_class = backends.find(on)
    with contextlib.ExitStack() as stack:
        # The user's code runs in a compartment, which gives it its own copy of the user's modules.
        (compartment,) = stack.enter_context(compartments(experiment, 1))
        with compartment:
            checked = (
                preflight(experiment, [0]) if backend_class.runs_here else preflight_elsewhere(experiment)
            )
        not_enforced = unenforced(experiment, backend_class.enforces)
        for warning in (*experiment.warnings, *checked.warnings):
            shown.warn(warning)
        _warn_of_ignored_keys(experiment, on, not_enforced, resume, shown)
        for warning in check_space(directory.path, checked.need):
            shown.warn(warning)
        experiment = experiment.with_stages([Stage()])  # every node that can takes part

        stack.enter_context(directory.claimed())
        stack.enter_context(clock.noticing_pauses())
        if resume:
            experiment = continued(experiment, directory, checked.builder, shown)
            began -= _seconds_so_far(directory)
        else:
            directory.refuse_results()
            experiment = experiment.changed(run_id=secrets.token_hex(8))

        private_folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="zoma-")))
        for_nodes = _for_nodes(experiment, backend_class, callback)
        job = Job(for_nodes, directory, private_folder, resume, checked.uses_torch, shown)
        if experiment.settings.security == "curve":
            make_keys(job.keys, experiment.topology.names)
        history = History(directory, experiment, compartment, checked.builder)
        history.cut = None  # a resume goes beyond the round at which the last launch was cut
        follower = Follower(experiment, callback, shown, history.stored_rows())
        feed = _Feed(history, follower)
        board = stack.enter_context(open_board(directory.tensorboard_folder, experiment.settings, shown.warn))

        with contextlib.closing(backend_class(job)) as backend:
            backend.prepare()
            experiment.save(directory.experiment_file)
            directory.note_launch(
                name=experiment.name, backend=on, not_enforced=not_enforced, deployment=None, cut=None
            )
            if checked.labels:
                shown.say(f"labels: {labels_line(checked.labels)}")
            nodes = counted(len(experiment.topology), "node")
            shown.say(f"starting {nodes} ({on}) for {extent(experiment.settings)}")
            ending = _run_nodes(job, backend, history, feed, board)
        with signals.undisturbed():
            summary, ending = _write_results(history, shown, ending, began)
            if board:
                board.complete(directory.history())
    _show_outcome(summary, ending, directory, shown)
    return summary


def _warn_of_ignored_keys(
    experiment: Experiment, on: str, not_enforced: list[str], resume: bool, shown: Display
) -> None:
    if experiment.stages != (Stage(),) and not resume:
        shown.warn("`presence` is for `zoma simulate`. In this run, every node that can takes part.")
    if not_enforced:
        limits = " and ".join(not_enforced)
        shown.warn(f"--on {on} does not enforce the topology's {limits} limits. Use --on docker.")


def _seconds_so_far(directory: RunDirectory) -> float:
    summary = directory.summary()
    return summary.seconds.total if summary else 0


def _for_nodes(experiment: Experiment, backend_class: type[Backend], callback: Callback | None) -> Experiment:
    """Returns the experiment as the nodes get it.

    The target is the launcher's business. Nodes keep a large model at each record only if the launcher needs
    it there.
    """
    settings = experiment.settings
    launcher_measures = not backend_class.runs_here and getattr(experiment.problem, "metrics", None)
    needs_models = bool(callback or settings.target or launcher_measures)
    return experiment.changed(target=None, keep_models=needs_models or settings.keep_models)


class _Feed:
    """Hands the nodes' records to the follower, in order."""

    def __init__(self, history: History, follower: Follower) -> None:
        self._history = history
        self.follower = follower
        self._rows = history.stored_rows()[:-1]  # the follower sees the last one again
        self.has_raised = False
        """Whether the feed has ended the run: at a target, by the callback, or with an error."""

    def catch_up(self, last: float = math.inf, *, live: bool = False) -> None:
        """Hands over the new records up to round `last`. `live` says that the nodes are still writing."""
        history, follower = self._history, self.follower
        if follower.is_idle or self.has_raised:
            return
        self.has_raised = True  # it stays so only if the loop raises
        for row, models in history.in_order(follower.next_round, last, live=live):
            # After a warning, the target's metric may be lacking only because the metrics have failed.
            if row.round == 0 and not history.warning:
                follower.check(row)
            self._rows.append(row)
            with offered(history.directory, self._results_so_far):
                follower.see(row, models, history.setup.dim_x)
        self.has_raised = False

    def _results_so_far(self) -> Results:
        rows = list(self._rows)
        return self._history.results(gather(self._history, rows, running=True), rows)


def _run_nodes(job: Job, backend: Backend, history: History, feed: _Feed, board: Board | None) -> Ending:
    """Runs the nodes until they end or are stopped, and returns what went wrong, if anything."""
    follower = feed.follower
    checkpoints = job.directory.shared_marks(job.experiment.topology.names)
    # A resumed run keeps the records up to here. If it has its end among them, no node need start.
    last_kept = max([follower.next_round, *(mark.round for mark in checkpoints)]) if job.resume else -1
    ending = _ending_of(partial(feed.catch_up, last_kept))
    if not ending:
        follow = None if follower.is_idle else partial(feed.catch_up, live=True)
        hurry = signals.Hurry()
        ending = _ending_of(partial(Supervisor(job, backend, hurry).run, history, follow, board))
        if isinstance(ending, OutOfReach):
            return ending
        with hurry.listening():
            if isinstance(ending, KeyboardInterrupt):
                _halt(backend, hurry, job.shown)
            backend.stop()
        if not isinstance(ending, KeyboardInterrupt):
            # If the last records meet the target, what befell the nodes after that does not count.
            ending = _ending_of(feed.catch_up) or ending
    if feed.has_raised or isinstance(ending, KeyboardInterrupt):
        history.cut = follower.cut
        job.directory.note_launch(cut=follower.cut)
    return None if isinstance(ending, Enough) else ending


def _halt(backend: Backend, hurry: signals.Hurry, shown: Display) -> None:
    """Has the nodes save a common round and end. It waits for that until a second Ctrl-C or a time-out."""
    shown.advise("stopping at the next round that all nodes can save. Ctrl-C again stops at once.")
    with contextlib.suppress(ZomaError):  # `stop` meets the same fault, and reports it
        within(HALT_SECONDS, lambda: hurry.is_asked or backend.halt())


def _ending_of(work: Callable[[], None]) -> Ending | Enough:
    """Does the work, and returns what it has raised to end the run, if anything."""
    try:
        with shortages_explained():
            work()
    except (ZomaError, KeyboardInterrupt, Enough) as error:
        return error
    return None


def _write_results(history: History, shown: Display, ending: Ending, began: float) -> tuple[Summary, Ending]:
    """Returns the summary and the ending. A run that had none may get one here."""

    def show_progress(round_: int, note: str) -> None:
        shown.update(round_, round_, {}, note)

    interruption = None
    history.find_missing()
    try:
        with signals.handled(signals.STOPS, signals.interrupt):
            rows = history.rows(_HASTY_SECONDS if ending else math.inf, show_progress)
    except KeyboardInterrupt as error:  # it only skips the remaining metrics
        interruption = error
        rows = history.rows(0)
    if not ending and not is_complete(history, rows):
        reached = rows[-1].round if rows else 0
        ending = RunError(f"the nodes have ended, but their records go only as far as round {reached:,}.")
    # Nodes that are out of reach may well finish, so their run has not failed.
    recorded_ending = Interrupted() if isinstance(ending, OutOfReach) else ending
    try:
        summary = conclude(history, rows, time.monotonic() - began, recorded_ending)
    except RunError as error:
        raise ending or error from None
    return summary, ending or interruption


def _show_outcome(summary: Summary, ending: Ending, directory: RunDirectory, shown: Display) -> None:
    """Shows the warnings and the summary. If there is an `ending`, raises it, with advice on how to go on."""
    for warning in summary.warnings:
        shown.warn(warning)
    if summary.rounds or not ending or summary.verdict == "diverging":
        shown.conclude(summary, directory.given)
    if not ending:
        return
    quoted = shlex.quote(str(directory.given))
    if isinstance(ending, OutOfReach):
        advice = f"The nodes were left running. To fetch their results: zoma collect {quoted}"
        raise RunError(ending, advice) from None
    command = f"zoma run {quoted} --resume"
    if summary.status == "completed":
        advice = f"To compute the remaining metrics: {command}"
    else:
        advice = f"To continue from round {summary.resumes_from:,}: {command}"
    if isinstance(ending, ZomaError):
        raise type(ending)(ending, f"Logs are in {directory.given / 'nodes'}. {advice}") from None
    shown.advise(advice)
    raise Interrupted
