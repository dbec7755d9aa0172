"""Experiment files, keys and checkpoints: as people save them, hostile, and damaged."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher import starter
from tests.fuzzing import FUZZ, damaged, trees
from zoma_node.config.experiment import load_experiment
from zoma_node.config.settings import EstimatorSettings, Settings
from zoma_node.errors import InputError
from zoma_node.net.keys import load_keys, make_keys
from zoma_node.net.recovery import Mark
from zoma_node.problems.settings import KINDS
from zoma_node.store.checkpoints import Checkpoints

KEYS = [
    *Settings.model_fields,
    *(f"estimator.{key}" for key in EstimatorSettings.model_fields),
    *sorted({f"problem.{key}" for kind in KINDS.values() for key in kind.model_fields}),
]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    make_keys(folder, ["a"])
    return starter.write(folder)[0]


def loaded(clean, content):
    file = clean.with_name("other.yaml")
    file.write_bytes(content)
    return load_experiment(file).resolved()


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("seed: 0", "seed: '0'").replace("0.02", "'0.02'").encode(),
        lambda text: text.replace("seed: 0", "seed: 0.0").encode(),
        lambda text: text.replace("0.001", "1e-3").replace("rounds: 1000", "rounds: 1e3").encode(),
        lambda text: text.replace("strategy: ed", "Strategy: ED").replace("step_x", "Step-X").encode(),
        lambda text: text.replace("robust-logistic", "Robust_Logistic").replace("storm", "'STORM'").encode(),
    ],
)
def test_an_experiment_as_people_save_it(clean, saved):
    assert loaded(clean, saved(clean.read_text())) == load_experiment(clean).resolved()


def test_a_key_that_went_through_notepad(clean, tmp_path):
    text = (clean.parent / "a.secret").read_text()
    (tmp_path / "a.secret").write_bytes(text.upper().replace("\n", " \r\n").encode("utf-16"))
    assert load_keys(tmp_path, "a", {}) == load_keys(clean.parent, "a", {})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(30)), "values"),
        ("a: &a [*a]", "not defined above"),
        ("a: " + "[" * 100_000, "depth"),
        ("topology: x\nproblem: x\nrounds: !!python/object/apply:os.getpid []", "rounds: should be"),
        ("#" * (17 << 20), "larger than the limit"),
        ("rounds: 1\nrounds: 2", "twice"),
    ],
    ids=["aliases", "cycle", "depth", "python", "size", "repeated"],
)
def test_hostile_yaml_is_refused(clean, text, cause):
    with pytest.raises(InputError, match=rf"other\.yaml.*{cause}"):
        loaded(clean, text.encode())


@pytest.mark.parametrize("change", ["topology.nodes=10001", "rounds=1e10", "estimator.batch=1e9"])
def test_sizes_beyond_the_limits_are_refused_by_name(clean, change):
    with pytest.raises(InputError, match=change.partition("=")[0].rpartition(".")[2]):
        load_experiment(clean, [change])


@FUZZ
@given(st.data())
def test_a_damaged_experiment_raises_only_our_errors(clean, data):
    with contextlib.suppress(InputError):
        assert loaded(clean, data.draw(damaged(clean.read_bytes())))["rounds"] >= 1


@FUZZ
@given(st.sampled_from(KEYS), trees([*KINDS, "random", "cuda", "ring", "1e-3"]))
def test_any_value_of_any_key_is_refused_or_survives_saving(clean, key, value):
    try:
        experiment = load_experiment(clean, [f"{key}={json.dumps(value)}"])
    except InputError:
        return
    assert loaded(clean, experiment.text().encode()) == experiment.resolved()


@FUZZ
@given(st.data())
def test_a_damaged_key_raises_only_our_errors(clean, data):
    clean.with_name("b.secret").write_bytes(data.draw(damaged(clean.with_name("a.secret").read_bytes())))
    with contextlib.suppress(InputError):
        assert len(load_keys(clean.parent, "b", {}).secret) == 32


@FUZZ
@given(st.data())
def test_a_damaged_checkpoint_is_passed_over_or_gives_the_stored_values(clean, data):
    checkpoints = Checkpoints(clean.parent)
    mark = Mark(5, 1)
    arrays = {name: np.arange(3.0) + len(name) for name in ("z", "c", "g", "z_estimated", "references")}
    checkpoints.save(mark, arrays | {"calls": 9})
    (file,) = clean.parent.glob("round-*")
    file.write_bytes(data.draw(damaged(file.read_bytes())))
    for intact in checkpoints.intact():
        np.testing.assert_equal({name: checkpoints.load(intact)[name] for name in arrays}, arrays)


def test_a_pickle_in_a_checkpoint_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    checkpoints = Checkpoints(tmp_path)
    np.savez(tmp_path / "round-000000005-epoch-1.npz", format=1, mark=[5, 1], z=np.array([Trap()]))
    assert checkpoints.listed() and not checkpoints.intact() and not (tmp_path / "sprung").exists()
