"""Seeded schedules of delay, loss, duplication, reordering, restarts, stops, pauses, hangs, and lost and
corrupt checkpoints."""

import os
import random
from collections import Counter

import networkx as nx
import pytest

from tests.needs import only_first_quick
from tests.protocol.cluster import DEADLINES, Cluster

SCHEDULES = int(os.environ.get("ZOMA_SCHEDULES", 1000))
BATCHES = max(1, SCHEDULES // 100)  # each is large enough to meet every kind of fault
STAGES = ["joining", "first round", "running", "last round", "closing", "parting", "recovery"]
DELAYS = ["stop", "stop all", "pause", "pause all", "hang"]
GRAPHS = [
    nx.path_graph(2),
    nx.path_graph(4),
    nx.cycle_graph(3),
    nx.cycle_graph(5),
    nx.star_graph(3),
    nx.bull_graph(),
]


def play(seed):
    """Returns the stages at which nodes were killed, and what befell their checkpoints."""
    rng = random.Random(seed)
    sizes = rng.randint(3, 7), rng.randint(1, 3), rng.choice([8, 32])
    cluster = Cluster(
        rng.choice(GRAPHS), seed, *sizes, rng.choice(["ed", "extra", "gt"]), rng.choice([None, 8])
    )
    cluster.loss = rng.choice([0, 0.05, 0.25])
    cluster.duplication = rng.choice([0, 0.2])
    cluster.delay = rng.choice([0, 0.1, 0.8])
    cluster.pools = seed % 2 == 0
    rng.choice(cluster.hosts).fragile = rng.random() < 0.5
    starts = {host: rng.random() for host in cluster.hosts}
    ambushes = [(rng.choice(cluster.hosts), rng.choice(STAGES)) for _ in range(rng.randint(1, 5))]
    hit = Counter()
    taken = {}  # the checkpoints that were damaged, by their disk and mark
    could_resume = False
    delays = [
        (rng.choice(cluster.hosts), rng.choice(STAGES[1:4]), rng.choice(DELAYS)) for _ in range(seed % 3)
    ]

    def delay(host, kind):
        hit[kind] += 1
        if kind == "hang":  # long enough for a checkpoint by time
            host.hangs_until = cluster.now + 5.5
        for each in {"stop": [host], "stop all": cluster.hosts}.get(kind, []):
            if each.protocol:
                each.protocol.is_asked_to_stop = True
        for each in {"pause": [host], "pause all": cluster.hosts}.get(kind, []):
            seconds = 2 if kind == "pause" else 1.1 * DEADLINES.peer
            each.paused_until = max(each.paused_until, cluster.now + seconds)

    def damage(disk):
        kind = rng.choice(["lost", "corrupt"])
        marks = rng.choice([disk.intact()[-1:], disk.intact()])
        for mark in marks:
            taken[disk, mark] = disk.files[mark]
            disk.corrupt.add(mark) if kind == "corrupt" else disk.files.pop(mark)
            hit[kind] += 1

    def restorable():
        """The checkpoints that all would hold if the damage were undone."""
        disks = [host.checkpoints for host in cluster.hosts]
        return set.intersection(
            *({*disk.files, *(mark for at, mark in taken if at is disk)} for disk in disks)
        )

    def over():
        nonlocal could_resume
        assert restorable() or not could_resume, "the last state was deleted"
        could_resume = bool(restorable())
        for host, stage, kind in [each for each in delays if each[0].stage == each[1] and rng.random() < 0.4]:
            delays.remove((host, stage, kind))
            delay(host, kind)
        for host in cluster.hosts:
            if host.protocol and host.has_stopped:
                hit["halted"] += host.stage == "stopped"
                host.crash()
                starts[host] = cluster.now + rng.choice([0, 0.3, 3])
            if not host.protocol and host not in starts:
                hit["writing"] += 1
                starts[host] = cluster.now + rng.choice([0, 0.3, 3])
        for host in [host for host, at in starts.items() if at <= cluster.now]:
            del starts[host]
            host.boot()
        for victim, stage in [pair for pair in ambushes if pair[0].stage == pair[1] and rng.random() < 0.4]:
            ambushes.remove((victim, stage))
            also = rng.choices([[], [rng.choice(cluster.hosts)], cluster.hosts], [6, 2, 1])[0]
            for host in [host for host in (victim, *also) if host.protocol and not host.left]:
                hit[host.stage] += 1
                host.crash()
                starts[host] = cluster.now + rng.choice([0, 0.3, 3])
                if rng.random() < 0.3:
                    damage(host.checkpoints)
        return all(host.left and host.protocol for host in cluster.hosts)

    cluster.run_until(over, 600)
    failures = [host.protocol.failure for host in cluster.hosts if host.protocol.failure]
    if failures:
        assert taken and not cluster.shared() and any("cannot resume" in each.reason for each in failures)
        hit["refused"] += 1
        ambushes.clear()
        delays.clear()
        cluster.flying.clear()  # the refusal's last frames do not outlast its connections
        for (disk, mark), content in taken.items():
            disk.files[mark] = content
            disk.corrupt.clear()
        for host in cluster.hosts:
            host.fragile = False
            host.boot()
        cluster.run_until(over, 600)
        assert all(host.resumed_from[-1] for host in cluster.hosts)
    cluster.check_results()
    return +hit


@pytest.mark.parametrize("batch", only_first_quick(range(BATCHES)))
def test_every_schedule_ends_with_one_history(batch):
    hit = Counter()
    for seed in range(batch * SCHEDULES // BATCHES, (batch + 1) * SCHEDULES // BATCHES):
        try:
            hit += play(seed)
        except AssertionError as error:
            raise AssertionError(f"schedule {seed}") from error
    assert set(hit) >= {*STAGES, *DELAYS, "halted", "writing", "lost", "corrupt", "refused"}
