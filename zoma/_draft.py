"""The content of an experiment file as Python code builds it up, key by key."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from zoma._inputs import PART_KEYS, Content, Input, captured, captured_code, is_part, plain
from zoma_node.config import experiment as resolving
from zoma_node.config.overrides import apply_override
from zoma_node.errors import InputError
from zoma_node.files.document import Source, plain_key
from zoma_node.problems.settings import UserSettings
from zoma_node.topology import load_topology

PLACE = "zoma.Experiment"  # where an error says that a key was set
_MERGED = ("problem", "estimator", "timeouts")
_KIND_IMPLIED_BY = {"objective": "python", "factory": "python", "command": "command"}


@dataclass
class Draft:
    name: str
    content: dict[str, Any]
    source: Source
    inputs: dict[str, Input] = field(default_factory=dict)
    """The functions and arrays, which a file cannot hold, by their dotted keys."""

    def set(self, settings: Mapping[str, Any]) -> None:
        for written_key, value in settings.items():
            key = plain_key(written_key)
            self.inputs.pop(key, None)
            if key == "problem":
                self._set_problem(value)
            elif key in PART_KEYS and is_part(value):
                self.inputs[key] = captured_code(key, value)
            elif isinstance(value, Mapping) and (
                key in _MERGED or (key == "topology" and self._is_partial(value))
            ):
                for inner_key, inner_value in plain(value, key).items():
                    self.put(f"{key}.{inner_key}", inner_value)
            else:
                self.put(key, plain(value, key))

    def _is_partial(self, topology: Mapping[str, Any]) -> bool:
        """One that stands on its own takes over nothing, such as weights that were for another graph."""
        if "topology" not in map(plain_key, self.content):
            return False
        try:
            load_topology(plain(topology, "topology"), self.source, gt=True)
        except InputError:
            return not {"nodes", "graph"} <= set(map(plain_key, topology))
        return False

    def _set_problem(self, problem: object) -> None:
        if not isinstance(problem, Mapping):
            raise InputError(
                f"problem: should be a mapping, not {type(problem).__name__}. Write "
                '{"objective": loss, "dim_x": 2}, or {"factory": make} for a zoma.Problem.'
            )
        section = captured(problem)
        if "problem" not in map(plain_key, self.content):
            implied = (kind for key, kind in _KIND_IMPLIED_BY.items() if section.get(key))
            self.put("problem", {"kind": next(implied, None)})
        replaced = {*section, "option_arrays"} if "options" in section else set(section)
        for key in list(self.inputs):
            if key.startswith("problem.") and key.split(".")[1] in replaced:
                del self.inputs[key]
        for key, value in section.items():
            if isinstance(value, Input):
                self.inputs[f"problem.{key}"] = value
            else:
                self.put(f"problem.{key}", value)

    def put(self, dotted: str, value: Any) -> None:
        apply_override(self.content, self.source, dotted, value, PLACE)

    def resolve(self, folder: Path) -> tuple[resolving.Experiment, dict[str, Content]]:
        """The experiment with its inputs in `folder`, and the files to write there."""
        filled = self.copy()
        for key, given in self.inputs.items():
            filled.put(key, str(folder / given.reference))
        for key, section in filled.content.items():
            if plain_key(key) == "problem" and isinstance(section, dict):  # a new kind refuses the old keys
                filled.content[key] = {inner: value for inner, value in section.items() if value is not None}
        resolved = resolving.build_experiment(filled.content, filled.source, {}, self.name)
        names = resolved.topology.names
        files = {
            name: file for given in self.inputs.values() for name, file in given.files_for(names).items()
        }
        return self._with_includes(resolved, folder), files

    def _with_includes(self, resolved: resolving.Experiment, folder: Path) -> resolving.Experiment:
        """With the further files that the written-out code needs."""
        for_problem: list[str] = []
        for_parts: list[str] = []
        for key, given in self.inputs.items():
            needed = for_parts if key in PART_KEYS else for_problem
            needed += [str((folder / path).resolve()) for path in given.include]
        if isinstance(resolved.problem, UserSettings):
            include = tuple(dict.fromkeys([*resolved.problem.include, *for_problem]))
            resolved = replace(resolved, problem=resolved.problem.model_copy(update={"include": include}))
        parts_include = tuple(dict.fromkeys([*resolved.settings.own_parts.include, *for_parts]))
        return resolved.changed(parts_include=parts_include or None)

    def copy(self) -> "Draft":
        source = replace(self.source, places=dict(self.source.places))
        return Draft(self.name, copy.deepcopy(self.content), source, dict(self.inputs))
