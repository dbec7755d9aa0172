import contextlib
import shlex
import time
from pathlib import Path

import click

from launcher import backends
from launcher.backends import copies
from launcher.backends.base import PartlyOutOfReach
from launcher.backends.ssh.remote.agent import is_running
from launcher.commands import options
from launcher.compartment import compartments
from launcher.progress import Display, display
from launcher.results.board import open_board
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import Summary
from launcher.results.statuses import likely_rounds
from launcher.results.summarizing import conclude
from launcher.running.hand_started import Gathering
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import InputError, RunError
from zoma_node.wording import first_few, out_of

_SLOWEST_POLL_SECONDS = 60.0


@click.command()
@click.argument("places", metavar="FOLDER...", nargs=-1, required=True)
@options.out
@click.option(
    "--experiment",
    "experiment_file",
    type=options.PATH,
    metavar="FILE",
    help="The experiment of hand-started nodes, with paths that hold on this machine.  [default: their own]",
)
@click.option("--wait", is_flag=True, help="Wait for nodes that are still running.")
@click.option("--stop", is_flag=True, help="Stop the nodes that `zoma run` left running.")
def collect(
    places: tuple[str, ...], out: Path | None, experiment_file: Path | None, wait: bool, stop: bool
) -> None:
    """Fetch the nodes' folders, and write the model and the summary.

    FOLDER is a run directory, whose nodes may have outlived `zoma run`. For hand-started nodes, give the
    --out folder of each: a path here, or HOST:PATH through SSH.
    """
    with display() as shown, contextlib.ExitStack() as stack:
        gathering = None
        if len(places) == 1 and Path(places[0], "experiment.yaml").is_file() and not out:
            directory = RunDirectory(Path(places[0]))
            experiment = load_experiment(experiment_file or directory.experiment_file)
        else:
            gathering = stack.enter_context(
                contextlib.closing(Gathering(places, experiment_file, shown.warn))
            )
            experiment = gathering.experiment
            directory = gathering.destination(out)
        if stop and directory.launch().backend not in backends.NAMES:
            raise InputError("--stop is for the nodes of `zoma run`. Stop these as they were started.")
        stack.enter_context(directory.claimed())
        _fetch_until_ended(directory, experiment, gathering, shown, wait=wait, stop=stop)
        if stop and not any(directory.node(name).status().starts for name in experiment.topology.names):
            shown.say("stopped before any node had started")
            return
        summary = _summary(directory, experiment)
        with open_board(directory.tensorboard_folder, experiment.settings, shown.warn) as board:
            if board:
                board.complete(directory.history())
        _show_outcome(summary, directory, shown, stop)


def _fetch_until_ended(
    directory: RunDirectory,
    experiment: Experiment,
    gathering: Gathering | None,
    shown: Display,
    *,
    wait: bool,
    stop: bool,
) -> None:
    """Fetch the nodes' folders. If nodes still run, `wait` for them or raise.

    `gathering` is given for nodes that were started by hand.
    """
    began = time.monotonic()
    while True:
        running = gathering.fetch(directory) if gathering else _recall(directory, experiment, stop, shown)
        if not running:
            return
        copies.prune(directory, experiment)
        if _run_finished_without(running, directory, experiment):
            _recall(directory, experiment, stop=True, shown=shown)
            return
        statuses = [directory.node(name).status() for name in running]
        reached = min(status.round for status in statuses)
        rounds = likely_rounds(experiment.settings, statuses)
        if not wait:
            raise RunError(
                f"the run is still going, at round {out_of(reached, rounds)}. "
                f"The nodes' folders so far are in {directory.path}. Come back later, or add --wait."
            )
        shown.update(reached, rounds, {})
        time.sleep(min(_SLOWEST_POLL_SECONDS, 1 + (time.monotonic() - began) / 10))


def _recall(directory: RunDirectory, experiment: Experiment, stop: bool, shown: Display) -> list[str]:
    """Fetch the folders of the nodes that a launcher left behind, and return those that still run."""
    names = experiment.topology.names
    try:
        if directory.launch().deployment:
            return backends.recall(directory, stop=stop)
        return [name for name in names if is_running(directory.node(name).path)]
    except PartlyOutOfReach as error:
        shown.warn(f"{error}\nGoing on with what was fetched from there earlier.")
        return list(error.running)
    finally:
        copies.refresh(directory, names)


def _lagging_nodes(directory: RunDirectory, experiment: Experiment) -> list[int] | None:
    """Return the last stage's members whose folders do not yet show that they have completed.

    It returns None unless the run is under `min_nodes`, and some member has completed.
    """
    names = experiment.topology.names
    if not experiment.settings.min_nodes:
        return None
    members = directory.stages(names)[-1].members(len(names))
    behind = [node for node in members if directory.node(names[node]).status().state != "completed"]
    return behind if len(behind) < len(members) else None


def _run_finished_without(running: list[str], directory: RunDirectory, experiment: Experiment) -> bool:
    """Whether the run has finished, and all the nodes that still run were absent from its last stage."""
    names = experiment.topology.names
    absent = {names[node] for node in directory.stages(names)[-1].absent}
    return absent.issuperset(running) and _lagging_nodes(directory, experiment) is not None


def _summary(directory: RunDirectory, experiment: Experiment) -> Summary:
    """Return the stored summary if it is up to date, or else write the results from the nodes' folders."""
    statuses = {name: directory.node(name).status_file for name in experiment.topology.names}
    last_change = max((path.stat().st_mtime_ns for path in statuses.values() if path.exists()), default=0)
    stored = directory.summary()
    behind = _lagging_nodes(directory, experiment) or []
    # A launcher that saw the end knows more than the folders tell, such as why a node was killed.
    if stored and stored.backend != "by hand":
        is_current = directory.summary_file.stat().st_mtime_ns >= last_change
        if is_current and (stored.status == "completed" or not behind):
            return stored
    missing = [name for name, path in statuses.items() if not path.exists()]
    if missing and not (experiment.settings.min_nodes and len(missing) < len(statuses)):
        listed = first_few(missing, 10)
        raise InputError(
            f"{directory.path}: has nothing from node {listed}. "
            "Start every node, and name or fetch the folders of all."
        )
    with compartments(experiment, 1) as (compartment,):
        history = History(directory, experiment, compartment)
        history.find_missing()
        history.missing = sorted({*history.missing, *behind})
        return conclude(history, history.rows(), stored.seconds.total if stored else 0)


def _show_outcome(summary: Summary, directory: RunDirectory, shown: Display, stopped: bool) -> None:
    """Show the results. Raise if the run is incomplete, unless this command has `stopped` it."""
    for warning in summary.warnings:
        shown.warn(warning)
    if summary.not_enforced:
        limits = " and ".join(summary.not_enforced)
        shown.warn(f"ZOMA did not enforce the topology's {limits} limits on these nodes.")
    shown.conclude(summary, directory.given)
    if summary.status == "completed":
        return
    if summary.backend in backends.NAMES:
        advice = f"To continue: zoma run {shlex.quote(str(directory.given))} --resume"
    elif summary.backend == "by hand":
        advice = "To continue, start the nodes again with --resume."
    else:
        advice = "To continue, start the nodes again."
    if not (stopped and summary.status == "interrupted"):
        raise RunError(summary.error or "the nodes ended before the last round.", advice)
    shown.advise(advice)
