"""Plain tables: what is read without doubt, what is warned of, and the keys that settle it."""

import pytest

from tests.topology.helpers import load, named_edges, refusal
from zoma_node.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(text, keys="", name="g.txt"):
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n")
        return load(f"graph: {{file: {name}, {keys}}}", tmp_path)

    return read


def pairs(text):
    return {frozenset(pair.split("-")) for pair in text.split()}


PLAIN = {
    "pandas": (",source,target|0,0,1|1,1,2|2,2,3", "0-1 1-2 2-3"),
    "pandas, unnamed": (",0,1|0,0,1|1,1,2", "0-1 1-2"),
    "pandas, tabs": ("\tleft\tright|0\t0\t1|1\t1\t2", "0-1 1-2"),
    "pandas, numbers above names": ("0,1|a,b|b,c", "a-b b-c"),
    "pandas, matrix": (",0,1,2|0,0.0,1.0,0.0|1,1.0,0.0,1.0|2,0.0,1.0,0.0", "0-1 1-2"),
    "pandas, matrix without index": ("a,b,c,d|0,1,0,0|1,0,1,0|0,1,0,1|0,0,1,0", "a-b b-c c-d"),
    "pandas, truth values": (",a,b,c|0,False,True,True|1,True,False,False|2,True,False,False", "a-b a-c"),
    "write.csv": ('"","V1","V2"|"1","a","b"|"2","b","c"', "a-b b-c"),
    "write.table": ('"from" "to"|"1" 0 1|"3" 1 2', "0-1 1-2"),
    "write.table, matrix": ('"a" "b" "c"|"a" 0 1 0|"b" 1 0 1|"c" 0 1 0', "a-b b-c"),
    "write.csv, unnamed matrix": ('"","V1","V2","V3"|"1",0,1,0|"2",1,0,1|"3",0,1,0', "1-2 2-3"),
    "columns in another order, and blanks": (",c,a,b|a,,,1|b,1,1,|c,,,1", "a-b b-c"),
    "a matrix of nodes named like titles": (
        ",source,a,target|source,0,1,0|a,0,0,1|target,0,0,0",
        "source-a a-target",
    ),
    "bare matrix": ("0 1 0 0|1 0 1 0|0 1 0 1|0 0 1 0", "0-1 1-2 2-3"),
    "any titles above numbers": ("sender receiver|0 1|1 2", "0-1 1-2"),
    "u v": ("u v|a b|b c", "a-b b-c"),
    "node1;node2": ("Node1;Node2|a;b|b;c", "a-b b-c"),
    "nodes named like titles": ("u v|v w", "u-v v-w"),
    "counts that are no nodes": ("3 3|0 1|1 2|2 0", "0-1 1-2 0-2"),
    "counts above names": ("3 2|a b|b c", "a-b b-c"),
    "one node": ("1", ""),
    "counts on two lines": ("3|2|0 1|1 2", "0-1 1-2"),
    "adjacency list": ("0 1 3|1 2|2 3|3", "0-1 1-2 2-3 0-3"),
    "square adjacency list": ("0 1 2 3|1 0 2 3|2 0 1 3|3 0 1 2", "0-1 0-2 0-3 1-2 1-3 2-3"),
    "square edge list": ("0 1|1 2", "0-1 1-2"),
    "0,1 that holds the graph together": ("0,1|0,2|1,3", "0-1 0-2 1-3"),
    "exponents": ("0E+00 1|1E+00 2", "0-1 1-2"),
}


@pytest.mark.parametrize("case", PLAIN)
def test_one_reading_gives_no_warning(read, case):
    text, edges = PLAIN[case]
    topology = read(text)
    assert (named_edges(topology), topology.warnings) == (pairs(edges), ())


@pytest.mark.parametrize(
    ("text", "chosen", "edges", "rival", "rival_edges"),
    [
        ("5 4|1 2|2 3|3 4|3 5", "header: true", "1-2 2-3 3-4 3-5", "header: false", "1-2 2-3 3-4 3-5 4-5"),
        ("3 2|2 1|1 0", "header: false", "0-1 1-2 2-3", "header: true", "0-1 1-2"),
        ("4 4|0 1|1 2|2 3", "header: false", None, "header: true", "0-1 1-2 2-3"),
        ("0,1|0,2|2,1|1,3", "header: false", "0-1 0-2 1-2 1-3", "header: true", "0-2 1-2 1-3"),
        ("0,1|5,6|6,7", "header: true", "5-6 6-7", "header: false", None),
        ("left,right|a,b|b,c", "header: true", "a-b b-c", "header: false", None),
        ("a b|c d|d e", "header: false", None, "header: true", "c-d d-e"),
        ("0 1 1|1 0 1|1 1 0", "layout: matrix", "0-1 0-2 1-2", "layout: edges", "0-1"),
        ("0 1 3|1 0 2|2 1 3|3 0 2", "layout: adjacency", "0-1 1-2 2-3 0-3", "layout: edges", "0-1 1-2 0-3"),
        ("0,0,1|1,1,2|2,2,0", "index: true", "0-1 1-2 0-2", "index: false", None),
    ],
)
def test_two_readings_give_a_warning_that_a_key_settles(read, text, chosen, edges, rival, rival_edges):
    """`None` stands for a graph that is not connected."""

    def outcome(keys):
        try:
            topology = read(text, keys)
        except InputError as error:
            assert "is not connected" in str(error)
            return None, str(error)
        return named_edges(topology), " ".join(topology.warnings)

    found, said = outcome("")
    assert found == (edges and pairs(edges))
    assert f"`graph: {{file: g.txt, {chosen}}}`" in said and f"`{rival}`" in said
    for keys, expected in ((chosen, edges), (rival, rival_edges)):
        found, said = outcome(keys)
        assert found == (expected and pairs(expected)) and "could be" not in said


def test_an_edge_list_that_was_cut_short_is_not_silently_an_adjacency_list(read):
    assert "could be an edge list" in read("0 1|1 2|2").warnings[0]
    assert read("0 1|1 2|2", name="g.adjlist").warnings == ()


def test_a_lone_node_of_an_adjacency_list_is_not_taken_for_a_count(read):
    assert read("0|1 0|2 1", "layout: adjacency").names == ("0", "1", "2")
    with pytest.raises(InputError, match=r"2 components: \{'0'\}"):
        read("0|1 2|2", "layout: adjacency")


def test_header_true_takes_no_edge_from_below_a_count(read):
    assert named_edges(read("3|0 1|1 2|2 0", "header: true")) == pairs("0-1 1-2 0-2")


@pytest.mark.parametrize(
    ("text", "layout"), [(",a,b|a,0,0.5|b,0.5,0", "Matrix"), ("u v w t|a b 2 9", "edges")]
)
def test_weights_are_ignored_with_a_warning_until_the_layout_is_set(read, text, layout):
    assert "Only `weights` sets W" in read(text).warnings[0]
    topology = read(text, f"layout: {layout}")
    assert (topology.names, topology.warnings) == (("a", "b"), ())


def test_keys_that_cannot_apply_are_refused(read):
    assert "`header` says how to read a `file`" in refusal("graph: {edges: [[0, 1]], header: true}")
    with pytest.raises(InputError, match="`index` does not apply"):
        read("p edge 2 1|e 1 2", "index: false")
