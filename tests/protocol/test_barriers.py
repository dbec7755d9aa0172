"""Stops, checkpoints by time and `max_seconds`, on the scripted network."""

import random

import networkx as nx
import pytest

from tests.protocol.cluster import Cluster
from tests.protocol.test_churn import running as running_fleet
from tests.protocol.test_churn import until_all_left
from tests.protocol.test_rules import running
from zoma_node.method.state import ENDINGS
from zoma_node.net.barriers import CHECKPOINT_SECONDS
from zoma_node.net.presence import Stage


def under_way(graph, seed=0, rounds=60, **options):
    return running(Cluster(graph, seed, rounds, checkpoint_every=10**6, **options), "running")


def slow_down(cluster, host, seconds):
    """Each of its estimates takes this long."""
    count_round = host.count_round

    def count_and_hang(done):
        count_round(done)
        host.hangs_until = cluster.now + seconds

    host.count_round = count_and_hang


@pytest.mark.parametrize("seed", range(40))
def test_a_stop_at_any_moment_is_saved_by_all_and_repeats_no_round(seed):
    rng = random.Random(seed)
    graph = rng.choice([nx.path_graph(6), nx.cycle_graph(5), nx.star_graph(3), nx.path_graph(1)])
    cluster = under_way(graph, seed, rounds=40, strategy=rng.choice(["ed", "extra", "gt"]))
    cluster.loss, cluster.duplication, cluster.delay = rng.choice([(0, 0, 0), (0.1, 0.1, 0.3)])
    slow_down(cluster, rng.choice(cluster.hosts), rng.choice([0, 0.4]))  # so that the nodes are rounds apart
    for _ in range(rng.randrange(30)):
        cluster.step()
    for host in rng.sample(cluster.hosts, rng.choice([1, len(graph)])):
        host.protocol.is_asked_to_stop = True
        cluster.step()
    cluster.run_until(lambda: all(host.stage == "stopped" for host in cluster.hosts), 60)
    (reached,) = {host.done for host in cluster.hosts}
    assert [mark.round for mark in cluster.shared()] == [reached]
    for host in cluster.hosts:
        host.crash()
    cluster.run()
    cluster.check_results()
    assert all(host.resumed_from == [0, reached] for host in cluster.hosts)


def test_the_others_go_on_if_the_stopped_node_is_soon_back():
    cluster = under_way(nx.path_graph(3))
    first, *others = cluster.hosts
    first.protocol.is_asked_to_stop = True
    cluster.run_until(lambda: first.left)
    later = cluster.now + 8
    cluster.run_until(lambda: cluster.now > later)
    assert [host.stage for host in others] == ["halting", "halting"]
    first.crash()
    cluster.run()
    cluster.check_results()


def test_under_min_nodes_the_others_go_on_from_the_round_at_which_one_has_left():
    fleet = running_fleet(nx.cycle_graph(4), 60)
    fleet.hosts[1].protocol.is_asked_to_stop = True
    until_all_left(fleet)
    assert fleet.check_results() == (Stage(), Stage(*fleet.hosts[1].halts, absent=(1,)))


@pytest.mark.parametrize(("round_seconds", "most_lost"), [(1, CHECKPOINT_SECONDS + 5), (6, 8), (70, 72)])
def test_checkpoints_go_by_time_and_stay_few(round_seconds, most_lost):
    cluster = under_way(nx.cycle_graph(4), rounds=max(4, 140 // round_seconds))
    cluster.tick = 0.2
    for host in cluster.hosts:
        slow_down(cluster, host, round_seconds)
    first_seen = {None: cluster.now}

    def watch():
        for mark in cluster.shared():
            first_seen.setdefault(mark, cluster.now)
        assert cluster.now - max(first_seen.values()) < most_lost + 1
        assert all(len(host.checkpoints.listed()) <= 4 for host in cluster.hosts)
        return all(host.left for host in cluster.hosts)

    cluster.run_until(watch, 600)
    cluster.check_results()
    assert len(first_seen) <= 3 + cluster.now / min(most_lost - 5, CHECKPOINT_SECONDS) * 1.2


@pytest.mark.parametrize("seed", range(10))
def test_all_end_at_one_round_when_the_time_is_up_on_any(seed):
    cluster = Cluster(nx.path_graph(4), seed, rounds=1000, checkpoint_every=7)
    cluster.max_seconds = 8.0
    cluster.loss = 0.1
    cluster.delay = 0.2
    cluster.hosts[seed % 4].paused_seconds = -3  # its clock is ahead
    cluster.run(20)
    cluster.check_results()
    (reached,) = {host.done for host in cluster.hosts}
    for host in cluster.hosts:
        last = host.checkpoints.listed()[-1]
        assert last.round == reached and ENDINGS[host.checkpoints.load(last)["ending"]] == "max_seconds"
