"""The results of a run that has no summary: one that is running, was killed, or was started by hand."""

import contextlib
import time

from launcher.compartment import compartments
from launcher.history import History
from launcher.report.records import Results
from launcher.run_directory import RunDirectory
from launcher.summary import gather
from zoma_node import identity
from zoma_node.errors import ZomaError
from zoma_node.experiment import Experiment
from zoma_node.files.storage import read_json
from zoma_node.monitor import status_seconds
from zoma_node.problems.catalog import recipe_for
from zoma_node.problems.user_files import changed_code, code_digests

_ACTIVE = {"starting", "joining", "running"}


def as_it_stands(directory: RunDirectory, experiment: Experiment) -> Results:
    with compartments(experiment.problem, 1) as (compartment,):
        history = History(directory, experiment, compartment)
        summary = gather(directory, experiment, history, rows := history.rows())
    results = Results.model_validate({"outcome": summary, "rows": rows})
    outcome, names = results.outcome, experiment.topology.names
    statuses = {name: directory.node(name).status() for name in names}
    absent = [name for name, status in statuses.items() if not status]
    if not directory.holds_a_run() and experiment.settings.run_id is None:
        outcome.status, outcome.backend, outcome.emulated = "unfinished", "simulation", {}
        outcome.warnings.append("a simulation writes its results when it ends, and this one has not.")
        return results
    active = [name for name, status in statuses.items() if status.get("state") in _ACTIVE]
    if outcome.status == "interrupted":
        if _still_writing(directory, active, 3 * status_seconds(experiment)):
            outcome.status = "running"
        elif active or absent:
            outcome.status = "unfinished"
    if absent:
        outcome.warnings.append(
            f"{len(absent):,} of the {len(names):,} nodes left no records here, among them {absent[0]}. "
            "Curves need them all: if they ran elsewhere, gather their folders with `zoma collect`."
        )
    if results.rows and (changed := _changed_inputs(directory, experiment)):
        outcome.warnings.append(
            f"{' and '.join(changed)} changed after the run began. The metrics use today's."
        )
    return results


def _changed_inputs(directory: RunDirectory, experiment: Experiment) -> list[str]:
    """As far as the first node's fingerprints tell."""
    names = experiment.topology.names
    try:
        then = read_json(directory.node(names[0]).path / "identity.json", identity.FORMAT)["settings"]
        shared, local = identity.fingerprints(experiment, recipe_for(experiment.problem, names), 0)
        code = changed_code(then, code_digests(experiment.problem))
    except ZomaError:  # the history has said what is missing
        return []
    data = then.get("problem.data") != (shared | local).get("problem.data")
    return [what for what in ("the problem's data" * data, code) if what]


def _still_writing(directory: RunDirectory, names: list[str], patience: float) -> bool:
    """A live node rewrites its status regularly. Trying its lock instead could keep it from restarting."""

    def written() -> float:
        with contextlib.suppress(OSError, ValueError):
            return max((directory.node(name).path / "status.json").stat().st_mtime for name in names)
        return 0.0

    before = written()
    deadline = time.monotonic() + min(patience + 1, before + patience + 1 - time.time())
    while written() == before and time.monotonic() < deadline:
        time.sleep(0.1)
    return written() != before
