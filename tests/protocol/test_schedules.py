"""Seeded schedules of delay, loss, duplication, reordering and restarts."""

import os
import random
from collections import Counter

import networkx as nx
import pytest

from tests.protocol.cluster import Cluster

SCHEDULES = int(os.environ.get("ZOMA_SCHEDULES", 1000))
BATCHES = 10
STAGES = ["joining", "first round", "running", "last round", "closing", "parting", "recovery"]
GRAPHS = [
    nx.path_graph(2),
    nx.path_graph(4),
    nx.cycle_graph(3),
    nx.cycle_graph(5),
    nx.star_graph(3),
    nx.bull_graph(),
]


def play(seed):
    """Returns the stages at which nodes were killed."""
    rng = random.Random(seed)
    cluster = Cluster(rng.choice(GRAPHS), seed, rng.randint(3, 7), rng.randint(1, 3), rng.choice([3, 8]))
    cluster.loss, cluster.duplication = rng.choice([0, 0.05, 0.25]), rng.choice([0, 0.2])
    cluster.delay = rng.choice([0, 0.1, 0.8])
    starts = {host: rng.random() for host in cluster.hosts}
    ambushes = [(rng.choice(cluster.hosts), rng.choice(STAGES)) for _ in range(rng.randint(1, 5))]
    hit = Counter()

    def over():
        for host in [host for host, at in starts.items() if at <= cluster.now]:
            del starts[host]
            host.start()
        for victim, stage in [pair for pair in ambushes if pair[0].stage == pair[1] and rng.random() < 0.4]:
            ambushes.remove((victim, stage))
            also = rng.choices([[], [rng.choice(cluster.hosts)], cluster.hosts], [6, 2, 1])[0]
            for host in [host for host in (victim, *also) if host.protocol and not host.left]:
                hit[host.stage] += 1
                shared = set.intersection(*(set(each.checkpoints) for each in cluster.hosts))
                if len(shared) > 1 and host.result is None and rng.random() < 0.2:
                    del host.checkpoints[max(host.checkpoints)]  # torn
                host.crash()
                starts[host] = cluster.now + rng.choice([0, 0.3, 3])
        return all(host.left for host in cluster.hosts)

    cluster.run_until(over, 600)
    cluster.check_results()
    return hit


@pytest.mark.parametrize("batch", range(BATCHES))
def test_every_schedule_ends_with_one_history(batch):
    hit = Counter()
    for seed in range(batch, SCHEDULES, BATCHES):
        try:
            hit += play(seed)
        except AssertionError as error:
            raise AssertionError(f"schedule {seed}") from error
    assert set(hit) >= set(STAGES)
