"""`min_nodes` under seeded schedules of losses, stops, pauses, hangs and partitions, and rule by rule."""

import math
import random
from collections import Counter

import networkx as nx
import pytest

from tests.needs import only_first_quick
from tests.protocol.fleet import DEADLINES, Fleet
from tests.protocol.test_schedules import BATCHES, SCHEDULES
from zoma_node.net.presence import Stage

MOMENTS = ["joining", "running", "last round", "closing", "recovery"]
FAULTS = ["lost", "returned", "wiped", "parted", "parted one way", "link", "stopped", "paused", "hung"]
GRAPHS = [nx.path_graph(3), nx.cycle_graph(3), nx.cycle_graph(4), nx.cycle_graph(5), nx.bull_graph()]


def play(seed):
    """Returns what befell the nodes, and when."""
    rng = random.Random(seed)
    sizes = {
        "rounds": rng.randint(4, 14),
        "checkpoint_every": rng.randint(1, 4),
        "piece_bytes": rng.choice([64, 999]),
    }
    graph = rng.choice(GRAPHS)
    kinds = {"strategy": rng.choice(["ed", "extra", "gt"]), "bits": rng.choice([None, 8])}
    fleet = Fleet(graph, seed=seed, **sizes, **kinds)
    fleet.loss, fleet.duplication, fleet.delay = rng.choice([(0, 0, 0), (0, 0, 0), (0.03, 0.1, 0.25)])
    hosts = fleet.hosts
    hit = Counter()
    rng.choice(hosts).fragile = rng.random() < 0.3
    starts = {host: rng.random() / 2 for host in hosts}
    starts[rng.choice(hosts)] = rng.choice([0, 0, 4])
    ambushes = [(rng.choice(MOMENTS), rng.choice(FAULTS)) for _ in range(rng.randint(1, 4))]
    lost = set()
    heals_at = 0.0

    def strike(host, fault):
        nonlocal heals_at
        away = rng.choice([0.2, 2.5, 4])
        if fault in ("lost", "returned", "wiped"):
            # A majority that knows nothing of the run would begin another.
            blank = sum(other is host or other.joined is None for other in hosts)
            may_forget = 2 * blank <= len(hosts) or host.joined is None
            host.wipe() if fault == "wiped" and may_forget else host.crash()
            lost.add(host) if fault == "lost" else starts.update({host: fleet.now + away})
        elif fault == "stopped":
            host.protocol.is_asked_to_stop = True
        elif fault == "paused":
            host.paused_until = fleet.now + away
        elif fault == "hung":
            host.hangs_until = math.inf
        elif fault == "link":
            fleet.dead_ways.add((host.index, rng.choice(list(graph[host.index]))))
        else:
            side = {host.index, rng.choice(hosts).index}
            fleet.part(rng.choice([side, set(graph) - side]), one_way=fault != "parted")
        heals_at = fleet.now + away + 1

    def over():
        for host in hosts:
            if host.protocol and host.has_stopped:
                hit["halted"] += host.stage == "stopped"
                host.crash()
                starts[host] = fleet.now + rng.choice([0.2, 2.5, 4])
            if not host.protocol and host not in lost and starts.setdefault(host, fleet.now) <= fleet.now:
                del starts[host]
                host.boot()
        for moment, fault in list(ambushes):
            there = [host for host in hosts if host.stage == moment]
            if there and rng.random() < 0.3:
                ambushes.remove((moment, fault))
                hit.update([moment, fault])
                strike(rng.choice(there), fault)
        if fleet.now > heals_at:
            fleet.dead_ways.clear()
        return all((host.left and host.protocol) or host in lost for host in hosts)

    fleet.run_until(over, 120)
    hit["went on without"] += bool(fleet.results and lost)
    # Whoever has stopped starts again, also after the end. That must finish the run, and make no second one.
    ambushes.clear()
    fleet.dead_ways.clear()
    lost.clear()
    for host in hosts:
        failure = host.protocol and host.protocol.failure
        if failure:
            assert failure.alone, failure.reason
            signs = {
                "finished without": "left out",
                "waited over": "taken out",
                "connected here": "too few",
            }
            hit[next(kind for sign, kind in signs.items() if sign in failure.reason)] += 1
        if not host.membership.finished:
            host.crash()
            host.left = False
    fleet.run_until(over, 120)
    history = fleet.check_results()
    hit["anew"] += any(stage.anew for stage in history)
    hit["cut"] += any(stage.cut for stage in history)
    return +hit


@pytest.mark.parametrize("batch", only_first_quick(range(BATCHES)))
def test_every_schedule_ends_with_one_history_that_equals_its_replay(batch):
    hit = Counter()
    for seed in range(batch, SCHEDULES, BATCHES):
        try:
            hit += play(seed)
        except Exception as error:
            raise AssertionError(f"schedule {seed}") from error
    assert set(hit) >= {*MOMENTS, *FAULTS, "went on without", "too few", "taken out", "halted", "anew", "cut"}


def running(graph, rounds=200, **more):
    fleet = Fleet(graph, rounds=rounds, checkpoint_every=1000, **more)
    for host in fleet.hosts:
        host.boot()
    fleet.run_until(lambda: all(host.done >= 12 for host in fleet.hosts))
    return fleet


def until_all_left(fleet):
    fleet.run_until(lambda: all(host.left or not host.protocol for host in fleet.hosts))


def test_a_short_outage_changes_nothing():
    fleet = running(nx.cycle_graph(4), 30)
    fleet.hosts[1].crash()
    fleet.run()
    assert fleet.check_results() == (Stage(),)


@pytest.mark.parametrize("one_way", [False, True])
def test_only_the_larger_part_goes_on_and_the_other_says_why(one_way):
    fleet = running(nx.cycle_graph(5), 40)
    fleet.part([0, 1], one_way)
    until_all_left(fleet)
    assert fleet.check_results()[-1][1:] == ((0, 1), (), ())
    assert all(
        "only 2 of the 5 nodes are connected here" in host.protocol.failure.reason for host in fleet.hosts[:2]
    )


def test_a_dead_link_costs_no_node():
    fleet = running(nx.cycle_graph(4), 30)
    fleet.dead_ways.add((2, 1))
    until_all_left(fleet)
    assert fleet.check_results()[-1] == Stage(8, cut=((1, 2),)) and len(fleet.results) == 4


def test_a_wiped_node_cannot_help_an_outdated_one_to_a_second_history():
    fleet = running(nx.cycle_graph(3), 40)
    fleet.hosts[2].crash()
    until_all_left(fleet)
    fleet.hosts[1].wipe()
    for host in fleet.hosts[1:]:
        host.boot()
    until_all_left(fleet)
    assert "only 1 have a folder that knows the run" in fleet.hosts[2].protocol.failure.reason
    assert fleet.check_results()[-1].absent == (2,)


@pytest.mark.parametrize(("up", "down"), [(0.3, 0.3), (1.2, 1.5), (4, 1.8), (3, 3)])
def test_a_node_that_comes_and_goes_does_not_hold_up_the_rest(up, down):
    steady = running(nx.cycle_graph(4), 200)
    steady.run()
    fleet = running(nx.cycle_graph(4), 200)
    flapping = fleet.hosts[3]

    def flap():
        if (fleet.now % (up + down) < up) != bool(flapping.protocol):
            flapping.crash() if flapping.protocol else flapping.boot()
        return all(host.left for host in fleet.hosts[:3])

    fleet.run_until(flap, steady.now + 20 * DEADLINES.peer)
    assert fleet.check_results()[-1].round < 200
