"""Bringing together the folders of nodes that were started by hand, here or on other hosts."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

from launcher.backends.base import OutOfReach
from launcher.backends.ssh.connection import Connection
from launcher.backends.ssh.remote import mirror
from launcher.backends.ssh.remote.agent import Agent, is_running
from launcher.results.directory import RunDirectory
from zoma_node.config.deployment import SshSettings
from zoma_node.config.experiment import Experiment, build_experiment, load_experiment
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.files.document import Source, parse_yaml
from zoma_node.files.storage import writing
from zoma_node.net.membership import differences
from zoma_node.store.models import Identity
from zoma_node.wording import first_few

# The nodes' folders may differ from the experiment in these settings, and still belong to it.
_UNCOMPARED = {"run_id", "seed", "checkpoint_every", "record_every"}


def _parse_identities(texts: dict[str, str]) -> dict[str, Identity]:
    """Parses each node's identity.json, and leaves out any that is damaged."""
    identities = {}
    for name, text in texts.items():
        with contextlib.suppress(InputError):
            identities[name] = Identity.parse(text, name)
    return identities


class _Place:
    """A run directory, or one node's folder in it. A colon before any slash means SSH, as for scp."""

    def __init__(self, text: str, python: str) -> None:
        """`text` is the place as the user wrote it, and `python` the interpreter on an SSH host."""
        self.text = text
        host, colon, remote_path = text.partition(":")
        is_remote = bool(host and colon) and "/" not in host and not Path(text).exists()
        folder = PurePosixPath(remote_path if is_remote else Path(text).resolve())
        self._only_node = folder.name if folder.parent.name == "nodes" else None
        self.root = Path(folder.parent.parent if self._only_node else folder)  # the run directory
        self._connection = Connection(host, python, str(self.root)) if is_remote else None
        self.identities: dict[str, Identity] = {}  # by the nodes' names

    def read_identities(self) -> None:
        """Fills in `identities`. Raises InputError if there are none."""
        connection = self._connection
        texts = connection.ask("identities") if connection else Agent(str(self.root)).identities()
        if self._only_node:
            texts = {name: text for name, text in texts.items() if name == self._only_node}
        self.identities = _parse_identities(texts)
        if not self.identities:
            raise InputError(f"{self.text}: holds no node's folder. Name the --out folder of `zoma node`.")

    def experiment_text(self) -> str:
        connection = self._connection
        return str(connection.ask("experiment") if connection else Agent(str(self.root)).experiment())

    def fetch(self, run: Path) -> list[str]:
        """Copies its nodes' folders into that run directory, and returns the nodes that are running."""
        names = list(self.identities)
        if self._connection:
            self._connection.names = names
            return list(self._connection.poll(run)["running"])
        running = [name for name in names if is_running(self.root / "nodes" / name)]
        if self.root == run.resolve():
            return running
        folders = [f"nodes/{name}" for name in names]
        with writing(run):
            for message in mirror.Original(self.root, folders, mirror.checksums(run, folders)).changes():
                mirror.apply(run, *message)
        return running

    def close(self) -> None:
        if self._connection:
            self._connection.close()


