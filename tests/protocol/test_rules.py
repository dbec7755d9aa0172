"""Scripted scenarios, one for each rule at the top of protocol.py."""

from dataclasses import replace

import networkx as nx
import pytest

from tests.protocol.cluster import DEADLINES, Cluster, Host
from zoma_node.net import messages
from zoma_node.net.messages import PACKET_MARK, Envelope
from zoma_node.net.recovery import Mark, outdated


def line(nodes=3, **options):
    return Cluster(nx.path_graph(nodes), **options)


def running(cluster, until="last round"):
    for host in cluster.hosts:
        host.boot()
    cluster.run_until(lambda: all(host.stage == until for host in cluster.hosts))
    return cluster


def reasons(cluster):
    return [host.protocol.failure.reason for host in cluster.hosts if host.protocol]


def test_one_node_needs_nobody():
    cluster = line(1)
    cluster.run()
    cluster.check_results()


def test_a_differing_setting_is_named_on_every_node():
    cluster = line()
    cluster.hosts[2].settings = {"rounds": "7"}
    cluster.run(10)
    assert all("rounds is" in reason and "6" in reason and "7" in reason for reason in reasons(cluster))
    assert all(host.protocol.failure.bad_input for host in cluster.hosts)


def test_another_protocol_version_is_named():
    host = line(2).hosts[0]
    host.boot()
    assert not host.protocol.receive_status(Envelope(version=1, node=1, folder_id=5), 0)
    assert "protocol version is 9 here and 1 on node 1" in host.protocol.failure.reason


@pytest.mark.parametrize("settings", [{"rounds": "6"}, {"rounds": "9"}])
def test_a_leftover_of_an_earlier_run_changes_nothing_even_before_the_true_neighbour_comes(settings):
    leftover = running(line(2)).hosts[1]
    leftover.settings.update(settings)
    leftover.protocol.neighbours[0].status = None
    leftover.protocol.fail("its own run has failed", 0)
    cluster = line(2)
    first = cluster.hosts[0]
    first.membership = replace(first.membership, folder_id=7)
    first.boot()
    assert not first.protocol.receive_status(messages.unpack_status(leftover.protocol.status_for(0)), 0)
    assert "run identity differs" in first.protocol.neighbours[1].refusal
    cluster.run()
    cluster.check_results()


def test_a_node_that_lost_its_folder_is_refused_and_the_deadline_says_why():
    cluster = running(line(2))
    cluster.hosts[1] = newcomer = Host(cluster, 1)
    newcomer.membership = replace(newcomer.membership, folder_id=7)
    cluster.run()
    assert all("lost its folder" in reason for reason in reasons(cluster))


def test_a_resume_with_a_lost_folder_is_refused_at_once_on_both_sides():
    cluster = running(line(2))
    cluster.hosts[0].crash()
    cluster.hosts[1] = newcomer = Host(cluster, 1)
    newcomer.membership = replace(newcomer.membership, folder_id=7, resuming=True)
    cluster.run(5)
    assert all("node 1 has lost its folder" in reason for reason in reasons(cluster))


def test_a_restart_with_other_settings_stops_only_the_newcomer():
    cluster = running(line(2))
    host = cluster.hosts[1]
    host.crash()
    host.settings = {"rounds": "9"}
    host.boot()
    cluster.run_until(lambda: host.left)
    assert "rounds is 9 here and 6 on node 0" in host.protocol.failure.reason
    host.crash()
    host.settings = {"rounds": "6"}
    host.left = False
    cluster.run()
    cluster.check_results()


@pytest.mark.parametrize(("torn", "expected"), [(False, 8), (True, 4)])
def test_recovery_goes_back_to_the_newest_checkpoint_that_all_hold(torn, expected):
    cluster = running(line(4, rounds=12, checkpoint_every=4))
    victim = cluster.hosts[3]
    victim.crash()
    if torn:
        victim.checkpoints.corrupt.add(victim.checkpoints.listed()[-1])
    cluster.run()
    cluster.check_results()
    assert [host.resumed_from for host in cluster.hosts] == [[0, expected]] * 4


def test_checkpoints_are_kept_until_two_later_ones_are_known_to_be_everywhere():
    marks = [Mark(round_, 1) for round_ in range(1, 8)]
    assert sorted(outdated(marks, [], marks[-1], lag=3)) == marks[:2]
    assert not outdated(marks, [], marks[-1], lag=7)
    # After a recovery from round 4, what the old epoch left stays until the new one has got further.
    held = [*marks, Mark(5, 2), Mark(6, 2)]
    assert not outdated(held, marks[2:4], held[-1], lag=2)
    assert set(held) - outdated(held, marks[2:4], held[-1], lag=1) == {Mark(4, 1), *held[-2:]}


