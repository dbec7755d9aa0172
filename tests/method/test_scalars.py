"""`strategy: scalars`, against ED on the complete graph and against the estimator's formulas."""

import hashlib
import os
import signal

import numpy as np
import pytest

from tests import paper
from tests.running import (
    GAME,
    finished,
    loopback_nodes,
    models,
    node_models,
    node_pid,
    simulated,
    started,
    summary,
    wait_for_round,
    write_game,
    zoma,
)
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError, RunError

TREE = {"nodes": 6, "graph": {"edges": paper.EDGES}}
COMPLETE = {"nodes": 6, "graph": "complete", "weights": {"matrix": [[1 / 6] * 6] * 6}}
FAILING = GAME.replace("    a, b =", "    assert sample % 7\n    a, b =")


def quadratic(folder, problem=None, **settings):
    return write_game(folder, code=paper.QUADRATIC, problem=paper.SIZES | (problem or {}), **settings)


@pytest.mark.parametrize("directions", ["sign", "sphere"])
@pytest.mark.parametrize(
    ("estimator", "problem", "more"),
    [
        ({"method": "gda", "initial_batch": 2}, {"constraint_y": "simplex"}, {"optimism": 1}),
        (
            {"method": "storm", "differences": "two-sided"},
            {"constraint_x": {"kind": "ball", "radius": 0.1}},
            {},
        ),
        ({"method": "grace", "p": 0.3, "large_batch": 9}, {"dim_x": 5, "dim_y": 0}, {"step_x": 0.002}),
    ],
)
def test_it_equals_ed_on_the_complete_graph(tmp_path, directions, estimator, problem, more):
    estimator |= {"directions": directions, "start": "directions", "batch": 4}
    settings = {"estimator": estimator, "rounds": 60, "step_x": 0.02, "step_y": 0.03} | more
    ours = simulated(quadratic(tmp_path, problem, topology=TREE, strategy="scalars", **settings))
    theirs = simulated(quadratic(tmp_path, problem, topology=COMPLETE, strategy="ed", **settings))
    np.testing.assert_allclose(models(ours), models(theirs), rtol=0, atol=1e-9)
    assert np.abs(models(ours)).max() > 0.01 and (models(ours) == models(ours)[0]).all()
    assert summary(ours)["oracle_calls"] == summary(theirs)["oracle_calls"]


def documented_signs(node, round_, rows):
    """As docs/explanation/method.md describes them, for up to 8 unknowns."""
    key = hashlib.blake2b(f"zoma/0/directions/{node}/{round_}".encode(), digest_size=32).digest()
    bits = np.random.SFC64()
    bits.state = bits.state | {"state": {"state": np.frombuffer(key, "<u8")}}
    return np.unpackbits(bits.random_raw(rows).astype("<u8").view("u1")[::8, None], axis=1)[:, :5] * 2.0 - 1


@pytest.mark.parametrize(("differences", "calls"), [("one-sided", 3), ("two-sided", 4)])
def test_rounds_follow_the_formula_from_the_first_on(tmp_path, differences, calls):
    estimator = {"method": "gda", "batch": 2, "smoothing": 0.5, "differences": differences}
    run = simulated(quadratic(tmp_path, estimator=estimator, strategy="scalars", rounds=5))
    z = np.zeros(5)
    for round_ in range(5):
        g = np.zeros(5)
        for node, (hessian, linear) in enumerate(paper.PARTS[:3]):
            for signs in documented_signs(node, round_, 2):
                for block, size in ((np.arange(5) < 3, 3), (np.arange(5) >= 3, 2)):
                    u = signs * block / size**0.5
                    bias = 0.5 * u @ hessian @ u / 2 if differences == "one-sided" else 0
                    g += size * ((hessian @ z + linear) @ u + bias) * u / 6
        z += paper.signed_steps(0.05, 0.05) * g
    np.testing.assert_allclose(models(run)[0], z, atol=1e-12)
    assert summary(run)["oracle_calls"] == 5 * 3 * 2 * calls


