"""NPY and NPZ files of plain arrays. Nothing in them is unpickled."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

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


def read_vector(path: str) -> NDArray[Any]:
    wrong = InputError(f"{path}: is damaged, or holds no array of real numbers. Write it with numpy.save.")
    arrays = read_arrays(Path(path), wrong)
    if list(arrays) != ["x"] or arrays["x"].dtype.kind not in "fiub":
        raise wrong
    return arrays["x"]
