"""Names, addresses, profiles and links, and the resolved form that carries them to the nodes."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from tests.needs import ROOT
from tests.topology.helpers import eigenvalues, load, load_file, named_edges, refusal, reloaded
from zoma_node.errors import InputError
from zoma_node.files.document import dump_yaml
from zoma_node.topology import Address, Link, Node

SHIPPED = sorted((ROOT / "topologies").glob("*.yaml"))


def node(entry):
    topology = load(f"nodes: [{entry}]")
    assert reloaded(topology) == topology
    return topology.nodes[0]


@pytest.mark.parametrize("name", ["a b", 'it\'s "x"', "$HOME", "Zürich 東京", "007", "1e3", "null", "a: #b"])
def test_names_stay_text(name):
    assert node(json.dumps(name)).name == name


@pytest.mark.parametrize(
    ("written", "address", "bind"),
    [
        ("address: Edge-1.Example.org:5000", "edge-1.example.org:5000", "None"),
        ("address: '[0:0::1]:5000', bind: '::'", "[::1]:5000", "[::]:5000"),
        ("address: '[::1]:5000', bind: 6000", "[::1]:5000", "[::]:6000"),
        ("address: '[::1]:5000', bind: '::1'", "[::1]:5000", "[::1]:5000"),
        ("address: 192.0.2.1:5000, bind: 0.0.0.0", "192.0.2.1:5000", "0.0.0.0:5000"),
        ("address: 192.0.2.1:5000, bind: 6000", "192.0.2.1:5000", "0.0.0.0:6000"),
        ("address: 192.0.2.1:5000, bind: '*:6000'", "192.0.2.1:5000", "0.0.0.0:6000"),
    ],
)
def test_addresses(written, address, bind):
    found = node(f"{{{written}}}")
    assert (str(found.address), str(found.bind)) == (address, bind)


@pytest.mark.parametrize(
    ("text", "size"),
    [("512 MB", 512e6), ("1GiB", 2**30), ("512m", 2**29), ("1.5 gb", 1.5e9), ("256Mi", 2**28)],
)
def test_memory(text, size):
    assert node(f"{{memory: {text}}}").memory == size


@pytest.mark.parametrize(
    ("text", "link"),
    [
        ("bandwidth: 10 Mbit/s, latency: 20 ms, jitter: 2ms", Link(1e7, 0.02, 0.002)),
        ("bandwidth: 2.5Gbps, latency: 1.5 S", Link(2.5e9, 1.5)),
        ("bandwidth: 2 MB/s, jitter: 250 µs", Link(1.6e7, 0, 0.00025)),
        ("bandwidth: 2 Mb/s, latency: 0", Link(2e6)),
        ("bandwidth: 1 KiB/s", Link(8192)),
        ("bandwidth: 9.6kbit", Link(9600)),
    ],
)
def test_link_units(text, link):
    topology = load(f"{{nodes: 2, graph: line, link: {{{text}}}}}")
    assert topology.link(1, 0) == link and link.shaped
    assert reloaded(topology) == topology


def test_own_profiles_override_the_defaults_key_by_key():
    topology = load("""
        nodes: [a, {name: b, cpus: 2, slowdown: 1, ssh: me@b, device: "cuda:1"}, c]
        graph: line
        profile: {cpus: 0.5, slowdown: 3}
        link: {bandwidth: 1 Mbit/s, latency: 5 ms}
        links: [{between: [c, b], latency: 0}]
    """)
    assert topology.nodes[:2] == (Node("a", cpus=0.5, slowdown=3), Node("b", None, None, "me@b", "cuda:1", 2))
    assert (topology.link(0, 1), topology.link(1, 2)) == (Link(1e6, 0.005), Link(1e6, 0))
    assert json.loads(json.dumps(topology.emulation())) == {
        "nodes": {"a": {"cpus": 0.5, "slowdown": 3}, "b": {"cpus": 2}, "c": {"cpus": 0.5, "slowdown": 3}},
        "link": {"bandwidth": "1 Mbit/s", "latency": "5 ms"},
        "links": [{"between": ["b", "c"], "bandwidth": "1 Mbit/s", "latency": "0 ms"}],
    }
    assert reloaded(topology) == topology


def test_a_plain_topology_emulates_nothing():
    topology = load("{nodes: 3, graph: ring}")
    assert topology.emulation() == {} and not topology.link(0, 1).shaped


def test_edges_go_by_name_or_index_and_names_come_first():
    assert load("{nodes: [a, b, c], graph: {edges: [[a, 2], [1, c]]}}").edges == ((0, 2), (1, 2))
    topology = load("{nodes: [2, 0, 1], graph: {edges: [[2, 0], [2, 1]]}}")
    assert named_edges(topology) == {frozenset("20"), frozenset("21")}
    assert reloaded(topology) == topology


def test_index_suggests_a_name():
    topology = load("{nodes: [alpha, beta], graph: line}")
    assert topology.index("beta") == 1
    with pytest.raises(InputError, match="Did you mean 'alpha'"):
        topology.index("alhpa")


def test_new_addresses_drop_the_old_binds():
    addresses = [Address("127.0.0.1", port) for port in (7001, 7002, 7003)]
    moved = load_file(ROOT / "topologies" / "three-hosts.yaml").with_addresses(addresses)
    assert [(node.address, node.bind) for node in moved.nodes] == [(address, None) for address in addresses]
    bound = replace(moved, nodes=(*moved.nodes[:2], replace(moved.nodes[2], bind=Address("::", 9))))
    assert reloaded(bound).nodes[2].bind == Address("::", 9)


def test_a_node_that_only_dials_does_so_wherever_it_stands():
    topology = load("{nodes: [{dial_only: true}, b, c, {dial_only: true}, e], graph: ring}")
    dialling = {(i, j) for i in range(5) for j, _ in topology.neighbours(i) if topology.dials(i, j)}
    assert dialling == {(0, 1), (0, 4), (2, 1), (3, 2), (3, 4)}
    assert reloaded(topology) == topology
    # Containers and Slurm give every node an address.
    moved = reloaded(topology.with_addresses([Address(f"host{k}", 1) for k in range(5)]))
    assert [node.dialled_at is None for node in moved.nodes] == [True, False, False, True, False]
    assert load("nodes: [{name: a, dial_only: false}]").resolved()["nodes"] == ["a"]


@pytest.mark.parametrize(
    ("nodes", "counts"),
    [
        ("a, b, c", [3, 3, 3]),
        ("{address: 'h:1'}, {address: 'h:2'}, {address: 'i:1'}", [2, 2, 1]),
        ("{address: 'h:1'}, {dial_only: true}, {dial_only: true}", [1, 1, 1]),
        ("{address: 'localhost:1'}, {dial_only: true}, {dial_only: true}", [3, 3, 3]),
        ("{address: 'h:1', ssh: s}, {dial_only: true, ssh: s}, {dial_only: true, ssh: t}", [2, 2, 1]),
        ("{address: 'h:1'}, {dial_only: true, address: 'i:1'}, {dial_only: true, address: 'i:1'}", [1, 2, 2]),
    ],
)
def test_which_nodes_share_a_host(nodes, counts):
    topology = load(f"{{nodes: [{nodes}], graph: star}}")
    assert [topology.nodes_on_host_of(k) for k in range(3)] == counts


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nodes: [a/b]", "contains '/'"),
        ('nodes: ["a\\nb"]', "control character"),
        ("nodes: ['..']", "cannot name a folder"),
        ("nodes: ['']", "cannot name a folder"),
        (f"nodes: [{'é' * 51}]", "longer than 100 bytes"),
        ("nodes: [1.10]", "in quotes"),
        ("nodes: [Pi, pI]", "nodes[1]: an earlier node is named 'Pi'"),
        ("nodes: [\u00e9, e\u0301]", "an earlier node"),
        ("nodes: []", "is empty"),
        ("nodes: 0", "greater than or equal to 1"),
        ("nodes: {a: 1}", "a number or a list"),
        ("nodes: [{adress: 'a:1'}]", "Did you mean 'address'?"),
        ("nodes: [{address: 'A:1'}, {address: 'a:1'}]", "also the address of '0'"),
        ("nodes: [{address: a}]", "not host:port"),
        ("nodes: [{address: '::1:5000'}]", "not host:port"),
        ("nodes: [{address: 'a:65536'}]", "no port 65536"),
        ("nodes: [{address: '192.0.2.256:1'}]", "neither a host name"),
        ("nodes: [{address: 'a;b:1'}]", "neither a host name"),
        ("nodes: [{address: '0.0.0.0:1'}]", "move this to `bind`"),
        ("nodes: [{bind: 5000}]", "needs an `address`"),
        ("nodes: [{bind: 5000, dial_only: true}]", "bind: a node with `dial_only` listens nowhere. Remove"),
        ("nodes: [{dial_only: maybe}]", "nodes[0].dial_only: "),
        (
            "{nodes: [{name: a, dial_only: true}, b, {name: c, dial_only: true}], graph: ring}",
            "nodes[2].dial_only: 'a' and 'c' are neighbours and both only dial",
        ),
        ("nodes: [{ssh: -v}]", "does not begin with '-'"),
        ("nodes: [{slowdown: 0.5}]", "greater than or equal to 1"),
        ("nodes: [{memory: 512}]", "memory: 512 has no unit"),
        ("{nodes: 1, link: {latency: 20}}", "latency: 20 has no unit"),
        ("{nodes: 1, link: {bandwidth: '1e6'}}", "bandwidth: 1e6 has no unit"),
        ("{nodes: 1, link: {bandwidth: 10 MB}}", "the unit 'MB' is not known"),
        ("{nodes: 1, link: {bandwidth: 10 MBPS}}", "the unit 'MBPS' is not known"),
        ("{nodes: 1, link: {latency: -1 ms}}", "an amount and its unit"),
        ("{nodes: 3, graph: line, links: [{between: [0, 2]}]}", "are not neighbours"),
        ("{nodes: 2, graph: line, links: [{between: [0, 1]}, {between: [1, 0]}]}", "set twice"),
        (
            "{nodes: 3, graph: {edges: [[1, 2], [2, 3]]}}",
            "edges[1]: there is no node 3. Use a number from 0 to 2",
        ),
        ("{nodes: [left, right], graph: {edges: [[left, rihgt]]}}", "Did you mean 'right'?"),
        ("{nodes: 3, graph: {edges: [[0, 1]]}}", "2 components: {'2'}, {'0', '1'}"),
        ("graph: {edges: [[a, a]]}", "to itself"),
        ("graph: {edges: [[a, b], [B, c]]}", "'b' is also written 'B'"),
        ("graph: {edges: [[a, b, c]]}", "should be two nodes"),
        ("{format: 2, shape: new}", "Upgrade ZOMA"),
    ],
)
def test_refusals(text, message):
    assert message in refusal(text)


def test_an_error_names_file_line_and_key():
    text = "graph: line\nnodes:\n  - a\n  - name: b\n    memory: 512\n"
    assert refusal(text).startswith("net.yaml, line 5: nodes[1].memory: ")


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_files_load_cleanly_and_resolve_to_the_same_bits(path):
    topology = load_file(path)
    assert topology.warnings == ()
    assert reloaded(topology) == topology
    if path.stem.startswith("erdos-renyi"):
        assert eigenvalues(topology)[-2] == pytest.approx(0.6, abs=0.005)


def test_the_resolved_form_needs_no_networkx(tmp_path):
    path = tmp_path / "resolved.yaml"
    path.write_text(dump_yaml(load("{nodes: 16, graph: torus}").resolved()))
    script = (
        "import pathlib, sys; from zoma_node.files.document import Source;"
        "from zoma_node.topology import load_topology;"
        "print(load_topology(sys.argv[1], Source('', pathlib.Path())).diameter, 'networkx' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], cwd=ROOT).split() == [b"4", b"False"]
