"""A large file is read in blocks, of which a node keeps only its own rows."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.data.samples import npy, npz, read_rows, read_table
from zoma_node.data import arrays, datafile, parser, streams
from zoma_node.data.datafile import DataFile
from zoma_node.data.sharding import hold_out, shard
from zoma_node.errors import InputError
from zoma_node.method.draws import shared_stream
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import place
from zoma_node.problems.settings import LogisticSettings, PythonSettings

NAMES = list("abcdefghij")


def rows_of(count, width):
    """The label comes first."""
    rng = np.random.default_rng(0)
    features = rng.integers(1, 99, (count, width)) * (rng.random((count, width)) < 0.5) / 4
    return np.column_stack((rng.integers(0, 2, count), features))


def as_csv(rows):
    buffer = io.BytesIO()
    np.savetxt(buffer, rows, "%g", ",")
    return buffer.getvalue()


def as_libsvm(rows):
    buffer = io.BytesIO()
    dump_svmlight_file(rows[:, 1:], rows[:, 0], buffer, zero_based=False)
    return buffer.getvalue()


FORMATS = {
    "csv": as_csv,
    "libsvm": as_libsvm,
    "gzip": lambda rows: gzip.compress(as_libsvm(rows), 1),
    "npy": npy,
    "npz": lambda rows: npz(x=rows[:, 1:].copy(), y=rows[:, 0]),
}


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(datafile, "_SMALL_BYTES", 0)
    monkeypatch.setattr(parser, "BATCH_CELLS", 12)
    monkeypatch.setattr(arrays, "_PIECE_VALUES", 20)
    monkeypatch.setattr(streams, "BLOCK", 100)


def logistic(path, **settings):
    return builder_for(LogisticSettings.model_construct(data=str(path), **settings), NAMES)


def users(path, **settings):
    """Its problems are the rows that they were given."""
    builder = builder_for(PythonSettings.model_construct(data=str(path), objective="a:b", **settings), NAMES)
    builder.load = lambda reference: None
    return builder


@pytest.mark.parametrize("split", ["iid", "contiguous", "label", "dirichlet"])
@pytest.mark.parametrize("kind", [*FORMATS, "column-major"])
def test_shards_are_those_of_the_whole_file(saved, tiny_blocks, kind, split):
    rows = rows_of(90, 4)
    path = saved(FORMATS[kind](rows) if kind in FORMATS else npy(np.asfortranarray(rows)))
    training, _ = hold_out(90, 0.2, shared_stream(5, "hold-out"))
    builder = logistic(path, split=split, test_fraction=0.2)
    info = builder.describe(0)
    for node, part in enumerate(shard(rows[training, 0], 10, split, shared_stream(5, "shards"))):
        table = builder.build(node, 5, info)._shard
        expected = rows[training[part]]
        np.testing.assert_array_equal(table.dense(), expected[:, 1:])
        np.testing.assert_array_equal(table.labels, 2 * expected[:, 0] - 1)

    rows = np.roll(rows, -1, axis=1) if kind == "npz" else rows
    for column in (0, 2, -1):
        builder = users(path, split=split, label_column=column)
        for node, part in enumerate(shard(rows[:, column], 10, split, shared_stream(5, "shards"))):
            np.testing.assert_array_equal(builder.build(node, 5, builder.describe(0))._rows, rows[part])


@pytest.mark.slow
@pytest.mark.parametrize("make", [logistic, users])
@pytest.mark.parametrize("kind", FORMATS)
def test_a_node_holds_far_less_than_the_file(saved, monkeypatch, kind, make):
    monkeypatch.setattr(datafile, "_SMALL_BYTES", 1 << 20)
    rows = rows_of(500, 60)
    content = FORMATS[kind](np.tile(rows, (100, 1))) if "np" in kind else FORMATS[kind](rows) * 100
    builder = make(saved(content), split="label", label_column=0)
    tracemalloc.start()
    try:
        problem = builder.build(3, 0, builder.describe(3))
        place(problem, "float64")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.size == 5000 and peak < 2 * 10 * rows.nbytes + (5 << 20) < 50 * rows.nbytes


def test_all_shards_take_three_passes(saved, tiny_blocks, monkeypatch):
    passes = []
    read_blocks = datafile.read_blocks
    monkeypatch.setattr(datafile, "read_blocks", lambda *given: passes.append(1) or read_blocks(*given))
    builder = logistic(saved(as_csv(rows_of(90, 4))), test_fraction=0.2)
    info = builder.describe(0)
    assert sum(builder.build(node, 0, info).size for node in range(10)) == 72
    builder.metrics(0, info)
    assert len(passes) == 3


def test_quoted_cells_and_line_numbers_cross_blocks(saved, tiny_blocks):
    text = "a,b\n" + '1.5,2\n\n"3\n",4\n5,"6"\n' * 20
    assert read_rows(saved(text)).tolist() == [[1.5, 2], [3, 4], [5, 6]] * 20
    with pytest.raises(InputError, match=r"line 122, column 1 \('b'\): 'nan'"):
        read_rows(saved(text + "7,8\n" * 20 + "9,nan\n" + "7,8\n" * 20))


def test_comments_and_blank_lines_are_no_rows_in_a_later_pass(saved, tiny_blocks):
    text = "# note\n" * 40 + "".join(f"1 qid:1 1:{row} # note\n \t\n" for row in range(50))
    assert DataFile(saved(text, "data.svm")).matrix(np.array([0, 31, 49]))[:, 1].tolist() == [0, 31, 49]


def test_what_the_last_block_shows_holds_for_the_first(saved, tiny_blocks):
    assert read_table(saved("1 2:5\n" * 50 + "0 0:1 3:1\n")).dense()[0].tolist() == [0, 0, 5, 0]
    assert read_table(saved("0,7,0\n1,7,1\n" * 50 + "0,7,2\n")).dense()[-1].tolist() == [7, 2]
    with pytest.raises(InputError, match=r"row 31, column 0 .*: 'nan' is a missing"):
        read_rows(saved(npy(np.append(np.ones(30), np.nan))))


def test_a_file_that_changes_between_passes_is_refused(saved, tiny_blocks):
    file = DataFile(saved("1,5\n3,4\n"))
    saved("1,5\n3,4\n5,6\n")
    with pytest.raises(InputError, match="changed while it was being read"):
        file.matrix()
