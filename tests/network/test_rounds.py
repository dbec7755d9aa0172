"""Real processes compute what the paper and the simulator do."""

import numpy as np
import pytest
import yaml

from tests import paper
from tests.method.lone_node import method_of_first_node, problem_of_first_node
from tests.needs import ROOT, shared_file
from tests.running import GAME, WIDE, models, simulated, summary, wide, write_game, zoma
from zoma_node.config.experiment import load_experiment


def run(file, *overrides, **options):
    zoma("run", file, "--out", file.parent / "run", *(f"--set={each}" for each in overrides), **options)
    return file.parent / "run"


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_nodes_on_an_irregular_graph_follow_the_unified_recursion(tmp_path, strategy):
    w = paper.lazy_metropolis(paper.EDGES, 6)
    topology = {"nodes": 6, "graph": {"edges": paper.EDGES}, "weights": {"matrix": w.tolist()}}
    settings = {"topology": topology, "strategy": strategy, "step_y": 0.03, "rounds": 60}
    file = write_game(tmp_path, code=paper.QUADRATIC, problem=paper.SIZES, **settings)
    truth = paper.unified(strategy, w, np.zeros((6, 5)), paper.signed_steps(0.05, 0.03), 60)
    assert np.ptp(truth, axis=0).max() > 1e-5, "once the nodes agree, any recursion would pass"
    np.testing.assert_allclose(models(run(file)), truth, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "changes"),
    [
        (1, []),
        (2, ["strategy=gt", "security=none"]),
        (4, ["estimator.directions=sphere", "estimator.p=0.2", "dtype=float32", "compression=int8"]),
        (3, ["strategy=gt", "compression=int4", "estimator.directions=sign"]),
        (3, ["strategy=extra", "topology.link={latency: 2ms, jitter: 2ms}"]),
    ],
)
def test_any_timing_gives_the_bits_and_counts_of_the_simulation(tmp_path, nodes, changes):
    file = write_game(tmp_path, nodes)
    ours, simulation = run(file, *changes), simulated(file, *changes)
    np.testing.assert_array_equal(models(ours), models(simulation))
    assert summary(ours)["oracle_calls"] == summary(simulation)["oracle_calls"]
    assert summary(ours)["bytes"]["payload"] == summary(simulation)["bytes"]["payload"]


@pytest.mark.slow
@pytest.mark.parametrize("compression", ["none", "int8"])
def test_a_message_of_several_pieces_arrives_whole(tmp_path, compression):
    file = write_game(tmp_path, code=WIDE, problem=wide(300_001), rounds=4, compression=compression)
    np.testing.assert_array_equal(models(run(file)), models(simulated(file)))


def test_a_random_seed_is_agreed_and_recorded(tmp_path):
    file = write_game(tmp_path, seed="random", estimator={"p": 0.5, "large_batch": 3})
    seed = summary(out := run(file))["seed"]
    assert yaml.safe_load((out / "experiment.yaml").read_text())["seed"] == seed
    np.testing.assert_array_equal(models(out), models(simulated(file, f"seed={seed}")))
    assert not np.array_equal(models(out), models(simulated(file)))


def test_a_numpy_node_imports_no_heavy_library(tmp_path):
    guard = "\nimport sys, zoma\nassert not {'torch', 'matplotlib', 'docker', 'scipy'} & set(sys.modules)"
    assert summary(run(write_game(tmp_path, code=GAME + guard)))["status"] == "completed"


def test_a_diverging_run_says_so(tmp_path):
    printed = zoma("run", write_game(tmp_path, step_x=50, step_y=50), cwd=tmp_path, status=1)
    assert "diverged" in printed and "Lower step_x" in printed


@pytest.mark.slow
def test_the_main_job(tmp_path):
    data = f"problem.data={shared_file('a9a')}"
    zoma("run", ROOT / "experiments" / "a9a.yaml", "--out", tmp_path, "--set", data, "--set=rounds=1000")
    result = summary(tmp_path)
    assert (result["rounds"], len(result["nodes"])) == (1000, 30)
    assert result["metrics"]["grad_norm"] < 0.07
    assert result["metrics"]["test_accuracy"] > result["metrics"]["majority_baseline"] + 0.05
    assert result["bytes"]["payload"] == 1000 * 60 * 246 * 8 < result["bytes"]["wire"]


@pytest.mark.slow
def test_a_torch_module_gives_the_bits_of_the_simulation(tmp_path):
    code = """
import torch, zoma

def make(context):
    torch.set_num_threads(1)
    module = torch.nn.Sequential(torch.nn.Linear(250, 100), torch.nn.Tanh(), torch.nn.Linear(100, 1))
    return zoma.ModuleProblem(module, lambda module, y, a: module(a).square().sum(), torch.randn(9, 250))
"""
    problem = wide(0) | {"factory": "game.py:make", "options": None}
    file = write_game(tmp_path, 3, code, problem, rounds=5, dtype="float32", estimator={"directions": "sign"})
    zoma("simulate", file, "--out", tmp_path / "simulation")
    np.testing.assert_array_equal(models(run(file)), models(tmp_path / "simulation"))


@pytest.mark.parametrize(("strategy", "sends_first"), [("extra", True), ("ed", False)])
@pytest.mark.parametrize("compression", ["none", "int8"])
def test_extra_sends_before_it_estimates_with_the_same_bits(tmp_path, strategy, sends_first, compression):
    experiment = load_experiment(write_game(tmp_path, 2, strategy=strategy, compression=compression))
    problem = problem_of_first_node(experiment)
    values_before_message = []

    def exchange(round_, refresh, payload):
        values_before_message.append(problem.oracle_log.values_asked)
        return [[bytes(len(payload))]]

    def post(*message):
        answer = exchange(*message)
        return lambda: answer

    def model(*early):
        method = method_of_first_node(experiment, problem)
        return method.run(method.init(np.ones(4)), range(5), exchange, lambda *_: None, *early).position.z

    with_post = model(post)
    assert (values_before_message[0] == 0) == sends_first and len(values_before_message) == 5
    np.testing.assert_array_equal(with_post, model())
