"""What a node's JSON files hold. docs/results.md and docs/communication.md explain the keys."""

from pydantic import Field, FiniteFloat

from zoma_node.data.info import DataInfo, Labels
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.files.stored import Part, Stored
from zoma_node.net.messages import Remembered
from zoma_node.net.presence import Stage


class Identity(Stored):
    """`identity.json`: the run that the folder belongs to. The first four are the protocol's `Membership`."""

    folder_id: int = Field(alias="birth")
    epoch: int = 0
    bound: dict[int, int] = {}
    finished: bool = False
    parted: bool = False  # the neighbours know of the finish, so a restarted node has nobody to wait for
    saved: bool | None = None  # any checkpoint, since the run was last at its start
    settings: dict[str, str]  # with digests of the node's data and code
    result: int | None = None  # these three under `min_nodes`
    joined: int | None = None  # the first epoch that the folder took part in
    remembered: Remembered | None = None


class Traffic(Part):
    messages: int = 0
    packets: int = 0
    payload: int
    protocol: int = 0
    encryption: int = 0
    headers: int = 0
    retransmitted: int = 0
    wire: int


class LinkEnd(Part):
    sent: Traffic
    received: Traffic
    connections: int
    estimated: bool


class Seconds(Part):
    total: FiniteFloat = 0.0
    rounds: FiniteFloat = 0.0
    computing: FiniteFloat = 0.0
    communicating: FiniteFloat = 0.0
    waiting: FiniteFloat = 0.0
    cpu: FiniteFloat = 0.0

    @property
    def in_rounds(self) -> float:
        return self.computing + self.communicating + self.waiting


class Cost(Part):
    rounds_run: int = 0
    oracle_calls: int = 0
    seconds: Seconds = Seconds()
    waited_for: dict[str, FiniteFloat] = {}
    links: dict[str, LinkEnd] = {}
    peak_memory: int = 0


class Progress(Part):
    """How far one node has come, or all in a simulation."""

    round: int
    oracle_calls: int
    payload: int
    expected: int = 0  # the round at which the run is likely to end
    ending: str | None = None  # the key that has ended it here, unless that is `rounds`
    skipped: int = 0  # samples that failed
    flat: bool = False  # the values have all been counts or rounded, and the latest probes changed none
    tuned: dict[str, FiniteFloat] | None = None  # what `auto` has chosen


class Record(Progress, Stored):
    """A line of `metrics.jsonl`. Only its `cost` includes repeated work."""

    format: int = Stored.FORMAT
    cost: Cost
    history: int = 0  # of its stage, from whose first round on its calls and bytes are counted
    metrics: dict[str, float | None] | None = None  # its problem's, if the node measures them itself
    overall: dict[str, float | None] | None = None  # those of `problem.metrics`, likewise


class Setup(Part):
    """What the nodes agreed on, and the problem that this one made of it."""

    seed: int | None = None
    info: DataInfo = Field(DataInfo(), alias="survey")
    labels: Labels | None = None
    arrays: str | None = None
    dim_x: int = 0
    dim_y: int = 0
    samples: int | None = None
    estimator: dict[str, int | float | str] | None = None
    epoch: int = 0  # under `min_nodes`, that of its latest rounds, and the stages up to there
    stages: tuple[Stage, ...] = (Stage(),)


class Fault(Part):
    node: str  # where it began
    reason: str
    bad_input: bool
    alone: bool = False  # the others may go on without it

    def error(self, advice: str = "") -> ZomaError:
        return (InputError if self.bad_input else RunError)(f"node {self.node}: {self.reason}", advice)


class Status(Stored):
    """`status.json`: the node's last word on itself. One that has not spoken has no `starts`."""

    state: str = ""
    round: int = 0
    expected: int = 0
    detail: str = ""
    waiting_for: list[str] = []
    starts: int = 0
    warnings: list[str] = []
    run: Setup = Setup()
    cost: Cost = Cost()
    failure: Fault | None = None
    ended: bool = False
