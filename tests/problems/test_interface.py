"""Plain functions, and the `Problem` interface."""

import random
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import zoma
from tests.problems.helpers import experiment, from_source, simulate
from tests.running import finished, started, write_game

ROWS = np.random.default_rng(0).normal(size=(12, 2))
WHOLE_SHARD = {"method": "grace", "p": 1, "large_batch": 1000}


def distance(x, y, sample, node):
    return ((x - sample) ** 2).sum(-1) / 2


@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
def test_batched_and_plain_functions_give_the_same_run(directions):
    problem = {"objective": distance, "dim_x": 2, "data": ROWS}
    estimator = {"directions": directions}
    plain = simulate(problem, estimator=estimator).node_x
    assert np.abs(plain).min() > 0
    np.testing.assert_array_equal(simulate(problem | {"batched": True}, estimator=estimator).node_x, plain)


@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
def test_noise_seeded_by_the_sample_cancels_in_every_difference(directions):
    def quiet(x, y, sample, node):
        return x @ x - x[0]

    def noisy(x, y, sample, node):
        return quiet(x, y, sample, node) + random.Random(sample).gauss(0, 100)  # NumPy's integers are refused

    ends = [
        simulate({"objective": f, "dim_x": 2}, estimator={"directions": directions}) for f in (quiet, noisy)
    ]
    np.testing.assert_allclose(ends[0].node_x, ends[1].node_x, atol=1e-8)


@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
def test_a_batched_function_may_change_its_arguments_and_reuse_its_output(directions):
    buffers = {}

    def untidy(x, y, sample, node):
        x -= sample
        sample[:] = 0
        return np.divide((x * x).sum(-1), 2, out=buffers.setdefault(len(x), np.empty(len(x))))

    ends = [
        simulate(
            {"objective": f, "dim_x": 2, "data": ROWS, "batched": True}, estimator={"directions": directions}
        )
        for f in (distance, untidy)
    ]
    np.testing.assert_array_equal(ends[0].node_x, ends[1].node_x)


def test_a_batch_stays_within_the_memory_budget():
    def loss(x, y, sample, node):
        return np.full(len(x), np.nan) if x.nbytes > 1 << 20 else x.sum(1)

    problem = {"objective": loss, "batched": True, "dim_x": 600}
    np.testing.assert_allclose(simulate(problem | {"memory_budget_mb": 1}, rounds=1).x, -0.1)
    with pytest.raises(zoma.RunError, match="NaN"):
        simulate(problem, rounds=1)


def test_a_function_gets_tensors_on_the_torch_backend():
    problem = {"objective": lambda x, y, row, node: (x - row).square().sum() / 2, "dim_x": 2, "data": ROWS}
    np.testing.assert_allclose(
        simulate(problem, backend="torch").x, simulate(problem | {"objective": distance}).x
    )


class Everything(zoma.Problem):
    dim_x = 2
    constraint_x = zoma.Box(high=[np.inf, 0.5])

    def __init__(self, context):
        self.context = context
        self.target = context.options["targets"].pop(context.node)
        self.folder = Path.cwd()  # `close` may run at garbage collection, after the test has left it

    def start(self):
        return [5, -5], 0

    def sample(self, rng, count):
        return [[self.target, 1.0] for _ in rng.normal(size=count)]

    def values(self, x, y, samples):
        return ((x - samples) ** 2).sum(1)

    def metrics(self, x, y):
        return {"first": x[0], "node": self.context.node, "seed": self.context.seed}

    def close(self):
        (self.folder / f"closed-{self.context.name}").touch()


def test_a_problem_controls_sampling_start_constraints_and_metrics(tmp_path):
    problem = {"factory": Everything, "options": {"targets": np.array([1, 2, 6])}}
    result = simulate(problem, topology={"nodes": ["a", "b", "c"], "graph": "ring"}, rounds=100, seed=7)
    np.testing.assert_allclose(result.x, [3, 0.5], atol=1e-6)
    assert result.history["first"][0] == 5
    assert (result.metrics["node"], result.metrics["seed"]) == (1, 7)
    assert {path.name for path in tmp_path.glob("closed-*")} == {"closed-a", "closed-b", "closed-c"}
    unbound = simulate(problem | {"start_x": 2, "constraint_x": zoma.Box(-9, 9)}, rounds=100)
    assert unbound.history["first"][0] == 2 and unbound.x[1] == pytest.approx(1)


