"""Nodes that only dial: behind real NAT, and through the tunnels of the deployment page."""

import contextlib
import re
import shlex

import numpy as np
import pytest
import yaml

from tests.hosts import sshd
from tests.hosts.namespaces import Network
from tests.hosts.nat import behind_nat
from tests.hosts.processes import daemon, wait_until
from tests.needs import ROOT, need_programs, need_root
from tests.network.by_hand import Nodes, in_namespaces, on_loopback
from tests.running import models, node_models, node_status, zoma

pytestmark = pytest.mark.slow

RECIPE = (ROOT / "docs/guides/deployment.md").read_text("utf-8").split("### Two neighbours behind NAT")[1]
LONG = {"rounds": 600, "checkpoint_every": 10}
# A worker that outlives its node, as those of a pool may.
FORKING = """
plain, FORK = loss, os.path.join(os.path.dirname(__file__), "fork")

def loss(x, y, sample, node):
    if node == 0 and os.path.exists(FORK):
        os.remove(FORK)
        if not os.fork():
            os.closerange(1, 3)
            time.sleep(200)
            os._exit(0)
    return plain(x, y, sample, node)
"""


def link(nodes, name, peer):
    return node_status(nodes.out, name)["cost"]["links"][peer]


def wait_for_progress(nodes, name):
    """Further than the checkpoints and the status lag behind."""
    target = node_status(nodes.out, name)["round"] + 25
    wait_until(lambda: node_status(nodes.out, name)["round"] > target, "the run to go on", 60)


def test_two_nodes_behind_nat_give_the_bits_of_the_local_run_through_faults(tmp_path):
    with (
        in_namespaces(tmp_path, "abcd", extra_code=FORKING, **LONG) as nodes,
        contextlib.ExitStack() as stack,
    ):
        a, c = (stack.enter_context(behind_nat(nodes.net, k)) for k in (0, 2))
        content = yaml.safe_load(nodes.file.read_text())
        content["topology"]["nodes"][::2] = [{"name": name, "dial_only": True} for name in "ac"]
        nodes.file.write_text(yaml.safe_dump(content))
        nodes.start_held()
        assert [host.listening_ports() for host in nodes.net.hosts] == [set(), {5601}, set(), {5601}]

        a.forget_connections()
        wait_until(c.reset_connections, "a connection to reset")
        wait_until(lambda: all(link(nodes, "b", peer)["connections"] > 1 for peer in "ac"), "new connections")
        wait_for_progress(nodes, "c")

        (tmp_path / "fork").touch()
        wait_until(lambda: len(a.pids()) == 2, "the worker")
        wait_for_progress(nodes, "c")
        assert set(re.findall(r"pid=(\d+)", a.run(["ss", "-Htnp"]))) == {str(nodes.processes["a"].pid)}
        nodes.kill("a", "d")
        nodes.resume("a", "d")
        nodes.finish()
    for name, peer in ("ab", "ba", "cb", "bc", "cd", "dc"):
        counts = link(nodes, name, peer)
        assert not counts["estimated"] and counts["sent"]["wire"] > 2 * counts["sent"]["payload"] > 0
    zoma("run", nodes.file, "--out", tmp_path / "local")
    np.testing.assert_array_equal(node_models(nodes.out, "abcd"), models(tmp_path / "local"))


@pytest.mark.parametrize("public_port", [True, False])
def test_the_documented_tunnels_join_two_neighbours_behind_nat(tmp_path, public_port):
    need_root()
    need_programs(*sshd.PROGRAMS)
    with Network(3) as net, sshd.ssh_servers(net) as ssh, contextlib.ExitStack() as stack:
        hidden, relay = [stack.enter_context(behind_nat(net, k)) for k in (0, 1)], net.hosts[2]
        recipe = RECIPE.replace("me@", "").replace("relay.example.org", relay.address)
        entries = yaml.safe_load(recipe.split("```yaml")[1].split("```")[0])["nodes"]
        commands = [
            shlex.split(line, comments=True) for line in re.findall("^ssh (.*)", recipe, re.MULTILINE)
        ]
        if not public_port:
            entries[0]["address"] = "127.0.0.1:5600"

        def tunnel(k, entrance):
            options = commands[0] if public_port else commands[1 + k]
            command = hidden[k].command(["ssh", "-F", ssh.config, "-b", hidden[k].private, *options])
            return daemon(command, tmp_path / f"tunnel{k}.log", lambda: entrance.listens(5600))

        if not public_port:
            stack.enter_context(tunnel(1, hidden[1]))
        nodes = Nodes(tmp_path, entries, stack, net, **LONG)
        with tunnel(0, relay):
            nodes.start_held()
        wait_until(lambda: not relay.listens(5600), "the relay to free its port")
        with tunnel(0, relay):
            nodes.finish_as_undisturbed()
    assert link(nodes, "a", "b")["connections"] > 1 and not link(nodes, "b", "a")["estimated"]


def test_nodes_that_disagree_on_who_dials_say_so(tmp_path):
    with on_loopback(tmp_path, "ab") as nodes:
        nodes.start("b")
        nodes.start(
            "a", options=[f"--set=topology.nodes={[{'name': 'a', 'dial_only': True}, nodes.entries[1]]}"]
        )
        wait_until(
            lambda: "same `dial_only`" in str(node_status(nodes.out, "b").get("warnings")), "a warning"
        )
