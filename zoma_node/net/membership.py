"""Who a node is and whom it runs with: the part of the protocol's state that must outlive a crash."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from zoma_node.net.messages import Envelope, Fingerprint

NEW_RUN_HINT = (
    "A topology with a node more or less is a new run. To carry the model over, stop the old run, and "
    "start all nodes with `--set start_from=OLD_RUN_DIRECTORY` and another --out."
)
ADDED_NODE_HINT = f"Was a node added to a run that had begun? {NEW_RUN_HINT}"

# These keep an error message short enough to read.
_MOST_DIFFERENCES = 5
_LONGEST_VALUE = 200


@dataclass(frozen=True)
class Membership:
    folder_id: int
    """A random number, drawn once for the node's folder. It tells the node from another run's namesake."""
    epoch: int = 0
    """The highest epoch that the node has been in. Each restart of any node begins a higher one."""
    bound: Mapping[int, int] = field(default_factory=dict)
    """Each neighbour's folder id, by its index. They are fixed when rounds first begin."""
    finished: bool = False
    """Whether all nodes are known to have stored their result."""
    resuming: bool = False
    """Whether the node was told to continue a run, if there is one. This alone is not stored."""
    result: int | None = None
    """Under `min_nodes`, the digest of the history whose last round the node has stored."""

    def is_stranger(self, envelope: Envelope) -> bool:
        """Whether we are bound to another folder than the sender's, or it to another than ours."""
        expected_id = self.bound.get(envelope.node, envelope.folder_id)
        return envelope.folder_id != expected_id or envelope.knows not in (None, self.folder_id)


def differences(first: Fingerprint, second: Fingerprint, here: str, there: str) -> str:
    """Describe how two sets of settings differ, as in `step_x is 0.01 here and 0.02 there`.

    `here` and `there` say where each was found. The text is empty if they are the same.
    """
    keys = [key for key in first | second if first.get(key) != second.get(key)]
    return "; ".join(
        f"{key} is {_shown(first, key)} {here} and {_shown(second, key)} {there}"
        for key in keys[:_MOST_DIFFERENCES]
    )


def remedy_for(first: Fingerprint, second: Fingerprint, usual: str) -> str:
    """Return the `usual` advice for settings that differ, and more if the two list different nodes."""
    node_lists = {first.get("topology.nodes"), second.get("topology.nodes")} - {None}
    return f"{usual} {NEW_RUN_HINT}" if len(node_lists) > 1 else usual


def _shown(settings: Fingerprint, key: str) -> str:
    return settings.get(key, "not set")[:_LONGEST_VALUE]
