"""The meter against the interfaces' own counters, and what compression saves."""

import socket

import pytest

from tests.needs import ROOT, shared_file
from tests.network.by_hand import on_loopback
from tests.network.metering import metered_and_counted
from tests.running import summary, zoma
from zoma_node.net.meter import LinkMeter, Traffic

pytestmark = pytest.mark.slow

PARTS = ("payload", "protocol", "encryption", "headers", "retransmitted")


@pytest.mark.parametrize(
    ("size", "rounds", "loss", "security"),
    [(4, 3000, 0, "curve"), (246, 600, 1, "curve"), (100_000, 15, 0, "none"), (100_000, 8, 5, "curve")],
)
def test_the_meter_is_within_2_percent_of_the_interface(tmp_path, size, rounds, loss, security):
    nodes = metered_and_counted(tmp_path, size, rounds, loss, security=security)
    for links, counted in nodes:
        assert sum(link["wire"] for link in links) == pytest.approx(counted, rel=0.02)
        for link in links:
            assert link["payload"] == 8 * size * rounds
            assert sum(link[part] for part in PARTS) == link["wire"]
            assert (link["encryption"] > 0) == (security == "curve")
    assert not loss or sum(link["retransmitted"] for links, _ in nodes for link in links) > 0


def test_totals_survive_a_restart_with_repeated_work_apart(tmp_path):
    with on_loopback(tmp_path, rounds=1000, checkpoint_every=500) as nodes:
        nodes.start_held(60)
        nodes.kill("b")
        nodes.resume("b")
        nodes.finish()
    zoma("collect", nodes.out)
    result = summary(nodes.out)
    assert result["restarts"] == 1 and result["bytes"]["payload"] == 1000 * 6 * 32
    assert 60 <= result["repeated"]["rounds"] < 500
    assert result["repeated"]["payload"] == pytest.approx(result["repeated"]["rounds"] * 6 * 32, rel=0.35)
    assert result["repeated"]["oracle_calls"] > 0


def test_without_kernel_counters_the_estimate_adds_up():
    estimate = Traffic(messages=10, message_bytes=10 * 3016).breakdown(encrypted=True, measured=False)
    assert (estimate["payload"], estimate["encryption"], estimate["packets"]) == (30_000, 330, 31)
    assert sum(estimate[part] for part in PARTS) == estimate["wire"]


def test_counters_that_stay_at_zero_are_not_taken_for_a_measurement(monkeypatch):
    """As under gVisor, where `make platforms` meets them."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as ours,
    ):
        (meter := LinkMeter(encrypted=False)).watch(ours.fileno(), server.getsockname()[1])
        meter.sent.messages, meter.sent.message_bytes = 1, 116
        meter.read()
        assert not meter.totals()["estimated"]
        monkeypatch.setattr(socket.socket, "getsockopt", lambda _, level, option, size: bytes(size))
        meter.release()
    assert meter.totals()["estimated"] and meter.totals()["sent"]["wire"] > 116


def test_int4_reaches_the_same_accuracy_on_a9a_with_6_times_fewer_wire_bytes(tmp_path):
    results = []
    for compression in ("none", "int4"):
        changes = [f"problem.data={shared_file('a9a')}", "topology.nodes=6", f"compression={compression}"]
        changes += ["rounds=1000"]
        out = tmp_path / compression
        zoma("run", ROOT / "experiments" / "a9a.yaml", "--out", out, *(f"--set={c}" for c in changes))
        results.append(summary(out))
    plain, small = results
    assert plain["bytes"]["wire"] > 6 * small["bytes"]["wire"]
    assert small["metrics"]["test_accuracy"] == pytest.approx(plain["metrics"]["test_accuracy"], abs=0.003)
