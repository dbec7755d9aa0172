"""The keys of an experiment file, apart from `topology` and `problem`."""

import math
import re
import reprlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from zoma_node import limits
from zoma_node.config.deployment import DeploymentSettings
from zoma_node.config.level import level_text
from zoma_node.config.stages import StageSettings
from zoma_node.errors import suggestion
from zoma_node.files.schema import Count, Integer, Number, Positive, Section
from zoma_node.method.direction_kinds import RANDOM, Directions
from zoma_node.method.presets import Method, Sides, Start
from zoma_node.problems.settings import FilePath, as_list, code_reference
from zoma_node.problems.user_files import OwnParts

FORMAT = 1
# The defaults, unless `auto` or another limit replaces them.
STEP = 0.01
SMOOTHING = 0.001
ROUNDS = 1000

_STRATEGIES = ("ed", "extra", "gt", "scalars")
_COMPRESSIONS = ("none", "int8", "int4")


def device_name(text: str) -> str:
    name = text.strip().lower()
    if not re.fullmatch(r"auto|cpu|mps|cuda(:(0|[1-9]\d?))?", name):
        raise ValueError(f"{text!r} is not a device. Use auto, cpu, cuda, cuda:1 or mps.")
    return name


def _seed(value: object) -> int | str:
    if isinstance(value, str) and value.strip().lower() == "random":
        return "random"
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,19}\s*", value):
        value = int(value)
    if isinstance(value, float) and value.is_integer() and value < 1 << 53:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value < 1 << 63:
        raise ValueError(f"should be `random` or a whole number from 0 to 2^63 - 1, not {value!r}.")
    return value


Fraction = Annotated[Number, Field(ge=0, le=1)]
Batch = Annotated[Count, Field(le=limits.BATCH)]
Step = Annotated[Number, Field(ge=0, allow_inf_nan=False)]
Smoothing = Annotated[Number, Field(ge=1e-30, le=1e30)]


def _or_auto(number: Any) -> PlainValidator:
    """Accepts `auto`, or what the type `number` does."""
    checked = TypeAdapter(number).validate_python

    def validated(value: object) -> object:
        if isinstance(value, str) and value.strip().isalpha():
            if value.strip().lower() != "auto":
                raise ValueError(f"should be a number or `auto`, not {value!r}.")
            return "auto"
        return checked(value)

    return PlainValidator(validated)


def _built_in_or_own(choices: Sequence[str]) -> PlainValidator:
    """Accepts one of those words, or a reference to a part of the user's."""

    def validated(value: object, info: ValidationInfo) -> str:
        own_form = "A part of your own is written as `mine.py:ClassName`."
        if not isinstance(value, str):
            raise ValueError(f"should be one of {', '.join(choices)}, not {reprlib.repr(value)}. {own_form}")
        word = value.strip().lower()
        if word in choices:
            return word
        place, _, name = value.strip().rpartition(":")
        if place and name.isidentifier():
            return code_reference(value, info)
        remedy = own_form if ":" in word or word.endswith(".py") else suggestion(word, choices)
        raise ValueError(f"{reprlib.repr(value)} is not known. {remedy}")

    return PlainValidator(validated)


Tunable = float | Literal["auto"]


