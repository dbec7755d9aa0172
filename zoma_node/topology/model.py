"""A checked topology, as the rest of ZOMA sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from zoma_node.errors import InputError, suggestion
from zoma_node.topology import graph, units
from zoma_node.topology.address import Address
from zoma_node.topology.graph import Edge
from zoma_node.topology.mixing import Mixing

FORMAT = 1


@dataclass(frozen=True)
class Node:
    name: str
    address: Address | None = None  # where its neighbours dial
    bind: Address | None = None  # where it listens, if that differs
    ssh: str | None = None
    device: str | None = None
    cpus: float | None = None
    memory: int | None = None  # bytes
    slowdown: float = 1.0
    dial_only: bool = False  # it listens nowhere, and an address only tells its host
    work: float = 1.0  # the share of a round's probes that it makes

    @property
    def dialled_at(self) -> Address | None:
        return None if self.dial_only else self.address


@dataclass(frozen=True)
class Link:
    bandwidth: float | None = None  # bit/s
    latency: float = 0.0  # seconds, one way
    jitter: float = 0.0

    @property
    def shaped(self) -> bool:
        return self.bandwidth is not None or self.latency > 0 or self.jitter > 0


@dataclass(frozen=True)
class Topology:
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]  # i < j, sorted
    weights: tuple[float, ...]  # one an edge
    default_link: Link = Link()
    special_links: Mapping[Edge, Link] = field(default_factory=dict, hash=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes)

    @cached_property
    def works(self) -> tuple[float, ...]:
        return tuple(node.work for node in self.nodes)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"the topology has no node named {name!r}. {suggestion(name, self.names)}")
        return self.names.index(name)

    def nodes_on_host_of(self, node: int) -> int:
        return len(self._nodes_on_same_host[node])

    def local_rank(self, node: int) -> int:
        """The node's position among the nodes on its host, by which they share out the GPUs.

        A node that seems to be alone may be in a container beside others, so it gets its own index.
        """
        on_host = self._nodes_on_same_host[node]
        return on_host.index(node) if len(on_host) > 1 else node

    def dials(self, i: int, j: int) -> bool:
        """Whether i opens the connection to its neighbour j. If both listen, the later one does."""
        return self.nodes[i].dial_only or (i > j and not self.nodes[j].dial_only)

    def neighbours(self, k: int) -> tuple[tuple[int, float], ...]:
        """The index and the weight of each of k's neighbours, in node order."""
        return self._neighbours[k]

    def link(self, i: int, j: int) -> Link:
        """The settings of the link between two neighbours."""
        return self.special_links.get(graph.ordered(i, j), self.default_link)

    @cached_property
    def diameter(self) -> int:
        return graph.diameter(len(self), self.edges)

    def extremes(self) -> tuple[float, float]:
        """The least and the second largest eigenvalue of W, or zeros for one node."""
        return Mixing(len(self), self.edges, self.weights).extremes()

    def with_addresses(self, addresses: Sequence[Address | None]) -> "Topology":
        """The same nodes elsewhere. Their former binds go with their former addresses."""
        places = zip(self.nodes, addresses, strict=True)
        return replace(
            self, nodes=tuple(replace(node, address=address, bind=None) for node, address in places)
        )

    def emulation(self) -> dict[str, Any]:
        """Every profile that is set, with units: `nodes` by name, the default `link`, and `links`."""
        profiles = {node.name: _profile(node) for node in self.nodes}
        set_profiles = {name: profile for name, profile in profiles.items() if profile}
        return _present(nodes=set_profiles) | self._link_profiles()

    def resolved(self) -> dict[str, Any]:
        """A topology file that needs no other file or generator, and loads to an equal Topology."""
        return {
            "format": FORMAT,
            "nodes": [_entry(node) for node in self.nodes],
            "graph": {"edges": [[self.names[i], self.names[j]] for i, j in self.edges]},
            "weights": {"edges": list(self.weights)},
        } | self._link_profiles()

    def _link_profiles(self) -> dict[str, Any]:
        links = [
            {"between": [self.names[i], self.names[j]]} | _shape(link, self.default_link)
            for (i, j), link in self.special_links.items()
        ]
        return _present(link=_shape(self.default_link, Link()), links=links)

    @cached_property
    def _nodes_on_same_host(self) -> list[list[int]]:
        """For each node, the nodes on its host, as far as addresses and logins tell.

        A node with neither is alone, unless all addresses are on loopback.
        """
        host_of_login = {node.ssh: node.address.host for node in self.nodes if node.ssh and node.address}

        def host_of(node: Node) -> str | None:
            if node.address:
                return node.address.host
            return host_of_login.get(node.ssh, node.ssh) if node.ssh else None

        hosts = [host_of(node) for node in self.nodes]
        if None in hosts and all(other.address.is_loopback for other in self.nodes if other.address):
            hosts = ["localhost"] * len(self)
        on_host: dict[str | int, list[int]] = {}
        for node, host in enumerate(hosts):
            on_host.setdefault(host or node, []).append(node)
        return [on_host[host or node] for node, host in enumerate(hosts)]

    @cached_property
    def _neighbours(self) -> list[tuple[tuple[int, float], ...]]:
        rows: list[list[tuple[int, float]]] = [[] for _ in self.nodes]
        for (i, j), weight in zip(self.edges, self.weights, strict=True):  # sorted edges fill rows in order
            rows[i].append((j, weight))
            rows[j].append((i, weight))
        return [tuple(row) for row in rows]


def _present(**entries: Any) -> dict[str, Any]:
    """The entries whose values are not empty."""
    return {key: value for key, value in entries.items() if value}


def _profile(node: Node) -> dict[str, Any]:
    return _present(
        cpus=node.cpus,
        memory=units.memory_text(node.memory) if node.memory else None,
        slowdown=node.slowdown if node.slowdown > 1 else None,
    )


def _entry(node: Node) -> str | dict[str, Any]:
    """The node as an item of `nodes`: a mapping, or only its name if nothing else is set."""
    details = _present(
        address=str(node.address) if node.address else None,
        bind=str(node.bind) if node.bind else None,
        dial_only=node.dial_only,
        ssh=node.ssh,
        device=node.device,
        work=node.work if node.work < 1 else None,
    )
    details |= _profile(node)
    if not details:
        return node.name
    return {"name": node.name} | details


def _shape(link: Link, default: Link) -> dict[str, Any]:
    """What is set on `link`, including the zeros that override `default`."""
    shape = {}
    if link.bandwidth:
        shape["bandwidth"] = units.bandwidth_text(link.bandwidth)
    if link.latency or default.latency:
        shape["latency"] = units.duration_text(link.latency)
    if link.jitter or default.jitter:
        shape["jitter"] = units.duration_text(link.jitter)
    return shape
