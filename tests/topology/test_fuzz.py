"""Whatever the input, the loader gives a sound topology that survives resolving, or an InputError."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzzing import FUZZ
from tests.topology.helpers import matrix_of, reloaded
from zoma_node.errors import InputError
from zoma_node.files.document import Source
from zoma_node.topology import load_topology

RING = nx.cycle_graph("abcd")
FILES = [
    "4\n# a ring\n0 1\n1,2\n2\t3\n3 0 0.5\n",
    "\n".join(nx.generate_gml(RING)),
    "\n".join(nx.generate_graphml(RING)),
    "\n".join(nx.generate_gexf(RING)),
    "\n".join(nx.generate_pajek(RING)),
    "\n".join(nx.generate_adjlist(RING)),
    "\n".join(nx.generate_multiline_adjlist(RING)),
    json.dumps(nx.adjacency_data(RING)),
    "3 2\n1 2\n2 3\n",
    ",0,1\n0,0,1\n1,1,2\n",
    '"u" "v"\n"1" 0 1\n"2" 1 2\n',
    ",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n",
    "0 1 1\n1 0 1\n1 1 0\n",
    "p edge 3 2\ne 1 2\ne 2 3\n",
    "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 2 1\n",
]
MAPPINGS = [
    {
        "format": 1,
        "nodes": ["a", {"name": "b", "address": "h:1", "bind": "::", "ssh": "u@h", "memory": "1 GiB"}, "c"],
        "graph": {"edges": [["a", "b"], [1, 2]]},
        "weights": {"edges": [0.25, 0.125]},
        "profile": {"cpus": 0.5, "slowdown": 2},
        "link": {"bandwidth": "1 Mbit/s", "latency": "2 ms"},
        "links": [{"between": ["a", "b"], "jitter": "1 ms"}],
    },
    {"weights": {"matrix": [[0.5, 0.5], [0.5, 0.5]]}},
    {
        "nodes": 6,
        "graph": {"kind": "small-world", "degree": 2, "p": 0.5, "seed": 1},
        "weights": {"self": 0.5},
    },
    {"nodes": 6, "graph": {"kind": "random-regular", "degree": 3}, "weights": "metropolis"},
    {"nodes": 5, "graph": {"kind": "erdos-renyi", "second_eigenvalue": 0.7}},
    {"nodes": 5, "graph": {"kind": "erdos-renyi", "p": 0.7}},
    {"graph": {"kind": "torus", "rows": 2, "cols": 3}},
    {"graph": {"kind": "hypercube", "dimension": 2}},
]

quantities = st.builds(
    "{} {}".format, st.floats(0, 1e7), st.sampled_from(["us", "s", "MB", "bit/s", "KiB/s"])
)
scalars = st.one_of(
    st.sampled_from([None, True, 10**40, -(10**40), 5e-324, "ring", "auto", "[::1]:80"]),
    st.integers(-1, 8),
    st.floats(max_value=8) | st.floats(min_value=1e5) | st.floats(0, 1),
    st.text(st.characters(exclude_categories=["Nd"]), max_size=6),
    quantities,
)
keys = st.sampled_from(["kind", "edges", "name", "self", "matrix", "between", "nodes", "other"])
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner), max_leaves=5
)


def damaged(content, data):
    """`content` with one value, at any depth, replaced."""
    if not isinstance(content, dict | list) or data.draw(st.integers(0, 7)) == 7:
        return data.draw(scalars | values)
    key = data.draw(st.sampled_from(list(content if isinstance(content, dict) else range(len(content)))))
    copy = content.copy()
    copy[key] = damaged(content[key], data)
    return copy


def check(reference, folder):
    try:
        topology = load_topology(reference, Source("fuzz", folder))
    except InputError:
        return
    matrix = matrix_of(topology)
    assert nx.is_connected(nx.from_numpy_array(matrix))
    assert np.linalg.eigvalsh(matrix)[0] > -1 / 3
    assert reloaded(topology) == topology


@FUZZ
@given(st.sampled_from(MAPPINGS[:1]) | st.sampled_from(MAPPINGS), st.data())
def test_damaged_mappings(content, data):
    key = data.draw(st.sampled_from(list(content)))
    check(content | {key: damaged(content[key], data)}, Path())


@FUZZ
@given(st.sampled_from(FILES), st.data())
def test_damaged_graph_files(tmp_path_factory, text, data):
    content = text.encode()
    insertions = st.binary(max_size=4) | st.text('[]<>"&;,#\\ \t\n01ae.-', max_size=5).map(str.encode)
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(insertions) + content[at + data.draw(st.integers(0, 6)) :]
    path = tmp_path_factory.getbasetemp() / "fuzzed-graph"
    path.write_bytes(content)
    check(path.name, path.parent)
