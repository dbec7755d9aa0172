"""What a large module sends to an accelerator and reads from it, counted on the meta device."""

import numpy as np
import pytest
import torch

import zoma
from benchmarks.crossings import Crossings, count_round, on_meta, surprise
from zoma_node.method.agreement import _checksum
from zoma_node.method.sketch import sketch, sketch_of
from zoma_node.method.torch_arrays import TorchArrays


@pytest.mark.parametrize("precision", [None, "bfloat16"])
@pytest.mark.parametrize("kind", ["sphere", "sign", "low-rank"])
def test_a_probe_makes_few_uploads_and_one_wait_however_many_tensors_there_are(kind, precision, caplog):
    counts = []
    for layers in (6, 12):
        problem = on_meta(layers, width=512, words=3000, precision=precision)
        probes, probing, updating = count_round(problem, directions=kind, differences="two-sided")
        counts.append((probing.uploads, probing.waits, updating.uploads, updating.waits))
        assert probes == 2 and probing.downloaded_bytes < 100
    assert counts[0] == counts[1] == (3, 2 if kind == "sphere" else 1, 2, 0)
    assert (probing.uploaded_bytes < problem.dim_x / 1000) == (kind == "low-rank") and not caplog.text


def test_a_group_of_directions_waits_once():
    probes, probing, _ = count_round(on_meta(2, 256, 3000), directions="low-rank", directions_per_sample=8)
    assert (probes, probing.uploads, probing.waits) == (8, 16, 1)


def test_the_counter_sees_what_it_should():
    with Crossings() as crossings:
        on_device = torch.zeros(10).to("meta")
        on_device[torch.tensor([1, 2])].sum().item()
        on_device.cpu()
    assert vars(crossings.counts) == {"uploads": 2, "uploaded_bytes": 56, "waits": 2, "downloaded_bytes": 44}


def test_metrics_and_checksums_leave_the_model_where_it_is():
    tokens = torch.zeros(2, 9, dtype=torch.long)

    def metrics(model, y):
        return {"loss": surprise(model, y, tokens.to(y.device), tokens.to(y.device)).item()}

    problem = on_meta(2, 256, 3000, metrics=metrics)
    z = problem.arrays.empty(problem.dim_x)
    with Crossings() as crossings:
        assert problem.live_metrics(z, z[:0]) == {"loss": 1}
        _checksum(z, problem.arrays)
    assert crossings.counts.downloaded_bytes < 2000


@pytest.mark.parametrize("size", [65_536, 200_003])
def test_a_device_s_sketch_is_the_host_s(size):
    vector = np.random.default_rng(0).normal(size=size)
    elsewhere = TorchArrays("float64", "cpu")
    elsewhere.is_host = False
    np.testing.assert_allclose(sketch_of(torch.tensor(vector), elsewhere), sketch(vector), atol=1e-10)


@pytest.mark.parametrize("moves_its_rows", [True, False])
def test_metrics_run_on_the_node_s_device_unless_they_fail_there(moves_its_rows, caplog):
    rows = torch.ones(3, 2)
    devices = []

    def metrics(module, y):
        value = (module.weight.sum() * rows.to(y.device) if moves_its_rows else module.weight + rows).sum()
        devices.append(value.device.type)
        return {"value": value.item()}

    problem = zoma.ModuleProblem(torch.nn.Linear(2, 1), lambda net, y, v: net(v).sum(), rows, metrics=metrics)
    problem.arrays = TorchArrays("float32", "meta")
    problem.place(problem.arrays)
    z = problem.arrays.empty(3)
    with Crossings():
        problem.live_metrics(z, z[:0])
    assert devices == ["meta" if moves_its_rows else "cpu"]
    assert (".to(y.device)" in caplog.text) != moves_its_rows
