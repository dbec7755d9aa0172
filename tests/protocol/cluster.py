"""A whole network of `Protocol`s, with a clock, wires and disks that a seeded schedule can break."""

import heapq
import itertools
import random
from collections import Counter

import networkx as nx

from zoma_node import recovery
from zoma_node.errors import InputError
from zoma_node.net import messages
from zoma_node.net.membership import Membership
from zoma_node.net.messages import HEADER_BYTES, PACKET_MARK, Facts
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING, Deadlines, Protocol
from zoma_node.recovery import Mark

DEADLINES = Deadlines(start=60, peer=30, round=1000)
MODULUS = 2**61 - 1


def mixed(own, theirs, noise):
    """A stand-in for a round, in which any wrong, stale or misplaced input changes the outcome."""
    return (3 * own + sum((5 + 2 * at) * value for at, value in enumerate(theirs)) + noise) % MODULUS


class Abandoned(Exception):
    pass


class Host:
    """A node's disk, and the process on it, whose steps are those of `zoma_node.node.Node`."""

    def __init__(self, cluster, index):
        self.cluster, self.index = cluster, index
        self.membership = Membership(birth=1000 + index)
        self.checkpoints, self.result, self.left = {}, None, False
        self.saved = False
        self.settings = {"rounds": str(cluster.rounds)}
        self.protocol = self.steps = None
        self.stage, self.seeds, self.resumed_from = "down", set(), []

    def start(self):
        c = self.cluster
        place = (self.index, [str(k) for k in c.graph], sorted(c.graph[self.index]), c.diameter)
        self.protocol = Protocol(*place, self.settings, DEADLINES, self.membership, c.now)
        self.steps = self._process()

    def crash(self):
        self.protocol, self.steps, self.stage = None, None, "down"

    def _process(self):
        protocol = self.protocol
        while not protocol.ended:
            self.epoch = protocol.epoch
            try:
                yield from self._epoch()
            except Abandoned:
                continue
        self.stage = "parting"
        yield
        while not protocol.may_leave(self.cluster.now):
            yield
        self.left = True

    def _until(self, answer):
        while True:
            if self.protocol.live_epoch != self.epoch:
                raise Abandoned
            if (result := answer()) is not None:
                return result
            yield

    def _agree(self, poll, facts):
        yield from self._until(lambda: True)
        self.protocol.offer(poll, facts, self.cluster.now)
        return (
            yield from self._until(lambda: ((p := self.protocol.polls[poll]).complete and p.facts) or None)
        )

    def _epoch(self):
        c, protocol = self.cluster, self.protocol
        self.stage = "recovery" if protocol.epoch > 1 else "joining"
        self.seeds.add((yield from self._agree(OPENING, Facts(seed=self.membership.birth))).seed)
        protocol.expect(8, c.piece_bytes)
        held = recovery.holdings(self.index, self.checkpoints, self.saved)
        agreed = yield from self._agree(RESUMING, Facts(holdings=held))
        try:
            common = recovery.common_marks(agreed.holdings, protocol.names)
        except InputError as error:
            protocol.fail(str(error), c.now, bad_input=True)
            return
        self.saved = bool(common)
        first, (value, noises) = (
            (common[-1].round, self.checkpoints[common[-1]]) if common else (0, (self.index, ()))
        )
        self.resumed_from.append(first)
        for round_ in range(first, c.rounds):
            self.stage = (
                "first round" if round_ == 0 else "last round" if round_ == c.rounds - 1 else "running"
            )
            yield  # computing
            yield from self._until(lambda: True)
            protocol.send(round_, c.draw(self.index, round_), value.to_bytes(8, "little"), c.now)
            theirs = []
            for peer in protocol.neighbours:
                packets = yield from self._until(lambda peer=peer: protocol.take(peer, c.now))
                theirs.append(int.from_bytes(b"".join(p[HEADER_BYTES:] for p in packets), "little"))
            noises = (*noises, c.random.getrandbits(32))  # an oracle that never repeats itself
            value = mixed(value, theirs, noises[-1])
            if (done := round_ + 1) % c.checkpoint_every == 0 or done == c.rounds:
                yield  # a crash may come before the checkpoint
                self.checkpoints[mark := Mark(done, self.epoch)], self.saved = (value, noises), True
                for old in recovery.outdated(self.checkpoints, common, mark, c.diameter):
                    del self.checkpoints[old]
        self.result, self.stage = (value, noises), "closing"
        yield
        yield from self._agree(CLOSING, Facts())


class Cluster:
    def __init__(self, graph, seed=0, rounds=6, checkpoint_every=2, piece_bytes=8):
        self.graph, self.diameter = graph, nx.diameter(graph)
        self.rounds, self.checkpoint_every, self.piece_bytes = rounds, checkpoint_every, piece_bytes
        self.random, self.now = random.Random(seed), 0.0
        self.loss = self.duplication = self.delay = 0.0
        self.cut = lambda sender, receiver, frame: False
        self.draw = lambda node, round_: round_ % 2 == 1
        self.packets = Counter()
        self.hosts = [Host(self, index) for index in graph]
        self._flying, self._order = [], itertools.count()

    def step(self):
        self.now += 0.05
        while self._flying and self._flying[0][0] <= self.now:
            _, _, sender, receiver, frame = heapq.heappop(self._flying)
            if protocol := self.hosts[receiver].protocol:
                if frame[0] == PACKET_MARK:
                    protocol.receive_packet(sender, frame, self.now)
                else:
                    protocol.receive_status(messages.unpack_status(frame), self.now)
        for host in self.hosts:
            if host.protocol and not host.left:
                next(host.steps, None)
                self._transmit(host)

    def run(self, seconds=200):
        """Start what is down, and go on until every node has left."""
        for host in self.hosts:
            if not host.protocol:
                host.start()
        self.run_until(lambda: all(host.left for host in self.hosts), seconds)

    def run_until(self, condition, seconds=200):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, f"stuck at {[host.stage for host in self.hosts]}"
            self.step()

    def check_results(self):
        """The results must follow from one history: the oracle's answers that each node kept."""
        assert [host.protocol.failure for host in self.hosts] == [None] * len(self.hosts)
        values = list(self.graph)
        for round_ in range(self.rounds):
            values = [
                mixed(values[k], [values[peer] for peer in sorted(self.graph[k])], host.result[1][round_])
                for k, host in enumerate(self.hosts)
            ]
        assert values == [host.result[0] for host in self.hosts]
        assert set.union(*(host.seeds for host in self.hosts)) == {1000 + len(self.hosts) - 1}

    def _transmit(self, host):
        protocol = host.protocol
        protocol.tick(self.now)
        host.membership = protocol.membership
        outbox, protocol.outbox = protocol.outbox, []
        for peer, frame in outbox:
            self.packets[host.index, peer] += frame[0] == PACKET_MARK
            if self.cut(host.index, peer, frame) or self.random.random() < self.loss:
                continue
            for _ in range(1 + (self.random.random() < self.duplication)):
                arrival = self.now + self.latency(frame)
                heapq.heappush(self._flying, (arrival, next(self._order), host.index, peer, frame))

    def latency(self, frame):
        return self.delay * self.random.random()
