"""What an earlier sweep left in a cell's directory, and whether this one may build on it."""

import functools
import hashlib

from launcher.results.directory import RunDirectory
from launcher.results.models import Summary
from launcher.sweep.cells import Cell
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.config.stages import written
from zoma_node.errors import InputError
from zoma_node.net.membership import differences
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.user_files import code_digests, part_digests
from zoma_node.runtime.identity import check_unchanged, fingerprints
from zoma_node.store.start import start_digest

Digests = dict[str, str]
_STEERING = (
    "step_",
    "optimism",
    "estimator.smoothing",
    "max_calls",
    "max_seconds",
    "tolerance",
    "problem.on_failure",
    "target",
)


class Inputs:
    """Digests of the data, the code and the start that experiments name. Each problem's are read once."""

    def __init__(self) -> None:
        self._known: dict[str, Digests] = {}
        self._start_digest = functools.cache(start_digest)

    def of(self, experiment: Experiment) -> Digests:
        names = experiment.topology.names
        key = f"{experiment.problem!r}{names}"
        if key not in self._known:
            builder = builder_for(experiment.problem, names)
            nodes = range(len(names) if builder.file_per_node else 1)
            found = [
                shared | local for shared, local in (fingerprints(experiment, builder, k) for k in nodes)
            ]
            data = "".join(each.get("problem.data", "") for each in found)
            arrays = {name: text for name, text in found[0].items() if name.startswith("the file of")}
            self._known[key] = (
                arrays
                | {
                    "problem.data": f"content {hashlib.sha256(data.encode()).hexdigest()[:16]}",
                    "code": "",
                }
                | code_digests(experiment.problem)
            )
        digests = self._known[key] | part_digests(experiment.settings.own_parts)
        if experiment.settings.start_from:
            digests["start_from"] = f"content {self._start_digest(experiment.settings.start_from)}"
        return digests


def kept_result(cell: Cell, directory: RunDirectory, inputs: Digests, on: str) -> Summary | None:
    """The summary, if the cell is done. A run of other settings in its place is an error."""
    if not directory.experiment_file.exists():
        return None
    summary = directory.summary()
    completed = summary is not None and summary.status == "completed"
    simulated = not (directory.path / "nodes").exists()
    if simulated and not completed:
        return None
    if simulated and on != "simulate":
        raise InputError(f"{directory.path} holds a simulation, not a networked run. Choose another --out.")
    stored = load_experiment(directory.experiment_file)
    before = _shaping(stored, simulated) | (directory.launch().inputs or inputs)
    _check_same(before, _shaping(cell.experiment, simulated) | inputs, directory)
    reached = summary.rounds if summary else 0
    wanted = cell.experiment.settings.rounds
    if reached > wanted:
        raise InputError(f"{directory.path}: has reached round {reached:,}. Set `rounds` to that or more.")
    ended_sooner = summary and summary.ended_by not in (None, "rounds") and stored.settings.rounds == wanted
    if completed and (reached == wanted or ended_sooner):
        return summary
    if not simulated and on == "simulate":
        backend = directory.launch().backend or "local"
        raise InputError(f"{directory.path} holds an unfinished networked run. Add --on {backend}.")
    return None


def make_ready(directory: RunDirectory) -> bool:
    """Whether there are checkpoints to go on from. A simulation has none, so it is cleared."""
    if (directory.path / "nodes").exists():
        return True
    with directory.claimed():
        for name in ("summary", "history", "model", "interim", "experiment", "launch"):
            getattr(directory, f"{name}_file").unlink(missing_ok=True)
    return False


def _check_same(before: Digests, now: Digests, directory: RunDirectory) -> None:
    """A resumed run may be steered anew, but a cell's result must be that of its own settings."""
    then, today = ({key: each[key] for key in each if key.startswith(_STEERING)} for each in (before, now))
    changes = differences(then, today, "in the stored run", "now")
    if changes:
        raise InputError(
            f"{directory.path}: cannot resume, because {changes}. Undo that, or choose another --out."
        )
    check_unchanged(before, now, directory.path)


def _shaping(experiment: Experiment, is_simulated: bool) -> dict[str, str]:
    """All that shapes a cell's results. Emulated links and devices do, since seconds are a result."""
    topology = experiment.topology
    profiles = [topology.link(*edge) for edge in topology.edges], [node.slowdown for node in topology.nodes]
    return experiment.changed(run_id=None).shared_settings() | {
        "problem.test_data": str(getattr(experiment.problem, "test_data", None)),
        "presence": str(written(experiment.stages, topology.names)) if is_simulated else "",
        "target": experiment.settings.target or "not set",
        "topology.profiles": hashlib.sha256(repr(profiles).encode()).hexdigest()[:16],
    }
