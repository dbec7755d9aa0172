"""Who a node is and whom it runs with: the part of the protocol's state that must outlive a crash."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from zoma_node.net.messages import Envelope, Settings


@dataclass(frozen=True)
class Membership:
    birth: int
    """Drawn once for a node's folder. It tells this run's node from another run's node of the same name."""
    epoch: int = 0
    bound: Mapping[int, int] = field(default_factory=dict)
    """The neighbours' births, fixed when rounds first begin."""
    finished: bool = False
    resuming: bool = False
    """Whether the node was told to continue a run, if there is one. This alone is not stored."""

    def is_stranger(self, envelope: Envelope) -> bool:
        expected = self.bound.get(envelope.node, envelope.birth)
        return envelope.birth != expected or envelope.knows not in (None, self.birth)


def differences(ours: Settings, theirs: Settings, here: str, there: str) -> str:
    """For example `step_x is 0.01 here and 0.02 there`."""
    return "; ".join(
        f"{key} is {ours.get(key, 'not set')[:200]} {here} and {theirs.get(key, 'not set')[:200]} {there}"
        for key in [key for key in ours | theirs if ours.get(key) != theirs.get(key)][:5]
    )
