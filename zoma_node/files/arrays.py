"""NPY and NPZ files of plain arrays. Nothing in them is unpickled."""

import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from zoma_node.errors import InputError, shortage
from zoma_node.files.text import unreadable


def read_arrays(
    path: Path, damaged: InputError, names: Collection[str] | None = None
) -> dict[str, NDArray[Any]]:
    """Those of `names` that the file has, or all. An NPY file's array is named x."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        with file:
            stored = np.load(file, allow_pickle=False)
            found = {"x": stored} if isinstance(stored, np.ndarray) else stored
            return {name: np.asarray(found[name]) for name in found if names is None or name in names}
    except Exception as error:  # zipfile and NumPy raise a dozen kinds of error on damaged bytes
        raise shortage(error) or damaged from None


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """As `numpy.savez`, but without its copies. A list of arrays, or of such lists, becomes one array."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            parts, outer = [value], list[int]()
            while isinstance(parts[0], list) and parts[0]:
                parts, outer = [inner for part in parts for inner in part], [*outer, len(parts[0])]
            first = np.asarray(parts[0])
            header = {"descr": first.dtype.str, "fortran_order": False, "shape": (*outer, *first.shape)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for part in parts:
                    member.write(np.ravel(np.asarray(part, first.dtype)).view(np.uint8).data)


def read_vector(path: str) -> NDArray[Any]:
    wrong = InputError(f"{path}: is damaged, or holds no array of real numbers. Write it with numpy.save.")
    arrays = read_arrays(Path(path), wrong)
    if list(arrays) != ["x"] or arrays["x"].dtype.kind not in "fiub":
        raise wrong
    return arrays["x"]
