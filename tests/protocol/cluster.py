"""A network of nodes that run the real epochs, with a clock, wires and disks that a schedule can break."""

import functools
import heapq
import itertools
import math
import random
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import greenlet
import networkx as nx
import numpy as np

from zoma_node.errors import InputError
from zoma_node.files.document import Source
from zoma_node.method.arrays import Arrays
from zoma_node.method.blocks import Blocks
from zoma_node.method.cadence import Cadence
from zoma_node.method.compressor import Codec
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.mixer import CompressingMixer, PlainMixer
from zoma_node.method.pooling import NodePool, SimulatedPool
from zoma_node.method.quantizer import Quantizer
from zoma_node.method.round import Method
from zoma_node.method.routes import Routes
from zoma_node.method.steering import Limits, Steering
from zoma_node.method.stepper import BuiltInStepper
from zoma_node.method.strategies import STRATEGIES
from zoma_node.method.tuner import FixedSteps
from zoma_node.net import messages
from zoma_node.net.liveness import Deadlines
from zoma_node.net.membership import Membership
from zoma_node.net.messages import PACKET_MARK, Answers
from zoma_node.net.protocol import CLOSING, Protocol
from zoma_node.runtime.bookkeeping import Halted, Schedule
from zoma_node.runtime.epoch import run_epoch
from zoma_node.topology import load_topology

DEADLINES = Deadlines(start=60, peer=30, round=1000)
SIZE = 4


class Abandoned(Exception):
    pass


class Crash(Exception):
    pass


def in_steps(work):
    """Each step runs `work` up to its next `pause`."""
    task = greenlet.greenlet(work)
    while not task.dead:
        yield task.switch()


def pause():
    greenlet.getcurrent().parent.switch()


class Estimate(NamedTuple):
    g: np.ndarray
    answers: np.ndarray  # of every round so far


class ScriptedEstimator:
    """It never repeats itself, so that a round which is run twice shows."""

    def __init__(self, cluster, node, answer):
        self.cluster = cluster
        self.node = node
        self.answer = answer

    def init(self, z):
        return Estimate(np.zeros(SIZE), np.zeros(self.cluster.schedule.rounds))

    def is_refresh(self, round_):
        return self.cluster.draw(self.node, round_)

    def update(self, state, z, round_, refresh):
        answers = state.answers.copy()
        answers[round_] = self.answer(round_)
        return Estimate(z + state.g / 2 + answers[round_] * np.arange(1, SIZE + 1), answers)


class Disk:
    """Checkpoints by their mark. `before_write` may crash the node between any two changes."""

    def __init__(self, before_write):
        self.files = {}
        self.corrupt = set()
        self.before_write = before_write

    def listed(self):
        return sorted(self.files)

    def intact(self):
        return sorted(self.files.keys() - self.corrupt)

    def readable(self, names):
        return {mark: self.files[mark] for mark in self.intact()}

    def load(self, mark):
        assert mark not in self.corrupt
        return {name: array.copy() for name, array in self.files[mark].items()}

    def save(self, mark, arrays):
        self.before_write()
        self.files[mark] = {name: np.array(value) for name, value in arrays.items()}
        self.before_write()

    def drop(self, marks):
        for mark in list(marks):
            self.before_write()
            del self.files[mark]


