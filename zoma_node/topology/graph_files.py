"""Graph files of other tools. Their content tells the format, whatever they are called."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.files.text import decoded, read_unpacked
from zoma_node.topology import counted_formats, nested_formats
from zoma_node.topology.graph import Graph
from zoma_node.topology.rows import LineError
from zoma_node.topology.tables import parse_table

_XML_ENCODING = re.compile(rb"<\?xml[^>]*encoding=[\"'](iso-8859-[0-9]+|windows-125[0-8])[\"']", re.I)
_YAML_KEY = re.compile(r"^(\{ *)?\"?(nodes|graph|weights|topology)\"? *:", re.MULTILINE | re.IGNORECASE)
_ADJACENCY_HEAD = re.compile(r"#.*\n# GMT \w{3} \w{3} ")  # networkx dates its adjacency lists, and no others
_HEAD_LENGTH = 100_000  # of the text in which a format's signature is looked for


def is_graph_file(path: Path) -> bool:
    """Whether the file holds a bare graph, rather than a topology or an experiment in YAML or JSON."""
    if _suffix(path) in (".yaml", ".yml"):
        return False
    text = _text(path)
    if _suffix(path) in (".graphml", ".gml") or nested_formats.is_json_graph(text):
        return True
    return _suffix(path) != ".json" and not _YAML_KEY.search(text)


def read_graph(path: Path, keys: dict[str, Any]) -> Graph:
    """`keys` are those of `layout`, `header` and `index` that the user has set."""
    text = _text(path)
    try:
        parse = _parser(_suffix(path), text)
        if parse:
            if keys:
                raise ValueError(f"is not a plain table, so `{min(keys)}` does not apply. Remove that key.")
            return parse(text.lstrip())
        if _suffix(path) == ".adjlist" or _ADJACENCY_HEAD.match(text):
            keys = {"layout": "adjacency"} | keys
        return parse_table(text, path.name, keys)
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _parser(suffix: str, text: str) -> Callable[[str], Graph] | None:
    """The parser for the format that the suffix or the text names, or None for a plain table."""
    head = text.lstrip()[:_HEAD_LENGTH]
    if suffix == ".graphml" or head.startswith("<"):
        return nested_formats.parse_xml
    if re.match(r'\{\s*"', head):
        return nested_formats.parse_json
    if suffix == ".gml" or ("[" in head and nested_formats.GML_GRAPH.search(head)):
        return nested_formats.parse_gml
    if counted_formats.PAJEK_VERTICES.search(head):
        return counted_formats.parse_pajek
    if counted_formats.DIMACS_PROBLEM.search(head):
        return counted_formats.parse_dimacs
    if head.lower().startswith("%%matrixmarket"):
        return counted_formats.parse_matrix_market
    return None


def _suffix(path: Path) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def _text(path: Path) -> str:
    text = _decoded_as_declared(path, read_unpacked(path, limits.GRAPH_FILE_BYTES))
    brackets = text.count("[") + text.count("{")
    opening_tags = text.count("<") - text.count("</")
    if brackets + opening_tags > limits.GRAPH_FILE_ELEMENTS:
        raise InputError(
            f"{path}: has more than the limit of {limits.GRAPH_FILE_ELEMENTS:,} nested elements. "
            "Export the graph without its attributes."
        )
    return text


def _decoded_as_declared(path: Path, content: bytes) -> str:
    """XML that is not Unicode names its own encoding."""
    try:
        return decoded(path, content)
    except InputError:
        declared = _XML_ENCODING.match(content)
        if declared:
            with contextlib.suppress(LookupError, UnicodeError):
                return content.decode(declared[1].decode())
        raise