class EstimatorSettings(Section):
    method: Method = "storm"
    """The variant of the ZO-GRACE estimator. It only chooses the defaults of `p`, `beta` and the three batch
    sizes."""
    directions: Directions = "coordinate"
    """What the objective is probed along. `coordinate` probes each entry of x and y. `sphere` draws a random
    unit vector, and `sign` a vector of ±1/√d, which is quicker to draw. `low-rank` draws signs whose part in
    each matrix of a torch module has rank one. `gradient` takes the exact gradient, from a problem that has
    one. With `start: directions`, the default is `sign`."""
    start: Start | None = None
    """What round 0 and large batches probe along. The default is `coordinate`, or `directions` with
    `strategy: scalars`. `directions` uses random directions there too, so that no round probes every
    coordinate."""
    differences: Sides | None = None
    """How a slope is taken along a random direction. The default is `one-sided`. `two-sided` probes both
    ways, which is more exact. It costs one call more for each sample if the problem has a y, and no more
    otherwise."""
    directions_per_sample: Batch | None = None
    """The number m of random directions along which each sample is probed. With m above 1, each value is
    compared with their mean, which gives m − 1 slopes for m calls. The default is 1, but `step_x: auto` may
    choose up to 8 for a large model."""
    p: Fraction | None = None
    """The chance that a round drops the old estimate and takes a large batch. The default depends on
    `method`."""
    beta: Fraction | None = None
    """The weight that the old estimate loses in any other round. The default depends on `method`."""
    batch: Batch | None = None
    """The number of samples in an ordinary round, the paper's b. The default depends on `method`."""
    large_batch: Batch | None = None
    """The number of samples in a large batch, the paper's B. The default depends on `method`."""
    initial_batch: Batch | None = None
    """The number of samples in round 0, the paper's b₀. The default depends on `method`."""
    smoothing: Annotated[Tunable, _or_auto(Smoothing)] = SMOOTHING
    """The length of a probe, the paper's δ or μ. With `step_x: auto` the default is `auto`, which lets ZOMA
    choose. With `start: directions` it is `auto` too, and gives wider probes. `auto` is refused in any other
    case."""
    smoothing_x: Smoothing | None = None
    """The length of a probe in x. By default it is `smoothing`."""
    smoothing_y: Smoothing | None = None
    """The length of a probe in y. By default it is `smoothing`."""
    keep_in_box: bool | None = None
    """Whether probes are cut short at the bounds of a box constraint, so that no value is asked for outside
    it. The default is true with `step_x: auto`, and false otherwise."""

    @property
    def smoothings(self) -> tuple[Tunable, Tunable]:
        return self.smoothing_x or self.smoothing, self.smoothing_y or self.smoothing


class BestSettings(Section):
    metric: Annotated[str, Field(min_length=1)]
    """The name of the metric by which the recorded models are compared."""
    mode: Literal["min", "max"] = "min"
    """Whether the least or the greatest value is best."""

    def score(self, value: float | None) -> float:
        """The least is best. A value that is missing, or not finite, is worse than any other."""
        if value is None or not math.isfinite(value):
            return math.inf
        return value if self.mode == "min" else -value


