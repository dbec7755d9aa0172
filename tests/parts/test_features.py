"""Every strategy and compressor, built in or from examples/parts, goes through every feature."""

import numpy as np
import pytest

import zoma
from tests import paper, running
from tests.needs import ROOT, only_first_quick, shared_file
from tests.network.by_hand import on_loopback
from tests.running import WIDE, models, simulated, summary, wide, write_game
from zoma_node.method import pieces

MOMENTUM = f"{ROOT}/examples/parts/momentum.py:MomentumTracking"
TOP_K = f"{ROOT}/examples/parts/topk.py:TopK"

# The settings, and the bytes that a node sends to each neighbour in a round, for a model of 5 float64.
PARTS = {
    "ed": ({"strategy": "ed"}, 40),
    "extra": ({"strategy": "extra"}, 40),
    "gt": ({"strategy": "gt"}, 80),
    "momentum": ({"strategy": MOMENTUM}, 80),
    "int8": ({"compression": "int8"}, 4 + 5),
    "int4": ({"compression": "int4"}, 4 + 3),
    "top-k": ({"compression": TOP_K}, 2 * 8),
    "momentum and top-k": ({"strategy": MOMENTUM, "compression": TOP_K}, 2 * 2 * 8),
}
each_part = pytest.mark.parametrize("part", PARTS)
NODES = 4
LIMIT = 0.1


def saddle_in_box():
    """By projected gradient steps on the sum of the nodes' objectives."""
    z = np.zeros(5)
    for _ in range(2000):
        z = z + paper.signed_steps(0.05, 0.05) * paper.gradients([z] * NODES).mean(0)
        z[:3] = z[:3].clip(-LIMIT, LIMIT)
    assert np.abs(z[:3]).max() == LIMIT
    return z


# The settings, and the solution that they must lead to.
FEATURES = {
    "plain": ({}, paper.saddle(NODES)),
    "constraints": (
        {"problem": {"constraint_x": {"kind": "box", "low": -LIMIT, "high": LIMIT}}},
        saddle_in_box(),
    ),
    "local steps": ({"local_steps": 3, "step_x": 0.03, "step_y": 0.03, "rounds": 600}, paper.saddle(NODES)),
    "min_nodes": ({"min_nodes": 3, "presence": [{"round": 20, "absent": ["1"]}]}, paper.saddle_of([0, 2, 3])),
    "auto": ({"step_x": "auto", "step_y": "auto", "rounds": 1100}, paper.saddle(NODES)),
    "optimism": ({"optimism": 1}, paper.saddle(NODES)),
    "float32": ({"dtype": "float32", "estimator": {"method": "gda", "smoothing": 0.5}}, paper.saddle(NODES)),
}


def write_quadratic(folder, part, problem=None, **settings):
    settings = {"rounds": 400, "estimator": "gda"} | PARTS[part][0] | settings
    return write_game(folder, NODES, paper.QUADRATIC, paper.SIZES | (problem or {}), **settings)


@each_part
@pytest.mark.parametrize("feature", FEATURES)
def test_it_finds_the_solution(tmp_path, part, feature):
    settings, solution = FEATURES[feature]
    result = zoma.Result(simulated(write_quadratic(tmp_path, part, **settings)))
    np.testing.assert_allclose(np.r_[result.x, result.y], solution, atol=1e-4)
    assert result.summary["verdict"] != "diverging"


@pytest.mark.parametrize("part", only_first_quick(list(PARTS)))
def test_the_segments_of_a_large_model_change_no_bit(tmp_path, monkeypatch, part):
    size = 2 * 2**18 + 5
    file = write_game(tmp_path, 3, WIDE, wide(size), rounds=2, estimator="gda", **PARTS[part][0])
    in_segments = models(simulated(file))
    monkeypatch.setattr(pieces, "LARGE", size + 1)
    whole = models(simulated(file))
    # Top-k chooses within each segment, so only there may the two differ.
    assert np.array_equal(in_segments, whole) == ("top-k" not in part)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "compressor"), [("ed", "int8"), ("extra", "int4"), ("gt", "int8"), ("momentum", "top-k")]
)
def test_real_nodes_recover_from_a_kill_with_the_simulations_bits(tmp_path, strategy, compressor):
    parts = PARTS[strategy][0] | PARTS[compressor][0]
    settings = {"rounds": 120, "checkpoint_every": 10, "local_steps": 2, **parts}
    box = {"constraint_x": {"kind": "box", "low": 0, "high": 0.002}}
    with on_loopback(tmp_path, problem=box, **settings) as nodes:
        nodes.start_held(25)
        nodes.kill("b")
        nodes.resume("b")
        printed = nodes.finish_as_undisturbed()
    assert "from round 0 " not in printed["b"]


@pytest.mark.slow
def test_own_parts_go_on_without_a_lost_node_and_take_it_back(tmp_path):
    settings = {"rounds": 600, "min_nodes": 2, "timeouts": {"peer": 2}, **PARTS["momentum and top-k"][0]}
    with on_loopback(tmp_path, **settings) as nodes:
        nodes.start_held()
        nodes.kill("b")
        nodes.wait_for_absence_of("b")
        nodes.resume("b")
        nodes.wait_for_absence_of()
        assert len(nodes.finish_as_replayed()["presence"]) >= 3


@each_part
def test_its_payload_is_counted(tmp_path, part):
    run = simulated(write_quadratic(tmp_path, part, rounds=12, local_steps=3))
    assert summary(run)["bytes"]["payload"] == 12 // 3 * 2 * NODES * PARTS[part][1]


@pytest.mark.slow
def test_the_example_sweep_meters_each_part_on_real_nodes(tmp_path):
    data = f"problem.data={shared_file('a9a')}"
    running.zoma(
        "sweep", ROOT / "examples/parts/compare.yaml", "--set", data, "--set", "rounds=50", "--out", "sweep"
    )
    # The model has 246 entries, in 2 blocks. A quarter of them is 62.
    bytes_a_round = {"ed": 246 * 8, "gt": 2 * 246 * 8, "momentum": 2 * 246 * 8}
    bytes_a_round |= {"ed-int8": 8 + 246, "ed-int4": 8 + 123, "ed-top-k": 62 * 8}
    for variant, size in bytes_a_round.items():
        sent = summary(tmp_path / "sweep" / variant / "seed-0")["bytes"]
        assert sent["payload"] == 50 * 2 * NODES * size < sent["wire"]


def test_momentum_tracking_is_its_papers_recursion(tmp_path):
    edges = [[node, (node + 1) % NODES] for node in range(NODES)]
    w = paper.lazy_metropolis(edges, NODES)
    beta = 0.5
    z, u, c = np.zeros((3, NODES, 5))
    for _ in range(30):
        u = beta * u + paper.gradients(z)
        z = w @ z + (1 - beta) * paper.signed_steps(0.05, 0.05) * (u - c)
        c = w @ (c - u) + u
    topology = {"nodes": NODES, "graph": "ring", "weights": {"self": 2 / 3}}
    run = simulated(write_quadratic(tmp_path, "momentum", rounds=30, topology=topology))
    np.testing.assert_allclose(models(run), z, atol=1e-10)


def test_the_examples_are_short():
    assert all(len(file.read_text().splitlines()) < 40 for file in (ROOT / "examples/parts").glob("*.py"))
