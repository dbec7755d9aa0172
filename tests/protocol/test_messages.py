"""The decoder against msgpack itself, and against arbitrary bytes."""

import contextlib

import msgpack
import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing import FUZZ, damaged, trees
from tests.protocol.cluster import Cluster
from zoma_node.net import messages


@given(st.integers(0, 65535), st.integers(0, 2**32 - 1), st.integers(0, 2**31), st.booleans())
@settings(FUZZ)
def test_a_header_is_plain_msgpack(epoch, number, round_, draw):
    header = messages.pack_header(epoch, number, round_, draw)
    assert msgpack.unpackb(header) == [messages.VERSION, epoch, number, round_, draw]
    assert len(header) == messages.HEADER_BYTES
    assert header.startswith(messages.packet_prefix(epoch, number))


def joining_pair():
    cluster = Cluster(nx.path_graph(2))
    for host in cluster.hosts:
        host.boot()
        next(host.steps)
    return cluster.hosts[0].protocol, cluster.hosts[1].protocol.status_for(0)


STATUS = joining_pair()[1]
FIELDS = st.sampled_from([field.alias or name for name, field in messages.Status.model_fields.items()])
ALTERED = st.dictionaries(FIELDS, trees(), max_size=2).map(
    lambda new: msgpack.packb(msgpack.unpackb(STATUS) | new)
)


@given(st.binary(max_size=200) | damaged(STATUS) | ALTERED | trees().map(msgpack.packb))
@settings(FUZZ)
def test_any_frame_is_refused_or_leaves_the_protocol_able_to_speak(frame):
    protocol, _ = joining_pair()
    protocol.expect([8], 8)
    protocol.receive_packet(1, frame, 0)
    with contextlib.suppress(messages.Malformed):
        status = messages.unpack_status(frame)
        if status.node == 1:
            protocol.receive_status(status, 0)
    assert messages.unpack_status(protocol.status_for(1)).node == 0


def test_lengths_and_depths_that_a_frame_only_claims_are_refused():
    for frame in (
        b"\xdd\xff\xff\xff\xff",
        b"\xdf\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\x91" * 200_000,
    ):
        with contextlib.suppress(messages.Malformed):
            raise AssertionError(messages.unpack_status(frame))