def test_a_slow_link_is_sent_nothing_twice():
    cluster = line(2, piece_bytes=8)
    cluster.latency = lambda frame: 8.0
    cluster.run(400)
    cluster.check_results()
    assert cluster.packets == {(0, 1): 6 * 4, (1, 0): 6 * 4}


def test_a_link_that_comes_up_late_is_sent_nothing_twice():
    cluster = Cluster(nx.cycle_graph(3))
    cluster.cut = lambda sender, receiver, _: sender + receiver == 1 and cluster.now < 5
    cluster.run()
    cluster.check_results()
    assert set(cluster.packets.values()) == {6}


def test_a_lost_piece_is_resent_once_with_those_behind_it():
    cluster = line(2, piece_bytes=8)
    cluster.latency = lambda frame: 2.0  # so that several requests for it are on their way together
    cluster.cut = lambda sender, _, frame: (
        frame[0] == PACKET_MARK and sender == 0 and cluster.packets[0, 1] == 3
    )
    cluster.run()
    cluster.check_results()
    assert cluster.packets == {(0, 1): 6 * 4 + 2 + 4, (1, 0): 6 * 4}


def test_a_different_draw_stops_every_node():
    cluster = line()
    cluster.draw = lambda node, round_: (node, round_) == (2, 3)
    cluster.run(20)
    assert all("round 3 with draw" in reason for reason in reasons(cluster))
    assert all(host.result is None for host in cluster.hosts)


def test_a_flood_of_future_or_missized_packets_is_not_stored():
    protocol = running(line(2)).hosts[0].protocol
    neighbour = protocol.neighbours[1]
    for number in range(10_000):
        for epoch, size in ((protocol.epoch + 1, 32), (protocol.epoch, 33), (protocol.epoch, 32)):
            protocol.receive_packet(1, messages.pack_header(epoch, number, number, False) + bytes(size), 0)
    assert 1 <= len(neighbour.inbox) <= 2
    assert all(len(packet) == 48 for packet in neighbour.inbox)


def test_a_peer_that_stays_away_ends_the_run_everywhere_within_the_deadline():
    cluster = running(line(5, rounds=30), "running")
    began = cluster.now
    cluster.hosts[4].crash()
    cluster.run_until(lambda: all(host.left for host in cluster.hosts[:4]))
    assert all("node 4 has been silent" in reason for reason in reasons(cluster))
    assert DEADLINES.peer - 1 < cluster.now - began < DEADLINES.peer + 4


def test_a_node_that_computes_for_minutes_stays_a_member_but_not_for_ever():
    cluster = running(line(3, rounds=30), "running")
    slow = cluster.hosts[1]
    began = cluster.now
    steps, slow.steps = slow.steps, iter(())
    cluster.run_until(lambda: cluster.now > began + 300, 400)
    assert not any(host.protocol.ended for host in cluster.hosts)
    cluster.now += DEADLINES.round - 300
    for host in cluster.hosts:
        for peer in host.protocol.neighbours:
            host.protocol.notice_traffic(peer, cluster.now)
    cluster.run_until(lambda: slow.protocol.ended)
    slow.steps = steps
    cluster.run()
    assert all("timeouts.round" in reason for reason in reasons(cluster))


def test_nobody_leaves_before_all_have_stored_their_result():
    cluster = running(line(4))
    last = cluster.hosts[3]
    began = cluster.now
    steps, last.steps = last.steps, iter(())
    cluster.run_until(lambda: cluster.now > began + 100)
    assert cluster.hosts[0].result and not any(host.membership.finished for host in cluster.hosts)
    last.steps = steps
    cluster.run()
    cluster.check_results()


def test_news_of_who_is_awaited_goes_far_and_costs_no_more_than_heartbeats():
    cluster = running(line(12, rounds=30), "running")
    cluster.hosts[0].crash()
    cluster.run_until(
        lambda: all(host.protocol.liveness.awaited == (0,) for host in cluster.hosts[1:]), seconds=8
    )
    senders = []
    cluster.cut = lambda sender, receiver, frame: senders.append(sender)
    first = cluster.hosts[1].protocol
    began = cluster.now
    for tick in range(100):  # as on a crowded host, another node is the slowest at every moment
        last = first.neighbours[0].status
        news = last.model_copy(update={"serial": last.serial + 1, "awaits": (10 + tick % 2,)})
        assert first.receive_status(news, cluster.now)
        cluster.step()
    assert cluster.hosts[5].protocol.liveness.awaited in ((10,), (11,))
    assert max(map(senders.count, senders)) <= 2 * (1 + (cluster.now - began) / DEADLINES.heartbeat)