def _best_by_name(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(
            "should name a metric, as in `keep_best: held_loss`. To keep the last model, remove it."
        )
    return {"metric": value.strip()} if isinstance(value, str) else value


class TimeoutSettings(Section):
    start: Positive = 300.0
    """The seconds to wait for a neighbour to join."""
    peer: Positive = 120.0
    """The seconds for which a neighbour that has joined may be silent."""
    round: Positive = 86_400.0
    """The seconds that one round may take."""


class Settings(Section):
    format: Count = FORMAT
    """The version of the file's format. A file with a newer one is refused."""
    run_id: str | None = None
    """A label for the run, which `zoma run` sets. Nodes with different labels refuse each other."""
    topology: Any
    """The nodes and their graph: the path of a topology file or a graph file, or the keys of a topology
    written in place."""
    problem: Any
    """What to solve: a mapping with a `kind` and the keys of that kind."""
    estimator: Annotated[
        EstimatorSettings,
        BeforeValidator(lambda value: {"method": value} if isinstance(value, str) else value),
    ] = EstimatorSettings()
    """How gradients are estimated from values. The name of a method alone stands for `{method: NAME}`."""
    strategy: Annotated[str, _built_in_or_own(_STRATEGIES)] = "ed"
    """How a node combines its step with what its neighbours send. `ed` is exact diffusion, `extra` is EXTRA,
    and `gt` is gradient tracking. `scalars` sends a few numbers in place of the model. `FILE:NAME` names a
    `zoma.Strategy` of your own."""
    local_steps: Count | None = None
    """The number of rounds for each exchange with the neighbours. The default is 1. See
    docs/guides/bandwidth.md."""
    min_nodes: Count | None = None
    """The run goes on while this many nodes are connected. It must be more than half of the nodes. By default
    all must stay. See docs/guides/fleets.md."""
    presence: tuple[StageSettings, ...] | None = None
    """For `zoma simulate`, which nodes are absent from which round on. Real nodes ignore it."""
    step_x: Annotated[Tunable, _or_auto(Step)] = STEP
    """The step of descent in x, 0 or more. With `auto`, ZOMA chooses the method and its steps. See
    docs/guides/tuning.md."""
    step_y: Annotated[Tunable, _or_auto(Step)] = STEP
    """The step of ascent in y, 0 or more. It can be `auto` only with `step_x: auto`, and that is then the
    default."""
    optimism: Annotated[Number, Field(ge=0, le=10)] | None = None
    """The weight ω in a step along g + ω(g − g_prev), where g is the gradient estimate. It stops the two
    players of a game from circling. The default is 0, but `step_x: auto` may choose more."""
    rounds: Annotated[Count, Field(le=limits.ROUNDS)] = ROUNDS
    """The number of rounds after which the run ends. With `max_calls` or `max_seconds`, the default is no
    limit. The first limit that is reached completes the run."""
    max_calls: Count | None = None
    """The run ends before the calls of the objective, summed over all nodes, could pass this number."""
    max_seconds: Positive | None = None
    """The run ends at a common round soon after its rounds have taken this many seconds. Set-up and pauses do
    not count, and the count goes on across resumes."""
    tolerance: Positive | None = None
    """The run ends at the first record whose `grad_estimate`, with its noise, is no greater than this."""
    target: Annotated[str, BeforeValidator(level_text)] | None = None
    """The run ends when a metric reaches a level, written as `grad_norm=1e-3` or `'test_accuracy>=0.8'`."""
    start_from: FilePath | None = None
    """A run directory or a `model.npz`, whose x and y are the start. It takes precedence over
    `problem.start_x` and `problem.start_y`."""
    seed: Annotated[int | Literal["random"], BeforeValidator(_seed)] = 0
    """The seed of the run's random choices, from 0 to 2⁶³ − 1. With `random`, the nodes agree on one, and the
    run directory records it."""
    dtype: Literal["float64", "float32"] = "float64"
    """The precision of the model and of the messages. `float32` halves the size of the messages."""
    device: Annotated[str, AfterValidator(device_name)] = "auto"
    """Where nodes compute. With `auto`, a torch problem takes a GPU if there is one. See
    docs/guides/gpus.md."""
    backend: Literal["auto", "numpy", "torch"] = "auto"
    """The array library that nodes compute with. With `auto`, the problem and the device decide."""
    compression: Annotated[str, _built_in_or_own(_COMPRESSIONS)] = "none"
    """How messages are compressed: not at all, or to 8 or 4 bits for each entry. `FILE:NAME` names a
    `zoma.Compressor` of your own. See docs/guides/bandwidth.md."""
    parts_include: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] | None = None
    """Further files or folders that your own strategy or compressor needs on other hosts. See
    docs/guides/own-parts.md."""
    security: Literal["curve", "none"] = "curve"
    """`curve` authenticates neighbours and encrypts their messages. `none` turns both off. See
    docs/explanation/guarantees.md."""
    checkpoint_every: Count | None = None
    """The number of rounds between checkpoints. The default is a quarter of the run, and at most 1000.
    Further checkpoints are saved as time passes."""
    record_every: Count | None = None
    """The number of rounds between records of the cost and the model. The default is a hundredth of the run,
    and up to a 25th for a large model."""
    keep_models: bool | None = None
    """Whether the latest records of a large model hold it whole, and not only a sketch of it. By default they
    do if the run has a `target` or a callback."""
    keep_best: Annotated[BestSettings, BeforeValidator(_best_by_name)] | None = None
    """The result is the recorded model that is best by a metric. A name alone stands for `{metric: NAME}`. By
    default the result is the last model."""
    tensorboard: bool | None = None
    """Whether to write event files for TensorBoard while the run goes on. The default is false. See
    docs/guides/watching.md."""
    restarts: Annotated[Integer, Field(ge=0)] = 5
    """How many times a launcher restarts each node that dies."""
    timeouts: TimeoutSettings = TimeoutSettings()
    """How long nodes wait before they give up."""
    deploy: DeploymentSettings = DeploymentSettings()
    """How nodes are put on SSH hosts, in containers and on Slurm."""

    @property
    def auto(self) -> bool:
        return self.step_x == "auto"

    @property
    def own_parts(self) -> OwnParts:
        chosen = {"strategy": self.strategy, "compression": self.compression}
        references = {key: text for key, text in chosen.items() if text not in (*_STRATEGIES, *_COMPRESSIONS)}
        return OwnParts(references, self.parts_include or ())

    @property
    def keeps_result_apart(self) -> bool:
        """Whether a large model's result may be another point than the nodes stand at."""
        return self.auto and self.estimator.start != "directions"

    @property
    def most_rounds(self) -> int | None:
        """None if only `max_calls` or `max_seconds` bounds them."""
        return None if self._has_budget and self.rounds == limits.ROUNDS else self.rounds

    @property
    def _has_budget(self) -> bool:
        return bool(self.max_calls or self.max_seconds)

    def completed(self) -> "Settings":
        """With the defaults that depend on other keys."""
        given = self.model_fields_set
        more: dict[str, object] = {}
        if self._has_budget and "rounds" not in given:
            more["rounds"] = limits.ROUNDS
        if self.auto and "step_y" not in given:
            more["step_y"] = "auto"
        implied: dict[str, str] = {"smoothing": "auto"} if self.auto else {}
        if self.estimator.start == "directions" or self.strategy == "scalars":
            implied = {"smoothing": "auto", "start": "directions", "directions": "sign"}
        written = self.estimator.model_dump(exclude_unset=True, exclude_none=True)
        more["estimator"] = self.estimator.model_copy(update=implied | written)
        return self.model_copy(update=more)

    def conflict(self) -> tuple[list[str], str] | None:
        """A key that cannot work with another, and why."""
        estimator = self.estimator
        is_scalars = self.strategy == "scalars"
        needs = "`strategy: scalars` sends a number for each random direction"
        if estimator.directions not in RANDOM:
            why = needs if is_scalars else "`estimator.start: directions` needs random ones"
            if is_scalars or estimator.start == "directions":
                fault = f"is {estimator.directions}, but {why}. Use sign, sphere or low-rank."
                return ["estimator", "directions"], fault
            if estimator.differences == "one-sided":
                return ["estimator", "differences"], "can be one-sided only with sign, sphere or low-rank."
        if (estimator.directions_per_sample or 1) > 1:
            place = ["estimator", "directions_per_sample"]
            if estimator.directions not in RANDOM:
                return place, "needs random directions. Set estimator.directions to sign, sphere or low-rank."
            if estimator.differences == "two-sided":
                return place, "compares a sample's values with their mean. Remove `differences: two-sided`."
        if is_scalars and estimator.start != "directions":
            return ["estimator", "start"], f"is coordinate, but {needs}, in every round. Remove it."
        if is_scalars and (self.local_steps or 1) > 1:
            return ["local_steps"], "would part the models, which `strategy: scalars` keeps equal. Remove it."
        if is_scalars and self.compression != "none":
            return ["compression"], f"has no vector to work on, since {needs}. Remove it."
        return None

    @model_validator(mode="after")
    def _auto_starts_at_step_x(self) -> "Settings":
        at_random = self.estimator.start == "directions" or self.strategy == "scalars"
        tunes_smoothing = self.estimator.smoothing == "auto" and not at_random
        if not self.auto and (self.step_y == "auto" or tunes_smoothing):
            raise ValueError(
                "step_y and estimator.smoothing can be `auto` only with `step_x: auto`. Set that, or numbers."
            )
        return self
