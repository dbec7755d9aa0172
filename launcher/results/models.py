"""What a run directory's JSON files hold. docs/reference/results.md explains the keys."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, FiniteFloat

from zoma_node.data.info import Gaps, Labels
from zoma_node.files.stored import Part, Stored
from zoma_node.method.findings import PAPERS_RULES
from zoma_node.runtime.figures import RULE, SKIPPED, TUNED, figure_names, validated
from zoma_node.store.models import Cost, FigureValues, Traffic, WithFigures

PARTS = ("payload", "protocol", "encryption", "headers", "retransmitted")  # of the bytes on the wire
ACTIVITIES = ("computing", "communicating", "waiting")  # of a node's time in rounds
COUNTERS = ("round", "oracle_calls", "payload", "wire", "seconds")  # of a row
ALWAYS_RECORDED = ("objective", "grad_estimate", "consensus_error")  # the metrics of every run

Verdict = Literal["converged", "improving", "stalled", "diverging"]
MetricValues = dict[str, float | None]  # JSON has null for what is not finite
_NetworkFigures = Annotated[FigureValues, AfterValidator(validated)]


class ByNode(Part):
    """Each list has an entry for each node of the topology, which is None where that is absent or unknown."""

    objective: list[float | None]
    grad_estimate: list[float | None]
    noise: list[float | None] = []  # if any node has some
    weight: list[float | None] = []  # unless all count alike


class Row(WithFigures):
    """A recorded round: what all nodes had spent by then, and the metrics at their mean model."""

    round: int
    oracle_calls: int
    payload: int
    wire: int
    seconds: FiniteFloat
    metrics: MetricValues
    drift: FiniteFloat = 0.0  # how far the mean model is from its start
    balanced: bool = False  # the nodes have gradients, which cancel exactly
    ending: str | None = None  # the setting that ended the run here, unless that is `rounds`
    figures: _NetworkFigures = {}  # as zoma_node/runtime/figures.py declares them
    absent: int = 0  # how many nodes it does not cover
    nodes: ByNode | None = None  # the figures of each one's own objective

    def flattened(self) -> dict[str, float]:
        """Returns its counters, its metrics and what `auto` chose, with NaN for what is not finite."""
        numbers = {name: getattr(self, name) for name in COUNTERS}
        reserved = {*COUNTERS, "x", "y"}  # a callback gets the model under the last two
        for name, value in self.metrics.items():
            key = f"metrics.{name}" if name in reserved else name
            numbers[key] = math.nan if value is None else value
        choices = TUNED.value_in(self.figures) or {}
        return numbers | {f"tuned.{setting}": value for setting, value in choices.items()}


class Rows(Stored):
    """`history.json`."""

    rows: list[Row]


class Latest(Stored):
    """`latest.json`: the newest metrics that a launcher has computed, until it writes the results."""

    round: int
    metrics: MetricValues


class Bytes(Traffic):
    estimated: bool = False


class LinkCost(Bytes):
    sender: str = Field(alias="from")
    receiver: str = Field(alias="to")
    connections: int = 1


class NodeCost(Cost, extra="allow"):
    """What a node has spent, and how its own objective stands. A simulated one has only the latter."""

    starts: int = 0
    objective: float | None = None
    grad_estimate: float | None = None
    arrays: str | None = None
    samples: int | None = None


class Straggler(Part):
    """A node that the others have waited for."""

    factor: float  # its time for computing, over that of a usual node
    suggested_work: float | None = None  # with which it would keep up, if `work` can help


class RunSeconds(Part):
    total: FiniteFloat
    rounds: FiniteFloat


class Work(Part):
    rounds: int = 0
    oracle_calls: int = 0
    payload: int = 0


class Best(Part):
    """The record whose model `keep_best` has made the result."""

    metric: str
    mode: str
    round: int


class Summary(WithFigures, Stored, extra="allow"):
    """`summary.json`. A simulation has no links, restarts or costs of nodes.

    It keeps keys that are not declared here, so a new key needs a field only if code reads it back.
    """

    status: str
    verdict: Verdict | None = None
    evidence: str | None = None  # the test that a converged run has passed
    remedy: str | None = None  # for any other
    ended_by: str | None = None
    name: str = ""
    version: str = ""
    rounds: int
    oracle_calls: int
    seconds: RunSeconds
    bytes: Bytes
    metrics: MetricValues
    best: Best | None = None  # if so, `metrics` are those of its round
    seed: int | str
    estimator: dict[str, int | float | str] | None = None
    labels: Labels | None = None
    missing: Gaps | None = None
    backend: str
    error: str | None = None
    resumes_from: int = 0
    restarts: int = 0
    repeated: Work = Work()
    beyond: Work = Work()
    figures: _NetworkFigures = {}  # as zoma_node/runtime/figures.py declares them
    presence: list[dict[str, Any]] = []  # as the experiment's key, if anything was ever missing
    emulated: dict[str, Any] = {}
    not_enforced: list[str] = []
    warnings: list[str] = []
    nodes: dict[str, NodeCost] = {}
    links: list[LinkCost] = []
    stragglers: dict[str, Straggler] = {}  # the slowest first

    @classmethod
    def figure_keys(cls, stored_keys: Iterable[str]) -> list[str]:
        """Returns only the keys of declared figures, since other keys without a field are kept apart."""
        return [key for key in stored_keys if key in figure_names()]

    @property
    def costs(self) -> dict[str, NodeCost]:
        """Those of the nodes that ran as processes of their own."""
        return {name: node for name, node in self.nodes.items() if node.starts}

    @property
    def is_search(self) -> bool:
        """Whether the run ended under a search of `auto`, and not under the paper's update."""
        return RULE.value_in(self.figures) not in (None, *PAPERS_RULES)

    @property
    def skipped(self) -> int:
        return SKIPPED.value_in(self.figures)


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
