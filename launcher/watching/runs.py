"""The runs that the user's folders stand for, and where to look for the present state of each."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from launcher.backends import copies
from launcher.backends.base import OutOfReach
from launcher.backends.slurm.jobs import SlurmJob
from launcher.backends.ssh.connection import Connection
from launcher.results.directory import RunDirectory
from launcher.results.models import Launch
from launcher.running.places import Place
from launcher.running.standing import as_it_stands, is_overtaken
from launcher.watching.from_nodes import from_nodes
from launcher.watching.from_summary import from_summary
from launcher.watching.overview import UNDER_WAY, Overview
from launcher.watching.sightings import look_at
from zoma_node.config.deployment import SshSettings
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError

_REMEDY = "Name a run directory, or the --out folder of `zoma node`."


class WatchedRun(Protocol):
    def overview(self) -> Overview: ...


def watched_runs(texts: Sequence[str], cleanup: contextlib.ExitStack) -> list[WatchedRun]:
    """A run directory is a run of its own. All other folders are taken for the nodes of one run."""
    runs: list[WatchedRun] = []
    places = []
    for text in dict.fromkeys(texts):
        if _is_whole_run(RunDirectory(Path(text))):
            runs.append(_InDirectory(text, cleanup))
        else:
            places.append(cleanup.enter_context(contextlib.closing(Place.named(text, SshSettings().python))))
    return [*runs, _InFolders(places)] if places else runs


def _is_whole_run(directory: RunDirectory) -> bool:
    """Whether a launcher, a simulation or `zoma collect` has made it, and not just a node."""
    if not directory.has_begun():
        return False
    is_of_nodes = (directory.path / "nodes").exists()
    return directory.launch_file.exists() or directory.summary_file.exists() or not is_of_nodes


class _InDirectory:
    def __init__(self, text: str, cleanup: contextlib.ExitStack) -> None:
        self._text = text
        self._directory = RunDirectory(Path(text))
        self._cleanup = cleanup
        self._hosts: dict[tuple[str, str], Place] = {}  # by destination and folder. They stay connected

    def overview(self) -> Overview:
        directory = self._directory
        experiment = load_experiment(directory.experiment_file)  # a resume may have changed it
        is_claimed = directory.is_claimed()  # this comes first, since the run may end meanwhile
        launch = directory.launch()
        if not (launch.backend or experiment.settings.run_id or (directory.path / "nodes").exists()):
            return from_summary(self._text, experiment, as_it_stands(directory).summary)
        names = experiment.topology.names
        copies.refresh(directory, names)
        stored = directory.summary()
        # A launcher that has lost its nodes writes a summary too, though they may well run on.
        is_left_running = bool(launch.deployment) and not is_claimed
        if stored and not (is_claimed or is_left_running or is_overtaken(stored, directory)):
            return from_summary(self._text, experiment, stored)

        places = {Place(self._text, directory.path): list(names)}
        if is_left_running and launch.backend == "ssh":
            places = self._ssh_hosts(launch)
        of_launcher = directory.latest_metrics() if is_claimed else None
        overview = from_nodes(self._text, experiment, look_at(places), of_launcher)
        if is_claimed and overview.status not in UNDER_WAY:  # the launcher has yet to start or to conclude
            overview.status = "running" if overview.round else "starting"
        if launch.backend == "slurm" and launch.deployment and not overview.has_active_nodes:
            _ask_slurm(SlurmJob(**launch.deployment["job"]), overview)
        return overview

    def _ssh_hosts(self, launch: Launch) -> dict[Place, list[str]]:
        deployment = launch.deployment or {}
        places = {}
        for host in deployment["hosts"]:
            key = host["ssh"], host["folder"]
            if key not in self._hosts:
                connection = Connection(host["ssh"], deployment["python"], host["folder"], host["nodes"])
                self._hosts[key] = Place(":".join(key), Path(host["folder"]), connection)
                self._cleanup.callback(connection.close)
            places[self._hosts[key]] = host["nodes"]
        return places


def _ask_slurm(job: SlurmJob, overview: Overview) -> None:
    """Only Slurm can tell a job that has yet to start from one that never will."""
    try:
        state = job.state()
    except OutOfReach as error:
        overview.warnings.append(str(error))
        return
    if state.name in ("PENDING", "CONFIGURING", "REQUEUED"):
        overview.status = "queued"
        overview.warnings.append(f"Slurm has yet to start job {job.id}. Its reason: {state.reason}")
    elif state.name == "RUNNING" and overview.status == "unknown":
        overview.status = "starting"


class _InFolders:
    """Nodes that were started by hand. Their folders need not be all."""

    def __init__(self, places: Sequence[Place]) -> None:
        self._text = " ".join(place.text for place in places)
        self._places: dict[Place, list[str]] = {}
        self._faults: list[str] = []
        for place in places:
            try:
                place.identities = place.stored_identities()
            except OutOfReach as error:
                self._faults.append(str(error))
                continue
            if not place.identities:
                raise InputError(f"{place.text}: there is no run here. {_REMEDY}")
            self._places[place] = list(place.identities)
        if not self._places:
            raise OutOfReach("\n".join(self._faults))
        self._experiment = next(iter(self._places)).experiment(_REMEDY)
        self._check_is_one_run()

    def overview(self) -> Overview:
        sightings = look_at(self._places)
        sightings.faults.extend(self._faults)
        return from_nodes(self._text, self._experiment, sightings, of_launcher=None)

    def _check_is_one_run(self) -> None:
        first = next(iter(self._places))
        names = self._experiment.topology.names
        folder_ids: dict[str, int] = {}
        for place in self._places:
            for name, identity in place.identities.items():
                claims = {name: identity.folder_id}
                # A node knows the folders of the neighbours it has met. Under `min_nodes` they may change.
                if not self._experiment.settings.min_nodes:
                    claims |= {names[node % len(names)]: met for node, met in identity.bound.items()}
                agrees = all(folder_ids.setdefault(node, claim) == claim for node, claim in claims.items())
                if name not in names or not agrees:
                    raise InputError(
                        f"{place.text}: is not of the same run as {first.text}. Name the folders of one run."
                    )
