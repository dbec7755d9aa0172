"""From Python values to the content of an experiment file, and to the files that this content names."""

import contextlib
import dataclasses
import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zoma._source import write_out
from zoma._source.syntax import Unwritable
from zoma_node.data.selection import is_position
from zoma_node.errors import InputError
from zoma_node.files.document import plain_key
from zoma_node.files.storage import replacing, writing
from zoma_node.method.arrays import HostArray
from zoma_node.method.compressor import Compressor
from zoma_node.method.constraints import Constraint
from zoma_node.method.strategy import Strategy
from zoma_node.problems.base import Problem
from zoma_node.problems.settings import ARRAY_KEYS

CODE_KEYS = ("objective", "factory", "metrics")
DATA_KEYS = ("data", "test_data")
PART_KEYS = ("strategy", "compression")
_KEYS_WITH_HEADINGS = ("columns", "drop_columns", "category_columns", "text_columns", "missing")
_SUFFIXES: dict[type, str] = {str: "csv", dict: "npz", np.ndarray: "npy"}
_LONG = 1000  # numbers
Content = str | HostArray | dict[str, HostArray]  # of a Python or CSV file, an NPY or an NPZ file


@dataclasses.dataclass(frozen=True)
class Input:
    """A function or some arrays. A run writes their files into the folder `input` of its directory."""

    reference: str
    """What the experiment file has in their place, relative to that folder."""
    files: Mapping[str, Content]
    include: tuple[str, ...] = ()
    per_node: Sequence[Content] = ()

    def files_for(self, names: Sequence[str]) -> Mapping[str, Content]:
        if not self.per_node:
            return self.files
        if len(self.per_node) != len(names):
            raise InputError(
                f"problem: the data is a list of {len(self.per_node)} arrays, and there are {len(names)} "
                "nodes. Give one for each node, or a single array to be shared out."
            )
        files = (self.reference.replace("{node}", name) for name in names)
        return dict(zip(files, self.per_node, strict=True))


def captured(problem: Mapping[str, Any]) -> dict[str, Any]:
    """The `problem` section as plain values, with an `Input` for each function and each set of arrays."""
    section = {plain_key(key): value for key, value in problem.items()}
    functions = {key: section.pop(key) for key in CODE_KEYS if callable(section.get(key))}
    needs_headings = _names_columns(section)
    arrays = {
        key: _data(key, section.pop(key), needs_headings)
        for key in DATA_KEYS
        if not isinstance(section.get(key), str | os.PathLike | None)
    }
    if any(given.reference.endswith(".csv") for given in arrays.values()):
        section.setdefault("header", True)  # a data frame's headings may be numbers
    arrays |= _long_arrays(section)
    code = {key: captured_code(f"problem.{key}", function) for key, function in functions.items()}
    return {**plain(section, "problem"), **arrays, **code}


def _names_columns(section: Mapping[str, Any]) -> bool:
    """Whether a data frame must keep its headings. Otherwise its numbers are taken as an array."""
    label_column = section.get("label_column")
    is_heading = isinstance(label_column, str) and not is_position(label_column)
    return is_heading or any(section.get(key) for key in _KEYS_WITH_HEADINGS)


