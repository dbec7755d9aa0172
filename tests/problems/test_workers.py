"""`problem.workers`, and each point's own outcome. The truth is a run without workers, or a closed form."""

import contextlib
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

import zoma
from launcher.compartment import compartments
from tests import running
from tests.hosts.processes import wait_until
from tests.needs import need_programs
from tests.problems.helpers import from_source
from zoma_node.config.experiment import load_experiment
from zoma_node.data.info import DataInfo
from zoma_node.method.oracle_log import NotFinite
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime.node_problem import make_problem

# The sample says what happens. Each call leaves a line in `calls`, with the sample and the process.
SCRIPTED = """
import ctypes, os, subprocess, time
from pathlib import Path

def loss(x, y, sample, node):
    with open("calls", "a") as calls:
        print(sample, os.getpid(), file=calls)
    if sample == 1: raise ValueError("no licence")
    if sample == 2: return float("nan")
    if sample == 3: raise SystemExit(3)
    if sample == 4: os.kill(os.getpid(), 9)
    if sample == 5: time.sleep(1000)
    if sample == 6: ctypes.PyDLL(None).system(b"sleep 1000")  # keeps Python's lock, and ignores signals
    if sample == 7:
        while "8 " not in Path("calls").read_text(): time.sleep(0.01)
        raise ValueError("the earlier one")
    if sample == 8: raise ValueError("the later one")
    return x[0] + sample
"""
SCRIPTED_IN_PERL = r"""
$| = 1;
while (<STDIN>) {
    my ($x, $sample) = split;
    open my $calls, ">>", "calls"; print $calls "$sample $$\n"; close $calls;
    die "no licence\n" if $sample == 1;
    system "sleep 1000" if $sample == 5;
    print $sample == 2 ? "NaN" : $sample == 3 ? "three" : $x + $sample, "\n";
}
"""
PROGRAM = {"kind": "command", "command": "perl game.pl", "objective": None}


@contextlib.contextmanager
def problem_of(code=SCRIPTED, dtype="float64", backend="auto", **keys):
    Path("game.pl").write_text(SCRIPTED_IN_PERL)
    keys = {"dim_x": 1, "dim_y": None, "batched": None} | keys
    experiment = load_experiment(running.write_game(Path.cwd(), 1, code, keys, dtype=dtype, backend=backend))
    builder = builder_for(experiment.problem, experiment.topology.names)
    with compartments(experiment, 1) as (compartment,), compartment:
        problem = make_problem(experiment, builder, 0, 0, DataInfo())
        with contextlib.closing(problem):
            yield problem
    wait_until(lambda: not helpers(), "the workers to end")


def points(*samples):
    return np.full((len(samples), 1), 0.5), np.empty((len(samples), 0)), np.array(samples)


