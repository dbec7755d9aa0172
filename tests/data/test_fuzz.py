"""Whatever a file holds, a reader gives sound data or an `InputError`."""

import bz2
import contextlib
import gzip
import lzma
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.samples import idx, npy, npz, read_rows, read_table, zipped
from tests.fuzzing import FUZZ
from zoma_node.data import delimited, parser
from zoma_node.data.images import read_idx
from zoma_node.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.array([[1.5, 2, 1], [0, 3, 0]])
SEEDS = [
    b"# note\n+1 qid:1 1:1.5 2:2\n-1 2:3e0\n",
    b'a,"b",label\n1.5,2,yes\n0,3,no\n',
    "sep=;\r\n1,5;2;1\r\n0;3;0\r\n".encode("utf-16"),
    npy(ROWS),
    npy(np.array(["a", "b"])),
    npz(x=ROWS, y=["a", "b"]),
    npz(np.savez_compressed, x=ROWS, y=[0, 1]),
    idx(np.arange(8).reshape(2, 2, 2)),
]
PIECES = [
    *"0123456789",
    *',,;;\t  \n\n\r"#:.-+e|_?y\ufeff\x0c',
    "nan",
    "label",
    "sep=",
    "qid:",
    "1e999",
    "1,234",
]
PACKERS = st.sampled_from(
    [
        bytes,
        gzip.compress,
        lambda content: bz2.compress(content, 1),
        lambda content: lzma.compress(content, preset=0),
        lambda content: zipped("x.npy", content),
    ]
)


@st.composite
def damaged(draw, contents):
    content = bytearray(draw(contents))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(content)))
        patch = draw(st.binary(max_size=4) | st.sampled_from(PIECES).map(str.encode))
        content[at : at + draw(st.sampled_from([len(patch), len(patch), 0, 5, 1000]))] = patch
    return bytes(content)


def assert_sound_or_refused(path, label_column):
    with contextlib.suppress(InputError):
        read_idx(path)
    with contextlib.suppress(InputError):
        table = read_table(path, label_column)
        assert len(table) == table.features.shape[0] > 0
        assert table.labels.dtype.kind == "U" or np.isfinite(table.labels).all()
        if table.width > 10_000:
            return
        assert np.isfinite(table.dense()).all()
    with contextlib.suppress(InputError):
        rows = read_rows(path)
        assert rows.ndim == 2 and rows.dtype == np.float64 and np.isfinite(rows).all()


@FUZZ
@given(content=damaged(st.builds(lambda pack, inner: pack(inner), PACKERS, damaged(st.sampled_from(SEEDS)))))
def test_damaged_files(saved, content):
    assert_sound_or_refused(saved(content), None)


@FUZZ
@given(
    pieces=st.lists(st.sampled_from(PIECES), max_size=30),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be"]),
    label_column=st.sampled_from([None, 0, -1, 5, "label", ""]),
)
def test_arbitrary_text(saved, pieces, encoding, label_column):
    assert_sound_or_refused(saved("".join(pieces).encode(encoding)), label_column)


CELLS = st.sampled_from(
    [
        *"0123",
        "-1.5",
        "2e3",
        '"4"',
        " 5",
        "yes",
        "TRUE",
        "a_b.c",
        "1_0",
        "1,5",
        '"',
        "",
        "NA",
        ' "x"',
        '"a""b"',
    ]
)


@FUZZ
@given(rows=st.lists(st.lists(CELLS, min_size=2, max_size=2), max_size=3), delimiter=st.sampled_from(",; "))
def test_a_batch_of_csv_reads_as_its_rows_do(saved, rows, delimiter):
    def outcome(path):
        try:
            table = read_table(path, -1)
        except InputError as error:
            return str(error)
        return table.features.tobytes(), table.labels.tolist()

    path = saved("\n".join(map(delimiter.join, [["a", "b"], *rows])), "data.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parser, "BATCH_CELLS", 2)
        quick = outcome(path)
        patch.setattr(delimited, "_at_once", lambda *_: None)
        assert outcome(path) == quick


def plain_libsvm(text):
    """The format's rules, word by word. Raises ValueError for a file that breaks them."""
    rows = []
    for label, *words in filter(None, map(str.split, text.split("\n"))):
        pairs = [word.split(":") for word in words]
        row = {int(index): float(value) for index, value in pairs if index.isdigit() and len(index) < 10}
        finite = all(map(math.isfinite, [float(label), *row.values()]))
        if len(row) < len(pairs) or not finite or max(row, default=0) > 200_000_000:
            raise ValueError
        rows.append((float(label), [row[index] for index in sorted(row)]))
    if not any(values for _, values in rows):
        raise ValueError
    return rows


@FUZZ
@given(
    pieces=st.lists(st.sampled_from([*"012 :.-e\n", " 1:2", " 3:.5", " 20:-1", "\n1", "\n-1"]), max_size=12)
)
def test_the_vectorised_parser_agrees_with_a_plain_one(saved, pieces):
    text = "1" + "".join(pieces)
    path = saved(text, "data.svm")
    try:
        expected = plain_libsvm(text)
    except ValueError:
        with pytest.raises(InputError):
            read_table(path)
    else:
        table = read_table(path)
        rows = np.split(table.features.values, table.features.starts[1:-1])
        assert [(label, row.tolist()) for label, row in zip(table.labels, rows, strict=True)] == expected
