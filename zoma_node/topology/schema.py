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
    memory: Annotated[int, BeforeValidator(units.parse_memory)] | None = None
    slowdown: Annotated[Number, Field(ge=1, le=1_000_000)] | None = None
    work: Annotated[Number, Field(ge=LEAST_WORK, le=1)] | None = None


class NodeEntry(Profile):
    name: Annotated[str, BeforeValidator(check_name)] | None = None
    address: str | None = None
    bind: str | None = None
    ssh: Word | None = None
    device: Word | None = None
    dial_only: bool | None = None


class NodeCount(Section):
    nodes: Size


class Shape(Section):
    bandwidth: Annotated[float, BeforeValidator(units.parse_bandwidth)] | None = None
    latency: Duration | None = None
    jitter: Duration | None = None


class LinkEntry(Shape):
    between: Any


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
    rows: Size | None = None
    cols: Size | None = None
    dimension: Annotated[Integer, Field(ge=0, lt=limits.NODES.bit_length())] | None = None
    degree: Size | None = None
    p: Annotated[Number, Field(ge=0, le=1)] | None = None
    second_eigenvalue: Annotated[Number, Field(ge=0, lt=1)] | None = None
    seed: Annotated[Integer, Field(ge=0, lt=2**32)] = 0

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
    file: str | None = None
    layout: Literal["auto", "edges", "matrix", "adjacency"] = "auto"
    header: bool | None = None
    index: bool | None = None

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
    matrix: list[list[Number]] | None = None
    edges: list[Positive] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Weights":
        if len(self.model_fields_set) != 1:
            raise ValueError("give exactly one of `self`, `matrix` and `edges`.")
        return self


class WeightRule(Section):
    weights: Literal["auto", "metropolis"]


class TopologyFile(Section):
    format: Count = 1
    nodes: Any = None
    graph: Any = None
    weights: Any = "auto"
    profile: Profile = Profile()
    link: Shape = Shape()
    links: tuple[LinkEntry, ...] = ()
