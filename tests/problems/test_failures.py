"""A faulty objective stops the run, and the error says where."""

import contextlib

import psutil
import pytest

import zoma
from tests.problems.helpers import from_source
from tests.running import finished, loopback_nodes, started, write_game

# With STORM and dim_x = 2, a plain objective is called 4 times in round 0 and 8 times in each later one.
FAULTY = """
calls = 0
def loss(x, y, sample, node):
    global calls
    if node == 1:
        calls += 1
    if node == 1 and calls > {calls}:
        {fault}
    return (x * x).sum(-1) - x.sum(-1)
"""


def error_of(start):
    with pytest.raises(zoma.RunError) as caught:
        start("out", quiet=True)
    assert zoma.Result("out").status == "failed"
    assert "zoma_node" not in str(caught.value) and "launcher" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("fault", "batched", "message"),
    [
        ("raise ValueError('no licence')", False, "line 11, in loss\n    raise ValueError('no licence')"),
        ("sys.exit(0)", False, "raised SystemExit"),
        ("return np.nan", False, "returned NaN"),
        ("return -np.inf", False, "returned -inf"),
        ("return x", False, "returned the shape (2,)"),
        ("return", False, "returned None"),
        ("return '1.5'", False, "returned '1.5'"),
        ("return 1j", False, "returned 1j"),
        ("return np.complex128(1j)", False, "1j"),
        ("return x.sum()", True, "returned the shape () for 4 points"),
        ("return x[:, :1]", True, "returned the shape (4, 1) for 4 points"),
        ("return np.log(x[:, 0] - 9)", True, "returned NaN"),
        ("return [None] * 4", True, "not numbers"),
        ("return x[:, 0] * 1j", True, "not numbers"),
    ],
)
def test_each_fault_is_named_with_its_node_and_round(tmp_path, fault, batched, message):
    code = FAULTY.format(fault=fault, calls=5 if batched else 20)
    error = error_of(from_source(tmp_path, code, batched=batched).simulate)
    assert error.startswith("node 1: round 3: the objective") and message in error


def test_a_wrong_signature_is_named(tmp_path):
    error = error_of(from_source(tmp_path, "def loss(x, y): return 0").simulate)
    assert "loss() takes 2 positional arguments but 4 were given" in error


def running_nodes():
    return [child for child in psutil.Process().children(recursive=True) if "zoma-nodes" in child.cmdline()]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("{}['key']", "line 11, in loss\n    {}['key']"),
        ("return np.nan", "returned NaN"),
        ("return x", "returned the shape (2,)"),
    ],
)
def test_a_fault_stops_every_networked_node(tmp_path, fault, message):
    made = from_source(tmp_path, FAULTY.format(fault=fault, calls=20), 5, {"rounds": 10**6})
    error = error_of(made.run)
    assert error.startswith("node 1: round 3: the objective") and message in error
    assert not running_nodes() and not list(tmp_path.glob("out/nodes/*/pid"))


def test_a_fault_reaches_hand_started_nodes_that_are_not_its_neighbours(tmp_path):
    with loopback_nodes(["a", "b", "c", "d"]) as nodes, contextlib.ExitStack() as stack:
        code = FAULTY.format(fault="raise ValueError('no licence')", calls=5)
        settings = {"topology": {"nodes": nodes, "graph": "line"}, "security": "none", "rounds": 10**6}
        file = write_game(tmp_path, code=code, **settings)
        commands = [started("node", file, "--name", node["name"], "--out", "out") for node in nodes]
        for process in [stack.enter_context(command) for command in commands]:
            output = finished(process, status=1, timeout=60)  # half of the time that a silent peer is given
            assert "node b: round 3: " in output and "line 8, in loss" in output and "no licence" in output


def test_a_fault_stops_nodes_that_are_deep_in_their_own_objective(tmp_path):
    code = "def loss(x, y, sample, node): return time.sleep(1000 if node else 0.5) or 1 / node"
    assert error_of(from_source(tmp_path, code).run).startswith("node 0: round 0: the objective raised Zero")
    assert not running_nodes()


def test_an_objective_that_hangs_meets_the_round_s_deadline(tmp_path):
    code = FAULTY.format(fault="time.sleep(1000)", calls=20)
    error = error_of(from_source(tmp_path, code, settings={"timeouts": {"round": 2}}).run)
    assert "round 3" in error and "timeouts.round" in error and "node 1" in error
    assert not running_nodes()
