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
    key: str
    value: Any
    place: str
    folder: Path  # where a path in the value is looked for first


class Axis(NamedTuple):
    """The values of one dimension of the grid. All its keys take the same value."""

    keys: tuple[str, ...]
    values: tuple[Any, ...]
    place: str
    folder: Path


@dataclass(frozen=True)
class Plan:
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
    """A count, or a list of seeds and ranges."""
    text = ",".join(map(str, [*value, ""])) if isinstance(value, list) else str(value)
    parts = [re.fullmatch(r"(\d{1,19})(?: *- *(\d{1,19}))?", p.strip()) for p in text.split(",") if p.strip()]
    spans = [(int(part[1]), int(part[2] or part[1])) for part in parts if part]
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
    experiment: Any
    set: dict[str, Any] = Field(default_factory=dict)
    variants: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    seeds: Annotated[tuple[int, ...], BeforeValidator(_seeds)] = ()
    on: Literal["simulate", "local", "ssh", "docker", "slurm"] = "simulate"


def load_plan(
    path: Path,
    overrides: Iterable[str] = (),
    grid: Iterable[str] = (),
    seeds: str | None = None,
    on: str | None = None,
) -> Plan:
    """`path` is a sweep file or an experiment. The other arguments are flags, which override it."""
    content, source = read_document(path)
    is_sweep = _SWEEP_KEYS & set(map(plain_key, content))
    plan = _from_file(content, source, path.stem) if is_sweep else Plan(f"{path.stem}-sweep", content, source)
    flagged = _distinct(map(_flag_axis, grid))
    final = tuple(Change(*parse_override(text), "--set", Path.cwd()) for text in overrides)
    fixed = {_dotted(change.key) for change in final}
    for axis in flagged:
        if both := fixed.intersection(axis.keys):
            raise InputError(f"{both.pop()} is given to both --grid and --set. Remove one.")
    taken = fixed.union(*(axis.keys for axis in flagged))
    kept = (axis._replace(keys=tuple(key for key in axis.keys if key not in taken)) for axis in plan.axes)
    if seeds is not None and "seed" in fixed:
        raise InputError("--seeds and --set seed=... both choose the seeds. Remove one.")
    try:
        chosen = _seeds(seeds) if seeds is not None else () if "seed" in fixed else plan.seeds
    except ValueError as error:
        raise InputError(f"--seeds {error}") from None
    axes = (*(axis for axis in kept if axis.keys), *flagged)
    return replace(plan, axes=axes, final=final, seeds=chosen, on=on or plan.on)


def _from_file(content: dict[str, Any], source: Source, name: str) -> Plan:
    written = {plain_key(key): value for key, value in content.items()}
    if isinstance(version := written.get("format"), int):
        check_format(source.name, version, FORMAT)
    if "problem" in written and "experiment" not in written:
        raise source.error(
            [min(_SWEEP_KEYS & written.keys())],
            "belongs in a sweep file. Move it to one that names this file as its `experiment`.",
        )
    file = validate(_SweepFile, content, source)
    if isinstance(file.experiment, str):
        experiment, its_source = read_document(source.path(file.experiment))
    elif isinstance(file.experiment, dict):
        places = {keys[1:]: place for keys, place in source.places.items() if keys[0] == "experiment"}
        experiment, its_source = file.experiment, replace(source, places=places)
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
        its_source,
        common=changes(file.set, "set"),
        variants=tuple((key, changes(own or {}, "variants", key)) for key, own in file.variants.items()),
        axes=_distinct(_axis(k, values, place("grid", k), source.folder) for k, values in file.grid.items()),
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
    seen: list[Axis] = []
    for axis in axes:
        if twice := [key for key in axis.keys if any(key in other.keys for other in seen)]:
            raise InputError(f"{axis.place}: {twice[0]}: is in the grid twice. Join the lists.")
        seen.append(axis)
    return tuple(seen)


def _dotted(key: str) -> str:
    return ".".join(map(plain_key, key.split(".")))
