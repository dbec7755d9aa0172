"""The protocol under `min_nodes`, where each epoch runs on the nodes and links that are there.

The rules that take the place of a fixed graph:

1.  Links. In each epoch a node says once of each link whether it will use it: yes when the neighbour
    answers in that epoch, and no when it has not answered for `timeouts.peer`. A link is live if both
    ends say yes.
2.  Breaks. If a neighbour that was told yes falls silent or restarts, a new epoch begins.
3.  The group. The opening poll runs over live links and pools the others, so all nodes that it reaches
    come to the same group. Nothing from a dead link disturbs them, save the news that the run has finished.
4.  Quorum. A group goes on only with `min_nodes`, which is over half. A node that has lost its folder may
    have been in another group without knowing it, so such nodes and the absent ones together must be at
    most half. Any two groups thus share a node that remembers the earlier. Any other group waits, and stops.
5.  Returns. A neighbour that answers on a dead link is let in with a new epoch, once the present one has
    made a checkpoint that all hold. One that keeps coming and going must wait, twice as long each time,
    and then for the next checkpoint.
6.  Trouble. A node whose objective or host fails stops alone, and so does one that cannot join a run under
    way. After a halt, the nodes that were not asked to stop wait until rule 2 begins a new epoch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from zoma_node.net.barriers import Barriers
from zoma_node.net.membership import Membership
from zoma_node.net.messages import Answers, Fingerprint, Status
from zoma_node.net.poll import Poll
from zoma_node.net.presence import edge, group_around, hops_from
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING, Deadlines, Protocol
from zoma_node.topology import Topology

_FREE_STRIKES, _MOST_DOUBLINGS = 2, 6
_FORGIVING = 10  # penalties without a further strike
_LEFT_OUT = "the run has finished without this node. Its result is on the nodes that were there at the end."


@dataclass(slots=True)
class _Bond:
    answered_at: float  # when the neighbour last showed that it hears us
    linked: bool | None = None  # what we have said in this epoch
    since: float = 0.0  # when we first said so
    said: bool | None = None  # the latest that we said in any epoch
    strikes: int = 0
    struck_at: float = float("-inf")
    is_benched: bool = False


class Elastic(Protocol):
    def __init__(
        self,
        me: int,
        topology: Topology,
        least: int,
        settings: Fingerprint,
        deadlines: Deadlines,
        membership: Membership,
        now: float,
    ) -> None:
        self._topology, self._least, self._began_at = topology, least, now
        self._bonds = {peer: _Bond(now) for peer, _ in topology.neighbours(me)}
        self._short_since: float | None = None
        self._is_open, self._secured, self._just_secured = False, 0, False
        self._offered: Answers | None = None
        unbound = replace(membership, bound={})  # any node may come back with a new folder
        super().__init__(
            me, topology.names, list(self._bonds), len(topology) - 1, settings, deadlines, unbound, now
        )

    def offer(self, poll: int, answers: Answers, now: float) -> None:
        if poll == CLOSING:
            self.membership = replace(self.membership, result=answers.history)
        if poll != OPENING:
            return super().offer(poll, answers, now)
        self._worked_at, self._offered = now, answers
        return self._review(now)

    def secure(self, epoch: int) -> None:
        self._secured, self._just_secured = epoch, True

    def agreed(self, poll: int) -> Answers | None:
        return super().agreed(poll) if self._is_enough else None

    def may_stop(self, now: float) -> bool:
        return self.is_asked_to_stop and super().may_stop(now)

    def may_leave(self, now: float) -> bool:
        return super().may_leave(now) or bool(self.failure and self.failure.alone and self._has_said_so())

    def waiting_for(self) -> list[int]:
        if self._is_open:
            return super().waiting_for() if self._is_enough is not False else self._dead
        return [peer for peer in self._bonds if self._is_live(peer) is None]

    def _enter(self, epoch: int) -> None:
        for peer, bond in self._bonds.items():
            if self._is_open and peer in self.partners:
                bond.answered_at = max(bond.answered_at, self.neighbours[peer].heard_at)
            bond.linked = None
        self.partners, self._is_open = {}, False
        self._offered = None
        self._is_enough: bool | None = None
        super()._enter(epoch)

    def _fails_alone(self, is_local: bool) -> bool:
        """Rule 6."""
        is_under_way = any(peer.status and peer.status.running for peer in self.neighbours.values())
        return is_local or (is_under_way and not self._running)

    def _more_status(self, peer: int) -> dict[str, Any]:
        others = (other for other in self._bonds if other != peer)
        return {
            "linked": self._bonds[peer].linked,
            "ready": all(
                self._bonds[other].linked is False or self.neighbours[other].status for other in others
            ),
            "running": self._running,
            "result": self.membership.result if self.membership.finished else None,
        }

    def _heed(self, status: Status, known: Status | None, now: float) -> None:
        peer, bond = status.node, self._bonds[status.node]
        is_new = known is not None and status.process != known.process
        if self._is_greeted(status) and (not known or is_new or status.echo != known.echo):
            bond.answered_at = now
        if self.ended:
            return
        if status.finished and status.result == self.membership.result:
            self._end(now, None)
        elif status.finished:
            self.fail(_LEFT_OUT, now, is_local=True)
        elif status.failure and not status.failure.alone and False not in (bond.linked, status.linked):
            self._end(now, status.failure)
        elif status.failure:
            bond.answered_at = float("-inf")
            if bond.linked and self._is_enough is not False:  # or we are about to stop as it has
                self.partners.pop(peer, None)
                self._enter(self.epoch + 1)
        elif is_new and bond.linked:
            heard_at = self._heard_before
            if self._secured != self.epoch or now - heard_at > heard_at - bond.since:
                bond.is_benched = self._strike(bond, now) > _FREE_STRIKES
            bond.said = None
            self._enter(max(self.epoch + 1, status.epoch))
        elif status.epoch > self.epoch and bond.linked is not False and not bond.is_benched:
            self._enter(status.epoch)
        self._review(now)
        if peer in self.partners and status.epoch == self.epoch and not self.ended:
            self._follow(status, now)

    def _check_silence(self, now: float) -> None:
        self._review(now)
        if self._is_enough is not None and self.polls[CLOSING].level < 0:
            self._let_in(now)
        if self._is_enough is False and self._short_since is not None:
            waited = now - self._short_since > self.deadlines.peer
            if waited and (self._running or now - self._began_at > self.deadlines.start):
                self.fail(self._with_hint_if_added(self._shortfall), now, is_local=True)

    def _review(self, now: float) -> None:
        """Rules 1 and 2. Once every link is settled, the polls open."""
        if self.ended:
            return None
        for peer, bond in self._bonds.items():
            neighbour, theirs = self.neighbours[peer], self._word_of(peer)
            last = neighbour.heard_at if peer in self.partners else bond.answered_at
            patience = (
                self.deadlines.peer if neighbour.status else min(self.deadlines.peer, self.deadlines.start)
            )
            if (is_silent := now - last > patience) and bond.linked:
                self._enter(self.epoch + 1)
                return self._review(now)
            if is_silent or bond.is_benched or (theirs and theirs.linked is False):
                self._say(peer, False, now)
            elif theirs and bond.linked is None:
                self._say(peer, True, now)
        if not self._is_open and self._offered and None not in map(self._is_live, self._bonds):
            self._open(self._offered, now)
        return None

    def _open(self, offered: Answers, now: float) -> None:
        self.partners = {peer: own for peer, own in self.neighbours.items() if self._is_live(peer)}
        self.polls = [Poll[Answers](self.partners, self._diameter) for _ in self.polls]
        self._is_open, cut = True, tuple(sorted(edge(self.me, peer) for peer in self._dead))
        super().offer(OPENING, offered.model_copy(update={"cut": cut}), now)
        for neighbour in self.partners.values():
            assert neighbour.status
            self._follow(neighbour.status, now)

    def _settle(self, now: float) -> None:
        if self._is_enough is None and (opening := self.polls[OPENING]).level >= 0:
            # A level tells how far we have heard, which may already be as far as the group goes.
            cut = set(opening.answers.cut)
            if opening.level >= max(hops_from(self.me, self._topology, cut).values()):
                opening.level = self._diameter
                self._count(opening.answers, now)
                self._announce()
        if self.polls[RESUMING].complete and self.polls[CLOSING].level < 0:
            self._running = True
            if self.membership.result is not None:
                self.membership = replace(self.membership, result=None)
        if self.polls[CLOSING].complete:
            self._end(now, None)

    def _count(self, answers: Answers, now: float) -> None:
        """Rule 4."""
        group = group_around(self.me, self._topology, set(answers.cut))
        nodes, veterans = len(self.names), answers.veterans
        diameter = group.among(self._topology).diameter
        for poll in self.polls[RESUMING:]:
            poll.diameter = diameter
        self.barriers = Barriers(self.partners, diameter)
        here, way_on = nodes - len(group.absent), f"bring back more of {self._named(group.absent)}."
        self._shortfall = ""
        if here < self._least:
            self._shortfall = (
                f"only {here} of the {nodes} nodes are connected here, and min_nodes is {self._least}. "
                f"If the others are enough, they go on without these. Otherwise {way_on}"
            )
        elif group.absent and 0 < 2 * len(veterans) < nodes:
            self._shortfall = (
                f"{here} of the {nodes} nodes are connected here, but only {len(veterans)} have a folder "
                f"that knows the run, so the others may have gone on without them. To go on, {way_on}"
            )
        self._is_enough = not self._shortfall
        self._short_since = None if self._is_enough else self._short_since or now

    def _let_in(self, now: float) -> None:
        """Rule 5. A group that is too small has no progress to protect."""
        undoes_little, self._just_secured = self._just_secured, False
        for peer in self._dead:
            bond, status = self._bonds[peer], self.neighbours[peer].status
            is_back = bond.answered_at > max(bond.since, now - self.deadlines.peer / 2)
            if not status or status.failure or not is_back:
                continue
            has_waited = bond.strikes < _FREE_STRIKES or (
                undoes_little and now - bond.since > self._penalty(bond)
            )
            if not self._is_enough or (self._secured == self.epoch and status.ready and has_waited):
                self._strike(bond, now)
                for each in self._bonds.values() if not self._is_enough else [bond]:
                    each.is_benched, each.said = False, None
                self._enter(max(self.epoch, status.epoch) + 1)
                return self._review(now)
        return None

    def _say(self, peer: int, linked: bool, now: float) -> None:
        if (bond := self._bonds[peer]).linked != linked:
            bond.since = bond.since if bond.said == linked else now
            bond.linked = bond.said = linked
            self._announce()

    def _strike(self, bond: _Bond, now: float) -> int:
        is_forgiven = now - bond.struck_at > _FORGIVING * self._penalty(bond)
        bond.strikes, bond.struck_at = 1 if is_forgiven else bond.strikes + 1, now
        return bond.strikes

    def _penalty(self, bond: _Bond) -> float:
        return self.deadlines.peer * (1 << min(max(0, bond.strikes - _FREE_STRIKES), _MOST_DOUBLINGS))

    def _word_of(self, peer: int) -> Status | None:
        """Its status, if that is of this epoch and meant for this process."""
        status = self.neighbours[peer].status
        is_current = status and status.epoch == self.epoch and not status.failure and self._is_greeted(status)
        return status if is_current else None

    def _is_live(self, peer: int) -> bool | None:
        return self._bonds[peer].linked and (theirs.linked if (theirs := self._word_of(peer)) else None)

    @property
    def _dead(self) -> list[int]:
        return [peer for peer, bond in self._bonds.items() if bond.linked is False]

    def _has_said_so(self) -> bool:
        return not any(own.owed_status for own in self.neighbours.values())

    def _named(self, nodes: Sequence[int]) -> str:
        return "the nodes " + ", ".join(self.names[node] for node in nodes[:10]) + ", ..." * (len(nodes) > 10)
