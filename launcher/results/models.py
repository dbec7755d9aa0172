"""What a run directory's JSON files hold. docs/results.md explains the keys."""

import math
from typing import Any, Literal

from pydantic import Field, FiniteFloat

from zoma_node.data.info import Labels
from zoma_node.files.stored import Part, Stored
from zoma_node.store.models import Cost, Traffic

PARTS = ("payload", "protocol", "encryption", "headers", "retransmitted")
ACTIVITIES = ("computing", "communicating", "waiting")
COUNTERS = ("round", "oracle_calls", "payload", "wire", "seconds")
ALWAYS_RECORDED = ("objective", "grad_estimate", "consensus_error")

Verdict = Literal["converged", "improving", "stalled", "diverging"]
Figures = dict[str, float | None]  # JSON has null for what is not finite


class Row(Part):
    """A recorded round: what all nodes had spent by then, and the metrics at their mean model."""

    round: int
    oracle_calls: int
    payload: int
    wire: int
    seconds: FiniteFloat
    metrics: Figures
    drift: FiniteFloat = 0.0  # how far the mean model is from its start
    balanced: bool = False  # the nodes have gradients, which cancel exactly
    ending: str | None = None  # these four as in the nodes' records, and left out unless they say something
    skipped: int = 0
    flat: bool = False
    tuned: dict[str, FiniteFloat] | None = None
    absent: int = 0  # nodes that it does not cover

    def flattened(self) -> dict[str, float]:
        """All its numbers by name, with NaN for what is not finite."""
        found = {name: getattr(self, name) for name in COUNTERS}
        taken = {*found, "x", "y"}
        for name, value in self.metrics.items():
            found[f"metrics.{name}" if name in taken else name] = math.nan if value is None else value
        return found | {f"tuned.{key}": value for key, value in (self.tuned or {}).items()}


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


class Work(Part):
    rounds: int = 0
    oracle_calls: int = 0
    payload: int = 0


class Summary(Stored, extra="allow"):
    """`summary.json`. A simulation has no nodes, links or restarts."""

    status: str
    verdict: Verdict | None = None
    ended_by: str | None = None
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
    repeated: Work = Work()
    beyond: Work = Work()
    skipped: int = 0
    tuned: dict[str, FiniteFloat] | None = None
    presence: list[dict[str, Any]] = []  # as the experiment's key, if anything was ever missing
    emulated: dict[str, Any] = {}
    not_enforced: list[str] = []
    warnings: list[str] = []
    nodes: dict[str, NodeCost] = {}
    links: list[LinkCost] = []


class Cut(Part):
    """The record at which the results end, though the nodes may have gone further."""

    round: int
    by: str | None = None  # `target` or `callback`, if the run is complete there


class Launch(Stored):
    """`launch.json`: how the run was started."""

    name: str | None = None
    backend: str | None = None  # an export names its engine here
    not_enforced: list[str] | None = None
    deployment: dict[str, Any] | None = None  # where the backend has put nodes, until it clears them away
    label: str | None = None  # of a sweep's run, with digests of its data and code
    inputs: dict[str, str] = {}
    cut: Cut | None = None