@pytest.mark.parametrize(
    ("problem", "bound"),
    [
        ({}, 1e-6),
        ({"dim_y": 0, "dim_x": 3, "objective": "game.py:bowl"}, 1e-6),
        ({"constraint_y": "simplex"}, 1e-5),
    ],
)
def test_auto_finds_the_solution_with_few_bytes(tmp_path, problem, bound):
    code = paper.QUADRATIC + "def bowl(x, y, sample, node):\n    return ((x - node) ** 2).sum(-1)"
    settings = {"step_x": "auto", "step_y": None, "rounds": 400}
    file = write_game(tmp_path, 4, code, paper.SIZES | problem, strategy="scalars", **settings)
    if "objective" in problem:
        wanted = 1.5
    elif problem:
        wanted = models(simulated(file, "strategy=ed"))
    else:
        wanted = paper.saddle(4)
    run = simulated(file)
    assert np.abs(models(run) - wanted).max() < bound
    assert summary(run)["verdict"] == "converged" and not summary(run)["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.02, "auto"])
def test_real_nodes_recover_to_the_bits_and_bytes_of_a_simulation(tmp_path, step):
    settings = {"estimator": {"batch": 2}, "step_x": step, "rounds": 200, "checkpoint_every": 20}
    problem = {"batched": False, "on_failure": "skip"}
    file = write_game(tmp_path, code=FAILING, problem=problem, topology=TREE, strategy="scalars", **settings)
    out = tmp_path / "run"
    with started("run", file, "--out", out, env={"GAME_PAUSE": "0.0005"}) as process:
        wait_for_round(out, 3, 30)
        os.kill(node_pid(out, 3), signal.SIGKILL)
        finished(process)
    twin = simulated(file)
    ours, replay = summary(out), summary(twin)
    np.testing.assert_array_equal(models(out), models(twin))
    assert ours["restarts"] == 1 and ours["skipped"] == replay["skipped"] > 0
    assert ours["bytes"]["payload"] == replay["bytes"]["payload"]
    assert sum(link["payload"] for link in ours["links"]) >= ours["bytes"]["payload"]


def test_bytes_do_not_grow_with_the_model(tmp_path):
    code = "def loss(x, y, sample, node):\n    return ((x - node) ** 2).sum(-1)"
    settings = {
        "strategy": "scalars",
        "estimator": {"batch": 3},
        "rounds": 7,
        "step_x": 1e-5,
        "dtype": "float32",
    }
    for size in (10, 10_000):
        run = simulated(write_game(tmp_path, 5, code, {"dim_x": size, "dim_y": 0}, **settings))
        checks = len([0, 1, 7]) * 2 * 16 * 8
        assert summary(run)["bytes"]["payload"] == 4 * (7 * 5 * 3 * 4 + checks)


@pytest.mark.slow
def test_numpy_and_torch_nodes_hold_the_same_bits(tmp_path):
    code = (
        "def loss(x, y, sample, node):\n    return ((x - node) ** 2).sum(-1) + (x[:, :1] * y - y * y).sum(-1)"
    )
    with loopback_nodes("ab") as nodes:
        settings = {
            "estimator": {"directions": "sphere"},
            "dtype": "float32",
            "security": "none",
            "step_x": 0.001,
        }
        file = write_game(tmp_path, nodes, code, {"dim_x": 300, "dim_y": 1}, strategy="scalars", **settings)
        other = tmp_path / "torch.yaml"
        other.write_text(file.read_text() + "backend: torch\n")
        with started("node", file, "--name", "a", "--out", tmp_path / "run") as first:
            assert "with torch on cpu" in zoma("node", other, "--name", "b", "--out", tmp_path / "run")
            finished(first)
    a, b = node_models(tmp_path / "run", "ab")
    assert a.tobytes() == b.tobytes() and a[:300].mean() > 0.05


APART = """
import zoma

class Apart(zoma.Problem):
    dim_x = 3

    def __init__(self, context):
        self.first = context.options["start"] * (context.node == 1)
        self.constraint_x = zoma.Box(high=0.2 if context.node == 1 else 9)

    def start(self):
        return self.first, 0

    def values(self, x, y, samples):
        return ((x - 1) ** 2).sum(-1)
"""


@pytest.mark.parametrize(
    ("start", "error", "words"),
    [
        (1e-6, InputError, "same start on every node, and that of node 1"),
        (0, RunError, "apart: that of node 1"),
    ],
)
def test_models_that_part_are_noticed(tmp_path, start, error, words):
    problem = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    problem |= {"factory": "game.py:Apart", "options": {"start": start}}
    file = write_game(tmp_path, 3, APART, problem, strategy="scalars")
    with pytest.raises(error, match=words):
        simulated(file)
    assert words in zoma("run", file, status=error.exit_status, cwd=tmp_path)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (["strategy=scalars", "compression=int8"], "compression"),
        (["strategy=scalars", "estimator.directions=coordinate"], "estimator.directions"),
        (["strategy=scalars", "estimator.directions=gradient"], "estimator.directions"),
        (["strategy=Scalars", "estimator.start=Coordinate"], "estimator.start"),
        (["estimator.start=directions", "estimator.directions=coordinate"], "estimator.directions"),
        (["estimator.differences=one_sided"], "estimator.differences"),
    ],
)
def test_settings_that_cannot_work_are_refused_by_name(tmp_path, changes, key):
    with pytest.raises(InputError, match=rf"{key}: .*(Use sign|Remove it|only with sign)"):
        load_experiment(write_game(tmp_path), changes)
