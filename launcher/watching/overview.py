"""The state of a run, as `zoma status` gives it. docs/reference/results.md explains the keys."""

from launcher.results.models import MetricValues
from zoma_node.files.stored import Part

UNDER_WAY = ("queued", "starting", "running")  # of a run's statuses
ACTIVE = ("starting", "joining", "running")  # of a node's states


class NodeOverview(Part):
    state: str
    round: int | None = None
    silent_seconds: float | None = None  # if it should have written a status by now
    computing: float | None = None  # the share of its time in rounds
    wire: int | None = None  # bytes that it has sent
    detail: str = ""


class SentBytes(Part):
    payload: int = 0
    wire: int = 0


class Overview(Part):
    run: str  # as the user has named it
    status: str
    round: int = 0
    expected: int | None = None  # the round at which it is likely to end
    rounds_per_second: float | None = None
    seconds_left: float | None = None
    members: list[str] = []
    absent: list[str] = []
    waiting_for: list[str] = []  # just now
    slow: dict[str, float] = {}  # each one's computing time, over the median node's
    oracle_calls: int = 0
    bytes: SentBytes = SentBytes()
    metrics: MetricValues = {}
    metrics_round: int | None = None
    verdict: str | None = None
    error: str | None = None
    warnings: list[str] = []
    nodes: dict[str, NodeOverview] = {}

    @property
    def has_active_nodes(self) -> bool:
        return any(node.state in ACTIVE for node in self.nodes.values())

    def with_time_left(self) -> "Overview":
        if self.status != "running" or not (self.expected and self.rounds_per_second):
            return self
        seconds = max(0, self.expected - self.round) / self.rounds_per_second
        return self.model_copy(update={"seconds_left": seconds})
