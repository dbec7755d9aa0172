"""`--set KEY=VALUE`: changes to an experiment file's content before it is validated."""

from pathlib import Path
from typing import Any

from zoma_node.errors import InputError
from zoma_node.files.document import Source, is_there, parse_yaml, plain_key, read_document
from zoma_node.topology.graph_files import is_graph_file

_CODE_KEYS = {"objective", "factory", "metrics"}
_PATH_KEYS = {
    "topology",
    "data",
    "test_data",
    "file",
    "directory",
    "start_from",
    "option_arrays",
    *_CODE_KEYS,
}


def parse_override(text: str) -> tuple[str, Any]:
    """The key and the value of `KEY=VALUE`. The value is read as YAML, unless it is a bare path."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as estimator.beta=0.2.")
    is_path = plain_key(key.rpartition(".")[2]) in _PATH_KEYS and not value.startswith(("'", '"', "["))
    if is_path and (value.startswith("{node}") or not value.startswith("{")):
        return key, value or None
    return key, parse_yaml(value, Source(f"--set {key}", Path.cwd()))


def apply_override(
    content: dict[str, Any], source: Source, dotted: str, value: Any, place: str = "--set"
) -> None:
    """Set the `dotted` key in `content`. An error in the value will say that it was given at `place`."""
    words = dotted.split(".")
    keys = tuple(map(plain_key, words))
    is_path = isinstance(value, str) and (keys[-1] in _PATH_KEYS or value.lower().endswith(".npy"))
    if is_path and "options" not in keys:
        value = _from_working_folder(value, keys[-1])
    section = content
    for depth, word in enumerate(words):
        written = next((key for key in section if plain_key(key) == keys[depth]), word.strip())
        if depth == len(words) - 1:
            section[written] = value
        else:
            section[written] = _as_mapping(section.get(written), keys[: depth + 1], source)
            section = section[written]
    for replaced in [inner for inner in source.places if inner[: len(keys)] == keys]:
        del source.places[replaced]
    source.places[keys] = place


def _from_working_folder(text: str, key: str) -> str:
    """A path on the command line is looked for in the working folder, then beside the experiment."""
    path = text.rpartition(":")[0] if key in _CODE_KEYS else text
    return str(Path.cwd() / text) if is_there(path) else text


def _as_mapping(value: object, keys: tuple[str, ...], source: Source) -> dict[str, Any]:
    """The mapping that a short form stands for, so that an override can reach inside it."""
    if not isinstance(value, str):
        return value if isinstance(value, dict) else {}
    if keys == ("topology",):
        return _topology_mapping(source.path(value))
    if keys == ("estimator",):
        return {"method": value}
    if keys == ("target",) or keys[-1] == "weights":
        return {}
    return {"kind": value}


def _topology_mapping(path: Path) -> dict[str, Any]:
    """The content of a topology file or a graph file, in a form that can stand inside the experiment."""
    if is_graph_file(path):
        return {"graph": {"file": str(path)}}
    topology, _ = read_document(path)
    for key, graph in topology.items():
        if plain_key(key) == "graph" and isinstance(graph, dict):
            # The graph's file is relative to the topology's file, not to the experiment.
            for option, value in graph.items():
                if plain_key(option) == "file":
                    graph[option] = str(path.parent / str(value))
    return topology
