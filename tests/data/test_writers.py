"""Files as pandas, R and scikit-learn write them, and first lines that may or may not be a header."""

from importlib import resources

import numpy as np
import pytest
from sklearn import datasets

from tests.data.samples import read_rows, read_table
from zoma_node.data.datafile import DataFile
from zoma_node.data.options import TableOptions
from zoma_node.errors import InputError

WRITTEN = {
    "pandas": ",a,b,sick\n0,0.5,1.0,0\n1,1.5,0.0,1\n2,2.5,1.0,1\n",
    "pandas without names": ",0,1,2\n0,0.5,1.0,0\n1,1.5,0.0,1\n2,2.5,1.0,1\n",
    "pandas, read back": "Unnamed: 0,0,1,2\n0,0.5,1.0,0\n1,1.5,0.0,1\n2,2.5,1.0,1\n",
    "pandas, thrice": ",Unnamed: 0.1,Unnamed: 0,a,b,y\n0,0,0,0.5,1,0\n1,1,1,1.5,0,1\n2,2,2,2.5,1,1\n",
    "pandas' dummies": ",a,b_yes,label\n0,0.5,True,0\n1,1.5,False,1\n2,2.5,True,1\n",
    "write.csv": '"","a","b","y"\n"1",0.5,TRUE,0\n"2",1.5,FALSE,1\n"3",2.5,TRUE,1\n',
    "write.csv2": '"";"a";"b";"y"\n"1";0,5;TRUE;0\n"2";1,5;FALSE;1\n"3";2,5;TRUE;1\n',
    "write.table": '"a" "b" "y"\n"7" 0.5 1 0\n"2" 1.5 0 1\n"9" 2.5 1 1\n',
    "write.table with names": '"a" "b" "y"\n"Fiat 128" 0.5 1 0\n"Valiant" 1.5 0 1\n"Merc 230" 2.5 1 1\n',
    "write.table, unquoted": "a\tb\ty\n51\t0.5\t1\t0\n52\t1.5\t0\t1\n53\t2.5\t1\t1\n",
    "scikit-learn": "3,2,no,yes\n0.5,1,0\n1.5,0,1\n2.5,1,1\n",
}


@pytest.mark.parametrize("text", WRITTEN.values(), ids=WRITTEN)
def test_every_writer_gives_the_same_table(saved, text):
    path = saved(text)
    table = read_table(path)
    assert (table.dense().tolist(), table.labels.tolist()) == ([[0.5, 1], [1.5, 0], [2.5, 1]], [0, 1, 1])
    assert read_rows(path)[:, -3:].tolist() == [[0.5, 1, 0], [1.5, 0, 1], [2.5, 1, 1]]
    assert not DataFile(path).columns.doubt


@pytest.mark.parametrize(
    ("name", "load"), [("iris", datasets.load_iris), ("breast_cancer", datasets.load_breast_cancer)]
)
def test_the_files_that_scikit_learn_ships(name, load):
    table = read_table(resources.files("sklearn.datasets.data") / f"{name}.csv", -1)
    np.testing.assert_array_equal(table.features, load().data)
    np.testing.assert_array_equal(table.labels, load().target)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a\n1,True\n2,False\n3,True\n", [[1, 1], [2, 0], [3, 1]]),
        ("True,False\nFalse,False\n", [[1, 0], [0, 0]]),
    ],
)
def test_a_first_row_of_truth_values_is_data(saved, text, rows):
    assert read_rows(saved(text)).tolist() == rows


def test_of_several_truth_columns_the_last_is_the_label(saved):
    table = read_table(saved("a,b,c\nTrue,0.5,False\nFalse,1.5,False\nTrue,2.5,True\n"))
    assert (table.dense()[:, 0].tolist(), table.labels.tolist()) == ([1, 0, 1], ["False", "False", "True"])


@pytest.mark.parametrize(
    ("text", "rows", "doubted"),
    [
        ("0,1,2\n0.5,0.25,1\n1.5,2,0\n", 3, True),
        ("2019,2020,2021\n0.5,0.25,1\n1.5,2,0\n", 3, True),
        ("0\n0.5\n1.5\n", 3, True),
        (",3,7\n0,0.25,1\n1,2,0\n", 2, True),
        ("0,1,target\n0.5,1,other\n1.5,2,other\n", 2, True),
        ("0.5,1,target\n0.5,1,other\n1.5,2,other\n", 3, True),
        ("0.5,1,target\n0.5,1,other\n1.5,2,target\n", 3, False),
        ("0,1,target\n0.5,1,yes\n1.5,2,no\n", 2, False),
        ("3,1,0\n0.5,0.25,1\n1.5,2,0\n", 3, False),
    ],
)
def test_a_first_line_that_could_be_either_is_doubted_until_settled(saved, text, rows, doubted):
    path = saved(text)
    file = DataFile(path)
    assert (file.count, "`problem.header`" in file.columns.doubt) == (rows, doubted)
    for has_header, count in [(True, 2), (False, 3)][: 1 if text.startswith(",") else 2]:
        file = DataFile(path, TableOptions(has_header))
        assert (file.count, file.columns.doubt) == (count, "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,name,cabin,label\n1,Ann,,0\n2,Bob,C85,1\n", r"line 2, column 1 \('name'\).*text in 'cabin' too"),
        ("label,note\nyes,late\nno,early\n", r"line 2, column 1 \('note'\): 'late' is not a number"),
        ("id,cabin,label\n1,,0\n2,C85,1\n", r"line 2, column 1 \('cabin'\).*this column of text"),
        ("4,2,no,yes\n0.1,0.2,0\n0.3,0.4,1\n", "line 1: announces 4 rows.*but 2 follow"),
        ('"a" "y"\n"1" 0.5 0\n"2" NA 1\n', r"line 3, column 1 \('a'\): 'NA' is a missing value"),
        ("a,y\n7,0.5,0\n3,1.5,1\n", "the row has 3 values, but the header on line 1 has 2"),
        ("0,1,2\n0.5,0.2,0\n1.5,0.3,1\n", "cannot tell.*line 1 .* could be a header"),
        ("a,y\nTRUE,0\nperhaps,1\n", r"line 3, column 0 \('a'\): 'perhaps' is not a number"),
    ],
)
def test_errors_blame_the_right_thing(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text))