class Gathering:
    """The places that hold the nodes of one run.

    Nothing is written until they are known to hold each node once. Under `min_nodes`, some may be lacking.
    """

    def __init__(
        self, places: Sequence[str], experiment_file: Path | None, warn: Callable[[str], None]
    ) -> None:
        """Without an `experiment_file`, the experiment is the one that the first place holds."""
        self._warn = warn
        given = load_experiment(experiment_file) if experiment_file else None
        ssh_settings = given.settings.deploy.ssh if given else SshSettings()
        self._places = [_Place(text, ssh_settings.python) for text in dict.fromkeys(places)]
        try:
            faults = self._keep_readable_places()
            self.experiment = given or self._stored_experiment()
            self._warn_or_raise(faults)
            self._check_is_one_run()
        except BaseException:
            self.close()
            raise

    def destination(self, out: Path | None) -> RunDirectory:
        """Returns the directory to gather into: one that holds these same nodes already, or a new one."""
        directory = RunDirectory(out or RunDirectory.latest(self.experiment.name))
        folder_ids = {
            name: identity.folder_id for place in self._places for name, identity in place.identities.items()
        }
        held = _parse_identities(Agent(str(directory.path)).identities())
        matches = [folder_ids.get(name) == identity.folder_id for name, identity in held.items()]
        # Under `min_nodes`, some may be out of reach by now, or have been wiped.
        is_same_run = any(matches) if self.experiment.settings.min_nodes else all(matches)
        if held and is_same_run:
            return directory
        return RunDirectory.unused(out, self.experiment.name)

    def fetch(self, directory: RunDirectory) -> list[str]:
        """Copies the nodes' folders into the directory, and returns the nodes that are running."""
        running: list[str] = []
        faults: list[ZomaError] = []
        for place in self._places:
            try:
                running += place.fetch(directory.path)
            except OutOfReach as error:
                faults.append(error)
        if len(faults) == len(self._places):
            raise faults[0]
        self._warn_or_raise(faults)
        self.experiment.save_if_unclaimed(directory.experiment_file)
        return running

    def close(self) -> None:
        for place in self._places:
            place.close()

    def _keep_readable_places(self) -> list[ZomaError]:
        """Drops the places that yield no identity, and returns their errors. Raises if none is left."""
        faults: list[ZomaError] = []
        for place in self._places:
            try:
                place.read_identities()
            except (OutOfReach, InputError) as error:
                faults.append(error)
                place.close()
        self._places = [place for place in self._places if place.identities]
        if not self._places:
            raise faults[0]
        return faults

    def _warn_or_raise(self, faults: list[ZomaError]) -> None:
        """Only a run under `min_nodes` can do without a place."""
        for fault in faults:
            if not self.experiment.settings.min_nodes:
                raise fault
            self._warn(f"{fault}\nGoing on without that folder.")

    def _stored_experiment(self) -> Experiment:
        first = self._places[0]
        with contextlib.suppress(OSError, RunError):
            source = Source(f"{first.text}/experiment.yaml", first.root)
            content = parse_yaml(first.experiment_text(), source)
            if isinstance(content, dict):
                return build_experiment(content, source, {}, first.root.name or "collected")
        raise InputError(f"{first.text}: has no readable experiment.yaml. Name one with --experiment.")

    def _check_is_one_run(self) -> None:
        place_of = self._place_of_each_node()
        settings = self.experiment.shared_settings()
        expected = {key: text for key, text in settings.items() if key not in _UNCOMPARED}
        for name, place in place_of.items():
            self._check_settings(name, place, expected)
            self._check_neighbours(name, place_of)

    def _place_of_each_node(self) -> dict[str, _Place]:
        """Raises InputError if a node is unknown, has two different folders, or is needed and lacking."""
        names = self.experiment.topology.names
        place_of: dict[str, _Place] = {}
        for place in self._places:
            for name, identity in place.identities.items():
                if name not in names:
                    raise InputError(f"{place.text}: holds node {name}, which this experiment does not have.")
                other = place_of.get(name)
                if other and other.identities[name].folder_id != identity.folder_id:
                    raise InputError(f"node {name} is in both {other.text} and {place.text}. Name one.")
                place_of[name] = place
        missing = [name for name in names if name not in place_of]
        if missing and not self.experiment.settings.min_nodes:
            listed = first_few(missing, 10)
            raise InputError(f"none of these folders holds node {listed}. Name the folders of all nodes.")
        return place_of

    def _check_settings(self, name: str, place: _Place, expected: dict[str, str]) -> None:
        stored = place.identities[name].settings
        on_node = {key: stored.get(key, "not set") for key in expected}
        changes = differences(on_node, expected, f"on node {name}", "in the experiment")
        if changes:
            raise InputError(f"{place.text}: {changes}. Name the experiment as the nodes ran it.")

    def _check_neighbours(self, name: str, place_of: dict[str, _Place]) -> None:
        """Raises InputError unless the neighbours' folders are those that this node has met."""
        names = self.experiment.topology.names
        for index, folder_id in place_of[name].identities[name].bound.items():
            peer = names[index % len(names)]  # a damaged file may have any number
            if peer in place_of and place_of[peer].identities[peer].folder_id != folder_id:
                raise InputError(
                    f"node {name} in {place_of[name].text} and node {peer} in {place_of[peer].text} are from "
                    "different runs. Name the folders of one."
                )
