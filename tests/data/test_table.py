import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.data.samples import npz, read_table
from zoma_node.data.datafile import DataFile
from zoma_node.data.table import signs
from zoma_node.errors import InputError

RNG = np.random.default_rng(0)
MATRIX = RNG.integers(-9, 9, (30, 7)) * (RNG.random((30, 7)) < 0.5) / 4
MATRIX[[0, 11, 12, 29]] = 0
LABELS = RNG.integers(0, 2, 30)


@pytest.fixture(params=["sparse", "dense"])
def table(request, saved):
    path = saved(npz(x=MATRIX, y=LABELS))
    if request.param == "sparse":
        dump_svmlight_file(MATRIX, LABELS, str(path), zero_based=False)
    return read_table(path)


@pytest.mark.parametrize("rows", [range(30), [29, 3, 3, 0, -2], [11, 12], []])
def test_rows_and_products_match_dense_algebra(table, rows):
    rows = np.array(rows, int)
    part = table.take(rows)
    matrix = MATRIX[rows]
    assert (len(part), part.width, part.labels.tolist()) == (len(rows), 7, LABELS[rows].tolist())
    assert part.dense().dtype == np.float64
    x = np.arange(1.0, 8)
    r = np.arange(1.0, len(rows) + 1)
    np.testing.assert_array_equal(part.dense(), matrix)
    np.testing.assert_array_equal(part.times(x), matrix @ x)
    np.testing.assert_array_equal(part.transposed_times(r), matrix.T @ r)


def test_only_sparse_tables_widen(saved):
    sparse = read_table(saved("1 2:5\n"))
    dense = read_table(saved("a,b,y\n0,5,1\n"))
    assert sparse.widened(4).dense().tolist() == [[0, 5, 0, 0]]
    assert dense.widened(2).dense().tolist() == [[0, 5]]
    for table, width in [(sparse, 1), (dense, 1), (dense, 4)]:
        with pytest.raises(InputError, match=f"has 2 features, but the other data has {width}"):
            table.widened(width)


def test_files_of_a_zero_based_data_set_line_up(saved):
    for text in ("1 2:5\n", "1 0:0 2:5\n", "a,b,c,y\n0,0,5,1\n"):
        assert DataFile(saved(text)).table(3, zero_based=True).dense().tolist() == [[0, 0, 5]]


@pytest.mark.parametrize(("low", "high"), [(-1.0, 1.0), (0.0, 1.0), (2.0, 10.0), ("no", "yes")])
def test_the_larger_class_is_positive(saved, low, high):
    table = read_table(saved(f"a,y\n1,{high}\n2,{low}\n3,{high}\n"))
    assert table.labels.tolist() == [high, low, high]
    assert type(table.labels.item(0)) is type(low)
    assert signs(table, [low, high]).tolist() == [1, -1, 1]
    assert signs(table.take(np.array([1])), [low, high]).tolist() == [-1]


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        ([1.0], "must take two values, but take 1: 1\\."),
        ([0.0, 1.0, 2.5], "but take 3: 0, 1, 2.5"),
        ([-1.0, 1.0], "has the label 0, but the two classes are -1, 1"),
        (["no", "yes"], "has the label 0, 1, but the two classes are 'no', 'yes'"),
    ],
)
def test_other_labels_are_named(saved, classes, message):
    with pytest.raises(InputError, match=f"mine.svm: .*{message}"):
        signs(read_table(saved("0 1:1\n1 1:2\n", "mine.svm")), classes)
