"""The keys of a topology file. A key with several forms is `Any` here, and told apart when loading."""

import contextlib
import re
import reprlib
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from zoma_node import limits
from zoma_node.files.document import Source
from zoma_node.files.schema import Count, Integer, Number, Positive, Section
from zoma_node.topology import units
from zoma_node.topology.names import check_name

LEAST_WORK = 0.001  # with less, a node's estimate would be over a thousand rounds old

_OPTIONS = {
    "grid": {"rows", "cols"},
    "torus": {"rows", "cols"},
    "hypercube": {"dimension"},
    "random-regular": {"degree", "seed"},
    "small-world": {"degree", "p", "seed"},
    "erdos-renyi": {"p", "second_eigenvalue", "seed"},
}


@contextlib.contextmanager
def blaming(source: Source, *keys: str | int) -> Iterator[None]:
    """Gives a `ValueError`, written as cause and remedy, its place in the file."""
    try:
        yield
    except ValueError as error:
        raise source.error(keys, str(error)) from None


def _one_word(text: str) -> str:
    # A leading dash would make it an option of the program that receives it.
    if not re.fullmatch(r"[^\s-]\S{0,300}", text) or not text.isprintable():
        raise ValueError(f"should be one word that does not begin with '-', not {reprlib.repr(text)}.")
    return text


Word = Annotated[str, AfterValidator(_one_word)]
Size = Annotated[Count, Field(le=limits.NODES)]
Duration = Annotated[float, BeforeValidator(units.parse_duration)]


class Profile(Section):
    cpus: Positive | None = None
    """The node's share of the processor, in cores. By default there is no limit."""
    memory: Annotated[int, BeforeValidator(units.parse_memory)] | None = None
    """The node's memory limit. `MB` and `GB` are decimal. `MiB`, `GiB` and Docker's `m` and `g` are binary.
    By default there is no limit."""
    slowdown: Annotated[Number, Field(ge=1, le=1_000_000)] | None = None
    """A factor on the node's computing time, to emulate a slower device. The default is 1."""
    work: Annotated[Number, Field(ge=LEAST_WORK, le=1)] | None = None
    """The share of a round's probes that the node makes, so that a slow device keeps up. The default is 1.
    See docs/guides/uneven.md."""


class NodeEntry(Profile):
    name: Annotated[str, BeforeValidator(check_name)] | None = None
    """The node's name, such as `gateway` or `New York`. By default it is the node's index."""
    address: str | None = None
    """Where its neighbours dial it, such as `pi-1.local:5000` or `"[2001:db8::1]:5000"`. No two nodes may
    have the same address."""
    bind: str | None = None
    """Where it listens, if not at `address`, such as `0.0.0.0:5000`. A host alone, such as `"::"`, keeps the
    port of the address. A port alone listens on every interface."""
    ssh: Word | None = None
    """Its host for `--on ssh`, as an OpenSSH destination such as `zoma@pi-1` or `ssh://pi-1:2222`."""
    device: Word | None = None
    """Its own device, such as `cpu` or `cuda:1`, in place of the experiment's `device`."""
    dial_only: bool | None = None
    """Whether it listens nowhere and dials all its neighbours, as a node behind NAT must. The default is
    false. It is refused together with `bind`, and on two nodes that are neighbours. An `address` beside it
    only says which host the node is on."""


class NodeCount(Section):
    nodes: Size


class Shape(Section):
    bandwidth: Annotated[float, BeforeValidator(units.parse_bandwidth)] | None = None
    """The link's rate. `kbit/s`, `Mbit/s`, `Gbps` and `Mb/s` count bits, and `MB/s` and `KiB/s` count bytes.
    By default there is no limit."""
    latency: Duration | None = None
    """The link's one-way delay, in `s`, `ms` or `us`. The default is 0, which needs no unit."""
    jitter: Duration | None = None
    """The variation of that delay, in the same units. The default is 0."""


class LinkEntry(Shape):
    between: Any
    """The two ends of the link, as a list of two names or indexes."""


