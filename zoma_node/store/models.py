"""What a node's JSON files hold.

docs/reference/results.md and docs/reference/communication.md explain the keys.

Three terms recur. An epoch is the time between two restarts of any node. Under `min_nodes`, a stage is the
rounds between two changes of members. A figure is a value declared in zoma_node/runtime/figures.py.
"""

from collections.abc import Iterable

from pydantic import Field, FiniteFloat, SerializerFunctionWrapHandler, model_serializer, model_validator

from zoma_node.data.info import DataInfo, Gaps, Labels
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.files.stored import Part, Stored
from zoma_node.net.messages import Remembered
from zoma_node.net.presence import Stage

FigureValues = dict[str, object]  # by the figures' names


class WithFigures(Part):
    """The base of models with a field `figures`. In a file, its entries stand in its place, each as a key."""

    @classmethod
    def figure_keys(cls, stored_keys: Iterable[str]) -> list[str]:
        """Returns the keys that are figures: all for which the model has no field."""
        fields = cls.model_fields
        return [key for key in stored_keys if key not in fields]

    @model_validator(mode="before")
    @classmethod
    def _gather_figures(cls, content: object) -> object:
        if not isinstance(content, dict) or "figures" in content:
            return content
        gathered = dict(content)
        gathered["figures"] = {key: gathered.pop(key) for key in cls.figure_keys(content)}
        return gathered

    @model_serializer(mode="wrap")
    def _spread_figures(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        content: dict[str, object] = {}
        for key, value in serialize(self).items():
            if key == "figures":
                content.update(value)
            else:
                content[key] = value
        return content


class Identity(Stored):
    """`identity.json`: the run that the folder belongs to. The first four are the protocol's `Membership`."""

    folder_id: int = Field(alias="birth")  # a random number that tells this folder from any other
    epoch: int = 0
    bound: dict[int, int] = {}  # the folder ids of the neighbours that it has met, by node
    finished: bool = False
    parted: bool = False  # the neighbours know of the finish, so a restarted node has nobody to wait for
    saved: bool | None = None  # whether it has written a checkpoint since the run was last at its start
    settings: dict[str, str]  # with digests of the node's data and code
    # The rest is set only under `min_nodes`.
    result: int | None = None
    joined: int | None = None  # the first epoch that the folder took part in
    remembered: Remembered | None = None


class Traffic(Part):
    """What went one way over a link. All but the first two are bytes."""

    messages: int = 0
    packets: int = 0
    payload: int
    protocol: int = 0
    encryption: int = 0
    headers: int = 0
    retransmitted: int = 0
    wire: int


class LinkEnd(Part):
    """A link's traffic as one of its two nodes has counted it."""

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
    """What a node has spent over all its restarts, including work that a recovery made it repeat."""

    rounds_run: int = 0
    oracle_calls: int = 0
    seconds: Seconds = Seconds()
    waited_for: dict[str, FiniteFloat] = {}  # seconds, by the neighbour's name
    links: dict[str, LinkEnd] = {}  # by the neighbour's name
    peak_memory: int = 0


class Progress(WithFigures):
    """How far one node has come, or all in a simulation."""

    round: int
    oracle_calls: int
    payload: int
    expected: int = 0  # the round at which the run is likely to end
    ending: str | None = None  # the setting that has ended it here, unless that is `rounds`
    figures: FigureValues = {}


class Record(Progress, Stored):
    """A line of `metrics.jsonl`. Only its `cost` includes repeated work."""

    format: int = Stored.FORMAT
    cost: Cost
    history: int = 0  # a digest that names its stage. `oracle_calls` and `payload` count from there
    weight: float = 1.0  # of its metrics, beside those of the other nodes
    metrics: dict[str, float | None] | None = None  # its problem's, if the node measures them itself
    overall: dict[str, float | None] | None = None  # those of `problem.metrics`, likewise


class Setup(Part):
    """What the nodes agreed on, and the problem that this one made of it."""

    seed: int | None = None
    info: DataInfo = Field(DataInfo(), alias="survey")
    labels: Labels | None = None
    missing: Gaps | None = None  # in this node's file
    arrays: str | None = None
    dim_x: int = 0
    dim_y: int = 0
    samples: int | None = None
    estimator: dict[str, int | float | str] | None = None
    epoch: int = 0  # under `min_nodes`, the epoch of its latest rounds
    stages: tuple[Stage, ...] = (Stage(),)  # up to that epoch


class Fault(Part):
    """Why a node has failed."""

    node: str  # where it began
    reason: str
    bad_input: bool
    alone: bool = False  # the others may go on without it

    def error(self, advice: str = "") -> ZomaError:
        error_class = InputError if self.bad_input else RunError
        return error_class(f"node {self.node}: {self.reason}", advice)


class Status(Stored):
    """`status.json`: what the node last said of itself. `starts` is 0 if it has said nothing yet."""

    state: str = ""
    round: int = 0
    expected: int = 0  # the round at which the run is likely to end, or 0 while that is unknown
    detail: str = ""  # what it is busy with, if that takes long
    waiting_for: list[str] = []
    starts: int = 0
    warnings: list[str] = []
    run: Setup = Setup()
    cost: Cost = Cost()
    failure: Fault | None = None
    ended: bool = False
