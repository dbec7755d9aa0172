"""`zoma run`, from the checks before it to the results after it."""

import contextlib
import secrets
import shlex
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from launcher import backends
from launcher.backends.base import Job, OutOfReach
from launcher.history import History
from launcher.preflight import Checked, preflight
from launcher.progress import Display
from launcher.run_directory import RunDirectory
from launcher.summary import Summary, conclude, unenforced
from launcher.supervisor import Supervisor
from launcher.wording import counted
from zoma_node.errors import InputError, Interrupted, RunError, ZomaError
from zoma_node.experiment import Experiment, load_experiment
from zoma_node.identity import Identity, check_unchanged, fingerprints
from zoma_node.net.keys import make_keys
from zoma_node.problems.recipe import Recipe
from zoma_node.problems.settings import ProblemSettings, UserSettings


def launch(
    experiment: Experiment, directory: RunDirectory, on: str | None, resume: bool, shown: Display
) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    began = time.monotonic()
    last = directory.launch().get("backend", "")  # an export names its engine here
    on = on or (last if last in backends.NAMES else "local")
    kind = backends.find(on)
    checked = preflight(experiment, [0]) if kind.runs_here else preflight_elsewhere(experiment)
    for warning in experiment.topology.warnings:
        shown.warn(warning)
    if ignored := unenforced(experiment, kind.enforces):
        shown.warn(
            f"--on {on} does not enforce the topology's {' and '.join(ignored)} limits. Use --on docker."
        )

    with directory.claimed(), tempfile.TemporaryDirectory(prefix="zoma-") as private:
        if resume:
            experiment = _continued(experiment, directory, checked.recipe)
            _end_leftovers(directory, shown)
            began -= directory.summary()["seconds"]["total"] if directory.summary_file.exists() else 0
        else:
            directory.refuse_results()
            experiment = experiment.changed(run_id=secrets.token_hex(8))
        job = Job(experiment, directory, Path(private), resume, checked.uses_torch, shown)
        if experiment.settings.security == "curve":
            make_keys(job.keys, experiment.topology.names)
        history = History(directory, experiment, checked.recipe)
        with contextlib.closing(kind(job)) as backend:
            backend.prepare()
            experiment.save(directory.experiment_file)
            directory.note_launch(name=experiment.name, backend=on, not_enforced=ignored, deployment=None)
            nodes, rounds = len(experiment.topology), experiment.settings.rounds
            shown.say(f"starting {counted(nodes, 'node')} ({on}) for {counted(rounds, 'round')}")
            ending: ZomaError | KeyboardInterrupt | None = None
            try:
                Supervisor(job, backend, history).run()
            except (ZomaError, KeyboardInterrupt) as error:
                ending = error
            if not isinstance(ending, OutOfReach):
                with _undisturbed():
                    backend.stop()
        failed = isinstance(ending, ZomaError) and not isinstance(ending, OutOfReach)
        status = "failed" if failed else "interrupted" if ending else "completed"
        with _undisturbed():
            seconds, reason = time.monotonic() - began, str(ending) if status == "failed" else None
            try:
                summary = conclude(
                    directory, experiment, history, status=status, seconds=seconds, error=reason
                )
            except RunError as error:
                raise ending or error from None
    return _told(summary, ending, directory, shown)


def preflight_elsewhere(experiment: Experiment) -> Checked:
    """A user's problem is not built, since it may need things that only its own host has."""
    return preflight(experiment, [] if isinstance(experiment.problem, UserSettings) else [0], here=False)


def _told(summary: Summary, ending: BaseException | None, directory: RunDirectory, shown: Display) -> Summary:
    for warning in summary["warnings"]:
        shown.warn(warning)
    if summary["rounds"] or not ending:
        shown.conclude(summary, directory.path)
    if not ending:
        return summary
    if isinstance(ending, OutOfReach):
        later = f"zoma collect {shlex.quote(str(directory.path))}"
        raise RunError(f"{ending}\nThe nodes were left running. To fetch their results: {later}") from None
    command = f"zoma run {shlex.quote(str(directory.path))} --resume"
    way_on = f"To continue from round {summary['resumes_from']:,}: {command}"
    if isinstance(ending, ZomaError):
        raise type(ending)(f"{ending}\nLogs are in {directory.path / 'nodes'}. {way_on}") from None
    shown.say(way_on)
    raise Interrupted


def _end_leftovers(directory: RunDirectory, shown: Display) -> None:
    """Nodes may have outlived the last launcher. The run goes on from where they got to."""
    if directory.deployment():
        shown.say("stopping the nodes of the last launch, and fetching their folders")
        try:
            backends.find(directory.launch()["backend"]).recall(directory, stop=True)
        except OutOfReach as error:
            shown.warn(f"{error}\nGoing on from what was fetched earlier.")


def _continued(
    experiment: Experiment, directory: RunDirectory, recipe: Recipe[ProblemSettings]
) -> Experiment:
    """The experiment under the stored run's identity, if it is the same in all that shapes the result."""
    stored, started = load_experiment(directory.experiment_file), directory.launch()
    if not (directory.path / "nodes").exists() and "backend" not in started:
        raise InputError(f"{directory.path} holds a simulation, which has no checkpoints. Run it anew.")
    experiment = replace(
        experiment.changed(run_id=stored.settings.run_id), name=started.get("name", experiment.name)
    )
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=stored.settings.seed)
    check_unchanged(stored.shared_settings(), experiment.shared_settings(), directory.path)
    for node, name in enumerate(experiment.topology.names):  # what the nodes would refuse, before they start
        shared, local = fingerprints(experiment, recipe, node)
        Identity(directory.node(name), shared | local, resume=True)
    return experiment


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """A second Ctrl-C must not leave nodes running or results half written."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