def _long_arrays(section: dict[str, Any]) -> dict[str, Input]:
    """Takes them out of the section, since as text they would be slow and large."""
    found = {}
    options: dict[str, HostArray] = {}

    def without(value: Any, keys: tuple[str, ...]) -> Any:
        """The value at those keys, with None in place of each long array."""
        value = _unpacked(value)
        name = ".".join(map(plain_key, keys))
        is_option = keys[0] == "options" and len(keys) > 1 and not any("/" in key for key in keys)
        array = _if_long(value, lists=not is_option) if is_option or name in ARRAY_KEYS else None
        if array is not None:
            if is_option:
                options["/".join(keys[1:])] = array
            else:
                found[name] = Input(f"{name}.npy", {f"{name}.npy": array})
            return None
        if isinstance(value, Mapping):
            return {key: without(item, (*keys, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
            return [without(item, (*keys, str(index))) for index, item in enumerate(value)]
        return value

    section.update({key: without(value, (key,)) for key, value in section.items()})
    return found | ({"option_arrays": Input("options.npz", {"options.npz": options})} if options else {})


def _if_long(value: Any, lists: bool) -> HostArray | None:
    if hasattr(value, "shape") or (lists and isinstance(value, list | tuple | range)):
        with contextlib.suppress(InputError):
            array = _array("", value, "biuf")
            return array if array.size > _LONG else None
    return None


def _unpacked(value: Any) -> Any:
    return {"kind": type(value).__name__.lower()} | vars(value) if isinstance(value, Constraint) else value


def plain(value: Any, place: str) -> Any:
    """A copy of `value` made of what a YAML file can hold."""
    value = _unpacked(value)
    if isinstance(value, os.PathLike):
        return str(Path(value).expanduser().absolute())
    if place == "dtype" and not isinstance(value, str | None):  # such as numpy.float32 or torch.float32
        return str(getattr(value, "__name__", value)).removeprefix("torch.")
    if hasattr(value, "tolist") and not isinstance(value, type):
        value = value.tolist()
    if isinstance(value, Mapping):
        if "options" in place.split(".") and not all(isinstance(key, str) for key in value):
            raise InputError(f"{place}: has a key that is not text, and nodes would get text. Use text.")
        return {str(key): plain(item, f"{place}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, place) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    remedy = "Give numbers, text, lists or mappings."
    if isinstance(value, Problem):
        remedy = 'Each node makes its own problem: give its class, or a function, as "factory".'
    elif callable(value) and place in CODE_KEYS:
        remedy = f'Put it in the problem: problem={{"{place}": ...}}.'
    raise InputError(f"{place}: an experiment cannot hold this {type(value).__name__}. {remedy}")


@contextlib.contextmanager
def written(files: Mapping[str, Content], folder: Path, claim: Path) -> Iterator[None]:
    """The files stay only if the block gets as far as making `claim`."""
    present = [name for name in files if (folder / name).exists()]
    if present:
        raise InputError(f"{folder / present[0]} would be overwritten. Choose another `out`.")
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        for name, content in files.items():
            _write(folder / name, content)
        yield
    finally:
        if not claim.exists():
            with contextlib.suppress(OSError):
                for name in files:
                    (folder / name).unlink(missing_ok=True)
                for path in filter(Path.exists, missing):
                    path.rmdir()


def _write(path: Path, content: Content) -> None:
    with writing(path.parent, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, durable=True) as file:
        if isinstance(content, str):
            file.write(content.encode())
        elif isinstance(content, dict):
            np.savez(file, **content)  # type: ignore[arg-type]
        else:
            np.save(file, content, allow_pickle=False)


def is_part(value: object) -> bool:
    """Whether it is a strategy or a compressor, or might make one."""
    return callable(value) or isinstance(value, Strategy | Compressor)


def captured_code(dotted_key: str, code: object) -> Input:
    """A function, a class or an object, as a file that defines it."""
    key = dotted_key.rpartition(".")[2]
    name = f"zoma_{key}"
    try:
        script = write_out(code, name, f"{name}.npz")
    except Unwritable as error:
        raise InputError(
            f"{dotted_key}: cannot be written out for the nodes, because {error}. "
            f'Change that, or put the code in a file and name it: "{key}": "game.py:{key}".'
        ) from None
    arrays = {f"{name}.npz": script.arrays} if script.arrays else {}
    include = (*arrays, *sorted(map(str, script.include)))
    return Input(f"{name}.py:{name}", {f"{name}.py": script.text(), **arrays}, include)


def _data(key: str, value: Any, needs_headings: bool) -> Input:
    """An array of rows, a data frame, a pair (features, labels), or a list with one for each node."""
    shared_out = not (isinstance(value, list) and value and all(map(_is_a_share, value)))
    given = [value] if shared_out else value
    are_frames = all(hasattr(part, "to_csv") for part in given)
    if are_frames and (needs_headings or not all(map(_is_numeric, given))):
        parts: list[Content] = [part.to_csv(index=False, lineterminator="\n") for part in given]
    else:
        parts = [_table(key, part) for part in given]
    if len({type(part) for part in parts}) > 1:
        raise InputError(f"problem.{key}: mixes arrays with pairs (features, labels). Give one kind.")
    suffix = _SUFFIXES[type(parts[0])]
    if shared_out:
        return Input(f"{key}.{suffix}", {f"{key}.{suffix}": parts[0]})
    return Input(f"{key}-{{node}}.{suffix}", {}, per_node=parts)


def _is_a_share(value: Any) -> bool:
    return all(getattr(part, "ndim", 0) for part in (value if isinstance(value, tuple) else [value]))


def _is_numeric(frame: Any) -> bool:
    try:
        _array("", frame, "biuf")
    except InputError:
        return False
    return True


def _table(key: str, value: Any) -> Content:
    if isinstance(value, tuple) and len(value) == 2:
        return {"x": _array(key, value[0], "biuf"), "y": _array(key, value[1], "biufSU")}
    return _array(key, value, "biuf")


def _array(key: str, value: Any, kinds: str) -> HostArray:
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        array = np.array(np.asarray(value.detach().cpu() if hasattr(value, "detach") else value))
        if array.dtype.hasobject and array.ndim:  # as from a data frame with columns of several types
            array = np.array(array.tolist())
        if array.ndim and array.dtype.kind in kinds and not np.ma.is_masked(value):
            return array
    raise InputError(
        f"problem.{key}: {reprlib.repr(value)} is not an array of numbers. Give an array of rows, "
        "a pair (features, labels), a list with one for each node, or a path."
    )