class Host:
    def __init__(self, cluster, index):
        self.cluster = cluster
        self.index = index
        self.topology = cluster.topology
        self.schedule = cluster.schedule
        self.membership = Membership(folder_id=1000 + index)
        self.checkpoints = Disk(self._maybe_crash)
        self.saved = False
        self.settings = {"rounds": str(cluster.schedule.rounds)}
        self.protocol = self.steps = self.result = None
        self.paused_until = self.hangs_until = self.paused_seconds = 0.0
        self.fragile = False  # whether it may crash while it writes a checkpoint
        self.stage = "down"
        self.left = False
        self.done = 0
        self.halts = []
        self.seeds = set()
        self.resumed_from = []

    @property
    def now(self):
        """As on a real node's clock, which leaves out its pauses."""
        return self.cluster.now - self.paused_seconds

    @property
    def is_paused(self):
        return self.cluster.now < self.paused_until

    @property
    def has_stopped(self):
        """After a halt or, where none is to be had, at once."""
        protocol = self.protocol
        gives_up = protocol.is_asked_to_stop and not (protocol.can_halt or protocol.ended)
        return self.stage == "stopped" or gives_up

    def boot(self):
        peers = [peer for peer, _ in self.topology.neighbours(self.index)]
        place = (self.index, self.topology.names, peers, self.topology.diameter)
        self.protocol = Protocol(*place, self.settings, DEADLINES, self.membership, self.now)
        self.introduction = Answers(seed=self.membership.folder_id)
        self.steps = in_steps(self._process)
        self.left = False

    def crash(self):
        self.protocol = self.steps = None
        self.stage = "down"
        self.paused_until = self.hangs_until = 0.0

    # What an epoch asks of its host

    def make_problem(self, agreed):
        self.seeds.add(agreed.seed)
        self.protocol.expect(self.make_method(agreed).mixer.segment_bytes, self.cluster.piece_bytes)
        return Answers()

    def make_method(self, agreed):
        return self.cluster.method(self.index, lambda round_: self.cluster.random.random())

    def start(self):
        return np.full(SIZE, float(self.index))

    def begin(self, first, state):
        self.resumed_from.append(first)
        self.count_round(first)
        self._until(lambda: True)
        self.protocol.barriers.begin(first, self.cluster.max_seconds - self.now, self.now)

    def count_round(self, done):
        self.done = done
        self.stage = (
            "first round" if done == 0 else "last round" if done >= self.schedule.rounds - 1 else "running"
        )

    def record(self, done, state):
        pass

    def record_start(self, state):
        """In pieces and turns, so that shares follow each other as well as messages."""
        pool = NodePool(self.cluster.routes, self.index, wires=self, piece_bytes=8)
        if self.cluster.pools:
            total = pool.total([[self.index + 1, 1]], turn=1)
            assert total.tolist() == [pool.nodes * (pool.nodes + 1) / 2, pool.nodes]
            assert pool.gathered([np.array([self.index])]).ravel().tolist() == list(range(pool.nodes))

    def finish(self, state):
        self.result = state

    # What `Peers` does for a real node, a step at a time

    def _process(self):
        protocol = self.protocol
        while not protocol.ended:
            self.epoch = protocol.epoch
            self.stage = "recovery" if protocol.epoch > 1 else "joining"
            try:
                if self._has_halted():
                    self.stage = "stopped"
                    self.left = True
                    return
            except Abandoned:
                continue
            except InputError as error:
                protocol.fail(str(error), self.now, bad_input=True)
        self.stage = "parting"
        pause()
        while not protocol.may_leave(self.now):
            pause()
        self.left = True

    def _run_epoch(self):
        run_epoch(self, self.epoch, self)

    def _has_halted(self):
        try:
            self._run_epoch()
            return False
        except Halted:
            self.halts.append(self.done)
        self.stage = "halting"
        self._until(lambda: True)
        self.protocol.halt(self.now)
        return self._until(lambda: self.protocol.may_stop(self.now) or None)

    def pass_round(self, done, is_last):
        self._until(lambda: is_last or self.protocol.may_pass(done, self.now) or None)
        barrier = self.protocol.barriers.pass_round(done, self.now)
        return None if is_last else barrier

    def note_checkpoint(self):
        self.protocol.barriers.note_checkpoint(self.now)

    def _until(self, answer):
        while True:
            if self.protocol.live_epoch != self.epoch:
                raise Abandoned
            result = answer()
            if result is not None:
                return result
            pause()

    def agree(self, poll, answers):
        if poll == CLOSING:
            self.stage = "closing"
            pause()
        self._until(lambda: True)
        self.protocol.offer(poll, answers, self.now)
        return self._until(lambda: self.protocol.agreed(poll))

    def exchange(self, round_, draw, payload):
        self._compute()
        self.protocol.send(round_, draw, payload, self.now)
        return self._answers()

    def post(self, round_, draw, payload):
        self._until(lambda: True)
        self.protocol.send(round_, draw, payload, self.now)
        return lambda: self._compute() or self._answers()

    def _compute(self):
        pause()
        while self.cluster.now < self.hangs_until and self.protocol.live_epoch == self.epoch:
            pause()
        self._until(lambda: True)

    def _answers(self):
        protocol = self.protocol
        arrived = []
        for peer, neighbour in protocol.partners.items():
            self._until(lambda its=neighbour: its.received >= protocol.sent or None)
            arrived.append(protocol.take(peer, self.now))
        pause()  # a crash may come before the checkpoint
        return self._until(lambda: arrived)

    def share(self, peer, payload):
        self._until(lambda: True)
        self.protocol.share(peer, payload, self.now)

    def take_share(self, peer):
        return self._until(lambda: self.protocol.take_share(peer))

    def _maybe_crash(self):
        if self.fragile and self.cluster.random.random() < 0.3:
            self.fragile = False
            raise Crash


@functools.cache
def _topology(nodes, edges):
    graph = {"edges": [list(edge) for edge in edges]} if edges else "ring"
    return load_topology({"nodes": nodes, "graph": graph}, Source("test", Path()))


