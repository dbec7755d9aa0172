"""The `problem` section of an experiment file, with a model for each kind of problem.

The keys' docstrings become docs/reference/keys.md. Paths are made absolute while the section is validated:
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


def _as_cell(value: object) -> object:
    """YAML reads `yes` and `true` as a truth value, which in a table is text."""
    return str(value).lower() if isinstance(value, bool) else value


def _as_cells(value: object) -> object:
    """YAML reads `null` as no value. As a cell, it is missing anyway."""
    cells = value if isinstance(value, list | tuple) else [value]
    return [cell for cell in cells if cell not in (None, "")]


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
CellText = Annotated[Text, BeforeValidator(_as_cell)]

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
    """`simplex` is the set of vectors whose entries are not negative and sum to 1. `box` bounds each entry,
    and `ball` is a Euclidean ball."""
    low: Bounds | None = None
    """The lower bound of a box: one number, or one for each entry. By default there is none."""
    high: Bounds | None = None
    """The upper bound of a box, given likewise. A box needs at least one of the two bounds."""
    radius: Positive | None = None
    """The radius of a ball. The default is 1."""
    center: Numbers | None = None
    """The centre of a ball: one number, or one for each entry. The default is 0."""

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
    """The kind of problem, which decides what other keys there are."""
    data: Data | None = None
    """One file, whose rows are divided among the nodes; a path with `{node}`, for a file on each node; or the
    name of a data set, such as `a9a`."""
    start_x: Numbers | None = None
    """The value of x at round 0: one number, or one for each entry. By default it is the problem's own start,
    which is 0 for a function or a program."""
    start_y: Numbers | None = None
    """The value of y at round 0, given like `start_x`."""
    scale_x: Numbers | None = None
    """The size of a typical change in x: one number, or one for each entry. `step_x: auto` and the verdict
    measure each entry in this unit. By default it is taken from the start and the bounds."""
    scale_y: Numbers | None = None
    """The size of a typical change in y, given like `scale_x`."""
    constraint_x: Constrained | None = None
    """The set in which x must stay. A kind alone, such as `simplex`, stands for `{kind: simplex}`. By default
    it is the problem's own set, if it has one."""
    constraint_y: Constrained | None = None
    """The set in which y must stay, given like `constraint_x`."""
    memory_budget_mb: Count | None = None
    """The megabytes that the probes which are evaluated at once may take. The default is 16. For a torch
    module it is 32, and more on a GPU."""
    node_weights: NodeWeights | None = None
    """How much each node's objective counts in the mean. `equal` is the default, and `rows` weights each node
    by its number of rows. Numbers are given in the nodes' order, or by their names. See
    docs/guides/uneven.md."""

    @property
    def sign(self) -> float:
        """What the objective is multiplied by, to be minimised over x."""
        return 1.0

    @property
    def file_per_node(self) -> bool:
        return "{node}" in (self.data or "")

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
    """How the rows of one file are divided among the nodes. `iid` gives each a random share, `contiguous` the
    next rows of the file, and `label` the next rows after sorting by label. `dirichlet` gives each a share of
    every class that is drawn from a Dirichlet distribution."""
    dirichlet_alpha: Positive = 0.5
    """The concentration α of `split: dirichlet`. A small α puts a class on few nodes, and a large one
    approaches `iid`."""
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
    category_columns: ColumnList | None = None
    """Columns that get a feature for each value although they hold numbers, such as postal codes, or although
    they have many values."""
    missing: Literal["stop", "drop", "mean"] | None = None
    """`stop`, the default, refuses a missing value. `drop` leaves out its row. `mean` fills in the mean of
    the training rows of all nodes."""
    missing_values: Annotated[tuple[CellText, ...], BeforeValidator(_as_cells)] | None = None
    """Further cells that count as missing, such as `[-999, unknown]`. An empty cell, `NA`, `N/A`, `#N/A`,
    `<NA>`, `NaN`, `null` and `?` always do, in any letter case."""

    @model_validator(mode="after")
    def _missing_values_have_a_use(self) -> "ShardedSettings":
        if self.missing_values and self.missing in (None, "stop"):
            raise ValueError("`missing_values` needs `missing: drop` or `missing: mean`. Add one.")
        return self


