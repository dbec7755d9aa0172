"""A plan's cells: one checked experiment for each variant, point of the grid and seed."""

import copy
import hashlib
import itertools
import json
import math
import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from launcher.sweep.plan import MOST_RUNS, Change, Plan
from zoma_node.config.experiment import Experiment, build_experiment
from zoma_node.config.overrides import apply_override
from zoma_node.errors import InputError

_FOLDER_BYTES = 100


@dataclass(frozen=True)
class Cell:
    label: str
    """The same for cells that differ only in their seed."""
    point: dict[str, Any]
    """The variant's name, and the value on each axis."""
    experiment: Experiment
    folder: Path
    """Relative to the sweep's directory."""

    def __str__(self) -> str:
        return f"{printable(self.label)}, seed {self.experiment.settings.seed}"


def expand(plan: Plan) -> list[Cell]:
    """Return the plan's cells seed by seed, so that a sweep which is cut short compares all its settings."""
    sizes = [len(plan.variants), len(plan.seeds), *(len(axis.values) for axis in plan.axes)]
    count = math.prod(size or 1 for size in sizes)
    if count > MOST_RUNS:
        raise InputError(f"the sweep has {count:,} runs, above the limit of {MOST_RUNS:,}. Split it.")
    unseeded: dict[str, Cell] = {}  # by folder
    grid = itertools.product(*(axis.values for axis in plan.axes))
    for (variant, variant_changes), values in itertools.product(plan.variants or [("", ())], grid):
        chosen = list(zip(plan.axes, values, strict=True))
        point = {",".join(axis.keys): value for axis, value in chosen}
        parts = [variant, *(f"{name}={as_text(value)}" for name, value in point.items())]
        label = ", ".join(filter(None, parts)) or plan.name
        changes = [Change(key, value, axis.place, axis.folder) for axis, value in chosen for key in axis.keys]
        try:
            experiment = _experiment(plan, [*plan.common, *variant_changes, *changes, *plan.final])
        except InputError as error:
            raise InputError(f"{error}\nThis is in the runs of: {printable(label)}") from None
        folder = _folder_name(label)
        if folder in unseeded:
            folder = f"{folder}-{_digest(f'{label}{values}')}"
        if variant:
            point = {"variant": variant} | point
        unseeded[folder] = Cell(label, point, experiment, Path(folder))
    return [_with_seed(cell, seed) for seed in plan.seeds or [None] for cell in unseeded.values()]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def printable(text: str) -> str:
    """Put a user's text on one line, with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _with_seed(cell: Cell, seed: int | None) -> Cell:
    experiment = cell.experiment if seed is None else cell.experiment.changed(seed=seed)
    return replace(cell, experiment=experiment, folder=cell.folder / f"seed-{experiment.settings.seed}")


def _experiment(plan: Plan, changes: Iterable[Change]) -> Experiment:
    """Apply the changes to a copy of the plan's experiment, and check the result."""
    content = copy.deepcopy(plan.experiment)
    source = replace(plan.source, places=dict(plan.source.places))
    working_folder = Path.cwd()
    try:
        for change in changes:
            os.chdir(change.folder)  # an override looks for its paths in the working folder
            apply_override(content, source, change.key, copy.deepcopy(change.value), change.place)
    finally:
        os.chdir(working_folder)
    return build_experiment(content, source, {}, plan.name)


def _folder_name(label: str) -> str:
    """Return a name that any file system and shell takes as it is, and that no file of the sweep has."""
    name = re.sub(r"[^\w.=+-]+", "-", unicodedata.normalize("NFKC", label).casefold()).strip(".-=+")
    if name and len(name.encode()) <= _FOLDER_BYTES and not re.fullmatch(r"nodes|[^=]*\.[a-z]+", name):
        return name
    return f"{name.encode()[:_FOLDER_BYTES].decode(errors='ignore')}-{_digest(label)}".lstrip("-")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
