"""Whoever is not a neighbour in this run gets nowhere, and does not disturb it."""

import contextlib
import random
import shutil
import socket

import pytest
import zmq
from zmq.utils import z85

from tests.hosts.processes import wait_until
from tests.network.by_hand import on_loopback
from tests.running import finished, node_status, started
from zoma_node.net import messages
from zoma_node.net.keys import load_keys

pytestmark = pytest.mark.slow

LONG = {"rounds": 500, "checkpoint_every": 250}


@contextlib.contextmanager
def client(nodes, key_of=None):
    """A socket that has dialled node a, with the key of a node, a new key, or none."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.sndtimeo = 0, 200
        if key_of:
            dealer.curve_serverkey = load_keys(nodes.folder / "keys", "a", {}).public
            dealer.curve_publickey, dealer.curve_secretkey = map(z85.decode, zmq.curve_keypair())
        if key_of in nodes.names:
            keys = load_keys(nodes.folder / "keys", key_of, {})
            dealer.curve_publickey, dealer.curve_secretkey = keys.public, keys.secret
        dealer.connect(f"tcp://{nodes.entries[0]['address']}")
        yield dealer


def fatal_status(node):
    """What would end the run, if it were believed."""
    failure = messages.Failure(node=node, reason="forged")
    fields = {"birth": 1, "serial": 1 << 60, "echo": 0, "epoch": 99, "failure": failure}
    return messages.pack_status(messages.Status(version=messages.VERSION, node=node, **fields))


def wait_for_complaint(nodes, words):
    wait_until(lambda: words in " ".join(node_status(nodes.out, "a")["warnings"]), f"node a to say '{words}'")


def assert_undisturbed(nodes):
    nodes.finish_as_undisturbed()
    for name in nodes.names:
        assert node_status(nodes.out, name)["cost"]["rounds_run"] == LONG["rounds"]


@pytest.mark.parametrize(
    ("key_of", "complaint"),
    [
        ("nobody", "its key is not a neighbour's"),
        ("c", "its key is not a neighbour's"),
        ("d", "refused node d, which claims a name that is not its own"),
    ],
)
def test_a_client_that_claims_to_be_node_b(tmp_path, key_of, complaint):
    with on_loopback(tmp_path, "abcd", **LONG) as nodes:
        nodes.start_held()
        with client(nodes) as keyless, client(nodes, key_of) as keyed:
            for dealer in (keyless, keyed):
                with contextlib.suppress(zmq.Again):
                    dealer.send(fatal_status(1))
            wait_for_complaint(nodes, complaint)
            assert not keyless.poll(300) and not keyed.poll(0)
        assert_undisturbed(nodes)


def test_a_node_whose_topology_has_another_edge_is_told_so(tmp_path):
    with on_loopback(tmp_path, "abcd", security="none", **LONG) as nodes:
        nodes.start_held()
        with client(nodes) as across_the_ring:
            across_the_ring.send(fatal_status(2))
            wait_for_complaint(nodes, "calls itself c, which is no neighbour of this one")
        assert_undisturbed(nodes)


@pytest.mark.parametrize("security", ["curve", "none"])
def test_malformed_oversized_and_far_future_messages(tmp_path, security):
    rng = random.Random(0)
    with on_loopback(tmp_path, security=security, **LONG) as nodes:
        nodes.start_held()
        before = node_status(nodes.out, "a")["cost"]["peak_memory"]
        host, port = nodes.entries[0]["address"].split(":")
        with socket.create_connection((host, int(port))) as raw, contextlib.suppress(OSError):
            raw.sendall(rng.randbytes(100_000))
        with client(nodes, "b" if security == "curve" else None) as dealer:
            dealer.sndtimeo = 20_000
            for number in range(1500):  # 300 MB, which must not be kept
                dealer.send(messages.pack_header(1, 10**6 + number, 10**9, False) + bytes(200_000))
            for frame in (b"", b"\xdd\xff\xff\xff\xff", fatal_status(1), fatal_status(77), rng.randbytes(50)):
                dealer.send(frame)
            dealer.send_multipart([b"a", b"b"])
            wait_for_complaint(nodes, "several frames")
            dealer.send(bytes(100 << 20))
            assert not dealer.poll(500) or b"knows" in dealer.recv()
        assert_undisturbed(nodes)
    status = node_status(nodes.out, "a")
    assert "refused a malformed message" in status["warnings"]
    assert status["cost"]["peak_memory"] < before + (50 << 20)


def test_a_leftover_node_of_an_earlier_run_with_the_same_keys_and_settings(tmp_path):
    with on_loopback(tmp_path, "ab", **LONG) as nodes:
        nodes.start_held()
        nodes.kill()
        shutil.move(nodes.out, tmp_path / "earlier")
        nodes.start_held()
        elsewhere = [
            nodes.entries[0],
            nodes.entries[1] | {"bind": nodes.entries[1]["address"].replace(".1:", ".2:")},
        ]
        options = [f"--set=topology.nodes={elsewhere}", "--set=timeouts.start=3", "--resume"]
        with started("node", nodes.file, "--name=b", "--out", tmp_path / "earlier", *options) as leftover:
            assert "belongs to another run" in finished(leftover, status=1)
        assert_undisturbed(nodes)
