"""The `problem` section of an experiment file, with a model for each kind of problem.

docs/guides/problems.md and docs/reference/data.md explain the keys. Paths are made absolute while the section is validated:
`info.context` is the file that is being read, and a relative path starts from its folder.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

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
from zoma_node.method.arrays import HostArray
from zoma_node.problems.node_weights import NodeWeights

Written = TypeVar("Written")


def absolute_path(text: str, info: ValidationInfo) -> str:
    """The absolute form of a path that is written in the file."""
    assert info.context
    return str(info.context.path(text))


def _data(text: str, info: ValidationInfo) -> str:
    """The name of a known data set, such as `a9a`, or else a path. A file of that name comes first."""
    path = absolute_path(text, info)
    if text.lower() in KNOWN and not Path(path).exists():
        return text.lower()
    return path


def code_reference(text: str, info: ValidationInfo) -> str:
    """Check `game.py:loss` or `package.module:loss`, and make the path of a file absolute."""
    file_or_module, _, name = text.strip().rpartition(":")
    if not file_or_module or not name.isidentifier():
        raise ValueError(f"{text!r} names no function. Write it as `game.py:loss`.")
    if file_or_module.lower().endswith(".py"):
        return f"{absolute_path(file_or_module, info)}:{name}"
    return f"{file_or_module}:{name}"


def as_list(value: object) -> object:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _as_columns(value: object) -> object:
    """Let one column stand for a list of one. YAML reads a heading such as `no` as a truth value."""
    columns = value if isinstance(value, list | tuple) else [value]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, int | str):
            raise ValueError(f"has {column!r}, which is no heading and no position. Put a heading in quotes.")
    return columns


def _as_label(value: object) -> object:
    """YAML reads `yes` as a truth value. `data.labels` matches that to any of its spellings."""
    return str(value).lower() if isinstance(value, bool) else value


def _or_file(value: object, validate_numbers: Callable[[object], object], info: ValidationInfo) -> object:
    """Accept the path of an NPY file in place of numbers. `numbers_of` reads it when they are needed."""
    if isinstance(value, str) and value.strip().lower().endswith(".npy"):
        return absolute_path(value.strip(), info)
    return validate_numbers(as_list(value))


def _as_written(value: object) -> object:
    """Serialize a value as it is. Pydantic would warn of a path in a field that is declared as numbers."""
    return value


Text = Annotated[str, Field(min_length=1)]
FilePath = Annotated[Text, AfterValidator(absolute_path)]
Data = Annotated[Text, AfterValidator(_data)]
Code = Annotated[Text, AfterValidator(code_reference)]
Dimension = Annotated[Integer, Field(ge=0, le=limits.DIMENSION)]
ColumnList = Annotated[tuple[int | str, ...], BeforeValidator(_as_columns)]
Label = Annotated[Text, BeforeValidator(_as_label)]

# A field of either type holds a tuple of numbers, or the path of an NPY file. Bounds may be infinite.
_OR_FILE = WrapValidator(_or_file)
_AS_WRITTEN = PlainSerializer(_as_written)
Numbers = Annotated[tuple[Number, ...], _OR_FILE, _AS_WRITTEN]
Bounds = Annotated[tuple[Annotated[float, Field(allow_inf_nan=True)], ...], _OR_FILE, _AS_WRITTEN]

# The keys that may name a file of arrays. A dot leads into a subsection.
ARRAY_KEYS = [
    "start_x",
    "start_y",
    "scale_x",
    "scale_y",
    "option_arrays",
    "constraint_x.low",
    "constraint_x.high",
    "constraint_x.center",
    "constraint_y.low",
    "constraint_y.high",
    "constraint_y.center",
]

_KEYS_OF_CONSTRAINT = {"simplex": (), "box": ("low", "high"), "ball": ("radius", "center")}


def numbers_of(setting: str | Written) -> HostArray | Written:
    """The numbers in the file that a setting names, or the setting itself if it is no path."""
    return read_vector(setting) if isinstance(setting, str) else setting


class ConstraintSettings(Section):
    """The set in which x or y must stay."""

    kind: Literal["simplex", "box", "ball"]
    low: Bounds | None = None
    high: Bounds | None = None
    radius: Positive | None = None
    center: Numbers | None = None

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> "ConstraintSettings":
        given = self._given()
        for key in given:
            if key not in _KEYS_OF_CONSTRAINT[self.kind]:
                raise ValueError(f"a {self.kind} has no `{key}`. Remove it.")
        if self.kind == "box" and not given:
            raise ValueError("a box needs bounds, such as {kind: box, low: -1, high: 1}.")
        return self

    def build(self) -> constraints.Constraint:
        if self.kind == "simplex":
            return constraints.Simplex()
        arguments: dict[str, Any] = {key: numbers_of(value) for key, value in self._given().items()}
        return constraints.Box(**arguments) if self.kind == "box" else constraints.Ball(**arguments)

    def _given(self) -> dict[str, Any]:
        """The keys that are set, other than `kind`, with their values."""
        return self.model_dump(exclude_none=True, exclude={"kind"})


def _as_section(value: object) -> object:
    """Let `simplex` stand for `{kind: simplex}`."""
    return {"kind": value} if isinstance(value, str) else value


Constrained = Annotated[ConstraintSettings, BeforeValidator(_as_section)]


class ProblemSettings(Section):
    """The keys that every kind of problem has."""

    kind: str
    data: Data | None = None
    start_x: Numbers | None = None
    start_y: Numbers | None = None
    scale_x: Numbers | None = None
    scale_y: Numbers | None = None
    constraint_x: Constrained | None = None
    constraint_y: Constrained | None = None
    memory_budget_mb: Count | None = None
    node_weights: NodeWeights | None = None

    @property
    def sign(self) -> float:
        """What the objective is multiplied by, to be minimised over x."""
        return 1.0

    def array_files(self) -> dict[str, str]:
        """Those of the `ARRAY_KEYS` that name a file, each with its path."""
        paths = {}
        for key in ARRAY_KEYS:
            field, _, subfield = key.partition(".")
            value = getattr(self, field, None)
            if subfield:
                value = getattr(value, subfield, None)
            if isinstance(value, str):
                paths[key] = value
        return paths

    def with_array_files(self, paths: Mapping[str, str]) -> "ProblemSettings":
        """A copy in which these of the `ARRAY_KEYS` name other files."""
        settings = self
        for key, path in paths.items():
            field, _, subfield = key.partition(".")
            if subfield:
                subsection = getattr(settings, field).model_copy(update={subfield: path})
                settings = settings.model_copy(update={field: subsection})
            else:
                settings = settings.model_copy(update={field: path})
        return settings


class ShardedSettings(ProblemSettings):
    """The keys of the problems whose data is a file of rows, which are divided among the nodes."""

    split: Split = "iid"
    dirichlet_alpha: Positive = 0.5
    header: bool | None = None
    """Whether a table's first row holds headings. By default that is detected."""
    sheet: Text | None = None
    """The name of the sheet to read from a workbook. By default it is the first that has cells."""
    columns: ColumnList | None = None
    """The columns to use, each as a heading or a position: 0 is the first, and -1 the last. By default all
    are used. The label column need not be listed."""
    drop_columns: ColumnList | None = None
    """The columns to leave out, each as a heading or a position."""
    text_columns: Literal["stop", "one-hot"] | None = None
    """`stop`, the default, refuses a column of text. `one-hot` makes a feature of 0 or 1 for each of its
    values, the same on all nodes."""
    missing: Literal["stop", "drop", "mean"] | None = None
    """`stop`, the default, refuses a missing value. `drop` leaves out its row. `mean` fills in the mean of
    the training rows of all nodes."""


