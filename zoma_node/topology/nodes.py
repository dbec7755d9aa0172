"""The `nodes` key, and the references that edges and links make to nodes."""

import reprlib
from collections.abc import Sequence
from typing import Any

from zoma_node.errors import suggestion
from zoma_node.files.document import Source
from zoma_node.files.schema import validate
from zoma_node.topology.address import Address, parse_address, parse_bind
from zoma_node.topology.graph import Edge, check_size, ordered
from zoma_node.topology.model import Node
from zoma_node.topology.names import caseless, check_name, is_number
from zoma_node.topology.schema import NodeEntry, blaming


def listed_nodes(entries: Sequence[object], profile: dict[str, Any], source: Source) -> list[Node]:
    """`source` is inside `nodes`. A node without a name is named by its index."""
    with blaming(source):
        check_size(len(entries))
    if not entries:
        raise source.error((), "is empty. List at least one node, or give their number.")
    nodes = [_node(entry, index, profile, source.inside(index)) for index, entry in enumerate(entries)]
    names: dict[str, Node] = {}
    addresses: dict[Address, Node] = {}
    for index, node in enumerate(nodes):
        first = names.setdefault(caseless(node.name), node)
        if first is not node:
            message = f"an earlier node is named {first.name!r}. Make names differ in more than letter case."
            raise source.error([index], message)
        if node.dialled_at:
            first = addresses.setdefault(node.dialled_at, node)
            if first is not node:
                raise source.error(
                    [index, "address"],
                    f"{node.address} is also the address of {first.name!r}. Give each node its own port.",
                )
    return nodes


def _node(content: object, index: int, defaults: dict[str, Any], source: Source) -> Node:
    if not isinstance(content, dict):
        with blaming(source):
            return Node(check_name(content), **defaults)
    entry = validate(NodeEntry, content, source)
    fields: dict[str, Any] = defaults | {"name": str(index)} | entry.model_dump(exclude_none=True)
    if entry.address is not None:
        with blaming(source, "address"):
            fields["address"] = parse_address(entry.address)
    if entry.bind is not None:
        if entry.dial_only:
            raise source.error(["bind"], "a node with `dial_only` listens nowhere. Remove one of the two.")
        if entry.address is None:
            raise source.error(["bind"], "needs an `address` beside it, for the neighbours to dial. Add one.")
        with blaming(source, "bind"):
            fields["bind"] = parse_bind(entry.bind, fields["address"])
    return Node(**fields)


def check_dialling(nodes: Sequence[Node], edges: Sequence[Edge], source: Source) -> None:
    """Refuse an edge between two nodes of which neither listens. `source` is inside `nodes`."""
    for i, j in edges:
        if nodes[i].dial_only and nodes[j].dial_only:
            raise source.error(
                [j, "dial_only"],
                f"{nodes[i].name!r} and {nodes[j].name!r} are neighbours and both only dial, so neither can "
                "reach the other. Give one an `address` in place of `dial_only`, through a forwarded port or "
                "a tunnel such as `ssh -R` (docs/guides/deployment.md), or choose a graph without this edge.",
            )


def two_ends(pair: object) -> tuple[str, str]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(f"should be two nodes, like [a, b], not {reprlib.repr(pair)}.")
    return check_name(pair[0]), check_name(pair[1])


class Directory:
    """Finds nodes by name, and by index unless a name is itself a number and could be mistaken for one."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._indexes = {name: index for index, name in enumerate(names)}
        if not any(map(is_number, names)):
            self._indexes |= {str(index): index for index in range(len(names))}

    def edge(self, pair: object) -> Edge:
        i, j = map(self._find, two_ends(pair))
        if i == j:
            raise ValueError(f"joins {self._names[i]!r} to itself. Remove it: self weights are implied.")
        return ordered(i, j)

    def _find(self, name: str) -> int:
        if name in self._indexes:
            return self._indexes[name]
        if is_number(name) and all(str(index) in self._indexes for index in range(len(self._names))):
            raise ValueError(f"there is no node {name}. Use a number from 0 to {len(self._names) - 1}.")
        raise ValueError(f"there is no node {name!r}. {suggestion(name, self._names)}")
