"""`zoma run`, from the checks before it to the results after it."""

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
from launcher.results.directory import Results, RunDirectory
from launcher.results.history import History
from launcher.results.models import Row, Summary
from launcher.results.summarizing import Ending, conclude, gather, is_complete, unenforced
from launcher.running.following import Callback, Enough, Follower
from launcher.running.preflight import preflight, preflight_elsewhere
from launcher.running.resuming import continued
from launcher.running.standing import offered
from launcher.running.supervisor import Supervisor
from launcher.wording import counted, extent
from zoma_node import clock, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.net.keys import make_keys
from zoma_node.net.presence import Stage
from zoma_node.problems.builder import labels_line
from zoma_node.store.space import check_space

_HASTY_SECONDS = 3.0  # for the metrics of a run that has failed or was stopped


def launch(
    experiment: Experiment,
    directory: RunDirectory,
    on: str | None,
    resume: bool,
    shown: Display,
    callback: Callback | None = None,
) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    began = time.monotonic()
    last = directory.launch().backend or ""
    on = on or (last if last in backends.NAMES else "local")
    kind = backends.find(on)
    with contextlib.ExitStack() as stack:
        (compartment,) = stack.enter_context(compartments(experiment.problem, 1))
        with compartment:
            checked = preflight(experiment, [0]) if kind.runs_here else preflight_elsewhere(experiment)
        for warning in (*experiment.warnings, *checked.warnings):
            shown.warn(warning)
        if experiment.stages != (Stage(),) and not resume:
            shown.warn("`presence` is for `zoma simulate`. In this run, every node that can takes part.")
        experiment = experiment.with_stages([Stage()])
        if ignored := unenforced(experiment, kind.enforces):
            shown.warn(
                f"--on {on} does not enforce the topology's {' and '.join(ignored)} limits. Use --on docker."
            )
        for warning in check_space(directory.path, checked.need):
            shown.warn(warning)
        stack.enter_context(directory.claimed())
        stack.enter_context(clock.noticing_pauses())
        if resume:
            experiment = continued(experiment, directory, checked.builder, shown)
            began -= stored.seconds.total if (stored := directory.summary()) else 0
        else:
            directory.refuse_results()
            experiment = experiment.changed(run_id=secrets.token_hex(8))
        private = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="zoma-")))
        # A large model's records keep it only if the launcher needs it there.
        measures = not kind.runs_here and getattr(experiment.problem, "metrics", None)
        is_followed = bool(callback or experiment.settings.target or measures)
        of_nodes = experiment.changed(target=None, keep_models=is_followed or experiment.settings.keep_models)
        job = Job(of_nodes, directory, private, resume, checked.uses_torch, shown)
        if experiment.settings.security == "curve":
            make_keys(job.keys, experiment.topology.names)
        history = History(directory, experiment, compartment, checked.builder)
        earlier, history.cut = history.stored_rows(), None
        following = _Following(history, Follower(experiment, callback, shown, earlier), earlier)
        with contextlib.closing(kind(job)) as backend:
            backend.prepare()
            experiment.save(directory.experiment_file)
            directory.note_launch(
                name=experiment.name, backend=on, not_enforced=ignored, deployment=None, cut=None
            )
            if checked.labels:
                shown.say(f"labels: {labels_line(checked.labels)}")
            nodes = counted(len(experiment.topology), "node")
            shown.say(f"starting {nodes} ({on}) for {extent(experiment.settings)}")
            ending = _supervised(job, backend, history, following)
        with signals.undisturbed():
            summary, ending = _concluded(history, shown, ending, began)
    return _told(summary, ending, directory, shown)


