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
    directions: Directions = "coordinate"
    start: Start | None = None
    differences: Sides | None = None
    directions_per_sample: Batch | None = None
    p: Fraction | None = None
    beta: Fraction | None = None
    batch: Batch | None = None
    large_batch: Batch | None = None
    initial_batch: Batch | None = None
    smoothing: Annotated[Tunable, _or_auto(Smoothing)] = SMOOTHING
    smoothing_x: Smoothing | None = None
    smoothing_y: Smoothing | None = None
    keep_in_box: bool | None = None  # the probes. Unless it is set, only `step_x: auto` does

    @property
    def smoothings(self) -> tuple[Tunable, Tunable]:
        return self.smoothing_x or self.smoothing, self.smoothing_y or self.smoothing


class BestSettings(Section):
    metric: Annotated[str, Field(min_length=1)]
    mode: Literal["min", "max"] = "min"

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
    peer: Positive = 120.0
    round: Positive = 86_400.0


class Settings(Section):
    format: Count = FORMAT
    run_id: str | None = None
    topology: Any
    problem: Any
    estimator: Annotated[
        EstimatorSettings,
        BeforeValidator(lambda value: {"method": value} if isinstance(value, str) else value),
    ] = EstimatorSettings()
    strategy: Annotated[str, _built_in_or_own(_STRATEGIES)] = "ed"
    local_steps: Count | None = None
    min_nodes: Count | None = None
    presence: tuple[StageSettings, ...] | None = None
    step_x: Annotated[Tunable, _or_auto(Step)] = STEP
    step_y: Annotated[Tunable, _or_auto(Step)] = STEP
    optimism: Annotated[Number, Field(ge=0, le=10)] | None = None
    rounds: Annotated[Count, Field(le=limits.ROUNDS)] = ROUNDS
    max_calls: Count | None = None
    max_seconds: Positive | None = None
    tolerance: Positive | None = None
    target: Annotated[str, BeforeValidator(level_text)] | None = None
    start_from: FilePath | None = None
    seed: Annotated[int | Literal["random"], BeforeValidator(_seed)] = 0
    dtype: Literal["float64", "float32"] = "float64"
    device: Annotated[str, AfterValidator(device_name)] = "auto"
    backend: Literal["auto", "numpy", "torch"] = "auto"
    compression: Annotated[str, _built_in_or_own(_COMPRESSIONS)] = "none"
    parts_include: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] | None = None
    security: Literal["curve", "none"] = "curve"
    checkpoint_every: Count | None = None
    record_every: Count | None = None
    keep_models: bool | None = None
    keep_best: Annotated[BestSettings, BeforeValidator(_best_by_name)] | None = None
    tensorboard: bool | None = None
    restarts: Annotated[Integer, Field(ge=0)] = 5
    timeouts: TimeoutSettings = TimeoutSettings()
    deploy: DeploymentSettings = DeploymentSettings()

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
