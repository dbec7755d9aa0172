"""What a node under `min_nodes` keeps for each link: whether it uses it, and how often it has flapped.

See rules 1 and 5 in `elastic.py`.
"""

import math

_FREE_FLAPS = 2  # A reboot or two is no reason to make a neighbour wait.
_MOST_DOUBLINGS = 6  # so that the wait is at most 64 times the first
_WAITS_TO_FORGET = 10  # A neighbour that is steady for this many times its wait has its flaps forgotten.


class Backoff:
    """Exponential back-off for a neighbour that keeps coming and going.

    Each of its returns begins an epoch, which costs all nodes the rounds since their last checkpoint.
    """

    def __init__(self, first_wait_seconds: float) -> None:
        self._first_wait_seconds = first_wait_seconds
        self._flaps = 0
        self._last_flap_at = -math.inf

    @property
    def has_free_flap(self) -> bool:
        """Whether the neighbour may return once more without a wait."""
        return self._flaps < _FREE_FLAPS

    @property
    def is_over_limit(self) -> bool:
        return self._flaps > _FREE_FLAPS

    @property
    def wait_seconds(self) -> float:
        """For how long the link must stay unused, once the neighbour has no free flap left."""
        doublings = min(max(0, self._flaps - _FREE_FLAPS), _MOST_DOUBLINGS)
        return self._first_wait_seconds * (1 << doublings)

    def count_flap(self, now: float) -> None:
        if now - self._last_flap_at > _WAITS_TO_FORGET * self.wait_seconds:
            self._flaps = 0
        self._flaps += 1
        self._last_flap_at = now


class LinkState:
    """This node's end of the link to one neighbour."""

    def __init__(self, backoff: Backoff, now: float) -> None:
        self.answered_at = now
        """When the neighbour last showed that it hears us."""
        self.vote: bool | None = None
        """Whether this node will use the link in the present epoch. It is None until that is decided."""
        self.voted_at = 0.0
        """Since when the vote has been the same. A new epoch alone does not change this."""
        self.is_suppressed = False
        """Whether the link stays unused, though the neighbour answers, because it restarts too often."""
        self.backoff = backoff
        self._standing_vote: bool | None = None  # the latest vote in any epoch

    def cast_vote(self, vote: bool, now: float) -> None:
        if vote != self._standing_vote:
            self.voted_at = now
        self.vote = vote
        self._standing_vote = vote

    def note_restart(self, is_flap: bool, now: float) -> None:
        """Note that the neighbour has restarted while the link was in use."""
        if is_flap:
            self.backoff.count_flap(now)
            self.is_suppressed = self.backoff.is_over_limit
        self._standing_vote = None

    def readmit(self) -> None:
        """Give the link a fresh start in the next epoch."""
        self.is_suppressed = False
        self._standing_vote = None
