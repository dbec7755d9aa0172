"""Who a node is and whom it runs with: the part of the protocol's state that must outlive a crash."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from zoma_node.net.messages import Envelope, Fingerprint

OTHER_NODES = (
    "A topology with a node more or less is a new run. To carry the model over, stop the old run, and "
    "start all nodes with `--set start_from=OLD_RUN_DIRECTORY` and another --out."
)
IF_ADDED = f"Was a node added to a run that had begun? {OTHER_NODES}"


@dataclass(frozen=True)
class Membership:
    folder_id: int
    """Drawn once for a node's folder. It tells this run's node from another run's node of the same name."""
    epoch: int = 0
    bound: Mapping[int, int] = field(default_factory=dict)
    """The neighbours' ids, fixed when rounds first begin."""
    finished: bool = False
    resuming: bool = False
    """Whether the node was told to continue a run, if there is one. This alone is not stored."""
    result: int | None = None
    """Under `min_nodes`, the history whose last round the node has stored."""

    def is_stranger(self, envelope: Envelope) -> bool:
        expected = self.bound.get(envelope.node, envelope.folder_id)
        return envelope.folder_id != expected or envelope.knows not in (None, self.folder_id)


def differences(ours: Fingerprint, theirs: Fingerprint, here: str, there: str) -> str:
    """For example `step_x is 0.01 here and 0.02 there`."""
    return "; ".join(
        f"{key} is {ours.get(key, 'not set')[:200]} {here} and {theirs.get(key, 'not set')[:200]} {there}"
        for key in [key for key in ours | theirs if ours.get(key) != theirs.get(key)][:5]
    )


def remedy_for(ours: Fingerprint, theirs: Fingerprint, usual: str) -> str:
    """For their `differences`. It is the `usual` one unless the two list other nodes."""
    listed = {fingerprint.get("topology.nodes") for fingerprint in (ours, theirs)} - {None}
    return f"{usual} {OTHER_NODES}" if len(listed) > 1 else usual
