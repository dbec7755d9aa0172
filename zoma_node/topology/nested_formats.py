"""Graphs as nested documents: GraphML, GEXF, GML and JSON."""

import json
import re
import reprlib
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any
from xml.parsers import expat

from zoma_node.topology.graph import Graph, check_size, labelled_graph
from zoma_node.topology.rows import LineError

GML_GRAPH = re.compile(r"^(?:[^#\n]{0,200}[ \t])?graph\s*\[", re.MULTILINE)
_SHOWN_ERROR_LENGTH = 200


def parse_xml(text: str) -> Graph:
    root, nodes, edges = _scan_xml(text)
    if root == "gexf":
        return _attributed(nodes, edges)
    import networkx as nx

    graph = _parsed("GraphML", lambda: nx.parse_graphml(text, force_multigraph=True))
    return _attributed({node: data for node, data in graph.nodes(data=True) if node in nodes}, graph.edges())


def _scan_xml(text: str) -> tuple[str, dict[str, Any], list[tuple[Any, Any]]]:
    """The root's tag, the nodes and the edges. Refuses entities and oversized graphs, and builds no tree."""
    root = ""
    nodes: dict[str, Any] = {}
    edges: list[tuple[Any, Any]] = []

    def element(name: str, attributes: dict[str, str]) -> None:
        nonlocal root
        name = name.rpartition(":")[2]
        root = root or name
        if name == "node":
            node = attributes.get("id")
            if node is None or node in nodes:
                raise LineError(parser.CurrentLineNumber, "the node needs an id of its own. Add one.")
            nodes[node] = attributes
        elif name == "edge":
            edges.append((attributes.get("source"), attributes.get("target")))
        check_size(len(nodes), len(edges) / 2)  # an edge may come in both directions

    def refuse_doctype(_name: str, _system: str | None, _public: str | None, has_subset: int) -> None:
        if has_subset:
            raise ValueError("its DOCTYPE can define entities that expand without bound. Remove the DOCTYPE.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = element
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        fault = expat.ErrorString(error.code)
        raise LineError(error.lineno, f"not valid XML ({fault}). Export it again.") from None
    return root, nodes, edges


def parse_gml(text: str) -> Graph:
    import networkx as nx

    check_size(_gml_blocks("node", text), _gml_blocks("edge", text) / 2)
    # Published maps repeat edges without saying so, which networkx would refuse.
    text = GML_GRAPH.sub(r"\g<0> multigraph 1 ", text, count=1)
    graph = _parsed("GML", lambda: nx.parse_gml(text, label="id"))
    return _attributed(dict(graph.nodes(data=True)), graph.edges())


def _gml_blocks(key: str, text: str) -> int:
    """How often `key [` occurs."""
    return sum(1 for _ in re.finditer(rf"\b{key}\s*\[", text))


def is_json_graph(text: str) -> bool:
    """Whether the text is a graph in JSON, rather than a topology, which has `nodes` and `links` too."""
    try:
        content = json.loads(text)
        if content.keys() & {"multigraph", "adjacency", "edges"}:
            return "nodes" in content
        return "source" in content["links"][0]
    except (ValueError, RecursionError):
        return re.match(r'\s*\{\s*"directed"', text) is not None  # how networkx begins
    except (AttributeError, LookupError, TypeError):
        return False


def parse_json(text: str) -> Graph:
    """Read networkx's node-link and adjacency forms. Its own readers would invent nodes for mistyped ids."""
    content = _parsed("JSON", lambda: json.loads(text))
    try:
        # D3's files number their nodes by position.
        ids = [_id(node.get("id", position)) for position, node in enumerate(content["nodes"])]
        if "adjacency" in content:
            lists = zip(ids, content["adjacency"], strict=True)
            edges = [(node, _id(other["id"])) for node, others in lists for other in others]
        else:
            links = content["edges" if "edges" in content else "links"]
            edges = [(_id(link["source"]), _id(link["target"])) for link in links]
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise ValueError(
            'not a node-link graph. It needs "nodes" like [{"id": 0}, {"id": 1}], '
            'and "edges" or "links" like [{"source": 0, "target": 1}].'
        ) from None
    repeated = [node for node, uses in Counter(ids).items() if uses > 1]
    if repeated:
        raise ValueError(f"two nodes have the id {reprlib.repr(repeated[0])}. Give each its own.")
    return _attributed(dict(zip(ids, content["nodes"], strict=True)), edges)


def _id(value: object) -> str:
    """JSON makes lists of the tuples that name the nodes of a grid."""
    return str(tuple(value) if isinstance(value, list) else value)


def _parsed(language: str, parse: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern ports and attributes, which are not used
            return parse()
    except MemoryError:
        raise
    except Exception as error:  # on damaged input, networkx raises whatever it runs into
        raise ValueError(
            f"not valid {language} ({str(error)[:_SHOWN_ERROR_LENGTH]}). Export it again."
        ) from None


def _attributed(nodes: dict[Any, Any], edges: Iterable[tuple[Any, Any]]) -> Graph:
    """The graph in which each node is named by its attribute `label` or `name`, or else by its id."""
    labels = {node: str(data.get("label") or data.get("name") or node) for node, data in nodes.items()}
    return labelled_graph(labels, edges)
