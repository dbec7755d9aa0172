"""Whether a status comes from this run's neighbour, with our version and settings. No I/O.

A node puts its settings into each status until the neighbour shows that it has heard them. After that, the
neighbour knows the node by its process. See rule 1 in `protocol.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.net import messages, recovery
from zoma_node.net.membership import Membership, differences, remedy_for
from zoma_node.net.messages import Envelope, Fingerprint, Status


class Verdict(NamedTuple):
    is_accepted: bool
    refusal: str | None = None
    """Why the status is refused, if the user may need to know."""
    reason_to_stop: str | None = None
    """The error with which this node stops, unless it has begun its rounds."""


class Handshake:
    def __init__(self, me: int, names: Sequence[str], settings: Fingerprint) -> None:
        self.settings = settings
        self._me = me
        self._names = names

    def judge(self, incoming: Envelope, previous: Status | None, membership: Membership) -> Verdict:
        """Decide on a status, given the last one that was accepted from the same neighbour.

        If another version of the protocol wrote it, then `incoming` is a bare `Envelope`.
        """
        name = self._names[incoming.node]
        peer_settings = incoming.settings if isinstance(incoming, Status) else None
        if membership.is_stranger(incoming) or self._has_other_run_id(peer_settings):
            return self._refuse_stranger(incoming, peer_settings, membership)
        if not isinstance(incoming, Status):
            versions = (
                f"the protocol version is {messages.VERSION} here and {incoming.version} on node {name}"
            )
            return self._refuse_difference(versions, {}, previous)
        if peer_settings is None:
            # Only a process whose settings we have already accepted may leave them out.
            return Verdict(is_accepted=previous is not None and previous.process == incoming.process)
        difference = differences(self.settings, peer_settings, "here", f"on node {name}")
        if difference:
            return self._refuse_difference(difference, peer_settings, previous)
        return Verdict(is_accepted=True)

    def _has_other_run_id(self, peer_settings: Fingerprint | None) -> bool:
        return peer_settings is not None and peer_settings.get("run_id") != self.settings.get("run_id")

    def _refuse_stranger(
        self, stranger: Envelope, peer_settings: Fingerprint | None, membership: Membership
    ) -> Verdict:
        """A stranger may be left over from an earlier run. It stops us only if a folder is plainly lost."""
        refusal = (
            f"a node named {self._names[stranger.node]} answers, but its run identity differs: it belongs "
            "to another run, or one of the two has lost its folder"
        )
        if peer_settings == self.settings:
            name = self._who_lost_folder(stranger, membership)
            if name:
                return Verdict(is_accepted=False, refusal=refusal, reason_to_stop=recovery.lost_folder(name))
        return Verdict(is_accepted=False, refusal=refusal)

    def _who_lost_folder(self, stranger: Envelope, membership: Membership) -> str | None:
        """Name whichever of the two nodes remembers no neighbour, though it is meant to continue a run."""
        if membership.bound and stranger.knows is None:
            return self._names[stranger.node]
        if membership.resuming and not membership.bound:
            return self._names[self._me]
        return None

    def _refuse_difference(
        self, difference: str, peer_settings: Fingerprint, previous: Status | None
    ) -> Verdict:
        if previous is not None:
            # The neighbour agreed with us before, so the mistake lies with its new process.
            return Verdict(is_accepted=False, refusal=difference)
        remedy = remedy_for(self.settings, peer_settings, "Give every node the same ZOMA and experiment.")
        return Verdict(is_accepted=False, refusal=difference, reason_to_stop=f"{difference}. {remedy}")
