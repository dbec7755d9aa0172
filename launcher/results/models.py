"""What a run directory's JSON files hold. docs/results.md explains the keys."""

from typing import Any

from pydantic import Field, FiniteFloat

from zoma_node.data.info import Labels
from zoma_node.files.stored import Part, Stored
from zoma_node.store.models import Cost, Traffic

PARTS = ("payload", "protocol", "encryption", "headers", "retransmitted")
ACTIVITIES = ("computing", "communicating", "waiting")

Figures = dict[str, float | None]  # JSON has null for what is not finite


class Row(Part):
    """A recorded round: what all nodes had spent by then, and the metrics at their mean model."""

    round: int
    oracle_calls: int
    payload: int
    wire: int
    seconds: FiniteFloat
    metrics: Figures


class Rows(Stored):
    """`history.json`."""

    rows: list[Row]


class Bytes(Traffic):
    estimated: bool = False


class LinkCost(Bytes):
    sender: str = Field(alias="from")
    receiver: str = Field(alias="to")
    connections: int = 1


class NodeCost(Cost):
    starts: int
    arrays: str | None = None
    samples: int | None = None


class RunSeconds(Part):
    total: FiniteFloat
    rounds: FiniteFloat


class Repeated(Part):
    rounds: int = 0
    oracle_calls: int = 0
    payload: int = 0


class Summary(Stored, extra="allow"):
    """`summary.json`. A simulation has no nodes, links or restarts."""

    status: str
    name: str = ""
    version: str = ""
    rounds: int
    oracle_calls: int
    seconds: RunSeconds
    bytes: Bytes
    metrics: Figures
    seed: int | str
    estimator: dict[str, int | float | str] | None = None
    labels: Labels | None = None
    backend: str
    error: str | None = None
    resumes_from: int = 0
    restarts: int = 0
    repeated: Repeated = Repeated()
    emulated: dict[str, Any] = {}
    not_enforced: list[str] = []
    warnings: list[str] = []
    nodes: dict[str, NodeCost] = {}
    links: list[LinkCost] = []


class Launch(Stored):
    """`launch.json`: how the run was started."""

    name: str | None = None
    backend: str | None = None  # an export names its engine here
    not_enforced: list[str] | None = None
    deployment: dict[str, Any] | None = None  # where the backend has put nodes, until it clears them away
    label: str | None = None  # of a sweep's run, with digests of its data and code
    inputs: dict[str, str] = {}
