"""Chosen columns, text and missing values give the features that pandas makes."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.samples import npy, npz
from tests.data.tables import as_pandas_encodes, assert_same, classifier_rows, own_rows, patients
from tests.fuzzing import FUZZ
from zoma_node.data import datafile, parser
from zoma_node.data.totals import LastRow
from zoma_node.errors import InputError

ALL = {"label_column": "sick", "text_columns": "one-hot", "missing": "mean"}


def _titled_workbook(frame, path):
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, index=False, startrow=2, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Patients of 2024"


def _gzipped_lines(frame, path):
    path.write_bytes(gzip.compress(frame.to_json(orient="records", lines=True).encode()))


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path, na_rep="NaN"),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", na_rep="?"),
    "windows.tsv": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16", na_rep="null"),
    "r.txt": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, na_rep="NA", quoting=2),
    "book.xlsx": lambda frame, path: frame.to_excel(path),
    "titled.xlsx": _titled_workbook,
    "typed.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=25),
    "indexed.parquet": lambda frame, path: frame.set_axis(frame.index[::-1].astype(str)).to_parquet(path),
    "categorical.parquet": lambda frame, path: frame.astype({"blood": "category"}).to_parquet(path),
    "rows.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "rows.gz": _gzipped_lines,
}


@pytest.fixture(params=["kept in memory", "read in small blocks"])
def blocks(request, monkeypatch):
    if request.param == "read in small blocks":
        monkeypatch.setattr(datafile, "_SMALL_BYTES", 0)
        monkeypatch.setattr(parser, "BATCH_CELLS", 40)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_features_of_pandas(tmp_path, blocks, name):
    frame = patients(60)
    WRITERS[name](frame, tmp_path / name)
    for missing, kept in (("mean", frame), ("drop", frame.dropna())):
        features, labels, warnings = classifier_rows(tmp_path / name, 3, **ALL | {"missing": missing})
        assert_same(features, as_pandas_encodes(kept.drop(columns="sick")))
        assert labels == np.where(kept.sick == "yes", 1, -1).tolist() and not warnings


CELLS = {
    "number": st.sampled_from(["1", "-2.5", "1e2", "", "NA"]),
    "text": st.sampled_from(["red", "dark blue", "é", "", "null"]),
}


@settings(FUZZ, max_examples=40)
@given(kinds=st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=3), data=st.data())
def test_sites_together_have_the_features_of_one_table(saved, kinds, data):
    header = ",".join([*(f"c{column}" for column in range(len(kinds))), "label"])
    row = st.tuples(*(CELLS[kind] for kind in kinds), st.sampled_from("01")).map(",".join)
    sites = data.draw(st.lists(st.lists(row, min_size=1, max_size=4), min_size=1, max_size=2))
    known = ",".join("green" if kind == "text" else "7" for kind in kinds)
    sites.append([f"{known},0", f"{known},1"])
    for site, rows in enumerate(sites):
        path = saved("\n".join([header, *rows]), f"{site}.csv")
    whole = pd.read_csv(saved("\n".join([header, *(row for rows in sites for row in rows)]), "whole.csv"))
    keys = {"text_columns": "one-hot", "missing": "mean"}
    assert_same(own_rows(path.with_name("{node}.csv"), len(sites), **keys), as_pandas_encodes(whole))
    features, _, _ = classifier_rows(path.with_name("{node}.csv"), len(sites), **keys)
    assert_same(features, as_pandas_encodes(whole.drop(columns="label")))


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"columns": ("C", 1)}, ["c", "a"]),
        ({"columns": (-3, "a", "y")}, ["b", "a"]),
        ({"drop_columns": ("note", 2)}, ["a", "c"]),
        ({"columns": (1, 2, 3), "drop_columns": ("b",)}, ["a", "c"]),
    ],
)
def test_columns_by_heading_or_position(saved, keys, names):
    path = saved('note,a,b,c,y\n"two\nlines, 1.5",1,2,3,0\n,4,5,6,1\n')
    features, labels, _ = classifier_rows(path, **keys)
    assert_same(features, pd.read_csv(path)[names])
    assert labels == [-1, 1]


def test_listed_columns_may_stand_anywhere_at_each_site(saved):
    saved("a,b,sick\n1,2,0\n", "0.csv")
    path = saved("sick,name,B,A\n1,Ann,4,3\n", "1.csv").with_name("{node}.csv")
    features, labels, warnings = classifier_rows(path, 2, columns=("a", "b", "sick"))
    assert (features.to_numpy().tolist(), labels) == ([[1, 2], [3, 4]], [-1, 1])
    assert "labels are taken from 'sick'" in warnings[0] and "`problem.columns` leaves out" in warnings[0]


@pytest.mark.parametrize("header", ["", ",a,b,c\n"])
def test_the_position_in_a_message_is_the_one_that_keys_take(saved, header):
    path = saved(f"{header}7,0.5,,0\n5,1.5,2,1\n")
    with pytest.raises(InputError, match=r"column 2 \("):
        classifier_rows(path, label_column=3)
    features, _, _ = classifier_rows(path, label_column=3, drop_columns=(0, 2))
    assert features.to_numpy().tolist() == [[0.5], [1.5]]


def test_a_released_position_still_counts_in_the_sample(saved):
    path = saved(",a,b\nAnn,2,5\nBob,1,6\n")
    assert own_rows(path, 2, split="label", label_column=0).a.tolist() == [1, 2]
    assert own_rows(path, 2, split="label", label_column=1, drop_columns=(0,)).a.tolist() == [1, 2]


def test_rows_can_be_split_by_a_column_that_they_do_not_keep(saved):
    path = saved("site,a\nwest,1\neast,2\n")
    assert own_rows(path, 2, split="label", label_column="site", columns=("a",)).to_dict("list") == {
        "a": [2, 1]
    }


def test_text_that_comes_late_makes_a_column_of_categories(saved, blocks):
    path = saved("doors,deck,y\n" + "2,,0\n4,,1\n" * 40 + "5more,C,1\n")
    features, _, warnings = classifier_rows(path, text_columns="one-hot", missing="mean")
    assert_same(features, as_pandas_encodes(pd.read_csv(path).drop(columns="y")))
    assert len(warnings) == 1 and "'doors') has numbers, but also '5more'" in warnings[0]


def test_an_accent_is_one_character_however_it_is_stored(saved):
    path = saved("town,y\nOrle\N{COMBINING ACUTE ACCENT}ans,0\nOrléans,1\n")
    assert classifier_rows(path, text_columns="one-hot")[0].to_dict("list") == {"town_Orléans": [1, 1]}


def test_numbers_as_categories_match_across_sites(saved):
    saved("zip,y\n10,0\n9,1\n", "0.csv")
    path = saved("zip,y\n10.0,0\n,1\n", "1.csv").with_name("{node}.csv")
    features, _, _ = classifier_rows(path, 2, category_columns=("zip",), missing="mean")
    assert features.to_dict("list") == {"zip_9": [0, 1, 0, 0], "zip_10": [1, 0, 1, 0]}


def test_further_spellings_of_a_missing_value(saved):
    path = saved("a;b;y\n-999;x;0\n.;Unknown;1\n1,5;x;1\n2,5;z;-999\n4,5;x;0\n")
    keys = {"missing": "mean", "missing_values": ("-999", ".", "unknown"), "text_columns": "one-hot"}
    features, labels, _ = classifier_rows(path, **keys)
    assert features.to_dict("list") == {"a": [3, 3, 1.5, 4.5], "b_x": [1, 0, 1, 1]} and labels == [
        -1,
        1,
        1,
        -1,
    ]


def test_arrays_may_have_gaps_too(saved):
    rows = np.array([[1, np.inf, 7, 0], [np.nan, 0, 8, 1], [5, 0, 7, 1], [9, 0, 7, np.nan]])
    keys = {"label_column": -1, "drop_columns": (1,), "category_columns": (2,)}
    features, _, _ = classifier_rows(saved(npy(rows)), missing="mean", **keys)
    assert features.to_dict("list") == {"0": [1, 3, 5], "2_7": [1, 0, 1], "2_8": [0, 1, 0]}
    pair = saved(npz(x=rows[:, :1], y=rows[:, -1]))
    assert classifier_rows(pair, missing="mean")[0][0].tolist() == [1, 3, 5]
    assert classifier_rows(pair, missing="drop")[0][0].tolist() == [1, 5]


@pytest.mark.parametrize(
    ("text", "positive", "labels"),
    [
        ("a,class\n1,cat\n2,Dog\n3,eel\n4,dog\n", "DOG", [-1, 1, -1, 1]),
        ("a,class\n1,3\n2,2.0\n3,1\n", "2", [-1, 1, -1]),
        ("a,sick\n0.5,yes\n2,no\n3,no\n", "false", [-1, 1, 1]),
    ],
)
def test_one_class_against_the_others(saved, text, positive, labels):
    assert classifier_rows(saved(text), positive_class=positive)[1] == labels


@pytest.mark.parametrize(
    ("text", "keys", "names", "rows", "doubted"),
    [
        ("0,1,outcome\n5,6,0\n7,8,1\n", {}, ["0", "1"], 2, False),
        ("0,1,outcome\n5,6,yes\n7,8,no\n", {}, ["0", "1"], 2, True),
        ("0,1,outcome\n5,6,yes\n7,8,no\n", {"label_column": "outcome"}, ["0", "1"], 2, False),
        ("2019,1990,won\n5,6,0\n7,8,1\n", {"label_column": "won"}, ["2019", "1990"], 2, False),
        ("0,1,yes\n5,6,no\n7,8,no\n", {}, [0, 1], 3, False),
        ("Trial 7, spring\nSource,lab\n\na,b,y\n5,6,0\n7,8,1\n", {}, ["a", "b"], 2, True),
        ("Trial 7, spring\na,b,y\n5,6,0\n7,8,1\n", {"header": True}, ["a", "b"], 2, False),
        (
            "x,p\ns,e\nx,p\nx,e\ns,p\n",
            {"label_column": 1, "text_columns": "one-hot"},
            ["0_s", "0_x"],
            5,
            True,
        ),
        (
            "cap,kind\ns,e\nx,p\n",
            {"label_column": 1, "text_columns": "one-hot"},
            ["cap_s", "cap_x"],
            2,
            False,
        ),
        ("Census extract\n5,6,no\n7,8,no\n9,1,yes\n", {}, [0, 1], 3, False),
        ("0,5,\n1,7,8\n", {"label_column": 0, "missing": "mean"}, ["1", "2"], 2, False),
    ],
)
def test_where_the_data_begins(saved, text, keys, names, rows, doubted):
    features, _, warnings = classifier_rows(saved(text), **keys)
    assert (list(features.columns), len(features)) == (names, rows)
    assert any("problem.header" in warning for warning in warnings) == doubted


def towns(count, prefix="town "):
    return "town,y\n" + "".join(f"{prefix}{row % count},{row % 7 % 2}\n" for row in range(600))


NAMES = "name,y\n" + "".join(f"person {row},{row % 2}\n" for row in range(40))
HOT = {"text_columns": "one-hot"}


@pytest.mark.parametrize(
    ("texts", "keys", "message"),
    [
        (["a,y\nred,0\nblue,1\n"], {}, "'red' is not a number.*text_columns: one-hot.*drop_columns"),
        (["a,y\n1,0\n?,1\n"], {}, "line 3, column 0 .*missing value.*`problem.missing`"),
        (["y,a\n0,1\n1,\n"], {}, "line 3, column 1 .*empty cell is a missing value"),
        (["a,y\n1,0\n-,1\n"], {"missing": "mean"}, "'-' is not a number.*missing_values"),
        (["a,y\n1,0\n2,1\n3,2\n"], {}, "take 3.*positive_class"),
        (["a,y\n1,cat\n2,dog\n"], {"positive_class": "cow"}, "no row has that label.*'cat', 'dog'"),
        (
            [NAMES.replace("person ", "") + "about 9,0\n"],
            HOT,
            "line 42, column 0 .*'about 9' is not a number",
        ),
        ([NAMES.replace("person ", "1 000.")], HOT, "line 2, column 0 .*has a mark for thousands"),
        ([NAMES], HOT, r"column 0 \('name'\) has 40 different values in 40 rows.*drop_columns"),
        ([towns(120)], HOT, "120 different values.*category_columns"),
        ([towns(60, "a"), towns(60, "b")], HOT, "120 different values in the files of all nodes"),
        (["a,y\n1,0\n", "a,y\nx,1\n"], HOT, r"0.csv: column 0 \('a'\) has no text here.*category_columns"),
        (["a,y\nx,0\n", "1.5,1\n"], HOT, "has a header, and 1.csv .* has none"),
        (["a,y\n1,0\n", "b,y\n1,1\n"], {}, "problem.columns"),
        (["a,b,y\n1,,0\n2,,1\n"], {"missing": "mean"}, "'b' has no mean.*drop_columns"),
        (["a,b,y\n1,,0\n2,,1\n"], {"missing": "drop"}, r"every row has a missing value.*column 1 \('b'\)"),
        (["a,b\n1,0\n2,1\n3,\n"], {"missing": "mean"}, "lacks some.*label_column"),
        (["age,y\n1,0\n"], {"drop_columns": ("agee",)}, "drop_columns` names 'agee'.*Did you mean 'age'"),
        (["age,y\n1,0\n"], {"columns": (2,)}, "has 2 columns. Use 0 to 1"),
        (["age,y\n1,0\n"], {"drop_columns": (0, 1)}, "no column is left"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_key_that_helps(saved, texts, keys, message):
    for site, text in enumerate(texts):
        path = saved(text, f"{site}.csv")
    with pytest.raises(InputError, match=message):
        classifier_rows(path.with_name("{node}.csv"), len(texts), **keys)


def test_naming_a_column_allows_it_many_values(saved):
    assert classifier_rows(saved(towns(120)), category_columns=("town",))[0].shape == (600, 120)


@pytest.mark.parametrize(
    ("change", "keys", "warning"),
    [
        (lambda frame: frame.assign(PatientId=frame.index[::-1] * 3), {}, "'PatientId') looks like an ID"),
        (lambda frame: frame.assign(row=frame.index + 1), {}, "'row') looks like an ID"),
        (lambda frame: frame.assign(alive=frame.sick == "no"), {}, "'alive') repeats the label"),
        (lambda frame: frame.assign(state=frame.sick + "!"), {}, "'state') repeats the label"),
        (lambda frame: frame.replace({"blood": {"B": "a."}}), {}, "both 'A' and 'a.'"),
        (
            lambda frame: frame.assign(x=frame.age.where(frame.smoker)),
            {"missing": "drop"},
            "Most are in column 6",
        ),
        (lambda frame: frame.assign(salary=frame.index.to_numpy() * 7919 % 90001), {}, None),
        (lambda frame: frame.assign(ward_id=frame.index % 5), {}, None),
        (lambda frame: frame.assign(id=frame.index), {"columns": ("id", "age")}, None),
    ],
)
def test_warnings_of_columns_that_mislead(tmp_path, change, keys, warning):
    change(patients(5000).sort_values("sick", ignore_index=True)).to_csv(tmp_path / "t.csv", index=False)
    _, _, warnings = classifier_rows(tmp_path / "t.csv", **ALL | keys)
    assert [warning in text for text in warnings] == ([True] if warning else [])


@pytest.mark.parametrize("rows", [12, 20_000])
@pytest.mark.parametrize("label", ["no", None])
def test_a_last_row_of_totals_gets_a_warning_unless_it_is_dropped(tmp_path, rows, label):
    frame = patients(rows)[["ward", "age", "dose", "sick"]]
    frame.loc[rows] = ["Total", round(frame.age.sum(), 2), frame.dose.mean(), label]
    frame.to_csv(tmp_path / "t.csv", index=False)
    _, _, warnings = classifier_rows(tmp_path / "t.csv", **ALL)
    assert ["hold the totals" in text for text in warnings] == [True] * bool(label)


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 0, 0], *[[0, 1, 0]] * 5, [1, 0, 0]],
        [[1, 4, 2], [1, 3, 9], *[[0, 5, 5]] * 4, [2, 7, 1]],
        [[1, 2, 3], [1, 2, 3], [2, 4, 6]],
        [[1e308, -1e308, 1]] * 7,
    ],
    ids=["a rare 1", "one column of three", "too few rows", "overflow"],
)
def test_a_last_row_that_is_a_sum_by_chance_gets_none(rows):
    last_row = LastRow(3)
    last_row.see(np.array(rows, float))
    assert last_row.warnings([0, 1, 2]) == []
