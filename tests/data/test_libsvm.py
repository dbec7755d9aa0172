import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from tests.data.samples import read_rows, read_table
from tests.needs import shared_file
from zoma_node.data.table import Sparse
from zoma_node.errors import InputError


def assert_reads_as_scikit_learn_does(path):
    table = read_table(path)
    features, labels = load_svmlight_file(path)
    assert isinstance(table.features, Sparse)
    assert table.features.shape == features.shape
    np.testing.assert_array_equal(table.features.starts, features.indptr)
    np.testing.assert_array_equal(table.features.columns, features.indices)
    np.testing.assert_array_equal(table.features.values, features.data)
    np.testing.assert_array_equal(table.labels, labels)


@pytest.mark.parametrize(
    "name",
    [
        "a9a",
        "a9a.t",
        "ijcnn1.trn.bz2",
        "ijcnn1.tst.bz2",
        "formats/heart_scale",
        "formats/svmlight_classification.txt",
    ],
)
def test_public_files_read_to_the_bit(name):
    assert_reads_as_scikit_learn_does(shared_file(name))


def test_the_public_invalid_file_names_its_label():
    with pytest.raises(InputError, match="line 1, column 1: the label 'python'"):
        read_table(shared_file("formats/svmlight_invalid.txt"))


@pytest.mark.parametrize("zero_based", [False, True])
def test_files_that_scikit_learn_writes(tmp_path, zero_based):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(900, 40)) * 10.0 ** rng.integers(-20, 20, (900, 40))
    features *= rng.random(features.shape) < 0.3
    features[::7] = 0
    path = tmp_path / "data"
    labels = rng.integers(-1, 2, 900)
    queries = np.arange(900)
    dump_svmlight_file(features, labels, str(path), zero_based=zero_based, query_id=queries, comment="a: b")
    assert_reads_as_scikit_learn_does(path)


def test_decimals_of_every_length_round_as_float_does(saved):
    rng = np.random.default_rng(1)
    words = [".5", "5.", "+.5", "-0", "007", "1E3", "9007199254740993", "1" + "0" * 256, "0." + "3" * 257]
    for length in rng.integers(1, 20, 5000):
        digits = "".join(map(str, rng.integers(0, 10, length)))
        point = rng.integers(0, length + 1)
        words.append(f"{rng.choice(['', '-', '+'])}{digits[:point]}.{digits[point:]}")
    table = read_table(saved("".join(f"{word} 1:{word}\n" for word in words)))
    expected = np.array([float(word) for word in words]).tobytes()
    assert table.labels.tobytes() == expected
    assert table.features.values.tobytes() == expected


def test_untidy_rows(saved):
    path = saved("# a, b\n\n  +1\tqid:3 3:2.5   1:-1 # note\n-1.0\n\n1 2:1e-3")
    assert read_rows(path).tolist() == [[1, -1, 0, 2.5], [-1, 0, 0, 0], [1, 0, 0.001, 0]]
    assert read_table(path).features.columns.tolist() == [0, 2, 1]


def test_a_very_wide_file_stays_sparse(saved):
    table = read_table(saved("1 5:1 200000000:2\n-1 7:3\n" * 50))
    assert (table.width, len(table.features.values)) == (200_000_000, 150)
    with pytest.raises(InputError, match="too many to hold"):
        table.dense()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 2:1 1:1 2:3", "column 11: feature 2 occurs twice"),
        ("1 2:1 2:1", "column 7: feature 2 occurs twice"),
        ("1 1:nan", "column 3: the value 'nan'"),
        ("1 1:1e999", "column 3: the value '1e999'"),
        ("1 1:1.2.3", "column 3: the value '1.2.3'"),
        ("1 1:1_0", "column 3: the value '1_0'"),
        ("1 1:0,5", "column 3: the value '0,5'"),
        ("1 1:-", "column 3: the value '-'"),
        ("1 1:", "column 3: the value ''"),
        ("1 1: 2", "column 3: the value ''"),
        ("1 1:2:3", "column 3: the value '2:3'"),
        ("1 qid:7 :2", "column 9: ':2' is not index:value"),
        ("1 -1:2", "column 3: '-1:2' is not index:value"),
        ("1 1.0:2", "column 3: '1.0:2' is not index:value"),
        ("1 1:1 5", "column 7: '5' is not index:value"),
        ("1 200000001:1", "column 3: the index '200000001' is over the limit"),
        ("1 4294967297:1", "column 3: the index '4294967297' is over the limit"),
        ("1:1 2:1", "column 1: the label '1:1'"),
        ("inf 2:1", "column 1: the label 'inf'"),
        ("1,2 2:1", "column 1: the label '1,2'"),
    ],
)
def test_a_bad_row_deep_in_the_file_is_named(saved, row, message):
    path = saved("1 1:1 2:1\n" * 20_000 + row + "\n1 1:1\n")
    with pytest.raises(InputError) as caught:
        read_table(path)
    assert str(caught.value).startswith(f"{path}, line 20001, {message}")
