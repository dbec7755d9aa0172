"""YAML documents that remember which line each value came from."""

import glob
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.files.text import read_text

Keys = tuple[str | int, ...]

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,40})")
_FLOAT = re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)")
_WORDS = {
    "": None,
    "~": None,
    "null": None,
    "true": True,
    "false": False,
    ".inf": math.inf,
    "-.inf": -math.inf,
}


def plain_key(key: object) -> str:
    """`Step-X` and `step_x` are one key."""
    return str(key).strip().lower().replace("-", "_")


@dataclass(frozen=True)
class Source:
    """Where a mapping came from, for error messages and for its relative paths."""

    name: str
    folder: Path
    places: dict[Keys, str] = field(default_factory=dict)
    prefix: Keys = ()
    saved_in: Path | None = None
    """If ZOMA wrote this file, the folder in which it did. The paths in such a file are absolute."""
    moved: dict[Path, Path] = field(default_factory=dict)
    """For each of those paths that is gone, the path at which its file was found instead."""

    def inside(self, *keys: str | int) -> "Source":
        return replace(self, prefix=self.prefix + keys)

    def locate(self, *keys: str | int) -> str:
        """The place of a key, such as `run.yaml, line 7: estimator.beta`."""
        path = self.prefix + keys
        plain = tuple(plain_key(key) for key in path)
        # A key with no recorded line is given that of the nearest key around it.
        enclosing = (plain[:length] for length in range(len(plain), 0, -1))
        place = next((self.places[part] for part in enclosing if part in self.places), self.name)
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")
        return f"{place}: {dotted}" if dotted else place

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        return InputError(f"{self.locate(*keys)}: {message}")

    def path(self, text: str) -> Path:
        """The absolute path that `text` names. If it is gone, it may have moved along with this file."""
        try:
            path = (self.folder / Path(text).expanduser()).resolve()
            if self.saved_in:
                moved_path = (self.folder / os.path.relpath(path, self.saved_in)).resolve()
                if moved_path != path and not is_there(path) and is_there(moved_path):
                    self.moved[path] = moved_path
            return self.moved.get(path, path)
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{self.name}: {text!r} is not a usable path ({error}). Correct it.") from None


def is_there(path: Path | str) -> bool:
    """Whether the path exists. `{node}` in it stands for any name."""
    return "\0" not in str(path) and bool(glob.glob(glob.escape(str(path)).replace("{node}", "*")))  # noqa: PTH207


def read_document(path: Path) -> tuple[dict[str, Any], Source]:
    source = Source(str(path), path.absolute().parent)
    content = parse_yaml(read_text(path, limits.YAML_BYTES), source)
    if not isinstance(content, dict):
        fault = "is empty" if content is None else "is not a list of `key: value` lines"
        raise InputError(f"{path}: the file {fault}. `zoma init` writes an example to start from.")
    return content, source


def parse_yaml(text: str, source: Source) -> Any:
    try:
        return _Builder(source).build(text)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{source.name}{line}: not valid YAML ({error.problem}). "
            "Check brackets and quotes, and indent with spaces, not tabs."
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{source.name}: holds control characters. Save it as plain UTF-8 text.") from None


def dump_yaml(content: dict[str, Any]) -> str:
    return yaml.dump(
        content, Dumper=_QuotingDumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )


def _scalar(text: str) -> str | float | None:
    """The value of unquoted text. As in YAML 1.2, `1e-3` is a number, and `no`, `007` and `12:30` are not."""
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


class _QuotingDumper(_Dumper):  # type: ignore[misc,valid-type]
    """Quotes the text that `_scalar` would read back as something else."""


_QuotingDumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, style=None if _scalar(text) == text else "'"
    ),
)


class _Builder:
    """Builds plain values from parser events, so that tags run no code and size is bounded on the way."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._anchors: dict[str, tuple[Any, int]] = {}  # each anchor's value, and how many values that holds
        self._count = 0  # of the values so far, with aliases expanded

    def build(self, text: str) -> Any:
        framing = (yaml.StreamStartEvent, yaml.DocumentStartEvent, yaml.DocumentEndEvent, yaml.StreamEndEvent)
        # All methods draw on this one iterator, so each value consumes its own events.
        self._events = (event for event in yaml.parse(text, _Parser) if not isinstance(event, framing))
        documents = []
        for event in self._events:
            document = self._value(event, ())
            if document is not None:
                documents.append(document)
            if len(documents) > 1:
                raise self._error(event, "a second YAML document begins. Keep one in a file.")
        return documents[0] if documents else None

    def _value(self, event: Any, keys: Keys) -> Any:
        if len(keys) > limits.YAML_DEPTH:
            raise self._error(event, f"nested more than {limits.YAML_DEPTH} deep. Check the brackets.")
        count_before = self._count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} is not defined above. Define it, or quote it.")
            value, size = self._anchors[event.anchor]
            self._grow(event, size)
            return value
        self._grow(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(keys)
        else:
            value = self._mapping(keys)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - count_before
        return value

    def _sequence(self, keys: Keys) -> list[Any]:
        items: list[Any] = []
        for event in self._events:
            if isinstance(event, yaml.SequenceEndEvent):
                break
            place = (*keys, str(len(items)))
            if not isinstance(event, yaml.ScalarEvent):
                self._source.places[place] = self._place(event)
            items.append(self._value(event, place))
        return items

    def _mapping(self, keys: Keys) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._events:
            if isinstance(event, yaml.MappingEndEvent):
                break
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain word. Put text with {braces} in quotes.")
            if event.value in mapping:
                raise self._error(event, f"'{event.value}' is set twice. Remove one.")
            place = (*keys, plain_key(event.value))
            self._source.places[place] = self._place(event)
            mapping[event.value] = self._value(next(self._events), place)
        inherited = mapping.pop("<<", [])
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise self._error(event, "`<<` merges mappings only. Give it an alias of one.")
            mapping = parent | mapping
        return mapping

    def _grow(self, event: Any, size: int) -> None:
        self._count += size
        if self._count > limits.YAML_VALUES:
            raise self._error(event, f"expands to over {limits.YAML_VALUES:,} values. Use fewer aliases.")

    def _place(self, event: Any) -> str:
        return f"{self._source.name}, line {event.start_mark.line + 1}"

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._place(event)}: {message}")
