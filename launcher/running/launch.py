"""`zoma run`, from the checks before it to the results after it."""

import contextlib
import math
import secrets
import shlex
import tempfile
import time
from pathlib import Path

from launcher import backends
from launcher.backends.base import Backend, Job, OutOfReach
from launcher.compartment import compartments
from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import Summary
from launcher.results.summarizing import Ending, conclude, unenforced
from launcher.running.preflight import preflight, preflight_elsewhere
from launcher.running.resuming import continued
from launcher.running.supervisor import Supervisor
from launcher.wording import counted
from zoma_node import signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.net.keys import make_keys
from zoma_node.problems.builder import labels_line

_HASTY_SECONDS = 3.0  # for the metrics of a run that has failed or was stopped


def launch(
    experiment: Experiment, directory: RunDirectory, on: str | None, resume: bool, shown: Display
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
        if ignored := unenforced(experiment, kind.enforces):
            shown.warn(
                f"--on {on} does not enforce the topology's {' and '.join(ignored)} limits. Use --on docker."
            )
        stack.enter_context(directory.claimed())
        if resume:
            experiment = continued(experiment, directory, checked.builder, shown)
            began -= stored.seconds.total if (stored := directory.summary()) else 0
        else:
            directory.refuse_results()
            experiment = experiment.changed(run_id=secrets.token_hex(8))
        private = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="zoma-")))
        job = Job(experiment, directory, private, resume, checked.uses_torch, shown)
        if experiment.settings.security == "curve":
            make_keys(job.keys, experiment.topology.names)
        history = History(directory, experiment, compartment, checked.builder)
        with contextlib.closing(kind(job)) as backend:
            backend.prepare()
            experiment.save(directory.experiment_file)
            directory.note_launch(name=experiment.name, backend=on, not_enforced=ignored, deployment=None)
            if checked.labels:
                shown.say(f"labels: {labels_line(checked.labels)}")
            nodes, rounds = len(experiment.topology), experiment.settings.rounds
            shown.say(f"starting {counted(nodes, 'node')} ({on}) for {counted(rounds, 'round')}")
            ending = _supervised(job, backend, history)
        with signals.undisturbed():
            summary, ending = _concluded(history, shown, ending, began)
    return _told(summary, ending, directory, shown)


def _supervised(job: Job, backend: Backend, history: History) -> Ending:
    ending: Ending = None
    try:
        with shortages_explained():
            Supervisor(job, backend).run(history)
    except (ZomaError, KeyboardInterrupt) as error:
        ending = error
    if not isinstance(ending, OutOfReach):
        with signals.undisturbed():
            backend.stop()
    return ending


def _concluded(history: History, shown: Display, ending: Ending, began: float) -> tuple[Summary, Ending]:
    rounds, stopped = history.experiment.settings.rounds, None
    try:
        with signals.handled(signals.STOPS, signals.interrupt):
            rows = history.rows(
                _HASTY_SECONDS if ending else math.inf, lambda at, note: shown.update(at, rounds, {}, note)
            )
    except KeyboardInterrupt as error:
        rows, stopped = history.rows(0), error
    if not ending and (reached := rows[-1].round if rows else 0) != rounds:
        ending = RunError(f"the nodes have ended, but their records go only as far as round {reached:,}.")
    recorded = Interrupted() if isinstance(ending, OutOfReach) else ending  # those nodes may well finish
    try:
        return conclude(history, rows, time.monotonic() - began, recorded), ending or stopped
    except RunError as error:
        raise ending or error from None


def _told(summary: Summary, ending: BaseException | None, directory: RunDirectory, shown: Display) -> Summary:
    for warning in summary.warnings:
        shown.warn(warning)
    if summary.rounds or not ending:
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
