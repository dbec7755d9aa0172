"""Graph files, as other tools and people write them."""

import bz2
import gzip
import json
import lzma

import networkx as nx
import pytest

from tests.needs import shared_file
from tests.topology.helpers import load, load_file, named_edges, refusal
from zoma_node import limits
from zoma_node.errors import InputError

GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph>{}</graph></graphml>'
BOMB = '<!DOCTYPE g [<!ENTITY a0 "ha">{}]>'.format(
    "".join(f'<!ENTITY a{k + 1} "{f"&a{k};" * 10}">' for k in range(12))
)


@pytest.fixture
def read(tmp_path):
    def read(text, name="graph.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_file(tmp_path / name)

    return read


def test_a_list_with_a_node_count_and_both_directions():
    topology = load_file(shared_file("formats/36_nodes.edges"))
    assert (topology.names, len(topology.edges)) == (tuple(map(str, range(36))), 109)
    assert [k for k, _ in topology.neighbours(0)] == [1, 2, 6, 35]


def test_abilene_is_the_same_in_both_formats():
    graphml, gml = (load_file(shared_file(f"formats/Abilene.{suffix}")) for suffix in ("graphml", "gml"))
    assert graphml == gml
    assert (len(gml), len(gml.edges)) == (11, 14)
    assert {"New York", "Chicago"} in named_edges(gml)


def test_nordu_is_refused_with_its_components():
    with pytest.raises(
        InputError, match=r"2 components: \{'GLORIAD', 'Espoo', 'St Petersburg'\}, .*London-2"
    ):
        load_file(shared_file("formats/Nordu2010.graphml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 2\n2 10",
        "4\r\n2 10\r\n1 0\r\n0 1\r\n1 2\r\n",
        "# roads\n% more\n\n  0   1  # first\n1\t\t2\n2 10\n2 2\n",
        'Source,Target\n0, 1\n"1","2"\n2,10,\n,,\n',
        "sep=;\nfrom;to\n0;1\n1;2\n2;10\n",
        "0 1 {}\n1 2 {'weight': 3, 'a': 1}\n2 10 {}\n",
        "0.000e+00 1.000e+00\n1.0 2.0\n2.000e+00 1.000e+01\n",
    ],
)
def test_edge_lists(read, text, encoding):
    topology = read(text, encoding=encoding)
    assert (topology.names, topology.edges) == (("0", "1", "2", "10"), ((0, 1), (1, 2), (2, 3)))
    assert topology.warnings == ()


def test_a_third_column_is_not_dropped_silently(read):
    assert "other than the two nodes are ignored" in read("0 1 0.3\n").warnings[0]


def test_a_header_tells_the_columns(read):
    topology = read("Id,Target,Type,Source\n7,a,Undirected,b\n8,c,Undirected,b\n")
    assert named_edges(topology) == {frozenset("ab"), frozenset("bc")}


def test_accents_match_however_they_are_stored(read):
    assert read("node1 node2\nnode2 \u00e9\ne\u0301 node1\n").names == ("node1", "node2", "\u00e9")


def test_names_with_spaces(read):
    assert read('New York,"Portland, OR"\n"Portland, OR",Zürich\n').names == (
        "New York",
        "Portland, OR",
        "Zürich",
    )


def write_node_link(graph, path, key="edges"):
    content = nx.node_link_data(graph)
    content[key] = content.pop("edges" if "edges" in content else "links")
    path.write_text(json.dumps(content, indent=1))


def write_links(graph, path):
    write_node_link(graph, path, "links")


def write_adjacency_json(graph, path):
    path.write_text(json.dumps(nx.adjacency_data(graph)))


WRITERS = [
    *(nx.write_graphml, nx.write_gml, nx.write_gexf, nx.write_pajek),
    *(nx.write_edgelist, nx.write_weighted_edgelist, nx.write_adjlist, nx.write_multiline_adjlist),
    *(write_node_link, write_links, write_adjacency_json),
]
GRAPHS = {
    "repeats": nx.MultiDiGraph([("a", "b"), ("b", "a"), ("a", "b"), ("b", "é"), ("é", "é")]),
    "path": nx.path_graph(3),
    "petersen": nx.petersen_graph(),
    "grid": nx.grid_2d_graph(2, 3),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("name", GRAPHS)
def test_what_networkx_writes_is_told_by_its_content(tmp_path, write, name):
    write(GRAPHS[name], tmp_path / "graph")
    topology = load_file(tmp_path / "graph")
    # GML alone writes a tuple without its space.
    edges = {frozenset(end.replace(" ", "") for end in edge) for edge in named_edges(topology)}
    assert edges == {
        frozenset(str(end).replace(" ", "") for end in e) for e in GRAPHS[name].edges() if e[0] != e[1]
    }
    assert topology.warnings == ()


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
@pytest.mark.parametrize("write", [nx.write_edgelist, nx.write_gexf, write_adjacency_json])
def test_compressed_files(tmp_path, codec, write):
    write(nx.petersen_graph(), tmp_path / "plain")
    (tmp_path / "packed").write_bytes(codec.compress((tmp_path / "plain").read_bytes()))
    assert load_file(tmp_path / "packed") == load_file(tmp_path / "plain")
    (tmp_path / "packed").write_bytes((tmp_path / "packed").read_bytes()[:-12])
    with pytest.raises(InputError, match="packed: cannot be decompressed"):
        load_file(tmp_path / "packed")


def test_the_size_limit_counts_what_a_file_expands_to(tmp_path):
    (tmp_path / "g.gz").write_bytes(gzip.compress(b" " * (limits.GRAPH_FILE_BYTES + 1), 1))
    with pytest.raises(InputError, match="expands beyond the limit"):
        load_file(tmp_path / "g.gz")


@pytest.mark.parametrize(
    "text",
    [
        "*Network x\n*Vertices 3\n*Edges\n1 2\n*Arcs\n3 2 0.5 c Blue\n",
        '*vertices 3\n  1 "1" 0.1 0.2\n*Edgeslist\n2 1 3\n',
        "c a path, in short\np edge 3 2\ne 1 2\ne 2 3\n",
        "p tw 3 2\n1 2\n2 3\n",
        "%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 3\n2 1 0.5\n3 2 1\n3 1 0\n",
        '{"nodes": [{"name": 1}, {"name": 2}, {"name": 3}], '
        '"links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]}',
    ],
)
def test_formats_of_other_tools(read, text):
    topology = read(text)
    assert (topology.names, topology.edges, topology.warnings) == (("1", "2", "3"), ((0, 1), (1, 2)), ())


def test_json_may_be_a_graph_or_a_topology(read):
    graph = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}
    topology = {"nodes": ["a", "b"], "graph": "line", "links": [{"between": ["a", "b"], "latency": "1 s"}]}
    assert read(json.dumps(graph), "g.JSON", "utf-16").names == ("a", "b")
    assert read(json.dumps(topology), "g.json").link(0, 1).latency == 1


def test_labels_become_distinct_folder_names(read):
    labels = ["Oslo", "OSLO", "Oslo-1", "a/b", "..", "Malmö"]
    nodes = "".join(f'node [ id {k} label "{label}" ]\n' for k, label in enumerate(labels))
    edges = "".join(f"edge [ source 0 target {k} ]\n" for k in (1, 1, 2, 3, 4, 5))
    assert read(f"graph [\n{nodes}{edges}]").names == ("Oslo-2", "OSLO-3", "Oslo-1", "a-b", "4", "Malmö")


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-16", "UTF-8"])
def test_graphml_in_its_declared_encoding(read, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>' + GRAPHML.format('<node id="Malmö"/>')
    assert read(text, "g.graphml", encoding).names == ("Malmö",)


def test_listed_nodes_meet_a_file_by_name_or_else_by_position(tmp_path):
    (tmp_path / "g.edges").write_text("hub left\nhub right\n")
    text = "{{nodes: {}, graph: {{file: g.edges}}}}".format
    assert load(text("[left, right, hub]"), tmp_path).edges == ((0, 2), (1, 2))
    assert load(text("[x, y, z]"), tmp_path).edges == ((0, 1), (0, 2))
    assert "Did you mean 'rihgt'?" in refusal(text("[left, rihgt, hub]"), tmp_path)
    assert "has 3 nodes, but 4" in refusal(text("4"), tmp_path)


def test_a_graph_file_is_relative_to_its_topology_file(tmp_path):
    (tmp_path / "g.edges").write_text("a b\n")
    (tmp_path / "net").write_text("graph: {file: g.edges}\n")
    assert load_file(tmp_path / "net").names == ("a", "b")


REFUSALS = {
    "'a' is also written 'A'": "a b\nb A\n",
    "declares 0 nodes": "0\n0 1\n",
    "has no edges": "# nothing\n",
    "line 2: '2' is not an edge": "0 1\n2\n",
    "line 1: '0 1 1 0' is not an edge": "0 1 1 0\n",
    "'New York Boston' is not an edge": "New York Boston\n",
    "declares 2 nodes, but its edges name 3": "2\n0 1\n1 2\n",
    "2 components: {'2'}": "3\n0 1\n",
    "line 1: has more than the limit of 10,000 nodes": "999999999\n0 1\n",
    "line 10000: has more than the limit of 10,000 nodes": "".join(f"{k} {k + 1}\n" for k in range(10001)),
    "Remove the DOCTYPE": BOMB + GRAPHML.format('<node id="&a12;"/>'),
    "line 2: not valid XML": "<graphml>\n<graph>",
    "not valid GraphML": "<html/>",
    "has no nodes": GRAPHML.format(""),
    "needs an id of its own": GRAPHML.format('<node id="a"/><node id="a"/>'),
    "an edge ends at 'b'": GRAPHML.format('<node id="a"/><edge source="a" target="b"/>'),
    "txt: has more than the limit": GRAPHML.format("".join(f'<node id="{k}"/>' for k in range(10001))),
    "limit of 10,000 nodes": "graph [" + "node [ id 1 ]" * 10001 + "]",
    "an edge ends at 'c'": '<gexf><node id="a"/><edge source="a" target="c"/></gexf>',
    "can define entities": BOMB + '<gexf><node id="&a12;"/></gexf>',
    "an edge ends at '1'": '{"nodes": [{"id": 0}], "edges": [{"source": 0, "target": 1}]}',
    "two nodes have the id '0'": '{"nodes": [{"id": 0}, {"id": 0}], "edges": []}',
    "not a node-link graph": '{"nodes": [0, 1], "edges": [[0, 1]]}',
    "not valid JSON": '{"directed": false, "nodes": [',
    "promises 2 edges, but 1 follow": "p edge 2 2\ne 1 2\n",
    "line 2: 'e 1 3' is not an edge": "p edge 2 1\ne 1 3\n",
    "line 3: '0 1' is not a vertex": "*Vertices 2\n*Matrix\n0 1\n1 0\n",
    "not a square matrix": "%%MatrixMarket matrix array real general\n1 1\n1\n",
    "except for 'NA'": "from,to\n1,2\n2,NA\n",
    "except for '#REF!'": "1,2\n#REF!,2\n",
    "names 3 columns, but 2 rows follow": ",a,b,c\na,0,1,1\nb,1,0,1\n",
    "line 3: 'b,1,x' is not a row": ",a,b\na,0,1\nb,1,x\n",
    "is named 'x', but its column 'c'": ",a,b,c\na,0,1,1\nb,1,0,1\nx,1,1,0\n",
    "is named '0', but its column 'NaN'": ",NaN,1,2\n0,0,1,1\n1,1,0,1\n2,1,1,0\n",
    "not valid GML": "graph [" + "a [" * 5000,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(read, message):
    with pytest.raises(InputError) as caught:
        read(REFUSALS[message])
    assert "graph.txt" in str(caught.value) and message in str(caught.value)