def test_a_problem_with_a_shard_is_given_row_numbers():
    class Mean(zoma.Problem):
        def __init__(self, context):
            self.rows = context.data
            self.size = len(context.data)
            self.dim_x = 2

        def values(self, x, y, samples):
            return distance(x, y, self.rows[samples], 0)

    result = simulate({"factory": Mean, "data": ROWS}, estimator=WHOLE_SHARD, rounds=200)
    np.testing.assert_allclose(result.x, ROWS.mean(0), atol=1e-6)


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("del P.values", zoma.InputError, "P has no values"),
        ("del P.dim_x", zoma.InputError, "dim_x is None"),
        ("P.dim_x = 2 + context.node", zoma.InputError, r"differ in \(dim_x, dim_y\)"),
        ("P.size = 0", zoma.InputError, "size is 0"),
        ("P.library = 'jax'", zoma.InputError, "the library is 'jax'"),
        ("P.start = lambda self: np.ones(2)", zoma.InputError, r"must return a pair \(x, y\)"),
        ("P.start = lambda self: (np.nan, 0)", zoma.InputError, "start_x holds nan"),
        ("P.constraint_x = zoma.Simplex", zoma.InputError, "should be a Simplex, a Box or a Ball"),
        ("P.constraint_x = zoma.Ball('wide')", zoma.InputError, "the radius is 'wide'"),
        ("return P", zoma.InputError, "Return an instance"),
        (
            "P.sample = lambda self, rng, n: np.ones(n + 1)",
            zoma.RunError,
            r"sample returned the shape \(2,\)",
        ),
        ("P.metrics = lambda self, x, y: 3.0", zoma.RunError, "the metrics are 3.0"),
        ("{}['absent']", zoma.RunError, r"(?s)the factory .* raised KeyError.*game.py\", line 9, in make"),
    ],
)
def test_a_faulty_problem_is_explained(tmp_path, body, error, message):
    code = f"""
        def make(context):
            class P(zoma.Problem):
                dim_x = 2
                def values(self, x, y, samples): return x.sum(1)
            {body}
            return P()
    """
    with pytest.raises(error, match=message):
        from_source(tmp_path, textwrap.dedent(code)).simulate(quiet=True)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def los(x, y, sample, node): pass", "no function named 'loss'. Did you mean 'los'"),
        ("def loss(:", r"(?s)importing it raised SyntaxError.*line 4"),
        ("import absent_library", "No module named 'absent_library'"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_bad_input(tmp_path, code, message):
    with pytest.raises(zoma.InputError, match=message):
        from_source(tmp_path, code).run()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_code_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "game.py").write_bytes("def loss(x, *_):\r\n    return x[0]  # ∂ = 1\r\n".encode(encoding))
    assert simulate({"objective": "game.py:loss", "dim_x": 1}).x == pytest.approx(-0.5)


RANDOM_START = """
import random
AT_IMPORT = np.random.rand()

def make(context):
    import torch

    class P(zoma.Problem):
        dim_x, drawn = 4, [AT_IMPORT, random.random(), np.random.rand(), torch.rand(()).item()]
        def start(self): return self.drawn, 0
        def values(self, x, y, samples): return x.sum(1)
    return P()
"""


@pytest.mark.slow
def test_every_node_draws_the_same_from_the_global_generators_and_leaves_them_alone(tmp_path):
    import torch

    made = from_source(tmp_path, RANDOM_START, settings={"step_x": 0, "rounds": 1, "seed": 3})
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    result = made.simulate(quiet=True)
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
    truth = [np.random.RandomState(0).rand(), random.Random(3).random(), np.random.RandomState(3).rand()]
    truth.append(torch.rand((), generator=torch.Generator().manual_seed(3)).item())
    np.testing.assert_allclose(result.node_x, [truth] * 3, rtol=1e-15)
    # In a new process, it is the factory that first imports torch.
    subprocess.run(
        [sys.executable, "-m", "zoma", "simulate", result.path / "experiment.yaml", "--out", "new"],
        check=True,
    )
    np.testing.assert_array_equal(zoma.Result("new").node_x, result.node_x)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"kind": "python"}, "exactly one of `objective` and `factory`"),
        ({"objective": "game.py:loss"}, "an objective needs `dim_x`"),
        ({"objective": "game.py", "dim_x": 1}, "names no function"),
        ({"factory": "game.py:make", "batched": True}, "`batched` describes an objective"),
        ({"command": "sim 'open", "dim_x": 1}, "a quote that is not closed"),
    ],
)
def test_keys_that_do_not_fit_are_refused(problem, message):
    with pytest.raises(zoma.InputError, match=message):
        experiment(problem)


SLOW_UNTIL_SEEN = """
import os, time, zoma

class Slow(zoma.Problem):
    dim_x, memory_budget = 2000, 1

    def values(self, x, y, samples):
        time.sleep(0 if os.path.exists(os.path.dirname(__file__) + "/seen") else 0.02)
        return x.sum(1)
"""


@pytest.mark.slow
def test_a_long_coordinate_pass_shows_its_progress(tmp_path):
    problem = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"]) | {"factory": "game.py:Slow"}
    with started("run", write_game(tmp_path, 2, SLOW_UNTIL_SEEN, problem, rounds=1)) as process:
        assert any(re.match(r"round 0/1  node \d: coordinate pass \d+%", line) for line in process.stdout)
        (tmp_path / "seen").touch()
        finished(process)
