"""Whether an experiment may continue the run that a node's folder belongs to."""

import secrets
from pathlib import Path

from zoma_node.config.experiment import Experiment, default_checkpoint_every, without_defaults
from zoma_node.errors import InputError
from zoma_node.net.membership import OTHER_NODES, differences, remedy_for
from zoma_node.net.messages import Fingerprint
from zoma_node.problems.builder import AnyBuilder
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Identity
from zoma_node.store.start import start_digest

_ENDS = ("rounds", "max_calls", "max_seconds", "tolerance")
_MAY_CHANGE = {*_ENDS, "checkpoint_every", "record_every", "topology.links", "problem.on_failure"}
_MAY_CHANGE |= {
    "step_x",
    "step_y",
    "optimism",
    *(f"estimator.smoothing{block}" for block in ("", "_x", "_y")),
}


def check_unchanged(before: Fingerprint, now: Fingerprint, where: Path) -> None:
    """Refuse to resume with settings or data that would give other results."""
    ignored = _MAY_CHANGE | ({"seed"} if "random" in (before.get("seed"), now.get("seed")) else set())
    ignored |= {key for key in before | now if key.startswith("code")}
    ignored |= {"min_nodes"} & now.keys()  # it may be set or changed, but not removed
    if before.get("topology.nodes") != now.get("topology.nodes"):
        ignored |= {"topology.graph", "topology.weights"}  # they follow from that
    before, now = (
        {key: text for key, text in without_defaults(settings).items() if key not in ignored}
        for settings in (before, now)
    )
    if changes := differences(before, now, "in the stored run", "now"):
        remedy = remedy_for(before, now, "Undo that, or start a run in a new folder.")
        raise InputError(f"{where}: cannot resume, because {changes}. {remedy}")


def check_same_nodes(experiment: Experiment, out: Path, name: str) -> None:
    """Refuse to add a node to the directory of a run that began without it."""
    others = (NodeFolder(out, other) for other in experiment.topology.names if other != name)
    begun = next((folder for folder in others if folder.identity_file.exists()), None)
    if begun is None or not begun.snapshot_rounds():
        return
    stored = begun.identity()
    if stored and stored.settings.get("topology.nodes") != experiment.shared_settings()["topology.nodes"]:
        raise InputError(f"{out} holds a run of other nodes. {OTHER_NODES}")


def fingerprints(experiment: Experiment, builder: AnyBuilder, node: int) -> tuple[Fingerprint, Fingerprint]:
    """What must equal the neighbours', and what must only stay as it was on this node."""
    shared = experiment.shared_settings()
    local: Fingerprint = {}
    if path := builder.data_path(node):
        (local if builder.file_per_node else shared)["problem.data"] = f"content {builder.digest(path)}"
    for key, file in experiment.problem.array_files().items():
        shared[f"the file of problem.{key}"] = f"content {builder.digest(Path(file))}"
    if start := experiment.settings.start_from:
        shared["start_from"] = f"content {start_digest(start)}"
    return shared, local


def identity_for(folder: NodeFolder, settings: Fingerprint, resume: bool) -> Identity:
    """What the node goes on with, not yet stored. `settings` also holds a digest of its own data."""
    stored, reached = folder.identity(), max((mark.round for mark in folder.checkpoints.listed()), default=0)
    recorded = max(folder.snapshot_rounds(), default=0)
    own = Identity(folder_id=secrets.randbits(53), saved=False, settings=settings)  # exact in any JSON reader
    if stored is None:
        if reached or recorded:
            raise InputError(
                f"{folder.identity_file}: is missing beside the results. Restore it from a copy."
            )
        return own
    before = stored.settings
    if reached or recorded:
        if not resume:
            raise InputError(
                f"{folder.path} holds results. Continue them with --resume, or choose another --out."
            )
        check_unchanged(before, settings, folder.path)
        own.settings = {key: before[key] for key in before if key.startswith("code")} | settings
    if reached > int(settings["rounds"]):
        raise InputError(
            f"{folder.path}: has reached round {reached:,} already. Set `rounds` to that or more."
        )
    own.folder_id, own.epoch, own.bound = stored.folder_id, stored.epoch, stored.bound if resume else {}
    if all(before.get(key) == settings.get(key) for key in _ENDS):
        own.finished, own.result = stored.finished, stored.result
    if stored.remembered and (reached or recorded or resume):
        own.joined, own.remembered = stored.joined, stored.remembered
    own.parted, own.saved = own.finished and stored.parted, stored.saved
    if own.saved is None:  # release 0.1.0 did not say, but its records tell whether it passed a checkpoint
        interval = before.get("checkpoint_every") or default_checkpoint_every(int(before.get("rounds", 0)))
        own.saved = bool(reached or stored.finished or recorded > int(interval))
    return own
