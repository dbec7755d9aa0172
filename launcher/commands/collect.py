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
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import Summary
from launcher.results.summarizing import conclude
from launcher.running.hand_started import Gathering
from launcher.running.supervisor import likely_rounds
from launcher.wording import out_of
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import InputError, RunError
from zoma_node.wording import first_few

_SLOWEST_POLL = 60.0


@click.command()
@click.argument("places", metavar="FOLDER...", nargs=-1, required=True)
@options.out
@click.option(
    "--experiment",
    "experiment_file",
    type=options.PATH,
    metavar="FILE",
    help="Of hand-started nodes, with paths that hold on this machine.  [default: their own]",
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
        began = time.monotonic()
        while (
            running := gathering.fetch(directory)
            if gathering
            else _recall(directory, experiment, stop, shown)
        ):
            copies.prune(directory, experiment)
            if _are_left_out(running, directory, experiment):
                _recall(directory, experiment, True, shown)
                break
            statuses = [directory.node(name).status() for name in running]
            reached, rounds = min(own.round for own in statuses), likely_rounds(experiment.settings, statuses)
            if not wait:
                raise RunError(
                    f"the run is still going, at round {out_of(reached, rounds)}. "
                    f"The nodes' folders so far are in {directory.path}. Come back later, or add --wait."
                )
            shown.update(reached, rounds, {})
            time.sleep(min(_SLOWEST_POLL, 1 + (time.monotonic() - began) / 10))
        if stop and not any(directory.node(name).status().starts for name in experiment.topology.names):
            shown.say("stopped before any node had started")
            return
        _tell(_summary(directory, experiment), directory, shown, stop)


def _recall(directory: RunDirectory, experiment: Experiment, stop: bool, shown: Display) -> list[str]:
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


def _behind(directory: RunDirectory, experiment: Experiment) -> list[int] | None:
    """Once a run under `min_nodes` has finished, the nodes that were there and whose folders lag."""
    names = experiment.topology.names
    if not experiment.settings.min_nodes:
        return None
    members = directory.stages(names)[-1].members(len(names))
    behind = [node for node in members if directory.node(names[node]).status().state != "completed"]
    return behind if len(behind) < len(members) else None


def _are_left_out(running: list[str], directory: RunDirectory, experiment: Experiment) -> bool:
    names = experiment.topology.names
    absent = {names[node] for node in directory.stages(names)[-1].absent}
    return absent.issuperset(running) and _behind(directory, experiment) is not None


def _summary(directory: RunDirectory, experiment: Experiment) -> Summary:
    statuses = {name: directory.node(name).status_file for name in experiment.topology.names}
    changed = max((path.stat().st_mtime_ns for path in statuses.values() if path.exists()), default=0)
    stored, behind = directory.summary(), _behind(directory, experiment) or []
    # A launcher that saw the end knows more than the folders tell, such as why a node was killed.
    is_current = (
        stored and stored.backend != "by hand" and directory.summary_file.stat().st_mtime_ns >= changed
    )
    if stored and is_current and (stored.status == "completed" or not behind):
        return stored
    missing = [name for name, path in statuses.items() if not path.exists()]
    if missing and not (experiment.settings.min_nodes and len(missing) < len(statuses)):
        listed = first_few(missing, 10)
        raise InputError(
            f"{directory.path}: has nothing from node {listed}. "
            "Start every node, and name or fetch the folders of all."
        )
    with compartments(experiment.problem, 1) as (compartment,):
        history = History(directory, experiment, compartment)
        history.find_missing()
        history.missing = sorted({*history.missing, *behind})
        return conclude(history, history.rows(), stored.seconds.total if stored else 0)


def _tell(summary: Summary, directory: RunDirectory, shown: Display, stopped: bool) -> None:
    for warning in summary.warnings:
        shown.warn(warning)
    if ignored := summary.not_enforced:
        shown.warn(f"ZOMA did not enforce the topology's {' and '.join(ignored)} limits on these nodes.")
    shown.conclude(summary, directory.given)
    if summary.status == "completed":
        return
    way_on = f"To continue: zoma run {shlex.quote(str(directory.given))} --resume"
    if (backend := summary.backend) not in backends.NAMES:
        way_on = f"To continue, start the nodes again{' with --resume' * (backend == 'by hand')}."
    if not (stopped and summary.status == "interrupted"):
        raise RunError(summary.error or "the nodes ended before the last round.", way_on)
    shown.advise(way_on)
