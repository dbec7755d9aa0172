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

_UNCOMPARED = {"run_id", "seed", "checkpoint_every", "record_every"}


def _parsed(texts: dict[str, str]) -> dict[str, Identity]:
    """A folder with a damaged identity does not count."""
    found = {}
    for name, text in texts.items():
        with contextlib.suppress(InputError):
            found[name] = Identity.parse(text, name)
    return found


class _Place:
    """A run directory, or one node's folder in it. A colon before any slash means SSH, as for scp."""

    def __init__(self, text: str, python: str) -> None:
        self.text = text
        host, colon, path = text.partition(":")
        remote = bool(host and colon) and "/" not in host and not Path(text).exists()
        folder = PurePosixPath(path if remote else Path(text).resolve())
        only = folder.name if folder.parent.name == "nodes" else None
        self.root = Path(folder.parent.parent if only else folder)
        self._connection = Connection(host, python, str(self.root)) if remote else None
        self._only = only
        self.identities: dict[str, Identity] = {}

    def look(self) -> None:
        agent = self._connection
        found = agent.ask("identities") if agent else Agent(str(self.root)).identities()
        self.identities = _parsed({name: text for name, text in found.items() if self._only in (None, name)})
        if not self.identities:
            raise InputError(f"{self.text}: holds no node's folder. Name the --out folder of `zoma node`.")

    def experiment_text(self) -> str:
        agent = self._connection
        return str(agent.ask("experiment") if agent else Agent(str(self.root)).experiment())

    def fetch(self, run: Path) -> list[str]:
        """Returns the nodes that are running."""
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
    """Nothing is written until the folders are known to hold each node of one run, once."""

    def __init__(
        self, places: Sequence[str], experiment_file: Path | None, warn: Callable[[str], None]
    ) -> None:
        self._warn = warn
        given = load_experiment(experiment_file) if experiment_file else None
        python = (given.settings.deploy.ssh if given else SshSettings()).python
        self._places = [_Place(text, python) for text in dict.fromkeys(places)]
        try:
            faults: list[ZomaError] = []
            for place in self._places:
                try:
                    place.look()
                except (OutOfReach, InputError) as error:
                    faults.append(error)
                    place.close()
            self._places = [place for place in self._places if place.identities]
            if not self._places:
                raise faults[0]
            self.experiment = given or self._their_experiment()
            self._do_without(faults)
            self._check()
        except BaseException:
            self.close()
            raise

    def destination(self, out: Path | None) -> RunDirectory:
        """A new folder, or one that holds only these same nodes."""
        name = self.experiment.name
        directory = RunDirectory(out or RunDirectory.latest(name))
        ours = {name: stored.folder_id for place in self._places for name, stored in place.identities.items()}
        held = _parsed(Agent(str(directory.path)).identities())
        enough = any if self.experiment.settings.min_nodes else all  # some may be out of reach, or wiped
        if held and enough(ours.get(node) == stored.folder_id for node, stored in held.items()):
            return directory
        return RunDirectory.unused(out, name)

    def fetch(self, directory: RunDirectory) -> list[str]:
        """Returns the nodes that are running."""
        running, faults = list[str](), list[ZomaError]()
        for place in self._places:
            try:
                running += place.fetch(directory.path)
            except OutOfReach as error:
                faults.append(error)
        if len(faults) == len(self._places):
            raise faults[0]
        self._do_without(faults)
        self.experiment.save_if_unclaimed(directory.experiment_file)
        return running

    def close(self) -> None:
        for place in self._places:
            place.close()

    def _do_without(self, faults: list[ZomaError]) -> None:
        for fault in faults:
            if not self.experiment.settings.min_nodes:
                raise fault
            self._warn(f"{fault}\nGoing on without that folder.")

    def _their_experiment(self) -> Experiment:
        first = self._places[0]
        try:
            source = Source(f"{first.text}/experiment.yaml", first.root)
            content = parse_yaml(first.experiment_text(), source)
            if isinstance(content, dict):
                return build_experiment(content, source, {}, first.root.name or "collected")
        except (OSError, RunError):
            pass
        raise InputError(f"{first.text}: has no readable experiment.yaml. Name one with --experiment.")

    def _check(self) -> None:
        names = self.experiment.topology.names
        found: dict[str, _Place] = {}
        for place in self._places:
            for name in place.identities:
                if name not in names:
                    raise InputError(f"{place.text}: holds node {name}, which this experiment does not have.")
                if (
                    name in found
                    and found[name].identities[name].folder_id != place.identities[name].folder_id
                ):
                    raise InputError(f"node {name} is in both {found[name].text} and {place.text}. Name one.")
                found[name] = place
        if (
            missing := [name for name in names if name not in found]
        ) and not self.experiment.settings.min_nodes:
            listed = first_few(missing, 10)
            raise InputError(f"none of these folders holds node {listed}. Name the folders of all nodes.")
        ours = {
            key: text for key, text in self.experiment.shared_settings().items() if key not in _UNCOMPARED
        }
        for name, place in found.items():
            stored = place.identities[name]
            theirs = {key: stored.settings.get(key, "not set") for key in ours}
            if changes := differences(theirs, ours, f"on node {name}", "in the experiment"):
                raise InputError(f"{place.text}: {changes}. Name the experiment as the nodes ran it.")
            for index, folder_id in stored.bound.items():
                peer = names[index % len(names)]
                if peer in found and found[peer].identities[peer].folder_id != folder_id:
                    raise InputError(
                        f"node {name} in {place.text} and node {peer} in {found[peer].text} are from "
                        "different runs. Name the folders of one."
                    )
