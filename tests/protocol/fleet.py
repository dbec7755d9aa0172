"""The scripted network under `min_nodes`, with a replay of the stages that its nodes report."""

import itertools
from collections import defaultdict
from functools import partial

import numpy as np

from tests.protocol.cluster import SIZE, Cluster, Host, in_steps, pause
from zoma_node.method.pooling import NodePool
from zoma_node.net.elastic import Elastic
from zoma_node.net.liveness import Deadlines
from zoma_node.net.membership import Membership
from zoma_node.net.messages import Answers
from zoma_node.net.presence import Stage, Veteran
from zoma_node.runtime.elastic_epoch import run_elastic_epoch
from zoma_node.runtime.planning import routes_in

DEADLINES = Deadlines(start=3, peer=2, round=10)


def answer(node, stage, round_):
    return np.sin(node + 3.0 * stage.round + 0.1 * round_)


class WiresAmong:
    """A host's wires for a pool that numbers the members of a stage from 0."""

    def __init__(self, host, members):
        self.host = host
        self.members = members

    def share(self, peer, payload):
        self.host.share(self.members[peer], payload)

    def take_share(self, peer):
        return self.host.take_share(self.members[peer])


class Member(Host):
    joined = None
    stages = ()

    def boot(self):
        cluster = self.cluster
        self.protocol = Elastic(
            self.index, self.topology, cluster.least, self.settings, DEADLINES, self.membership, self.now
        )
        self.steps = in_steps(self._process)
        self.left = False
        self.piece_bytes = cluster.piece_bytes

    def wipe(self):
        self.crash()
        self.membership = Membership(folder_id=self.membership.folder_id + 1000)
        self.checkpoints.files = {}
        self.saved = False
        self.joined = self.result = None

    @property
    def introduction(self):
        return Answers(
            veterans=() if self.joined is None else (Veteran(self.index, self.joined, self.saved),)
        )

    def empty_model(self):
        self.stage = "taking"
        return np.empty(SIZE)

    def make_stage(self, agreed, past, handover_bytes):
        self.stages = past.stages
        stage = past.stages[-1]
        members = stage.members(len(self.topology))
        among = stage.subtopology(self.topology)
        wires = WiresAmong(self, members)
        pool = NodePool(routes_in(among), members.index(self.index), wires, piece_bytes=8)
        assert pool.total([[self.index, 1]]).tolist() == [sum(members), len(members)]
        self.schedule = self.cluster.schedule._replace(lag=among.diameter)
        return self.cluster.method_in(stage, self.index), past

    def join(self, epoch):
        self.joined = epoch if self.joined is None else self.joined

    def record_start(self, state):
        pass

    def finish(self, state):
        self.result = self.stages, state.position.z

    def note_common_checkpoint(self):
        self.protocol.note_common_checkpoint(self.epoch)

    def _run_epoch(self):
        run_elastic_epoch(self, self.epoch, self)


class Fleet(Cluster):
    host = Member
    tick = 0.1

    def __init__(self, graph, least=None, **more):
        super().__init__(graph, **more)
        self.least = least or len(graph) // 2 + 1
        self.results = []
        self.dead_ways = set()
        self.cut = lambda sender, receiver, frame: (sender, receiver) in self.dead_ways

    def method_in(self, stage, node):
        place = stage.members(len(self.topology)).index(node)
        return self.method(place, partial(answer, node, stage), stage.subtopology(self.topology))

    def step(self):
        super().step()
        for host in self.hosts:  # noted at once, since a folder may be wiped later
            if host.membership.finished and not any(host.result is noted for _, noted in self.results):
                self.results.append((host.index, host.result))

    def part(self, nodes, one_way=False):
        ways = set(itertools.product(nodes, set(range(len(self.hosts))) - set(nodes)))
        self.dead_ways |= ways if one_way else ways | {way[::-1] for way in ways}

    def check_results(self):
        """All that have finished did so with one history, and with the bits of its replay. Returns it."""
        rounds = self.schedule.rounds
        reported = {stages for _, (stages, _) in self.results}
        (history,) = {tuple(stage for stage in stages if stage.round < rounds) for stages in reported}
        for stages in reported:
            assert all(len(self.hosts) - len(stage.absent) >= self.least for stage in stages)
            models = self._replayed(stages)
            assert all(
                z.tobytes() == models[node].tobytes() for node, (its, z) in self.results if its == stages
            )
        return history

    def _replayed(self, stages):
        models = {host.index: host.start() for host in self.hosts}
        for stage, following in zip(stages, [*stages[1:], Stage(self.schedule.rounds)], strict=True):
            for taker, donor in stage.donors(self.topology).items():
                assert donor not in stage.absent and taker in dict(self.topology.neighbours(donor))
                models[taker] = models[donor]
            sent = defaultdict(list)
            work = (
                partial(self._replay, node, stage, following.round - stage.round, models, sent)
                for node in stage.members(len(self.hosts))
            )
            for _ in itertools.zip_longest(*map(in_steps, work)):
                pass
            models |= dict.fromkeys(stage.absent)
        return models

    def _replay(self, node, stage, rounds, models, sent):
        peers = [peer for peer, _ in self.topology.neighbours(node) if peer not in stage.absent]
        peers = [peer for peer in peers if (min(node, peer), max(node, peer)) not in stage.cut]

        def exchange(round_, draw, payload):
            sent[node].append(bytes(payload))
            pause()
            return [[sent[peer][len(sent[node]) - 1]] for peer in peers]

        method = self.method_in(stage, node)
        models[node] = method.run(
            method.init(models[node]), range(rounds), exchange, lambda *_: None
        ).position.z