def calls():
    """The sample and the process of each call so far."""
    lines = Path("calls").read_text().splitlines() if Path("calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def helpers():
    """The other processes that work in this test's folder."""
    here = psutil.Process()
    return [
        other for other in psutil.process_iter(["cwd"]) if other.info["cwd"] == here.cwd() and other != here
    ]


@pytest.mark.parametrize("keys", [{}, {"workers": 2}, PROGRAM, PROGRAM | {"workers": 3}])
def test_each_point_has_its_own_outcome_and_is_asked_once(keys):
    need_programs("perl")
    with problem_of(**keys) as problem:
        first, raised, nan, other, last = problem.values_or_errors(*points(10, 1, 2, 3, 11))
        assert problem.oracle_log.values_asked == 5
    assert (first, last) == (10.5, 11.5)
    assert "no licence" in str(raised) and isinstance(nan, NotFinite) and isinstance(other, BaseException)
    assert sorted(sample for sample, _ in calls()) == [1, 2, 3, 10, 11]


def test_a_worker_that_crashes_or_hangs_costs_only_its_point():
    with problem_of(workers=2, timeout=0.3) as problem:
        stuck, crashed, slept, value = problem.values_or_errors(*points(6, 4, 5, 10))
    assert "no value within 0.3 s" in str(stuck)
    assert "killed by SIGKILL" in str(crashed)
    assert "no value within 0.3 s" in str(slept) and "time.sleep(1000)" in str(slept)
    assert value == 10.5


def test_the_first_failure_in_order_is_blamed_and_no_later_point_begins():
    # Sample 7 fails only once 8 has been asked, so they must run at once. 5 hangs, and is abandoned.
    with problem_of(workers=3) as problem:
        with pytest.raises(zoma.RunError, match="the earlier one"):
            problem.evaluate(*points(7, 8, 5, 10, 11))
        assert problem.oracle_log.last_samples.tolist() == [7] and problem.oracle_log.values_asked == 1
        assert not {10, 11} & {sample for sample, _ in calls()}
        assert problem.evaluate(*points(12)).tolist() == [12.5]


BATCHED = """
import numpy as np
WEIGHTS = np.sin(np.arange(37, dtype="float32"))
def loss(x, y, samples, node):
    if (samples == 1).any(): raise ValueError("no licence")
    return np.where(samples == 2, np.float32("inf"), x @ WEIGHTS)
"""


def test_a_batch_has_the_same_bits_and_fails_as_one_however_many_share_it():
    x = np.random.default_rng(0).normal(size=(70, 37)).astype("float32")
    y, good = x[:, :0], np.full(70, 10)
    values = {}
    for workers in (None, 1, 2):
        with problem_of(BATCHED, "float32", batched=True, dim_x=37, workers=workers) as problem:
            values[workers] = problem.evaluate(x, y, good)
            one_bad = problem.values_or_errors(x, y, np.r_[good[1:], 2])
            assert one_bad[:-1] == values[workers][:-1].tolist() and isinstance(one_bad[-1], NotFinite)
            assert all(
                "no licence" in str(each) for each in problem.values_or_errors(x, y, np.r_[good[1:], 1])
            )
            assert problem.oracle_log.values_asked == 3 * 70
    assert values[1].tobytes() == values[2].tobytes() and values[2].dtype == "float32"
    np.testing.assert_allclose(values[2], values[None], atol=1e-5)


@pytest.mark.slow
def test_tensors_get_the_bits_that_they_get_in_the_node():
    rng = np.random.default_rng(0)
    np.save("rows.npy", rng.normal(size=(20, 37)))
    x = rng.normal(size=(20, 37))
    # Torch refuses this product until the rows are rounded.
    code = "def loss(x, y, row, node): return x @ row + x @ x"
    outcomes = []
    for workers in (None, 1):
        with problem_of(code, "float32", "torch", dim_x=37, data="rows.npy", workers=workers) as problem:
            arrays = problem.arrays
            outcomes.append(problem.values_or_errors(arrays.put(x), arrays.put(x[:, :0]), arrays.arange(20)))
    assert outcomes[0] == outcomes[1]
    np.testing.assert_allclose(outcomes[1], (x * (np.load("rows.npy") + x)).sum(1), atol=1e-4)


def test_real_nodes_with_workers_skip_count_and_end_as_a_simulation_without(tmp_path):
    code = """
def loss(x, y, sample, node):
    if sample % 5 == 0 and x[1] > x[0]: raise ValueError
    return np.sin(x + sample % 7).sum() + (x - node) @ x
"""
    alone = from_source(tmp_path, code, 2, {"rounds": 20}, on_failure="skip")
    expected = alone.simulate(quiet=True)
    result = alone.changed(problem={"workers": 2}).run(quiet=True)
    np.testing.assert_array_equal(result.node_x, expected.node_x)
    np.testing.assert_array_equal(result.history["oracle_calls"], expected.history["oracle_calls"])
    assert result.summary["skipped"] == expected.summary["skipped"] > 0
    assert not helpers()


@pytest.mark.parametrize(
    ("keys", "stop"), [({}, signal.SIGKILL), ({}, signal.SIGINT), (PROGRAM, signal.SIGKILL)]
)
def test_stuck_workers_and_their_children_end_with_their_node(tmp_path, keys, stop):
    need_programs("perl")
    Path("game.pl").write_text('<STDIN>; system "sleep 1000"')
    code = "import ctypes\ndef loss(*_): ctypes.PyDLL(None).system(b'sleep 1000')"
    file = running.write_game(tmp_path, 1, code, {"workers": 2, "batched": None} | keys)
    with running.started("simulate", file) as node:
        wait_until(lambda: sum(is_sleep(other) for other in helpers()) == 2, "both workers to be stuck")
        node.send_signal(stop)
        running.finished(node, 130 if stop == signal.SIGINT else -stop)
    wait_until(lambda: not helpers(), "the workers to end")


def is_sleep(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.name() == "sleep"
    return False


def test_a_worker_that_cannot_start_is_no_sample_s_fault(tmp_path):
    code = (
        "if 'ZOMA_WORKER' in os.environ: raise OSError('the licence is taken')\ndef loss(x, *_): return x @ x"
    )
    with pytest.raises(zoma.RunError, match=r"a worker could not start(?s:.*)the licence is taken") as caught:
        from_source(tmp_path, code, 1, workers=1, on_failure="skip").simulate(quiet=True)
    assert "sample" not in str(caught.value).replace(str(tmp_path), "")


def test_a_factory_is_refused_with_a_remedy(tmp_path):
    with pytest.raises(zoma.InputError, match="Give the function as `objective`"):
        from_source(tmp_path, "def make(context): pass", workers=2)