class LogisticSettings(ShardedSettings):
    data: Data
    loss: Literal["smooth", "hinge"] = "smooth"
    label_column: Integer | str | None = None
    positive_class: Label | None = None
    """The label that counts as positive. All other labels are then the negative class."""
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
    rho: Annotated[Number, Field(ge=0)] = 0.001  # ρ in the penalty −(ρ/2)‖y‖²


class UserSettings(ShardedSettings):
    """The keys of the problems that the user brings, in Python or as a program."""

    dim_x: Annotated[Dimension, Field(ge=1)] | None = None
    dim_y: Dimension | None = None
    label_column: Integer | str | None = None
    metrics: Code | None = None
    on_failure: Literal["stop", "skip"] | None = None
    workers: Annotated[Count, Field(le=limits.WORKERS)] | None = None  # processes that compute for one node
    maximize: bool | None = None
    include: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = ()

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0


class PythonSettings(UserSettings):
    """Either an `objective`, which is a plain function, or a `factory`, which returns a `Problem`."""

    objective: Code | None = None
    batched: bool = False
    factory: Code | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    option_arrays: FilePath | None = None  # an NPZ file with further options
    timeout: Positive | None = None  # seconds for one value

    @property
    def entry(self) -> str:
        """The objective or the factory, whichever is set."""
        return self.objective or self.factory or ""

    @model_validator(mode="after")
    def _objective_or_factory(self) -> "PythonSettings":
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
        if self.factory and self.workers:
            raise ValueError(
                "`workers` cannot share a factory's problem, which may keep state between calls. Give the "
                "function as `objective`, or remove `workers` and use a pool in the problem's `values`."
            )
        return self


class CommandSettings(UserSettings):
    """An external program that computes the objective, and runs in `directory`."""

    command: Annotated[tuple[str, ...], BeforeValidator(split_words), Field(min_length=1)]
    dim_x: Annotated[Dimension, Field(ge=1)]
    directory: Annotated[FilePath, Field(validate_default=True)] = "."
    timeout: Positive = 60.0  # seconds for one answer


# The model for each value of `problem.kind`.
KINDS: dict[str, type[ProblemSettings]] = {
    "robust-logistic": LogisticSettings,
    "fair-classifier": ClassifierSettings,
    "python": PythonSettings,
    "command": CommandSettings,
}
