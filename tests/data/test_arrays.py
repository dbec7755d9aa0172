import zipfile
from pathlib import Path

import numpy as np
import pytest

from tests.data.samples import npy, npy_claiming, npz, read_rows, read_table, zipped
from zoma_node.errors import InputError

FEATURES = np.array([[1, 2], [3, 4], [5, 7]])
LABELS = np.array([1, 0, 1])
ROWS = np.column_stack((FEATURES, LABELS))
SPELLINGS = {
    "x and y": npz(x=FEATURES, y=LABELS),
    "capitals and extras": npz(X=FEATURES, Y=LABELS[:, None], notes=np.array([{}])),
    "long names": npz(np.savez_compressed, Labels=LABELS.astype(bool), features=FEATURES.astype(">f4")),
    "more axes": npz(x=FEATURES.reshape(3, 1, 2), y=LABELS),
    "one array": npz(anything=ROWS),
    "npy": npy(ROWS),
    "column-major": npy(np.asfortranarray(ROWS, np.float16)),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_the_same(saved, content):
    path = saved(content)
    table = read_table(path)
    rows = read_rows(path)
    assert (table.features.tolist(), table.labels.tolist()) == (FEATURES.tolist(), LABELS.tolist())
    assert rows.tolist() == ROWS.tolist()
    assert table.features.dtype == table.labels.dtype == rows.dtype == np.float64


@pytest.mark.parametrize("dtype", ["<U", ">U3", "S"])
def test_text_labels(saved, dtype):
    path = saved(npz(x=FEATURES, y=np.array(["yes", "no", "yes"], dtype)))
    assert read_table(path).labels.tolist() == ["yes", "no", "yes"]
    with pytest.raises(InputError, match="labels are text"):
        read_rows(path)


def test_a_vector_is_one_column(saved):
    assert read_rows(saved(npy(np.array([1.5, 2])))).tolist() == [[1.5], [2]]


def test_pickles_are_never_loaded(saved, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "loaded",)

    for content in (npy(np.array([Touch()])), npz(x=FEATURES, y=np.array([Touch()] * 3))):
        with pytest.raises(InputError, match="pickled"):
            read_table(saved(content))
    assert not (tmp_path / "loaded").exists()


FAULTS = {
    "has 'a', 'b'": npz(a=FEATURES, b=LABELS),
    "has 'x', 'X', 'y'": npz(x=FEATURES, X=FEATURES, y=LABELS),
    "2 labels for 3 rows": npz(x=FEATURES, y=LABELS[:2]),
    "array 'x', row 2, column 0 .*: 'nan' is a missing": npz(
        x=np.where(FEATURES == 3, np.nan, FEATURES), y=LABELS
    ),
    "array 'y', row 3, column 0 .*: 'inf' is not a finite": npz(x=FEATURES, y=[0, 1, np.inf]),
    "complex128": npy(ROWS * 1j),
    "holds text": npy(ROWS.astype(str)),
    "empty array": npy(np.zeros((0, 3))),
    "claims 8,000,000,000 bytes": npy_claiming((10**6, 1000)),
    "claims 800 bytes": zipped("x.npy", npy_claiming((10, 10))),
    "the limit is": npy_claiming((2**62, 4)),
    "claims the shape": npy_claiming((-1, -2)),
    "cut short": npz(x=FEATURES, y=LABELS)[:-30],
    "does not begin": b"1,2\n3,4\n",
    "save it as CSV": zipped("content.xml", "<workbook/>"),
    "NumPy does not use": zipped("x.npy", npy(ROWS), zipfile.ZIP_BZIP2),
}


@pytest.mark.parametrize("message", FAULTS)
def test_errors_name_the_cause(saved, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(FAULTS[message], "data.npz"))