class Generated(Section):
    kind: Literal[
        "ring",
        "line",
        "star",
        "complete",
        "grid",
        "torus",
        "hypercube",
        "exponential",
        "random-regular",
        "small-world",
        "erdos-renyi",
    ]
    """The kind of graph."""
    rows: Size | None = None
    """The number of rows of a `grid` or a `torus`. With neither this nor `cols`, it is as square as
    possible."""
    cols: Size | None = None
    """The number of columns of a `grid` or a `torus`."""
    dimension: Annotated[Integer, Field(ge=0, lt=limits.NODES.bit_length())] | None = None
    """The dimension d of a `hypercube`, which has 2ᵈ nodes. By default it follows from `nodes`."""
    degree: Size | None = None
    """The number of a node's neighbours in a `random-regular` graph, or in a `small-world` graph before
    rewiring, where it must be even. The default is 4."""
    p: Annotated[Number, Field(ge=0, le=1)] | None = None
    """For `small-world`, the chance that an edge is rewired, by default 0.1. For `erdos-renyi`, the chance of
    each edge, by default 2 ln K / K for K nodes."""
    second_eigenvalue: Annotated[Number, Field(ge=0, lt=1)] | None = None
    """For `erdos-renyi`, in place of `p`: the number of edges is chosen so that the mixing matrix has about
    this second eigenvalue."""
    seed: Annotated[Integer, Field(ge=0, lt=2**32)] = 0
    """The seed of a random graph. It is separate from the experiment's seed."""

    @model_validator(mode="after")
    def _options_fit(self) -> "Generated":
        allowed = _OPTIONS.get(self.kind, set())
        stray = sorted(self.model_fields_set - allowed - {"kind"})
        if stray:
            takes = ", ".join(sorted(allowed)) or "no options"
            raise ValueError(f"`{stray[0]}` does not apply to {self.kind}, which takes {takes}. Remove it.")
        if self.p is not None and self.second_eigenvalue is not None:
            raise ValueError("`p` and `second_eigenvalue` both set the density. Keep one.")
        return self


class Given(Section):
    """A graph that is written out, here or in another file."""

    kind: None = None  # known, so that a misspelt `kind` gets its suggestion
    edges: list[Any] | None = None
    """The edges, each as a list of two names or indexes. Give either this or `file`."""
    file: str | None = None
    """The path of a graph file, such as an edge list or GraphML."""
    layout: Literal["auto", "edges", "matrix", "adjacency"] = "auto"
    """How a file that is a plain table is laid out. In `adjacency`, a line has a node and then its
    neighbours, and a file named `.adjlist` is read that way. `auto` detects the layout."""
    header: bool | None = None
    """True if the table's first line holds titles or counts, and false if it is part of the graph. By default
    that is detected."""
    index: bool | None = None
    """Whether the table's first column numbers or names the rows, as pandas and R write it. By default that
    is detected."""

    def table_keys(self) -> dict[str, Any]:
        """The keys that say how to read a table, as far as the user has set them."""
        return self.model_dump(include={"layout", "header", "index"}, exclude_defaults=True)

    @model_validator(mode="after")
    def _one_form(self) -> "Given":
        if (self.edges is None) == (self.file is None):
            raise ValueError("give exactly one of `kind`, `edges` and `file`.")
        keys = self.table_keys()
        if self.file is None and keys:
            raise ValueError(f"`{min(keys)}` says how to read a `file`, and there is none. Remove it.")
        return self


class Weights(Section):
    kept: Annotated[Number, Field(ge=0, lt=1)] | None = Field(None, alias="self")
    """The weight s that a node keeps for itself: exactly s on a regular graph, and at least s otherwise. An
    edge gets (1 − s) divided by the larger degree of its ends."""
    matrix: list[list[Number]] | None = None
    """The whole mixing matrix. It must be non-negative and symmetric, with rows that sum to 1, to within
    1e-6."""
    edges: list[Positive] | None = None
    """A weight for each item of `graph.edges`, in the same order."""

    @model_validator(mode="after")
    def _one_form(self) -> "Weights":
        if len(self.model_fields_set) != 1:
            raise ValueError("give exactly one of `self`, `matrix` and `edges`.")
        return self


class WeightRule(Section):
    weights: Literal["auto", "metropolis"]


class TopologyFile(Section):
    format: Count = 1
    """The version of the file's format. A file with a newer one is refused."""
    nodes: Any = None
    """The number of nodes, or a list in which each node is a name or a mapping. By default it follows from
    the graph or from the matrix of weights."""
    graph: Any = None
    """Which nodes are neighbours: the name of a kind such as `ring`, or a mapping with `kind`, `edges` or
    `file`. By default the edges are the non-zero entries of `weights.matrix`."""
    weights: Any = "auto"
    """The weights with which neighbours mix: `auto`, `metropolis`, or a mapping with `self`, `matrix` or
    `edges`. `metropolis` gives an edge 1 / (1 + the larger degree of its ends). `auto` blends that with the
    identity, just enough to leave no negative eigenvalue."""
    profile: Profile = Profile()
    """The device to emulate, and the share of work, for every node that does not set its own."""
    link: Shape = Shape()
    """The bandwidth and delay to emulate, for every link that does not set its own."""
    links: tuple[LinkEntry, ...] = ()
    """Single links that differ from `link`. Each overrides it key by key."""
