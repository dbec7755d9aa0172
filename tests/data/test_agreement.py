"""Nodes that each see only their own file agree on its columns, and the user is told what they chose."""

import functools
import json
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.running.preflight import preflight
from tests.fuzzing import FUZZ
from tests.running import ZOMA, models, node_status, simulated, write_experiment, write_game, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.data import categories
from zoma_node.data.info import DataInfo
from zoma_node.errors import InputError
from zoma_node.net import messages
from zoma_node.net.messages import Answers
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.settings import LogisticSettings

MIXED = "smoker,age,sick\n0,0.3,0\n1,0.5,1\n0,0.6,1\n"
HEALTHY = "smoker,age,sick\n0,0.1,0\n1,0.4,0\n1,0.2,0\n"
PAIR = {"nodes": 2, "graph": "ring"}


@pytest.fixture
def sites(tmp_path, saved):
    """The experiment file for a text for each node, or for one that both share."""

    def write(*texts, **problem):
        for node, text in enumerate(texts):
            saved(text, f"site{node}.csv")
        problem = {
            "kind": "robust-logistic",
            "data": "site{node}.csv" if texts[1:] else "site0.csv",
        } | problem
        return write_experiment(tmp_path, topology=PAIR, problem=problem, rounds=5)

    return write


def checked(file):
    return preflight(load_experiment(file), range(2))


def test_real_nodes_learn_one_column_and_their_status_tells_which(sites, tmp_path):
    file = sites(MIXED, HEALTHY)
    run = tmp_path / "run"
    zoma("run", file, "--out", run)
    np.testing.assert_allclose(models(run), models(simulated(file, "problem.label_column=sick")), atol=1e-14)
    for path in tmp_path.glob("*.csv"):
        path.unlink()
    builder = builder_for(load_experiment(file).problem, "01")
    info = node_status(run, 1)["run"]["survey"]
    assert builder.labels(DataInfo.model_validate(info)) == {"column": "sick", "positive": 1, "negative": 0}
    assert "from 'sick', but 'smoker' could" in builder.warnings(DataInfo.model_validate(info))[0]


@pytest.mark.parametrize(
    ("texts", "column", "rival"),
    [
        ([HEALTHY, MIXED], "sick", "'smoker'"),
        (["a,sick\n0.5,no\n", "a,sick\n0.25,yes\n1.5,yes\n"], "sick", None),
        (["a,b\n0,0\n1,1\n", "a,b\n0,1\n1,2\n"], "a", None),
        (["a,site\n0,1\n1,1\n", "a,site\n0,2\n1,2\n"], "a", "'site'"),
        ([",a,b\n0,0.5,0\n1,1.5,1\n", "A,B\n2.5,0\n"], "b", None),
        (["label,a\n0,0\n1,1\n", "1,0\n1,1\n"], "label", None),
        (["label,a\n0,5\n1,6\n", "a,label\n7,0\n"], "label", None),
        (["sex,age,outcome\nm,0.3,0\nf,0.5,1\nm,0.6,1\n"], "sex", "'outcome'"),
        (["age,sick,smoker\n0.3,0,0\n0.5,1,1\n0.6,1,0\n"], "smoker", "'sick'"),
        (["1,0.3,0\n0,0.5,1\n0,0.6,1\n"], 2, "column 0"),
    ],
)
def test_the_label_column_is_chosen_from_all_files(sites, texts, column, rival):
    found = checked(sites(*texts))
    assert found.labels["column"] == column
    assert [f"but {rival} could" in text and "label_column" in text for text in found.warnings] == (
        [True] if rival else []
    )


def test_a_file_without_headings_follows_the_others(sites):
    headed = models(simulated(sites("label,a\n0,0\n1,1\n", "label,a\n1,0\n0,1\n")))
    np.testing.assert_array_equal(models(simulated(sites("label,a\n0,0\n1,1\n", "1,0\n0,1\n"))), headed)


def test_test_data_has_the_label_column_of_the_training_data(sites, saved):
    saved(HEALTHY, "test.csv")
    found = checked(sites(MIXED, test_data="test.csv"))
    judge = found.builder.metrics(0, found.builder.describe(0))
    assert judge(-np.ones(2), np.zeros(2))["test_accuracy"] == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("smoker,height,sick\n0,1,0\n", "site0.csv.* has 'age', which .* lacks; .* has 'height'"),
        ("smoker,age,label\n0,1,0\n", "has 'sick', which .* lacks; .* has 'label'"),
        ("age,smoker,sick\n0,1,0\n", "has 'age' where site0.csv.* has 'smoker'.*another order"),
        ("smoker,age,sick,z\n0,1,0,1\n", "has 'z', which site0.csv"),
    ],
)
def test_other_headings_are_refused_by_name(sites, saved, tmp_path, other, message):
    saved(other, "test.csv")
    with pytest.raises(InputError, match=message):
        checked(sites(MIXED, test_data="test.csv"))
    with pytest.raises(InputError, match=message):
        simulated(sites(MIXED, other))
    with pytest.raises(InputError, match=message):
        simulated(write_game(tmp_path, 2, problem={"data": "site{node}.csv"}))


def test_another_number_of_columns_is_refused(sites):
    with pytest.raises(InputError, match=r"site0.csv \(node 0\) has 3 columns, but site1.csv .* has 2"):
        checked(sites(MIXED, "0.5,1\n"))