class LogisticSettings(ShardedSettings):
    data: Data
    """The rows and their labels, given as for any problem. The labels have two values, unless
    `positive_class` is set."""
    loss: Literal["smooth", "hinge"] = "smooth"
    """The loss of a row with the label b = ±1 and the prediction r. `smooth` is ln((b − r)²/2 + 1), and
    `hinge` is max(0, 1 − br)."""
    label_column: Integer | str | None = None
    """The column that holds the labels: a heading in any letter case, or a position, where 0 is the first and
    -1 the last. By default it is detected."""
    positive_class: CellText | None = None
    """The label that counts as positive. All other labels are then the negative class."""
    test_fraction: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """The share of the rows that is drawn at random for testing, before the rest is divided among the nodes.
    Any share above 0 holds out at least one row."""
    test_data: Data | None = None
    """A separate file of test rows, in any of the formats. It cannot be combined with `test_fraction`. With
    neither, there is no test set."""
    standardize: bool | None = None
    """Whether to centre and scale the features, and add an intercept. x and y then start at 0. The default is
    false."""

    @model_validator(mode="after")
    def _one_test_set(self) -> "LogisticSettings":
        if self.test_data and self.test_fraction:
            raise ValueError("has both test_fraction and test_data. Remove one.")
        return self


class ClassifierSettings(ProblemSettings):
    data: Data = "fashion-mnist"
    """The data set `fashion-mnist`, or a folder of IDX files."""
    rho: Annotated[Number, Field(ge=0)] = 0.001
    """The weight ρ in the penalty −(ρ/2)‖y‖²."""


class UserSettings(ShardedSettings):
    """The keys of the problems that the user brings, in Python or as a program."""

    dim_x: Annotated[Dimension, Field(ge=1)] | None = None
    """The length of x. It is required, except with a `factory`, whose problem has its own."""
    dim_y: Dimension | None = None
    """The length of y. The default is 0, which makes the run a plain minimisation. A factory's problem has
    its own."""
    label_column: Integer | str | None = None
    """The column that `split: label` and `split: dirichlet` go by: a heading, or a position, where 0 is the
    first and -1 the last. Under `missing`, a row without a value in it is dropped."""
    metrics: Code | None = None
    """A function of the mean x and y that returns a mapping of names to numbers. It is called at each
    recorded round, by the launcher or, for a large model, by the first node."""
    on_failure: Literal["stop", "skip"] | None = None
    """What happens when a value fails. `stop`, the default, ends the run with the error. `skip` leaves out
    that sample. See docs/reference/objectives.md."""
    workers: Annotated[Count, Field(le=limits.WORKERS)] | None = None
    """How many values each node computes at once, each in a process of its own. By default there are no such
    processes. It cannot be used with a `factory`."""
    maximize: bool | None = None
    """Whether to maximise over x, and minimise over y. Values are still shown with your sign. The default is
    false."""
    include: Annotated[tuple[FilePath, ...], BeforeValidator(as_list)] = ()
    """Further files and folders that nodes on other hosts need."""

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0


class PythonSettings(UserSettings):
    """Either an `objective`, which is a plain function, or a `factory`, which returns a `Problem`."""

    objective: Code | None = None
    """A function `objective(x, y, sample, node)` that returns one number. Give either this or `factory`."""
    batched: bool = False
    """Whether `objective` takes many points at once. x, y and the samples then have a row for each point, and
    it returns a value for each."""
    factory: Code | None = None
    """A function or class that takes a `zoma.Context` and returns that node's `zoma.Problem`."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Settings of your own, which the factory gets as `context.options`."""
    option_arrays: FilePath | None = None
    """An NPZ file of further options. An array named `a/b` becomes `options["a"]["b"]`, as a list, or from
    500,000 entries on as an array."""
    timeout: Positive | None = None
    """The seconds allowed for one value, after which it counts as failed. By default there is no limit."""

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
    """The program and its arguments. Text is split into words as a shell would split it, but no shell runs
    it."""
    dim_x: Annotated[Dimension, Field(ge=1)]
    """The length of x."""
    directory: Annotated[FilePath, Field(validate_default=True)] = "."
    """The folder in which the program runs, by default that of the experiment file. The program is looked for
    on the `PATH`, and then there."""
    timeout: Positive = 60.0
    """The seconds allowed for each answer. The first answer's time includes the program's start."""


# The model for each value of `problem.kind`.
KINDS: dict[str, type[ProblemSettings]] = {
    "robust-logistic": LogisticSettings,
    "fair-classifier": ClassifierSettings,
    "python": PythonSettings,
    "command": CommandSettings,
}