class Cluster:
    host = Host
    tick = 0.05

    def __init__(self, graph, seed=0, rounds=6, checkpoint_every=2, piece_bytes=32, strategy="ed", bits=None):
        self.topology = _topology(len(graph), tuple(nx.edges(graph)))
        self.routes = Routes([sorted(graph[node]) for node in range(len(graph))], self.topology.diameter)
        self.schedule = Schedule(rounds, Cadence(rounds), checkpoint_every, self.topology.diameter)
        self.piece_bytes = piece_bytes
        self.bits = bits
        self.strategy = STRATEGIES[strategy]
        self.random = random.Random(seed)
        self.now = 0.0
        self.max_seconds = math.inf
        self.loss = self.duplication = self.delay = 0.0
        self.cut = lambda sender, receiver, frame: False
        self.draw = lambda node, round_: round_ % 2 == 1
        self.packets = Counter()
        self.pools = False
        self.hosts = [self.host(self, index) for index in range(len(graph))]
        self.flying = []
        self._order = itertools.count()

    def method(self, node, answer, topology=None):
        weights = [weight for _, weight in (topology or self.topology).neighbours(node)]
        segments = [slice(0, SIZE)]
        mixer = PlainMixer(weights, segments, "float64")
        if self.bits:
            quantizer = Quantizer(self.bits, "float64")
            codec = Codec(quantizer, "float64", self.strategy.exchanges, seed=0, node=node)
            mixer = CompressingMixer(weights, segments, "float64", codec)
        blocks = Blocks(SIZE, 0, Arrays())
        stepper = BuiltInStepper(blocks, lambda z: z, steps=(0.1, 0.1), local_steps=1, strategy=self.strategy)
        nodes = LocalNodes([], SimulatedPool(self.routes))
        steering = Steering(nodes, stepper, FixedSteps(), Limits(max_seconds=self.max_seconds))
        return Method(ScriptedEstimator(self, node, answer), mixer, DivergenceGuard(1, "float64"), steering)

    def step(self):
        self.now += self.tick
        while self.flying and self.flying[0][0] <= self.now:
            _, _, sender, receiver, frame = heapq.heappop(self.flying)
            host = self.hosts[receiver]
            if host.is_paused:  # its kernel keeps the frame
                heapq.heappush(self.flying, (host.paused_until, next(self._order), sender, receiver, frame))
            elif host.protocol and frame[0] == PACKET_MARK:
                host.protocol.receive_packet(sender, frame, host.now)
            elif host.protocol:
                host.protocol.receive_status(messages.unpack_status(frame), host.now)
        for host in self.hosts:
            if host.is_paused:
                host.paused_seconds += self.tick
            elif host.protocol and not host.left:
                try:
                    next(host.steps, None)
                except Crash:
                    host.crash()
                else:
                    self._transmit(host)

    def run(self, seconds=200):
        """Start what is down, and go on until every node has left."""
        for host in self.hosts:
            if not host.protocol:
                host.boot()
        self.run_until(lambda: all(host.left for host in self.hosts), seconds)

    def run_until(self, condition, seconds=200):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, f"stuck at {[host.stage for host in self.hosts]}"
            self.step()

    def shared(self):
        """The checkpoints from which the run could go on."""
        return set.intersection(*(set(host.checkpoints.intact()) for host in self.hosts))

    def check_results(self):
        """The results must be those of an undisturbed run, given the oracle's answers that each node kept."""
        assert [host.protocol.failure for host in self.hosts] == [None] * len(self.hosts)
        sent = defaultdict(list)
        states = {}

        def replay(host):
            def exchange(round_, draw, payload):
                sent[host.index].append(bytes(payload))
                pause()
                return [[sent[p][len(sent[host.index]) - 1]] for p, _ in self.topology.neighbours(host.index)]

            method = self.method(host.index, host.result.estimate.answers.item)
            states[host] = method.run(method.init(host.start()), range(host.done), exchange, lambda *_: None)

        for _ in itertools.zip_longest(*(in_steps(functools.partial(replay, host)) for host in self.hosts)):
            pass
        assert all(
            states[host].position.z.tobytes() == host.result.position.z.tobytes() for host in self.hosts
        )
        assert set.union(*(host.seeds for host in self.hosts)) == {1000 + len(self.hosts) - 1}

    def _transmit(self, host):
        protocol = host.protocol
        protocol.tick(host.now)
        host.membership = protocol.membership
        outbox, protocol.outbox = protocol.outbox, []
        for peer, frame in outbox:
            self.packets[host.index, peer] += frame[0] == PACKET_MARK
            if self.cut(host.index, peer, frame) or self.random.random() < self.loss:
                continue
            for _ in range(1 + (self.random.random() < self.duplication)):
                arrival = self.now + self.latency(frame)
                heapq.heappush(self.flying, (arrival, next(self._order), host.index, peer, frame))

    def latency(self, frame):
        return self.delay * self.random.random()
