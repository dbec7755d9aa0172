"""The results of a run that has no summary: one that is running, was killed, or was started by hand."""

import contextlib
import time

from launcher.compartment import compartments
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import Row, Summary
from launcher.results.summarizing import gather
from zoma_node.config.experiment import Experiment
from zoma_node.errors import ZomaError
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.user_files import changed_code, code_digests
from zoma_node.runtime import identity
from zoma_node.runtime.status import status_seconds

_ACTIVE = {"starting", "joining", "running"}


def as_it_stands(directory: RunDirectory, experiment: Experiment) -> tuple[Summary, list[Row]]:
    with compartments(experiment.problem, 1) as (compartment,):
        history = History(directory, experiment, compartment)
        summary = gather(history, rows := history.rows())
    names = experiment.topology.names
    statuses = {name: directory.node(name).status() for name in names}
    absent = [name for name, status in statuses.items() if not status.starts]
    if not directory.holds_a_run() and experiment.settings.run_id is None:
        summary.status, summary.backend, summary.emulated = "unfinished", "simulation", {}
        summary.warnings.append("a simulation writes its results when it ends, and this one has not.")
        return summary, rows
    active = [name for name, status in statuses.items() if status.state in _ACTIVE]
    if summary.status == "interrupted":
        if _still_writing(directory, active, 3 * status_seconds(experiment)):
            summary.status = "running"
        elif active or absent:
            summary.status = "unfinished"
    if absent:
        summary.warnings.append(
            f"{len(absent):,} of the {len(names):,} nodes left no records here, among them {absent[0]}. "
            "Curves need them all: if they ran elsewhere, gather their folders with `zoma collect`."
        )
    if rows and (changed := _changed_inputs(directory, experiment)):
        summary.warnings.append(
            f"{' and '.join(changed)} changed after the run began. The metrics use today's."
        )
    return summary, rows


def _changed_inputs(directory: RunDirectory, experiment: Experiment) -> list[str]:
    """As far as the first node's fingerprints tell."""
    names = experiment.topology.names
    try:
        then = own.settings if (own := directory.node(names[0]).identity()) else {}
        shared, local = identity.fingerprints(experiment, builder_for(experiment.problem, names), 0)
        code = changed_code(then, code_digests(experiment.problem))
    except ZomaError:  # the history has said what is missing
        return []
    data = then.get("problem.data") != (shared | local).get("problem.data")
    return [what for what in ("the problem's data" * data, code) if what]


def _still_writing(directory: RunDirectory, names: list[str], patience: float) -> bool:
    """A live node rewrites its status regularly. Trying its lock instead could keep it from restarting."""

    def written() -> float:
        with contextlib.suppress(OSError, ValueError):
            return max(directory.node(name).status_file.stat().st_mtime for name in names)
        return 0.0

    before = written()
    deadline = time.monotonic() + min(patience + 1, before + patience + 1 - time.time())
    while written() == before and time.monotonic() < deadline:
        time.sleep(0.1)
    return written() != before
