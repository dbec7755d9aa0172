"""Whether an experiment may continue the run that a node's folder belongs to.

A folder's identity holds a fingerprint: each setting that bears on the result, as text, by its key.
"""

import secrets
from pathlib import Path

from zoma_node.config.experiment import Experiment, default_checkpoint_every, without_defaults
from zoma_node.errors import InputError
from zoma_node.net.membership import NEW_RUN_HINT, differences, remedy_for
from zoma_node.net.messages import Fingerprint
from zoma_node.problems.builder import AnyBuilder
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Identity
from zoma_node.store.start import start_digest

_LIMITS = ("rounds", "max_calls", "max_seconds", "tolerance")
_MAY_CHANGE_ON_RESUMING = {
    *_LIMITS,
    "checkpoint_every",
    "record_every",
    "keep_best.metric",
    "keep_best.mode",
    "topology.links",
    "topology.work",
    "problem.on_failure",
    "step_x",
    "step_y",
    "optimism",
    "estimator.smoothing",
    "estimator.smoothing_x",
    "estimator.smoothing_y",
}
_FOLDER_ID_BITS = 53  # few enough for the number to stay exact in any reader of JSON


def check_unchanged(before: Fingerprint, now: Fingerprint, where: Path) -> None:
    """Refuse to resume with settings or data that would give other results."""
    ignored = set(_MAY_CHANGE_ON_RESUMING)
    ignored |= {key for key in before | now if key.startswith("code")}  # a change of code only gets a warning
    if "random" in (before.get("seed"), now.get("seed")):
        ignored.add("seed")
    if "min_nodes" in now:  # it may be set or changed, but not removed
        ignored.add("min_nodes")
    if before.get("topology.nodes") != now.get("topology.nodes"):
        ignored |= {"topology.graph", "topology.weights"}  # they follow from that
    before = {key: text for key, text in without_defaults(before).items() if key not in ignored}
    now = {key: text for key, text in without_defaults(now).items() if key not in ignored}
    changes = differences(before, now, "in the stored run", "now")
    if changes:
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
        raise InputError(f"{out} holds a run of other nodes. {NEW_RUN_HINT}")


def fingerprints(experiment: Experiment, builder: AnyBuilder, node: int) -> tuple[Fingerprint, Fingerprint]:
    """What must equal the neighbours', and what must only stay as it was on this node."""
    shared = experiment.shared_settings()
    local: Fingerprint = {}
    data_path = builder.data_path(node)
    if data_path:
        fingerprint = local if builder.file_per_node else shared
        fingerprint["problem.data"] = f"content {builder.digest(data_path)}"
    for key, file in experiment.problem.array_files().items():
        shared[f"the file of problem.{key}"] = f"content {builder.digest(Path(file))}"
    if experiment.settings.start_from:
        shared["start_from"] = f"content {start_digest(experiment.settings.start_from)}"
    return shared, local


def identity_for(folder: NodeFolder, settings: Fingerprint, resume: bool) -> Identity:
    """The identity that the node goes on with, not yet stored. `settings` are both of its `fingerprints`."""
    stored = folder.identity()
    saved_round = max((mark.round for mark in folder.checkpoints.listed()), default=0)
    recorded_round = max(folder.snapshot_rounds(), default=0)
    has_results = bool(saved_round or recorded_round)
    identity = Identity(folder_id=secrets.randbits(_FOLDER_ID_BITS), saved=False, settings=settings)
    if stored is None:
        if has_results:
            raise InputError(
                f"{folder.identity_file}: is missing beside the results. Restore it from a copy."
            )
        return identity

    if has_results:
        if not resume:
            raise InputError(
                f"{folder.path} holds results. Continue them with --resume, or choose another --out."
            )
        check_unchanged(stored.settings, settings, folder.path)
        code_digests = {key: digest for key, digest in stored.settings.items() if key.startswith("code")}
        identity.settings = code_digests | settings
    if saved_round > int(settings["rounds"]):
        raise InputError(
            f"{folder.path}: has reached round {saved_round:,} already. Set `rounds` to that or more."
        )

    identity.folder_id = stored.folder_id
    identity.epoch = stored.epoch
    identity.bound = stored.bound if resume else {}
    if all(stored.settings.get(key) == settings.get(key) for key in _LIMITS):  # a new limit reopens the run
        identity.finished = stored.finished
        identity.result = stored.result
        identity.parted = stored.finished and stored.parted
    if stored.remembered and (has_results or resume):
        identity.joined = stored.joined
        identity.remembered = stored.remembered
    identity.saved = stored.saved
    if stored.saved is None:
        identity.saved = bool(saved_round) or _has_passed_a_checkpoint(stored, recorded_round)
    return identity


def _has_passed_a_checkpoint(stored: Identity, recorded_round: int) -> bool:
    """For a folder of release 0.1.0, which did not store `saved`."""
    rounds = int(stored.settings.get("rounds", 0))
    interval = int(stored.settings.get("checkpoint_every") or default_checkpoint_every(rounds))
    return stored.finished or recorded_round > interval
