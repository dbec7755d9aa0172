"""Hand-started nodes find each other, or say why not."""

import socket

import numpy as np
import pytest

from tests.hosts.processes import wait_until
from tests.needs import need
from tests.network.by_hand import in_namespaces, on_loopback
from tests.running import finished, models, node_models, node_status, write_game, zoma

pytestmark = pytest.mark.slow


def test_nodes_start_in_any_order_and_say_whom_they_wait_for(tmp_path):
    with on_loopback(tmp_path) as nodes:
        nodes.start("c", "a")
        wait_until(lambda: node_status(nodes.out, "c").get("waiting_for") == ["b"], "c to miss b alone")
        nodes.start("b")
        assert "waiting for node" in nodes.finish_as_undisturbed()["c"]


def test_nodes_in_separate_namespaces_give_the_bits_of_the_local_run(tmp_path):
    with in_namespaces(tmp_path, "abcd", strategy="gt") as nodes:
        nodes.start()
        nodes.finish()
    zoma("run", nodes.file, "--out", tmp_path / "local")
    np.testing.assert_array_equal(node_models(nodes.out, "abcd"), models(tmp_path / "local"))


def test_ipv6(tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        need(False, "needs IPv6 on loopback")
    with on_loopback(tmp_path, host="::1") as nodes:
        nodes.start()
        nodes.finish_as_undisturbed()


def test_a_host_name_with_another_address_to_bind(tmp_path):
    with on_loopback(tmp_path) as nodes:
        for entry in nodes.entries:
            entry |= {"address": entry["address"].replace("127.0.0.1", "localhost"), "bind": entry["address"]}
        write_game(tmp_path, nodes.entries)
        nodes.start()
        nodes.finish_as_undisturbed()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("step_x=0.5", "step_x is 0.5 here and 0.0002 on node a"),
        ("topology.weights={self: 0.9}", "topology.weights is"),
    ],
)
def test_the_handshake_names_the_setting_that_differs(tmp_path, change, named):
    with on_loopback(tmp_path, "ab") as nodes:
        nodes.start("a")
        nodes.start("b", options=["--set", change])
        printed = nodes.finish(status=2)
    assert named in printed["b"] and named.split()[0] in printed["a"]


def test_a_node_gives_up_on_a_peer_that_never_comes(tmp_path):
    with on_loopback(tmp_path, "ab", timeouts={"start": 1}) as nodes:
        nodes.start("b")
        assert "node a did not join within 1 s (timeouts.start)" in nodes.finish(status=1)["b"]


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, on_loopback(tmp_path, "ab") as nodes:
        address = nodes.entries[0]["address"] = f"127.0.0.1:{taken.getsockname()[1]}"
        write_game(tmp_path, nodes.entries)
        nodes.start("a")
        assert f"cannot listen on {address}: the port is already in use" in nodes.finish(status=1)["a"]


def test_a_node_neither_runs_twice_nor_overwrites_its_results(tmp_path):
    with on_loopback(tmp_path, "ab", rounds=1000) as nodes:
        nodes.start_held()
        assert "already running" in zoma("node", nodes.file, "--name=a", "--out", nodes.out, status=2)
        nodes.finish_as_undisturbed()
        nodes.start("a")
        assert "holds results. Continue them with --resume" in finished(nodes.processes["a"], 2)
        nodes.resume("a")
        assert "finished already" in finished(nodes.processes["a"])
