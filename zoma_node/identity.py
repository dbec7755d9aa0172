"""`identity.json`: which run a node's folder belongs to, and whether this experiment may continue it."""

import secrets
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from zoma_node.errors import InputError
from zoma_node.experiment import Experiment, default_checkpoint_every
from zoma_node.files.storage import read_json, write_json
from zoma_node.net.membership import Membership, differences
from zoma_node.net.messages import Settings
from zoma_node.problems.recipe import Recipe
from zoma_node.problems.settings import ProblemSettings
from zoma_node.records import NodeFolder

FORMAT = 1
_MAY_CHANGE = {"rounds", "checkpoint_every", "record_every", "topology.links"}


def check_unchanged(before: Settings, now: Settings, where: Path) -> None:
    """Refuse to resume with settings or data that would give other results."""
    ignored = _MAY_CHANGE | ({"seed"} if "random" in (before.get("seed"), now.get("seed")) else set())
    ignored |= {key for key in before | now if key.startswith("code")}
    kept = [{key: value for key, value in each.items() if key not in ignored} for each in (before, now)]
    if changes := differences(kept[0], kept[1], "in the stored run", "now"):
        raise InputError(
            f"{where}: cannot resume, because {changes}. Undo that, or start a run in a new folder."
        )


def fingerprints(
    experiment: Experiment, recipe: Recipe[ProblemSettings], node: int
) -> tuple[Settings, Settings]:
    """What must equal the neighbours', and what must only stay as it was on this node."""
    shared = experiment.shared_settings()
    local: Settings = {}
    if path := recipe.data_path(node):
        (local if recipe.file_per_node else shared)["problem.data"] = f"content {recipe.digest(path)}"
    return shared, local


class Identity:
    def __init__(self, folder: NodeFolder, settings: Settings, resume: bool) -> None:
        """`settings` also holds a digest of the node's own data."""
        self._folder, self._path, self._settings = folder, folder.path / "identity.json", settings
        self.membership = Membership(
            secrets.randbits(53), resuming=resume
        )  # as a seed, exact in any JSON reader
        self.parted, self._storing = False, threading.Lock()
        self.saved = False
        """Whether the node has saved a checkpoint since the run was last at its start."""
        self.is_new = not self._path.exists()
        if self.is_new and folder.holds_results():
            raise InputError(
                f"{self._path}: is missing, though the folder holds results. Restore it from a copy."
            )
        if not self.is_new:
            try:
                self._continue(read_json(self._path, FORMAT), resume)
            except (KeyError, TypeError, ValueError, AttributeError):
                raise InputError(f"{self._path}: damaged. Restore it from a copy.") from None

    def store(self, membership: Membership | None = None) -> None:
        with self._storing:  # the keeper thread stores new epochs
            self.membership = membership or self.membership
            self._write(self.membership)

    def _write(self, membership: Membership) -> None:
        content = {
            "format": FORMAT,
            "birth": membership.birth,
            "epoch": membership.epoch,
            "bound": membership.bound,
            "finished": membership.finished,
            "parted": self.parted,
            "saved": self.saved,
            "settings": self._settings,
        }
        write_json(self._path, content, durable=True)

    def note(self, settings: Settings) -> Settings:
        """Store what the node learns only as it starts, and return the settings as they were."""
        before, self._settings = self._settings, self._settings | settings
        if self._settings != before:
            self.store()
        return before

    def note_saved(self, saved: bool) -> None:
        if saved != self.saved:
            self.saved = saved
            self.store()

    def part(self) -> None:
        """The neighbours know that the run is finished, so a restarted node has nobody to wait for."""
        self.parted = True
        self.store()

    def reopen(self) -> None:
        self.parted = False
        self.store(replace(self.membership, finished=False))

    def _continue(self, stored: dict[str, Any], resume: bool) -> None:
        folder, before = self._path.parent, stored["settings"]
        bound = {int(peer): int(birth) for peer, birth in stored["bound"].items()} if resume else {}
        reached = max((mark.round for mark in self._folder.checkpoints.listed()), default=0)
        if self._folder.holds_results():
            if not resume:
                raise InputError(
                    f"{folder} holds results. Continue them with --resume, or choose another --out."
                )
            check_unchanged(before, self._settings, folder)
            self._settings = {
                key: str(before[key]) for key in before if key.startswith("code")
            } | self._settings
            # Release 0.1.0 did not say. Its records tell whether it got past a checkpoint.
            interval = int(before.get("checkpoint_every") or default_checkpoint_every(int(before["rounds"])))
            passed = reached or stored["finished"] or max(self._folder.snapshot_rounds()) > interval
            self.saved = bool(passed)
        self.saved = bool(stored.get("saved", self.saved))
        if reached > int(self._settings["rounds"]):
            raise InputError(
                f"{folder}: has reached round {reached:,} already. Set `rounds` to that or more."
            )
        finished = bool(stored["finished"]) and before["rounds"] == self._settings["rounds"]
        self.parted = finished and bool(stored["parted"])
        self.membership = Membership(int(stored["birth"]), int(stored["epoch"]), bound, finished, resume)
