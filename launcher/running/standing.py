"""A run's results as they stand, whether it has ended, is running, was killed, or was started by hand.

Nothing here writes.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from launcher.compartment import compartments
from launcher.results.directory import Results, RunDirectory
from launcher.results.history import History
from launcher.results.models import Summary
from launcher.results.summarizing import gather, outline
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import ZomaError
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.user_files import changed_code, code_digests
from zoma_node.runtime import identity
from zoma_node.runtime.status import status_seconds

_ACTIVE = {"starting", "joining", "running"}
_offers: dict[Path, Callable[[], Results]] = {}


@contextlib.contextmanager
def offered(directory: RunDirectory, results: Callable[[], Results]) -> Iterator[None]:
    """So that a callback which reads its own run finds it at the record in hand, at no further cost."""
    path = directory.path.resolve()
    _offers[path] = results
    try:
        yield
    finally:
        del _offers[path]


def as_it_stands(directory: RunDirectory) -> Results:
    """For a run that has ended, this leaves the model unread."""
    offer = _offers.get(directory.path.resolve())
    if offer:
        return offer()
    # These two come first, since the run may end meanwhile.
    busy = directory.is_claimed()
    interim = directory.interim()
    stored = directory.results()
    if stored and not is_overtaken(stored[0], directory):
        return Results(*stored, None)
    experiment = load_experiment(directory.experiment_file)
    if directory.holds_a_run() or experiment.settings.run_id:
        return _from_nodes(directory, experiment, busy)
    nothing = outline(experiment, [], 0, KeyboardInterrupt(), backend="simulation")
    results = interim or Results(nothing, [], None)
    results.summary.status = "running" if busy else "unfinished"
    return results


def is_overtaken(summary: Summary, directory: RunDirectory) -> bool:
    """Whether the run was resumed after its summary was written."""
    starts = {name: cost.starts for name, cost in summary.costs.items()}
    names = list(starts) or [folder.name for folder in directory.path.glob("nodes/*")]
    return any(directory.node(name).status().starts > starts.get(name, 0) for name in names)


def _from_nodes(directory: RunDirectory, experiment: Experiment, launched: bool) -> Results:
    with compartments(experiment, 1) as (compartment,):
        history = History(directory, experiment, compartment)
        if not launched:
            history.find_missing()
        rows = history.rows()
        summary = gather(history, rows, running=launched)
    names = experiment.topology.names
    statuses = {name: directory.node(name).status() for name in names}
    absent = [
        name for name, status in statuses.items() if not (status.starts or experiment.settings.min_nodes)
    ]
    active = [name for name, status in statuses.items() if status.state in _ACTIVE]
    if summary.status == "interrupted":
        if _still_writing(directory, active, 3 * status_seconds(experiment)):
            summary.status = "running"
        elif active or absent:
            summary.status = "unfinished"
    if absent and not launched:
        summary.warnings.append(
            f"{len(absent):,} of the {len(names):,} nodes left no records here, among them {absent[0]}. "
            "Curves need them all: if they ran elsewhere, gather their folders with `zoma collect`."
        )
    changed = _changed_inputs(directory, experiment) if rows else []
    if changed:
        summary.warnings.append(
            f"{' and '.join(changed)} changed after the run began. The metrics use today's."
        )
    return history.results(summary, rows)


def _changed_inputs(directory: RunDirectory, experiment: Experiment) -> list[str]:
    """As far as the first node's fingerprints tell."""
    names = experiment.topology.names
    try:
        stored = directory.node(names[0]).identity()
        then = stored.settings if stored else {}
        shared, local = identity.fingerprints(experiment, builder_for(experiment.problem, names), 0)
        code = changed_code(then, code_digests(experiment.problem))
    except ZomaError:  # the history has said what is missing
        return []
    changed = []
    if then.get("problem.data") != (shared | local).get("problem.data"):
        changed.append("the problem's data")
    if code:
        changed.append(code)
    return changed


def _still_writing(directory: RunDirectory, names: list[str], patience: float) -> bool:
    """A live node rewrites its status regularly. That shows even where its lock does not, as in a copy."""

    def written() -> float:
        with contextlib.suppress(OSError, ValueError):
            return max(directory.node(name).status_file.stat().st_mtime for name in names)
        return 0.0

    before = written()
    deadline = time.monotonic() + min(patience + 1, before + patience + 1 - time.time())
    while written() == before and time.monotonic() < deadline:
        time.sleep(0.1)
    return written() != before
