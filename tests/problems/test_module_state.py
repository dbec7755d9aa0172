"""Batch norm, and the way back into the user's module. The truth is that module, run plainly."""

import copy
import re
import runpy

import pytest
import torch
from torch import nn

import zoma
from tests.needs import ROOT
from tests.problems.helpers import experiment
from zoma_node.method import pieces
from zoma_node.problems.placement import place

INPUTS = 3 + 2 * torch.randn(64, 4, generator=torch.Generator().manual_seed(0))


def normalised():
    return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Tanh())


def loss(module, y, inputs):
    return (module(inputs + y.sum()) - 0.5).square().mean()


@pytest.mark.parametrize(
    ("training", "choice", "live"),
    [(True, "auto", True), (False, "auto", False), (True, "frozen", False), (False, "batch", True)],
)
def test_batch_norm_uses_the_minibatch_unless_it_is_frozen(training, choice, live, caplog):
    module = normalised().train(training)
    problem = zoma.ModuleProblem(module, loss, INPUTS, batch_size=8, batch_norm=choice)
    place(problem, "float32")
    x = torch.tensor(problem.start()[0]).repeat(3, 1)
    truth = copy.deepcopy(module).eval()
    truth[1].train(live)
    expected = torch.stack([loss(truth, x[0, :0], INPUTS[problem.rows_of(sample)]) for sample in range(3)])
    for _ in range(2):
        torch.testing.assert_close(problem.evaluate(x, x[:, :0], torch.arange(3)), expected)
    assert not caplog.text and not module[1].running_mean.any()
    assert problem.state_dict(x[0])["1.running_mean"].any() == live


@pytest.mark.parametrize("large", [10**6, 1])
def test_running_statistics_are_those_of_the_trained_weights(large, monkeypatch):
    monkeypatch.setattr(pieces, "LARGE", large)
    problem = zoma.ModuleProblem(normalised(), loss, INPUTS.double().numpy(), dim_y=1, batch_size=64)
    x, y = torch.linspace(-1, 1, problem.dim_x), torch.ones(1)
    module = problem.module_at(x, y)
    hidden = module[0](INPUTS + 1)
    torch.testing.assert_close(
        (module[1].running_mean, module[1].running_var), (hidden.mean(0), hidden.var(0))
    )
    torch.testing.assert_close(module(INPUTS[:1]), module(INPUTS)[:1])
    torch.testing.assert_close(problem.state_dict(x, y), module.state_dict(), atol=0, rtol=0)
    assert module[1].momentum == 0.1 and module[1].track_running_stats


@pytest.mark.parametrize("large", [10**6, 1])
def test_a_result_loads_strictly_into_the_user_s_module(large, monkeypatch):
    def build():
        torch.manual_seed(0)
        module = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4), normalised())
        module[0].requires_grad_(False)
        module[2].weight = module[1].weight
        module.register_buffer("half_buffer", torch.ones(2).bfloat16())
        module.register_buffer("unsaved", torch.ones(2), persistent=False)
        return module

    def make(context=None):
        def metrics(module, y):
            return {"loss": loss(module, y, INPUTS)}

        return zoma.ModuleProblem(build(), loss, INPUTS, metrics=metrics, batch_size=16)

    result = experiment({"factory": make}, 2, estimator={"method": "gda"}).simulate(quiet=True)
    monkeypatch.setattr(pieces, "LARGE", large)
    module = build()
    state = make().state_dict(result)
    assert {k: v.dtype for k, v in state.items()} == {k: v.dtype for k, v in module.state_dict().items()}
    module.load_state_dict(state)
    found = loss(module.eval(), torch.zeros(0), INPUTS).item()
    assert found == pytest.approx(result.metrics["loss"], rel=1e-4) and found < result.history["loss"][0]


@pytest.mark.slow
def test_the_script_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/guides/torch.md").read_text(), re.DOTALL)
    (tmp_path / "regression.py").write_text(code)
    result = runpy.run_path("regression.py", run_name="__main__")["result"]
    assert result.metrics["loss"] < result.history["loss"][0] / 2 and not result.summary["warnings"]
