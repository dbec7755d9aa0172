"""The `problem` section of an experiment file, for each kind."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from zoma_node import limits
from zoma_node.data.known import KNOWN
from zoma_node.data.sharding import Split
from zoma_node.files.arrays import read_vector
from zoma_node.files.schema import Count, Integer, Number, Positive, Section, split_words
from zoma_node.method import constraints


def _absolute(text: str, info: ValidationInfo) -> str:
    assert info.context
    return str(info.context.path(text))


def _data(text: str, info: ValidationInfo) -> str:
    path = _absolute(text, info)
    return text.lower() if text.lower() in KNOWN and not Path(path).exists() else path


def _code(text: str, info: ValidationInfo) -> str:
    place, _, name = text.strip().rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(f"{text!r} names no function. Write it as `game.py:loss`.")
    return f"{_absolute(place, info) if place.lower().endswith('.py') else place}:{name}"


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _or_file(value: Any, numbers: Callable[[Any], Any], info: ValidationInfo) -> Any:
    is_path = isinstance(value, str) and value.strip().lower().endswith(".npy")
    return _absolute(value.strip(), info) if is_path else numbers(_as_list(value))


def _as_written(value: Any) -> Any:
    return value


Text = Annotated[str, Field(min_length=1)]
FilePath = Annotated[Text, AfterValidator(_absolute)]
Data = Annotated[Text, AfterValidator(_data)]
Code = Annotated[Text, AfterValidator(_code)]
# Numbers, or the path of an NPY file that holds them.
_OR_FILE = WrapValidator(_or_file), PlainSerializer(_as_written)
Numbers = Annotated[tuple[Number, ...], _OR_FILE[0], _OR_FILE[1]]
Bounds = Annotated[tuple[Annotated[float, Field(allow_inf_nan=True)], ...], _OR_FILE[0], _OR_FILE[1]]
Dimension = Annotated[Integer, Field(ge=0, le=limits.DIMENSION)]


ARRAY_KEYS = ["start_x", "start_y", "option_arrays"]
ARRAY_KEYS += [f"constraint_{block}.{key}" for block in "xy" for key in ("low", "high", "center")]


def numbers_of(setting: Any) -> Any:
    return read_vector(setting) if isinstance(setting, str) else setting


class ConstraintSettings(Section):
    kind: Literal["simplex", "box", "ball"]
    low: Bounds | None = None
    high: Bounds | None = None
    radius: Positive | None = None
    center: Numbers | None = None

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> "ConstraintSettings":
        allowed = {"simplex": (), "box": ("low", "high"), "ball": ("radius", "center")}[self.kind]
        if others := [key for key in self._given() if key not in allowed]:
            raise ValueError(f"a {self.kind} has no `{others[0]}`. Remove it.")
        if self.kind == "box" and not self._given():
            raise ValueError("a box needs bounds, such as {kind: box, low: -1, high: 1}.")
        return self

    def build(self) -> constraints.Constraint:
        if self.kind == "simplex":
            return constraints.Simplex()
        given = {key: numbers_of(value) for key, value in self._given().items()}
        return constraints.Box(**given) if self.kind == "box" else constraints.Ball(**given)

    def _given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, exclude={"kind"})


Constrained = Annotated[
    ConstraintSettings, BeforeValidator(lambda value: {"kind": value} if isinstance(value, str) else value)
]


class ProblemSettings(Section):
    kind: str
    data: Data | None = None
    start_x: Numbers | None = None
    start_y: Numbers | None = None
    constraint_x: Constrained | None = None
    constraint_y: Constrained | None = None
    memory_budget_mb: Count | None = None

    def array_files(self) -> dict[str, str]:
        """The keys that name a file of arrays, with its path."""
        found = {}
        for key in ARRAY_KEYS:
            outer, _, inner = key.partition(".")
            value = getattr(self, outer, None)
            if isinstance(path := getattr(value, inner, None) if inner else value, str):
                found[key] = path
        return found

    def with_array_files(self, paths: Mapping[str, str]) -> "ProblemSettings":
        changed = self
        for key, path in paths.items():
            outer, _, inner = key.partition(".")
            value = getattr(changed, outer).model_copy(update={inner: path}) if inner else path
            changed = changed.model_copy(update={outer: value})
        return changed


class ShardedSettings(ProblemSettings):
    split: Split = "iid"
    dirichlet_alpha: Positive = 0.5
    header: bool | None = None


class LogisticSettings(ShardedSettings):
    data: Data
    loss: Literal["smooth", "hinge"] = "smooth"
    label_column: Integer | str | None = None
    test_fraction: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    test_data: Data | None = None
    standardize: bool | None = None

    @model_validator(mode="after")
    def _one_test_set(self) -> "LogisticSettings":
        if self.test_data and self.test_fraction:
            raise ValueError("has both test_fraction and test_data. Remove one.")
        return self


class ClassifierSettings(ProblemSettings):
    data: Data = "fashion-mnist"
    rho: Annotated[Number, Field(ge=0)] = 0.001


class UserSettings(ShardedSettings):
    dim_x: Annotated[Dimension, Field(ge=1)] | None = None
    dim_y: Dimension | None = None
    label_column: Integer | None = None
    metrics: Code | None = None
    on_failure: Literal["stop", "skip"] | None = None
    include: Annotated[tuple[FilePath, ...], BeforeValidator(_as_list)] = ()


class PythonSettings(UserSettings):
    objective: Code | None = None
    batched: bool = False
    factory: Code | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    option_arrays: FilePath | None = None
    timeout: Positive | None = None

    @property
    def entry(self) -> str:
        """The objective or the factory, whichever is set."""
        return self.objective or self.factory or ""

    @model_validator(mode="after")
    def _one_way_in(self) -> "PythonSettings":
        if bool(self.objective) == bool(self.factory):
            raise ValueError(
                "needs exactly one of `objective` and `factory`, such as objective: game.py:loss."
            )
        if self.objective and self.dim_x is None:
            raise ValueError(
                "an objective needs `dim_x`, the length of x, and `dim_y` if it has a y. Add them."
            )
        if self.objective and (self.options or self.option_arrays):
            raise ValueError("`options` are passed to a factory only. Remove them, or use `factory`.")
        if self.factory and self.batched:
            raise ValueError(
                "`batched` describes an objective, and a factory's problem always is. Remove it."
            )
        return self


class CommandSettings(UserSettings):
    command: Annotated[tuple[str, ...], BeforeValidator(split_words), Field(min_length=1)]
    dim_x: Annotated[Dimension, Field(ge=1)]
    directory: Annotated[FilePath, Field(validate_default=True)] = "."
    timeout: Positive = 60.0


KINDS: dict[str, type[ProblemSettings]] = {
    "robust-logistic": LogisticSettings,
    "fair-classifier": ClassifierSettings,
    "python": PythonSettings,
    "command": CommandSettings,
}
