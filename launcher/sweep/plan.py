"""What to sweep, as a sweep file and the command line say it."""

import re
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from zoma_node.config.overrides import parse_override
from zoma_node.errors import InputError
from zoma_node.files.document import Source, parse_yaml, plain_key, read_document
from zoma_node.files.schema import Count, Section, validate
from zoma_node.files.storage import check_format

FORMAT = 1
MOST_RUNS = 10_000
_SWEEP_KEYS = {"experiment", "variants", "grid", "seeds"}


class Change(NamedTuple):
    """One setting to override."""

    key: str
    value: Any
    place: str  # where the user wrote it, for messages
    folder: Path  # where a path in the value is looked for first


class Axis(NamedTuple):
    """The values of one dimension of the grid. All its keys take the same value."""

    keys: tuple[str, ...]
    values: tuple[Any, ...]
    place: str
    folder: Path


@dataclass(frozen=True)
class Plan:
    """A run's settings are `experiment`, changed in turn by `common`, its variant, the axes and `final`."""

    name: str
    experiment: dict[str, Any]
    source: Source
    common: tuple[Change, ...] = ()
    variants: tuple[tuple[str, tuple[Change, ...]], ...] = ()
    axes: tuple[Axis, ...] = ()
    final: tuple[Change, ...] = ()
    seeds: tuple[int, ...] = ()
    on: str = "simulate"


def _seeds(value: Any) -> tuple[int, ...]:
    """Parse a count, or a list of seeds and ranges."""
    # The comma at the end keeps a list of one seed from reading as a count.
    text = ",".join(map(str, [*value, ""])) if isinstance(value, list) else str(value)
    parts = [part.strip() for part in text.split(",") if part.strip()]
    matches = [re.fullmatch(r"(\d{1,19})(?: *- *(\d{1,19}))?", part) for part in parts]
    spans = [(int(match[1]), int(match[2] or match[1])) for match in matches if match]
    if text.strip().isdecimal() and spans:
        spans = [(0, spans[0][0] - 1)]
    if not spans or len(spans) < len(parts) or not all(first <= last < 1 << 63 for first, last in spans):
        raise ValueError(
            f"should be a count such as 5, a list such as 3,7 or a range such as 10-19, "
            f"not {reprlib.repr(value)}."
        )
    if sum(last - first + 1 for first, last in spans) > MOST_RUNS:
        raise ValueError(f"gives more than {MOST_RUNS:,} seeds. A lone number is a count, not a seed.")
    return tuple(dict.fromkeys(seed for first, last in spans for seed in range(first, last + 1)))


class _SweepFile(Section):
    format: Count = FORMAT
    """The version of the file's format. A file with a newer one is refused."""
    experiment: Any
    """The experiment to vary: the path of its file, or its keys written in place."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Settings for every run, as dotted keys with their values, such as `{estimator.beta: 0.2}`."""
    variants: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    """Named groups of settings that go together, each written like `set`. An empty one changes nothing."""
    grid: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys, each with a list of values to try. They are crossed with each other and with the variants.
    Keys that are joined by commas take the same value."""
    seeds: Annotated[tuple[int, ...], BeforeValidator(_seeds)] = ()
    """The seeds with which each setting is repeated: a count (`5` is 0 to 4), a list (`3,7`) or a range
    (`10-19`). By default it is the experiment's seed alone."""
    on: Literal["simulate", "local", "ssh", "docker", "slurm"] = "simulate"
    """Whether the runs are simulated, or else where their nodes run."""


def load_plan(
    path: Path,
    overrides: Iterable[str] = (),
    grid: Iterable[str] = (),
    seeds: str | None = None,
    on: str | None = None,
) -> Plan:
    """Read a sweep file or an experiment. The other arguments are flags, which override it."""
    content, source = read_document(path)
    is_sweep = _SWEEP_KEYS & set(map(plain_key, content))
    plan = _from_file(content, source, path.stem) if is_sweep else Plan(f"{path.stem}-sweep", content, source)
    flag_axes = _distinct(map(_flag_axis, grid))
    final = tuple(Change(*parse_override(text), "--set", Path.cwd()) for text in overrides)
    fixed = {_dotted(change.key) for change in final}
    for axis in flag_axes:
        conflicts = fixed.intersection(axis.keys)
        if conflicts:
            raise InputError(f"{conflicts.pop()} is given to both --grid and --set. Remove one.")
    # A key that a flag sets is taken out of the file's grid.
    taken = fixed.union(*(axis.keys for axis in flag_axes))
    kept = (axis._replace(keys=tuple(key for key in axis.keys if key not in taken)) for axis in plan.axes)
    axes = (*(axis for axis in kept if axis.keys), *flag_axes)
    if seeds is None:
        chosen_seeds = () if "seed" in fixed else plan.seeds
    elif "seed" in fixed:
        raise InputError("--seeds and --set seed=... both choose the seeds. Remove one.")
    else:
        try:
            chosen_seeds = _seeds(seeds)
        except ValueError as error:
            raise InputError(f"--seeds {error}") from None
    return replace(plan, axes=axes, final=final, seeds=chosen_seeds, on=on or plan.on)