def test_check_shows_labels_and_guesses(sites, saved):
    saved("0,1,2\n1,0.3,0.2\n", "test.csv")
    file = sites("0,1,2\n1,0.3,0.2\n0,0.5,0.9\n1,0.6,0.8\n0,0.2,0.1\n", test_data="test.csv")
    output = zoma("check", file)
    assert "labels     column 0, positive class 1, negative class 0" in output and "2 to 3 samples" in output
    assert all(
        f"warning: {name}.csv, line 1 (0, 1, 2) is read as data" in output for name in ("site0", "test")
    )
    output = zoma("check", file, "--set", "problem.header=true")
    assert "column '0'" in output and ", 2 samples" in output and "warning" not in output


@pytest.mark.parametrize(
    ("text", "told"),
    [(",a\n0,0.5\n1,1.5\n", "entry 0"), (",a\nAnn,0.5\nBob,1.5\n", "left out"), ("0\n5\n", "problem.header")],
)
def test_guesses_about_a_users_rows_are_shown(saved, tmp_path, text, told):
    found = checked(write_game(tmp_path, 2, problem={"data": str(saved(text))}))
    assert found.labels is None and len(found.warnings) == 1 and told in found.warnings[0]


def test_a_survey_that_the_first_release_stored_still_serves(sites):
    stored = {"features": 2, "zero_based": False, "classes": [0.0, 1.0], "headings": ["5d0a1b2c5d0a1b2c"]}
    builder = checked(sites(MIXED)).builder
    info = DataInfo.model_validate(stored)
    assert (builder.labels(info), builder.warnings(info)) == ({"positive": 1, "negative": 0}, [])
    point = np.ones(2), np.zeros(2)
    assert builder.metrics(0, info)(*point) == builder.metrics(0, builder.describe(0))(*point)


def answers_of(path, name):
    builder = builder_for(LogisticSettings.model_construct(data=str(path.with_name("{node}"))), [name])
    return Answers(info=builder.describe(0))


HEADERS = st.sampled_from(["", "a,b,c\n", "A,b,c\n", "b,a,c\n", "a,b,d\n", "y,b,c\n", "a,b,y\n"])
ROWS = st.lists(st.text("012", min_size=3, max_size=3).map(",".join), min_size=1, max_size=2).map("\n".join)


@pytest.mark.slow
@FUZZ
@given(texts=st.lists(st.tuples(HEADERS, ROWS).map("".join), min_size=3, max_size=5), data=st.data())
def test_pooling_depends_on_neither_order_nor_repetition(saved, texts, data):
    answers = [answers_of(saved(text, str(node)), str(node)) for node, text in enumerate(texts)]
    pooled = functools.reduce(Answers.merge, answers)
    first, second, *rest = data.draw(st.permutations(answers + answers[:2]))
    assert first.merge(second).merge(functools.reduce(Answers.merge, rest)) == pooled
    info = pooled.info
    assert DataInfo.model_validate(json.loads(json.dumps(info.model_dump()))) == info


def test_the_answers_of_many_wide_files_fit_a_frame(saved):
    def text(node):
        return ",".join(f"{node} {'𝛼' * 300} {column}" for column in range(500)) + "\n" + "0," * 500

    pooled = functools.reduce(Answers.merge, (answers_of(saved(text(k), str(k)), str(k)) for k in range(12)))
    status = messages.Status(version=messages.VERSION, node=0, birth=0, serial=0, echo=0, epoch=0)
    frame = messages.pack_status(status.model_copy(update={"polls": ((0, 0, pooled),)}))
    assert len(frame) < messages.LARGEST_FRAME / 2 and messages.unpack_status(frame).polls[0][2] == pooled


def test_too_many_categories_are_refused_alike_in_any_order_and_fit_a_frame():
    sites = [
        DataInfo(categories=categories.pooled((f"column {site}", f"{'𝛼' * 190} {k}") for k in range(40)))
        for site in range(12)
    ]
    categories.check_size(sites[0].categories)
    info = functools.reduce(DataInfo.merge, sites)
    assert info == functools.reduce(DataInfo.merge, sites[::-1] + sites[:3])
    with pytest.raises(InputError, match=r"more than the 48,000 bytes.*drop_columns"):
        categories.check_size(info.categories)
    answers = Answers(info=info, remembered=messages.Remembered(epoch=0, seed=0, info=info))
    status = messages.Status(version=messages.VERSION, node=0, birth=0, serial=0, echo=0, epoch=0)
    frame = messages.pack_status(status.model_copy(update={"polls": ((0, 0, answers),)}))
    assert len(frame) < messages.LARGEST_FRAME / 2 and messages.unpack_status(frame).polls[0][2] == answers


@pytest.mark.parametrize("command", ["check", "run", "simulate"])
def test_a_dimension_beyond_the_memory_is_one_line(sites, saved, tmp_path, command):
    file = sites(data=str(saved("+1 1:1 50000000:1\n-1 2:1\n", "wide.svm")))
    limited = ["sh", "-c", 'ulimit -v 2000000 && exec "$@"', "sh", *ZOMA, command, file]
    ended = subprocess.run(limited, capture_output=True, text=True, cwd=tmp_path)
    assert ended.returncode == 2 and ended.stderr.count("\n") == 1
    assert "wide.svm: the dimension is 50,000,000" in ended.stderr and "9.6 GB" in ended.stderr
