"""Workbooks, Parquet and JSON Lines: their own features, their damage, and files that inflate."""

import datetime
import decimal
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.data.samples import read_rows
from tests.data.tables import classifier_rows, own_rows, patients
from zoma_node.errors import InputError


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def with_sheet_data(content, sheet_data):
    """The workbook with this XML as the cells of its one sheet that has any."""
    changed = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</row></sheetData>", b"</row>%s</sheetData>" % sheet_data)
            )
    return changed.getvalue()


def as_parquet(**columns):
    saved = io.BytesIO()
    parquet.write_table(pa.table(columns), saved, compression="zstd")
    return saved.getvalue()


def test_the_sheet_is_named_or_else_the_guess_is_shown(saved):
    path = saved(workbook(old=[["a", "y"], [1, 0], [2, 1]], New=[["b", "y"], [0.1 + 0.7, 0], [4, 1]]))
    features, _, warnings = classifier_rows(path)
    assert list(features) == ["a"] and "sheet 'old' is read, and not 'New'" in warnings[0]
    features, _, warnings = classifier_rows(path, sheet="new")
    assert features.b.tolist() == [0.1 + 0.7, 4] and not warnings
    with pytest.raises(InputError, match=r"no sheet has that name\. Did you mean 'new'"):
        classifier_rows(path, sheet="neww")


def test_the_types_of_parquet(saved):
    content = as_parquet(
        small=pa.array([0.5, None], pa.float32()),
        large=pa.array([2**62, 1], pa.uint64()),
        price=[decimal.Decimal("0.10"), decimal.Decimal("2.25")],
        day=[datetime.date(2024, 5, 1), None],
        tags=[["a"], []],
    )
    rows = own_rows(saved(content), drop_columns=("tags",), text_columns="one-hot", missing="mean")
    expected = {"small": [0.5, 0.5], "large": [2**62, 1], "price": [0.1, 2.25], "day_2024-05-01": [1, 0]}
    assert rows.to_dict("list") == expected


def test_a_dot_in_a_parquet_heading_is_no_path(saved):
    content = as_parquet(**{"a": [{"b": 7}], "a.b": [1], "c": [2]})
    assert own_rows(saved(content), drop_columns=("a",)).to_dict("list") == {"a.b": [1], "c": [2]}


def test_the_keys_of_json_lines_may_come_late_and_in_any_order(saved):
    text = '{"a": 1, "b": true}\n\n' * 40 + '{"c": "2.5", "b": false, "a": null, "meta": {"k": []}}\n'
    rows = own_rows(saved(text, "rows.txt"), drop_columns=("meta",), missing="mean")
    assert rows.iloc[[0, -1]].to_dict("list") == {"a": [1, 1], "b": [1, 0], "c": [2.5, 2.5]}


ONE_ROW = workbook(data=[["a", "b"], [1, 2]])
FAULTS = {
    r"sheet 'data', row 3, column 1 \('b'\): the empty cell": lambda: workbook(
        data=[["a", "b"], [1, 2], [3]]
    ),
    r"row 2, column 0 \('a'\): '#DIV/0!' is not a number": lambda: workbook(data=[["a"], ["#DIV/0!"]]),
    "has no rows": workbook,
    "sheet 'cover' is read, and not 'data'.*problem.sheet": lambda: workbook(cover=[["Notes"]], data=[[1]]),
    "XLS workbook.*Save it as": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "damaged": lambda: with_sheet_data(ONE_ROW, b"<row"),
    "expands to over 250 times": lambda: with_sheet_data(ONE_ROW, b" " * 20_000_000),
    "nearly all cells are empty": lambda: with_sheet_data(
        ONE_ROW, b'<row r="99999999999"><c><v>1</v></c></row>'
    ),
    r"row 2, column 0 \('a'\): 'inf'": lambda: as_parquet(a=[1, np.inf]),
    "holds lists or records.*drop_columns": lambda: as_parquet(a=[[1], [2]]),
    "Decompress it": lambda: gzip.compress(as_parquet(a=[1, 2])),
    "damaged or cut short": lambda: as_parquet(a=[1, 2])[:-9],
    "expands to over": lambda: as_parquet(**dict.fromkeys("abcdefghij", pa.nulls(2_000_000, pa.int8()))),
    "line 2: not a whole JSON object": lambda: '{"a": 1}\n{"a": \n',
    "line 1: is not an object.*lines=True": lambda: '[{"a": 1}, {"a": 2}]',
    "nested too deeply": lambda: '{"a": ' + "[" * 100_000,
    "each has only a few": lambda: "".join(f'{{"key {row}": 1}}\n' for row in range(5000)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_errors_name_place_and_cause(saved, message):
    with pytest.raises(InputError, match=message):
        read_rows(saved(FAULTS[message]()))


@pytest.mark.parametrize(
    "content", [ONE_ROW, as_parquet(a=[1.5, 2], b=[True, False])], ids=["xlsx", "parquet"]
)
def test_a_damaged_file_is_read_or_refused(saved, content):
    refusals = 0
    for place in np.random.default_rng(0).integers(0, len(content), 60):
        try:
            assert np.isfinite(read_rows(saved(content[:place] + b"\xff" + content[place + 1 :]))).all()
        except InputError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize(
    ("library", "content"), [("openpyxl", ONE_ROW), ("pyarrow", as_parquet(a=[1]))], ids=["xlsx", "parquet"]
)
def test_a_missing_library_names_the_extra(saved, monkeypatch, library, content):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install \".\[tables\]"):
        read_rows(saved(content))


def test_no_reader_imports_pandas(tmp_path):
    patients(50).to_parquet(tmp_path / "a")
    patients(50).to_excel(tmp_path / "b.xlsx")
    script = """
import pathlib, sys
from zoma_node.data.datafile import DataFile, TableOptions
for path in pathlib.Path(sys.argv[1]).iterdir():
    assert DataFile(path, TableOptions(one_hot=True, missing="mean")).count == 50
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
