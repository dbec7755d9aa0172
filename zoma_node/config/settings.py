"""The keys of an experiment file, apart from `topology` and `problem`."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from zoma_node import limits
from zoma_node.config.deployment import DeploymentSettings
from zoma_node.files.schema import Count, Integer, Number, Positive, Section
from zoma_node.method.presets import Directions, Method

FORMAT = 1


def device_name(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:(0|[1-9]\d?))?", name := text.strip().lower()):
        raise ValueError(f"{text!r} is not a device. Use auto, cpu, cuda, cuda:1 or mps.")
    return name


def _seed(value: Any) -> Any:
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
Step = Annotated[Number, Field(ge=0)]


class EstimatorSettings(Section):
    method: Method = "storm"
    directions: Directions = "coordinate"
    p: Fraction | None = None
    beta: Fraction | None = None
    batch: Batch | None = None
    large_batch: Batch | None = None
    initial_batch: Batch | None = None
    smoothing: Annotated[Number, Field(ge=1e-30, le=1e30)] = 0.001
    smoothing_x: Annotated[Number, Field(ge=1e-30, le=1e30)] | None = None
    smoothing_y: Annotated[Number, Field(ge=1e-30, le=1e30)] | None = None

    @property
    def smoothings(self) -> tuple[float, float]:
        return self.smoothing_x or self.smoothing, self.smoothing_y or self.smoothing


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
    strategy: Literal["ed", "extra", "gt"] = "ed"
    step_x: Step = 0.01
    step_y: Step = 0.01
    rounds: Annotated[Count, Field(le=limits.ROUNDS)] = 1000
    seed: Annotated[int | Literal["random"], BeforeValidator(_seed)] = 0
    dtype: Literal["float64", "float32"] = "float64"
    device: Annotated[str, AfterValidator(device_name)] = "auto"
    backend: Literal["auto", "numpy", "torch"] = "auto"
    compression: Literal["none", "int8", "int4"] = "none"
    security: Literal["curve", "none"] = "curve"
    checkpoint_every: Count | None = None
    record_every: Count | None = None
    restarts: Annotated[Integer, Field(ge=0)] = 5
    timeouts: TimeoutSettings = TimeoutSettings()
    deploy: DeploymentSettings = DeploymentSettings()
