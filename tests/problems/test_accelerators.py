"""Values that are not finite on an accelerator.

The CPU stands in for one: its arrays say that they are elsewhere.
"""

import numpy as np
import pytest

import zoma
from tests.problems.helpers import from_source
from zoma_node.method.torch_arrays import TorchArrays

BOWL = """
import torch

def make(context):
    class Bowl(zoma.Problem):
        library, dim_x = "torch", 3

        def place(self, arrays):
            arrays.is_host = not context.options["elsewhere"]

        def values(self, x, y, samples):
            value = ((x - 1) ** 2).sum(1)
            return torch.where({fails}, torch.{bad}, value)
    return Bowl()
"""
METHODS = {
    "coordinate": {"estimator": {"batch": 3}},
    "sphere": {"estimator": {"directions": "sphere", "batch": 4}},
    "scalars": {"strategy": "scalars", "estimator": {"batch": 4}},
    "auto": {"step_x": "auto"},
}


def bowl(folder, elsewhere, settings, fails="samples % 7 == 0", bad="nan", **problem):
    code = BOWL.format(fails=fails, bad=bad)
    return from_source(
        folder, code, 2, {"rounds": 40} | settings, options={"elsewhere": elsewhere}, **problem
    )


@pytest.mark.slow
@pytest.mark.parametrize("bad", ["nan", "inf"])
@pytest.mark.parametrize("method", METHODS)
def test_they_follow_on_failure_as_on_the_cpu(tmp_path, method, bad):
    errors = []
    results = []
    for elsewhere in (False, True):
        with pytest.raises(zoma.RunError, match=f"(?i)the objective returned {bad}") as caught:
            bowl(tmp_path, elsewhere, METHODS[method], bad=bad).simulate(quiet=True)
        errors.append((str(caught.value).partition(": the")[0], str(caught.value).splitlines()[1]))
        results.append(
            bowl(tmp_path, elsewhere, METHODS[method], bad=bad, on_failure="skip").simulate(quiet=True)
        )
    assert errors[0] == errors[1] and "on sample" in errors[1][1]
    assert results[0].summary["skipped"] == results[1].summary["skipped"] > 0
    np.testing.assert_allclose(results[1].node_x, results[0].node_x, rtol=1e-9)
    np.testing.assert_allclose(results[1].history["objective"], results[0].history["objective"], atol=1e-12)


def test_scattered_exceptions_in_a_large_batch_do_not_stop_the_run(tmp_path):
    """A tenth of the samples raise, and so each round has more of them than may come in a row."""
    raises_for_a_tenth = "samples < 1 // int(samples[0] % 10) - 1"
    settings = {"rounds": 1, "estimator": {"initial_batch": 300}}
    on_host, elsewhere = (
        bowl(tmp_path, elsewhere, settings, fails=raises_for_a_tenth, on_failure="skip").simulate(quiet=True)
        for elsewhere in (False, True)
    )
    assert elsewhere.summary["skipped"] == on_host.summary["skipped"] > 2 * 16
    np.testing.assert_allclose(elsewhere.node_x, on_host.node_x, rtol=1e-9)


def test_auto_turns_back_from_where_they_are(tmp_path):
    experiment = bowl(tmp_path, True, {"step_x": "auto", "rounds": 100}, fails="x.max(1).values > 1.05")
    np.testing.assert_allclose(experiment.simulate(quiet=True).x, 1, atol=1e-4)


@pytest.mark.slow
def test_real_nodes_leave_them_out_too(tmp_path):
    experiment = bowl(tmp_path, True, METHODS["sphere"], on_failure="skip")
    np.testing.assert_array_equal(experiment.run(quiet=True).node_x, experiment.simulate(quiet=True).node_x)


@pytest.mark.parametrize("on_failure", ["stop", "skip"])
def test_the_check_waits_once_for_an_estimate_however_many_values_it_has(tmp_path, monkeypatch, on_failure):
    fetched = []
    get = TorchArrays.get
    monkeypatch.setattr(
        TorchArrays, "get", lambda self, array: fetched.append(str(array.dtype)) or get(self, array)
    )
    bowl(tmp_path, True, METHODS["sphere"], fails="samples < 0", on_failure=on_failure).simulate(quiet=True)
    assert fetched.count("torch.bool") == 2 * 40