def _from_file(content: dict[str, Any], source: Source, name: str) -> Plan:
    written = {plain_key(key): value for key, value in content.items()}
    version = written.get("format")
    if isinstance(version, int):
        check_format(source.name, version, FORMAT)
    if "problem" in written and "experiment" not in written:
        raise source.error(
            [min(_SWEEP_KEYS & written.keys())],
            "belongs in a sweep file. Move it to one that names this file as its `experiment`.",
        )
    file = validate(_SweepFile, content, source)
    if isinstance(file.experiment, str):
        experiment, experiment_source = read_document(source.path(file.experiment))
    elif isinstance(file.experiment, dict):
        places = {keys[1:]: place for keys, place in source.places.items() if keys[0] == "experiment"}
        experiment = file.experiment
        experiment_source = replace(source, places=places)
    else:
        raise source.error(["experiment"], "should be the path of an experiment file, or its keys inline.")

    def place(*keys: str) -> str:
        return source.places.get(tuple(map(plain_key, keys)), source.name)

    def changes(settings: dict[str, Any], *keys: str) -> tuple[Change, ...]:
        return tuple(Change(key, value, place(*keys, key), source.folder) for key, value in settings.items())

    if any(not label.strip() for label in file.variants):
        raise source.error(["variants"], "one has no name. Give it one.")
    return Plan(
        name,
        experiment,
        experiment_source,
        common=changes(file.set, "set"),
        variants=tuple(
            (key, changes(overrides or {}, "variants", key)) for key, overrides in file.variants.items()
        ),
        axes=_distinct(
            _axis(key, values, place("grid", key), source.folder) for key, values in file.grid.items()
        ),
        seeds=file.seeds,
        on=file.on,
    )


def _flag_axis(text: str) -> Axis:
    key, equals, listed = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--grid {text}: write it as KEY=VALUE,VALUE, such as step_x=0.01,0.001.")
    if listed.lstrip().startswith("["):
        values = parse_yaml(listed, Source(f"--grid {key}", Path.cwd()))
    else:
        values = [parse_override(f"{key}={part.strip()}")[1] for part in listed.split(",") if part.strip()]
    return _axis(key, values, "--grid", Path.cwd())


def _axis(key: str, values: Any, place: str, folder: Path) -> Axis:
    keys = tuple(map(_dotted, key.split(",")))
    if "seed" in keys:
        raise InputError(f"{place}: seed: seeds are repeats, not settings. Give them to `seeds` or --seeds.")
    if not isinstance(values, list) or not values:
        raise InputError(f"{place}: {key}: should be a list of values, such as [0.01, 0.001].")
    if len(values) > MOST_RUNS:
        raise InputError(f"{place}: {key}: has more than {MOST_RUNS:,} values. Split the sweep.")
    for index, value in enumerate(values):
        if value in values[:index]:
            raise InputError(f"{place}: {key}: lists {reprlib.repr(value)} twice. Remove one.")
    return Axis(keys, tuple(values), place, folder)


def _distinct(axes: Iterable[Axis]) -> tuple[Axis, ...]:
    """Return the axes, or raise if a key is in two of them."""
    seen: list[Axis] = []
    for axis in axes:
        twice = [key for key in axis.keys if any(key in other.keys for other in seen)]
        if twice:
            raise InputError(f"{axis.place}: {twice[0]}: is in the grid twice. Join the lists.")
        seen.append(axis)
    return tuple(seen)


def _dotted(key: str) -> str:
    return ".".join(map(plain_key, key.split(".")))
