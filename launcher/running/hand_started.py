"""Bringing together the folders of nodes that were started by hand, here or on other hosts."""

from collections.abc import Callable, Sequence
from pathlib import Path

from launcher.backends.base import OutOfReach
from launcher.results.directory import RunDirectory
from launcher.running.places import Place
from zoma_node.config.deployment import SshSettings
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError, ZomaError
from zoma_node.net.membership import differences
from zoma_node.wording import first_few

# The nodes' folders may differ from the experiment in these settings, and still belong to it.
_UNCOMPARED = {"run_id", "seed", "checkpoint_every", "record_every"}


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
        self._places = [Place.named(text, ssh_settings.python) for text in dict.fromkeys(places)]
        try:
            faults = self._keep_readable_places()
            self.experiment = given or self._places[0].experiment("Name one with --experiment.")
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
        held = Place(str(directory.path), directory.path).stored_identities()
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

    def _check_is_one_run(self) -> None:
        place_of = self._place_of_each_node()
        settings = self.experiment.shared_settings()
        expected = {key: text for key, text in settings.items() if key not in _UNCOMPARED}
        for name, place in place_of.items():
            self._check_settings(name, place, expected)
            self._check_neighbours(name, place_of)

    def _place_of_each_node(self) -> dict[str, Place]:
        """Raises InputError if a node is unknown, has two different folders, or is needed and lacking."""
        names = self.experiment.topology.names
        place_of: dict[str, Place] = {}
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

    def _check_settings(self, name: str, place: Place, expected: dict[str, str]) -> None:
        stored = place.identities[name].settings
        on_node = {key: stored.get(key, "not set") for key in expected}
        changes = differences(on_node, expected, f"on node {name}", "in the experiment")
        if changes:
            raise InputError(f"{place.text}: {changes}. Name the experiment as the nodes ran it.")

    def _check_neighbours(self, name: str, place_of: dict[str, Place]) -> None:
        """Raises InputError unless the neighbours' folders are those that this node has met."""
        names = self.experiment.topology.names
        for index, folder_id in place_of[name].identities[name].bound.items():
            peer = names[index % len(names)]  # a damaged file may have any number
            if peer in place_of and place_of[peer].identities[peer].folder_id != folder_id:
                raise InputError(
                    f"node {name} in {place_of[name].text} and node {peer} in {place_of[peer].text} are from "
                    "different runs. Name the folders of one."
                )
