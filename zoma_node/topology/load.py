"""From a topology file, a graph file or an inline mapping to a checked Topology."""

import reprlib
from dataclasses import replace
from typing import Any

from zoma_node.files.document import Source, plain_key, read_document
from zoma_node.files.schema import validate
from zoma_node.files.storage import check_format
from zoma_node.topology.graph import Edge, Graph, numbered, simple
from zoma_node.topology.graph_files import is_graph_file
from zoma_node.topology.mixing import Mixing, check_stable
from zoma_node.topology.model import FORMAT, Link, Node, Topology
from zoma_node.topology.names import is_number
from zoma_node.topology.nodes import Directory, check_dialling, listed_nodes
from zoma_node.topology.schema import NodeCount, TopologyFile, Weights, blaming
from zoma_node.topology.weights import along, listed_weights, matrix_weights, read_weights
from zoma_node.topology.wiring import check_connected, read_graph_key


def load_topology(reference: str | dict[str, Any], source: Source, *, gt: bool = False) -> Topology:
    """`reference` is a path relative to `source`, or the mapping itself.

    `gt` admits weights that only gradient tracking can use.
    """
    if not isinstance(reference, str):
        return _build(reference, source, gt)
    path = source.path(reference)
    if is_graph_file(path):
        return _build({"graph": {"file": str(path)}}, Source(str(path), path.parent), gt)
    return _build(*read_document(path), gt)


def _build(content: object, source: Source, gt: bool) -> Topology:
    _check_version(content, source)
    file = validate(TopologyFile, content, source)
    profile = file.profile.model_dump(exclude_none=True)
    if isinstance(file.nodes, list | tuple):
        nodes = listed_nodes(file.nodes, profile, source.inside("nodes"))
        graph, weights = _weighted_graph(file, len(nodes), [node.name for node in nodes], source)
        check_dialling(nodes, graph.edges, source.inside("nodes"))
    else:
        graph, weights = _weighted_graph(file, _stated_count(file, source), None, source)
        nodes = [Node(name, **profile) for name in graph.names]
    with blaming(source, "weights"):
        doubts = check_stable(Mixing(len(graph.names), graph.edges, weights), gt=gt)
    default_link = Link(**file.link.model_dump(exclude_none=True))
    return Topology(
        nodes=tuple(nodes),
        edges=graph.edges,
        weights=tuple(weights),
        default_link=default_link,
        special_links=_special_links(file, graph, default_link, source),
        warnings=(
            *(f"{source.locate('graph')}: {warning}" for warning in graph.warnings),
            *(f"{source.locate('weights')}: {warning}" for warning in doubts),
        ),
    )


def _check_version(content: object, source: Source) -> None:
    """Refuse a newer format. This comes before validation, to which its keys would look like mistakes."""
    if isinstance(content, dict):
        for key, version in content.items():
            if plain_key(key) == "format" and isinstance(version, int):
                check_format(source.locate(key), version, FORMAT)


def _stated_count(file: TopologyFile, source: Source) -> int | None:
    """The number under `nodes`, or None if that key is absent."""
    if file.nodes is None:
        return None
    if not isinstance(file.nodes, int | float) and not is_number(str(file.nodes)):
        raise source.error(["nodes"], f"should be a number or a list, not {reprlib.repr(file.nodes)}.")
    return validate(NodeCount, {"nodes": file.nodes}, source).nodes


def _weighted_graph(
    file: TopologyFile, count: int | None, names: list[str] | None, source: Source
) -> tuple[Graph, list[float]]:
    """The connected graph that the file describes, and a weight for each of its edges."""
    weights = read_weights(file.weights, source)
    rule = None if isinstance(weights, Weights) else weights
    matrix = None
    written_edges = None
    if isinstance(weights, Weights) and weights.matrix is not None:
        matrix = matrix_weights(weights.matrix, source.inside("weights", "matrix"))
        if count not in (None, len(weights.matrix)):
            message = f"has {len(weights.matrix)} rows for {count} nodes. Give it a row for each node."
            raise source.error(["weights", "matrix"], message)
        count = len(weights.matrix)
    if file.graph is not None:
        graph, written_edges = read_graph_key(file.graph, count, names, rule, source)
    elif count and (matrix is not None or count == 1):
        graph = Graph(names or numbered(count), simple(matrix or ()))
    else:
        raise source.error(["graph"], "is missing. Add it, like `graph: ring`.")
    with blaming(source, "weights" if file.graph is None else "graph"):
        check_connected(graph)
    if not isinstance(weights, Weights):
        return graph, weights(len(graph.names), graph.edges).tolist()
    with blaming(source, "weights", "edges" if matrix is None else "matrix"):
        if matrix is None:
            return graph, listed_weights(graph, written_edges, weights.edges or [])
        return graph, along(graph, matrix)


def _special_links(file: TopologyFile, graph: Graph, default: Link, source: Source) -> dict[Edge, Link]:
    """The links whose settings differ from `default`."""
    if not file.links:
        return {}
    directory = Directory(graph.names)
    edges = set(graph.edges)
    links: dict[Edge, Link] = {}
    for index, entry in enumerate(file.links):
        with blaming(source, "links", index, "between"):
            edge = directory.edge(entry.between)
            pair = " and ".join(repr(graph.names[end]) for end in edge)
            if edge not in edges:
                raise ValueError(f"{pair} are not neighbours. Name an edge of the graph.")
            if edge in links:
                raise ValueError(f"the link between {pair} is set twice. Remove one.")
        links[edge] = replace(default, **entry.model_dump(exclude_none=True, exclude={"between"}))
    return {edge: links[edge] for edge in sorted(links) if links[edge] != default}
