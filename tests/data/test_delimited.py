import numpy as np
import pytest

from tests.data.samples import read_rows, read_table
from zoma_node.errors import InputError

SPELLINGS = {
    "bare": "1.5,-2,1\n0.25,3,0\n4,5,1",
    "header": "a,b,outcome\n1.5,-2,1\n0.25,3,0\n4,5,1\n",
    "numbered header": "0,1,label\n1.5,-2,1\n0.25,3,0\n4,5,1\n",
    "a number in the header": "a,2020,outcome\n1.5,-2,1\n0.25,3,0\n4,5,1\n",
    "tabs": "a a\tb, c\ty\n1.5\t-2\t1\n0.25\t3\t0\n4\t5\t1\n",
    "spaces": "  1.5  -2 1 \n 0.25   3 0\n    4   5 1\n",
    "bars": "1.5|-2|1\n0.25|3|0\n4|5|1\n",
    "semicolons": "1.5;-2;1\n0.25;3;0\n4;5;1\n",
    "decimal commas": "a;b;y\n1,500;-2;1\n0,25;3;0\n4;5;1\n",
    "quoted decimal commas": '"1,500",-2,1\n"0,25",3,0\n4,5,1\n',
    "declared": "sep=;\n1,5;-2;1\n2,5e-1;3;0\n4;5;1\n",
    "quotes": '"a; ""x""","b\nc","y"\n"1.5", "-2","1"\n"0.25","3","0"\n4,5,1\n',
    "blank rows": "\na,b,y,\n,,,\n1.5, -2 ,1,\n\n0.25,3,0,\n4,5,1,\n,,,\n",
    "title": "Measurements,,\n\na,b,y\n1.5,-2,1\n0.25,3,0\n4,5,1\n",
    "comments": "# made by; a script\n# a,b,y\n1.5,-2,1\n0.25,3,0\n4,5,1\n",
    "typeset minus": "1.5,\N{MINUS SIGN}2,+1\n.25,3,0\n4,5,1.0\n",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_the_same(saved, text):
    path = saved(text)
    assert read_rows(path).tolist() == [[1.5, -2, 1], [0.25, 3, 0], [4, 5, 1]]
    table = read_table(path)
    assert (table.dense().tolist(), table.labels.tolist()) == ([[1.5, -2], [0.25, 3], [4, 5]], [1, 0, 1])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_files_that_numpy_writes(tmp_path, delimiter):
    rows = np.random.default_rng(0).normal(size=(3000, 4))
    header = delimiter.join(["a", "label", "b", "c"])
    np.savetxt(tmp_path / "data.txt", rows, delimiter=delimiter, header=header)
    np.testing.assert_array_equal(read_rows(tmp_path / "data.txt"), rows)
    np.testing.assert_array_equal(read_table(tmp_path / "data.txt").labels, rows[:, 1])


@pytest.mark.parametrize("text", ["1.5\n2\n", "value\n1.5\n2\n", "sep=;\n1,5\n2\n"])
def test_one_column(saved, text):
    assert read_rows(saved(text)).tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("text", "label_column", "labels", "first_row"),
    [
        ("a,B,c\n1,2,3\n4,5,6\n", "b", [2, 5], [1, 3]),
        ("a,b,c\n1,2,3\n4,5,6\n", 0, [1, 4], [2, 3]),
        ("1,2,3\n4,5,6\n", -2, [2, 5], [1, 3]),
        ("1,2,3\n4,5,6\n", "-2", [2, 5], [1, 3]),
        ("a,Target,c\n1,2,3\n4,5,6\n", None, [2, 5], [1, 3]),
        ("x,y,class\n1,2,3\n4,5,6\n", None, [3, 6], [1, 2]),
        ("0,7,1\n1,8,1\n1,9,0\n", None, [1, 1, 0], [0, 7]),
        ("0,7,1\n1,8,2\n1,9,3\n", None, [0, 1, 1], [7, 1]),
        ("1,2,y\n3,4,n\n", None, ["y", "n"], [1, 2]),
        ("1,y\n3,n\n", None, ["y", "n"], [1]),
        ("M,7,0\nB,8,1\n", None, ["M", "B"], [7, 0]),
        ('a,kind\n1,"a, b"\n2, café\n', None, ["a, b", "café"], [1]),
        (",a,y\n2024-05-01 12:30,1,0\n", None, [0], [1]),
        (",a,b,label\n0,1,2,1\n1,3,4,0\n", None, [1, 0], [1, 2]),
        ('"","a","b"\n"Ann",1,0\n"Bob",3,1\n', None, [0, 1], [1]),
    ],
)
def test_which_column_is_the_label(saved, text, label_column, labels, first_row):
    table = read_table(saved(text), label_column)
    assert (table.labels.tolist(), table.dense()[0].tolist()) == (labels, first_row)


@pytest.mark.parametrize(
    ("text", "label_column", "message"),
    [
        ("1,2\n3,4\n5,6\n", None, "cannot tell.*problem.label_column"),
        ("label,target\n1,0\n0,1\n", None, "could be 'label' or 'target'.*problem.label_column"),
        ("a,outcome\n1,0\n", "outcom", "Did you mean 'outcome'"),
        ("a,a\n1,0\n", "a", "several columns"),
        ("1,0\n", "a", "has no header"),
        ("1,0\n", 2, "has 2 columns"),
        ("1\n0\n", None, "no features"),
        ("a,b\n", None, "no rows"),
        ("", None, "no rows"),
        ("a,b,y\n1,2,0\n\n3,NaN,1\n", None, r"line 4, column 1 \('b'\): 'NaN' is a missing"),
        ("1,2,0\n-inf,4,1\n", None, "line 2, column 0 .*: '-inf' is not a finite"),
        ("1,2,0\n3,,1\n", None, "line 2, column 1 .*: the empty cell"),
        ("1,2,0\n3,1_0,1\n", None, "line 2, column 1 .*: '1_0'"),
        ("1,2,0\n3,4\n", None, "line 2, column 2 .*: the row has 2 values"),
        ("1,2,0\n3,4,1,5\n", None, "line 2, column 3 .*: the row has 4 values"),
        ("1,2O,0\n3,4,1\n5,6,0\n", None, "line 1, column 1 .*: '2O' is not a number"),
        ("about 1,2,yes\n3,4,no\n5,6,no\n", None, "line 1, column 0 .*: 'about 1' is not a number"),
        ("#DIV/0!,2,yes\n3,4,no\n5,6,no\n", None, "line 1, column 0 .*: '#DIV/0!' is not a number"),
        ("1,yes\n2,?\n", None, "line 2, column 1 .*: '\\?' is a missing value"),
        ('1,yes\n2,"no\n3,yes\n', None, "line 2, column 1 .*: .*Check the quotes"),
        ("0,5;1\n1.234;0\n", None, "line 2, column 0 .*: .*one decimal mark"),
        ('"1,234",1\n"5,678",0\n', None, "line 1, column 0 .*: '1,234' could be thousands"),
        ("1,café\n2,thé\n".encode("cp1252"), None, "line 1, column 1 .*: .*Save the file as UTF-8"),
    ],
)
def test_errors_name_place_and_cause(saved, text, label_column, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text, "data.csv"), label_column)


def test_the_name_settles_what_looks_like_libsvm(saved):
    assert read_rows(saved("Exported 12:30\na,y\n1,0\n", "DATA.CSV")).tolist() == [[1, 0]]


def test_rows_hold_no_text(saved):
    with pytest.raises(InputError, match=r"line 2, column 1 \('y'\): 'yes' is not a number"):
        read_rows(saved("a,y\n1,yes\n2,no\n"))
