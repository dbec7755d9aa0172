"""The `graph` key: a named kind, a list of edges or a file, fitted to the nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from zoma_node.errors import suggestion
from zoma_node.files.document import Source, plain_key
from zoma_node.files.schema import validate
from zoma_node.topology.graph import Edge, Graph, check_size, components, numbered, simple
from zoma_node.topology.graph_files import read_graph
from zoma_node.topology.names import in_order
from zoma_node.topology.nodes import Directory, two_ends
from zoma_node.topology.schema import Generated, Given, blaming
from zoma_node.topology.weights import Rule
from zoma_node.wording import first_few

Item = TypeVar("Item")

_SHOWN = 8  # components of a disconnected graph, and names in each


def read_graph_key(
    content: object, count: int | None, names: list[str] | None, rule: Rule | None, source: Source
) -> tuple[Graph, list[Edge] | None]:
    """The graph under the nodes' final names, and its edges as written if the file lists them."""
    source = source.inside("graph")
    if isinstance(content, str):
        content = {"kind": content}
    if not isinstance(content, dict):
        raise source.error((), "should be a kind such as ring, or {edges: [[0, 1], ...]}, or {file: NAME}.")
    if any(plain_key(key) == "kind" for key in content):
        from zoma_node.topology.kinds import generate  # imports networkx

        spec = validate(Generated, content, source)
        with blaming(source):
            return _fitted(generate(spec, count, rule), count, names), None
    given = validate(Given, content, source)
    if given.file is None:
        if not names:
            names = numbered(count) if count else None
        return _listed_graph(given.edges or [], names, source.inside("edges"))
    graph = read_graph(source.path(given.file), given.table_keys())
    with blaming(source, "file"):
        return _fitted(_matched(graph, names) if names else graph, count, names), None


def _listed_graph(
    pairs: Sequence[object], names: list[str] | None, source: Source
) -> tuple[Graph, list[Edge]]:
    with blaming(source):
        check_size(0, len(pairs) / 2)
        if names is None:
            if not pairs:
                raise ValueError("is empty. List the edges, or write `nodes: 1` for a single node.")
            names = in_order(end for ends in _read_items(two_ends, pairs, source) for end in ends)
        written = _read_items(Directory(names).edge, pairs, source)
        graph = Graph(names, simple(written))
        check_size(len(names), len(graph.edges))
    return graph, written


def _read_items(read: Callable[[object], Item], items: Sequence[object], source: Source) -> list[Item]:
    """Apply `read` to each item. An error gives the position of the item that caused it."""
    results: list[Item] = []
    try:
        for item in items:
            results.append(read(item))
    except ValueError as error:
        raise source.error([len(results)], str(error)) from None
    return results


def _matched(graph: Graph, names: list[str]) -> Graph:
    """A file's graph in the order of `names`: by name, or by position if they have no name in common."""
    index = {name: k for k, name in enumerate(names)}
    unlisted = [name for name in graph.names if name not in index]
    if not unlisted and len(names) == len(graph.names):
        edges = simple((index[graph.names[i]], index[graph.names[j]]) for i, j in graph.edges)
        return replace(graph, names=names, edges=edges)
    if 0 < len(unlisted) < len(graph.names):
        unused = sorted(index.keys() - set(graph.names))
        remedy = suggestion(unlisted[0], unused) if unused else "Add it."
        raise ValueError(_with_warnings(f"its node {unlisted[0]!r} is not in `nodes`. {remedy}", graph))
    return graph


def _fitted(graph: Graph, count: int | None, names: Sequence[str] | None) -> Graph:
    """The graph under `names`, if there are any. It must have `count` nodes, if that is given."""
    if count not in (None, len(graph.names)):
        fault = f"has {len(graph.names)} nodes, but {count} are given beside it. Make them agree."
        raise ValueError(_with_warnings(fault, graph))
    return replace(graph, names=names or graph.names)


def check_connected(graph: Graph) -> None:
    parts = components(len(graph.names), graph.edges)
    if len(parts) > 1:
        members = [first_few([repr(graph.names[k]) for k in part], _SHOWN) for part in parts]
        shown = first_few([f"{{{names}}}" for names in members], _SHOWN)
        fault = f"is not connected. It has {len(parts)} components: {shown}. Add edges to join them."
        raise ValueError(_with_warnings(fault, graph))


def _with_warnings(fault: str, graph: Graph) -> str:
    """Add the graph's warnings to an error, since a wrong guess about the file may be its cause."""
    return "\nNote: ".join([fault, *graph.warnings])