class _Following:
    """Hands the nodes' records to the follower."""

    def __init__(self, history: History, follower: Follower, earlier: list[Row]) -> None:
        self._history, self.follower, self._rows = history, follower, earlier[:-1]
        self.has_raised = False

    def catch_up(self, last: float = math.inf, *, live: bool = False) -> None:
        history, follower = self._history, self.follower
        if follower.is_idle or self.has_raised:
            return
        self.has_raised = True
        for row, models in history.in_order(follower.next_round, last, live=live):
            if not (row.round or history.warning):
                follower.check(row)
            self._rows.append(row)
            with offered(history.directory, self._so_far):
                follower.see(row, models, history.setup.dim_x)
        self.has_raised = False

    def _so_far(self) -> Results:
        history, rows = self._history, list(self._rows)
        return history.results(gather(history, rows, running=True), rows)


def _supervised(job: Job, backend: Backend, history: History, following: _Following) -> Ending:
    follower, saved = following.follower, job.directory.shared_marks(job.experiment.topology.names)
    # A resumed run keeps these records, and may have its end among them.
    kept = max([follower.next_round, *(mark.round for mark in saved)]) if job.resume else -1
    if not (ending := _attempt(partial(following.catch_up, kept))):
        follow = None if follower.is_idle else partial(following.catch_up, live=True)
        hurry = signals.Hurry()
        ending = _attempt(partial(Supervisor(job, backend, hurry).run, history, follow))
        if isinstance(ending, OutOfReach):
            return ending
        with hurry.listening():
            if isinstance(ending, KeyboardInterrupt):
                _halt(backend, hurry, job.shown)
            backend.stop()
        if not isinstance(ending, KeyboardInterrupt):  # what befell the nodes beyond the end does not count
            ending = _attempt(following.catch_up) or ending
    if following.has_raised or isinstance(ending, KeyboardInterrupt):
        history.cut = follower.cut
        job.directory.note_launch(cut=follower.cut)
    return None if isinstance(ending, Enough) else ending


def _halt(backend: Backend, hurry: signals.Hurry, shown: Display) -> None:
    shown.advise("stopping at the next round that all nodes can save. Ctrl-C again stops at once.")
    with contextlib.suppress(ZomaError):  # `stop` meets the same fault, and reports it
        within(HALT_SECONDS, lambda: hurry.is_asked or backend.halt())


def _attempt(work: Callable[[], None]) -> Ending | Enough:
    try:
        with shortages_explained():
            work()
    except (ZomaError, KeyboardInterrupt, Enough) as error:
        return error
    return None


def _concluded(history: History, shown: Display, ending: Ending, began: float) -> tuple[Summary, Ending]:
    stopped = None
    history.find_missing()
    try:
        with signals.handled(signals.STOPS, signals.interrupt):
            rows = history.rows(
                _HASTY_SECONDS if ending else math.inf, lambda at, note: shown.update(at, at, {}, note)
            )
    except KeyboardInterrupt as error:
        rows, stopped = history.rows(0), error
    if not ending and not is_complete(history, rows):
        reached = rows[-1].round if rows else 0
        ending = RunError(f"the nodes have ended, but their records go only as far as round {reached:,}.")
    recorded = Interrupted() if isinstance(ending, OutOfReach) else ending  # those nodes may well finish
    try:
        return conclude(history, rows, time.monotonic() - began, recorded), ending or stopped
    except RunError as error:
        raise ending or error from None


def _told(summary: Summary, ending: BaseException | None, directory: RunDirectory, shown: Display) -> Summary:
    for warning in summary.warnings:
        shown.warn(warning)
    if summary.rounds or not ending or summary.verdict == "diverging":
        shown.conclude(summary, directory.given)
    if not ending:
        return summary
    if isinstance(ending, OutOfReach):
        later = f"zoma collect {shlex.quote(str(directory.given))}"
        raise RunError(ending, f"The nodes were left running. To fetch their results: {later}") from None
    command = f"zoma run {shlex.quote(str(directory.given))} --resume"
    way_on = f"To compute the remaining metrics: {command}"
    if summary.status != "completed":
        way_on = f"To continue from round {summary.resumes_from:,}: {command}"
    if isinstance(ending, ZomaError):
        raise type(ending)(ending, f"Logs are in {directory.given / 'nodes'}. {way_on}") from None
    shown.advise(way_on)
    raise Interrupted
