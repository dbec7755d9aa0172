"""Runs that differ only in their seed form a group, named by what sets it apart from the other groups."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from launcher.report.runs import Run
from zoma_node.net.presence import Stage
from zoma_node.wording import counted

_MOST_IN_A_LABEL = 4
# These follow from other settings more often than not, so a label has them only if it needs them.
_IMPLIED = ("topology.graph", "topology.weights")
_Seen = dict[tuple[str, str], list[Any]]  # the values met so far, by their key and description


@dataclass(frozen=True, eq=False)
class Group:
    label: str
    runs: list[Run]
    settings: dict[str, str]

    @property
    def simulated(self) -> bool:
        return self.runs[0].simulated

    @property
    def counted(self) -> list[Run]:
        """The runs behind the group's averages: the completed ones, or all if none has completed."""
        return [run for run in self.runs if run.completed] or self.runs


def grouped(runs: Iterable[Run]) -> list[Group]:
    members: dict[tuple[str | None, str], list[Run]] = {}
    settings = {}
    seen = _Seen()
    for run in runs:
        of_run = _settings(run, seen)
        key = run.label, json.dumps(of_run, sort_keys=True)
        members.setdefault(key, []).append(run)
        settings[key] = of_run
    groups = {}
    for given in {label for label, _ in members}:
        keys = [key for key in members if key[0] == given]
        for key, apart in zip(keys, _distinctions([settings[key] for key in keys]), strict=True):
            label = ", ".join(filter(None, [given, apart])) or _plain_label(members[key])
            by_seed = sorted(members[key], key=lambda run: _natural(str(run.summary.seed)))
            groups[key] = Group(label, by_seed, settings[key])
    return sorted((groups[key] for key in members), key=lambda group: _natural(group.label))


def differing(settings: list[dict[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for of_group in settings for key in of_group)
    return [key for key in keys if len({of_group.get(key) for of_group in settings}) > 1]


def _describe(seen: _Seen, key: str, description: str, value: Any) -> str:
    """A short description of a long value. Unequal values never get the same one."""
    values = seen.setdefault((key, description), [])
    if value not in values:
        values.append(value)
    number = values.index(value) + 1
    return f"{description} #{number}" if number > 1 else description


def _settings(run: Run, seen: _Seen) -> dict[str, str]:
    content = run.experiment.resolved()
    topology = run.experiment.topology
    for key in ("format", "run_id", "seed", "topology", "presence"):
        content.pop(key, None)
    settings = {}
    for key, value in _flat(content):
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        if text.startswith("/"):
            path = Path(text)
            if path.parent.name == "input" and (run.directory.path / "input").is_dir():
                text = f"input/{path.name}"  # the built-in example is copied into each of its runs
        elif len(text) > 40:
            text = _describe(seen, key, f"{text[:37]}...", text)
        settings[key] = text
    weights = topology.weights or (1.0,)
    emulation = topology.emulation()
    spread = " to ".join(dict.fromkeys(f"{weight:.3g}" for weight in (min(weights), max(weights))))
    places = [(node.name, node.ssh, node.device) for node in topology.nodes]
    described = {
        "topology.nodes": (str(len(topology)), places),
        "topology.graph": (f"{len(topology.edges)} edges", topology.edges),
        "topology.weights": (spread, topology.weights),
        "topology.emulation": (emulation.get("link", {}).get("bandwidth", "yes"), emulation),
    }
    settings |= {key: _describe(seen, key, *both) for key, both in described.items()}
    stages = run.experiment.stages
    if stages != (Stage(),):
        settings["presence"] = _describe(seen, "presence", counted(len(stages), "stage"), stages)
    if not emulation:
        settings["topology.emulation"] = "none"
    return settings | {"on": run.summary.backend}


def _flat(content: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _distinctions(settings: list[dict[str, str]]) -> list[str]:
    def told_apart(keys: list[str]) -> int:
        return len({tuple(of_group.get(key) for key in keys) for of_group in settings})

    candidates = sorted(differing(settings), key=lambda key: key in _IMPLIED)
    few = sum(key not in _IMPLIED for key in candidates) <= _MOST_IN_A_LABEL
    keys: list[str] = []
    for key in candidates:
        if (few and key not in _IMPLIED) or told_apart([*keys, key]) > told_apart(keys):
            keys.append(key)
    last_parts = {key: key.rpartition(".")[2] for key in keys}
    uses = Counter(last_parts.values())
    names = {key: last if uses[last] == 1 else key for key, last in last_parts.items()}
    values = {key: _shortened([of_group.get(key, "default") for of_group in settings]) for key in keys}
    return [", ".join(f"{names[key]}={values[key][at]}" for key in keys) for at in range(len(settings))]


def _shortened(values: list[str]) -> list[str]:
    """Paths keep only as many of their last parts as tell them apart."""
    for parts in range(1, max(value.count("/") for value in values) + 1):
        tails = ["/".join(v.split("/")[-parts:]) if v.startswith("/") else v for v in values]
        if len(set(tails)) == len(set(values)):
            return tails
    return values


def _plain_label(runs: list[Run]) -> str:
    settings = runs[0].experiment.settings
    is_own = "strategy" in settings.own_parts.references
    strategy = settings.strategy.rpartition(":")[2] if is_own else settings.strategy.upper()
    method = f"{strategy}, {settings.estimator.method}, {settings.estimator.directions}"
    return runs[0].name if len(runs) == 1 else method


def _natural(text: str) -> list[tuple[str, float]]:
    """Sorts `nodes=9` before `nodes=10`."""
    pieces = re.findall(r"([^0-9]*)([0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?)?", text)
    return [(words, float(digits or 0)) for words, digits in pieces]
