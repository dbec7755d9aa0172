"""Torch modules as problems. The truth is autograd on the user's own module."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import zoma
from tests.problems.helpers import experiment
from zoma_node.method.torch_arrays import TorchArrays
from zoma_node.problems.placement import place

INPUTS = torch.linspace(-2, 2, 24).sin().reshape(6, 4)
TARGETS = torch.linspace(0, 1, 6)
SAMPLES = torch.tensor([4, 1])
DELTA = 1e-5


class Through(nn.Module):
    """Layers, and a function that says how to go through them."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function = function
        self.layers = nn.ModuleList(layers)
        self.register_buffer("count", torch.zeros(()))

    def forward(self, inputs):
        return self.function(self, inputs, *self.layers)


def normalised():
    module = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Tanh())
    module(INPUTS)  # moves the stored statistics
    return module


def frozen():
    return nn.Sequential(nn.Linear(4, 3).requires_grad_(False), nn.Tanh(), nn.Linear(3, 1))


def tied():
    module = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    module[2].weight = module[0].weight
    return module


def reused():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.Tanh(), layer)


def counting(module, inputs, layer):
    module.count += 1
    return layer(inputs) * module.count


def replacing(module, inputs, layer):
    module.count = module.count + 1
    return layer(inputs) * module.count


VECTORISED = {
    "batch norm and dropout": normalised,
    "frozen": frozen,
    "tied": tied,
    "reused layer": reused,
    "unused layer": lambda: Through(lambda _, v, used, unused: used(v), nn.Linear(4, 1), nn.Linear(1, 1)),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 2, 2), nn.GroupNorm(1, 2, 1)
    ),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 2)),
    "changes its input": lambda: nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 1)),
}
OTHERS = {
    "always random": lambda: Through(lambda _, v, layer: functional.dropout(layer(v), 0.5), nn.Linear(4, 6)),
    "branching": lambda: Through(
        lambda _, v, f: f(v) if f(v).sum().item() > 0 else -2 * f(v), nn.Linear(4, 1)
    ),
    "counting": lambda: Through(counting, nn.Linear(4, 1)),
    "replacing a buffer": lambda: Through(replacing, nn.Linear(4, 1)),
    "recurrent": lambda: Through(lambda _, v, f: f(v.reshape(2, 1, 2))[0], nn.LSTM(2, 1)),
    "attention": lambda: Through(
        lambda _, v, f: f(v.reshape(1, 1, 4)), nn.TransformerEncoderLayer(4, 2, 2, batch_first=True)
    ),
}


def loss(module, y, inputs, target):
    return (module(inputs + y).flatten().cumsum(0).sum() - target) ** 2 - y @ y


def placed(module, loss=loss, data=(INPUTS, TARGETS), dim_y=4, **keys):
    problem = zoma.ModuleProblem(module, loss, data, dim_y=dim_y, **keys)
    place(problem, "float64")
    return problem, torch.cat([torch.tensor(problem.start()[0]), torch.full((dim_y,), 0.1).double()])


def estimate(problem, z):
    return problem.coordinate_differences(z, SAMPLES, torch.full_like(z, DELTA)).values / (2 * DELTA)


def true_gradient(module, sample):
    module = copy.deepcopy(module).double().eval()
    y = torch.full((4,), 0.1).double().requires_grad_()
    torch.manual_seed(sample)
    value = loss(module, y, INPUTS[sample : sample + 1].double(), TARGETS[sample].double())
    trained = [weight for weight in module.parameters() if weight.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, [*trained, y], materialize_grads=True)])


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", VECTORISED | OTHERS)
def test_differences_agree_with_autograd_and_change_nothing(name, caplog):
    torch.manual_seed(0)
    module = (VECTORISED | OTHERS)[name]()
    state = copy.deepcopy(module.state_dict())
    inputs = INPUTS.clone()
    problem, z = placed(module)
    before = z.clone()
    truths = torch.stack([true_gradient(module, sample) for sample in SAMPLES.tolist()])
    random_state = torch.get_rng_state()
    torch.testing.assert_close(estimate(problem, z), truths.sum(0), atol=1e-6, rtol=1e-6)

    offsets = 1e-7 * torch.arange(2 * len(z)).double().cos().reshape(2, -1)
    along = (truths * offsets).split([problem.dim_x, 4], 1)
    for change, truth in zip(problem.directional_differences(z, SAMPLES, offsets), along, strict=True):
        torch.testing.assert_close(change, truth.sum(1), atol=1e-10, rtol=1e-4)

    assert torch.equal(z, before) and torch.equal(INPUTS, inputs) and module.training
    assert torch.equal(torch.get_rng_state(), random_state)
    np.testing.assert_array_equal(problem.start()[0], z[: problem.dim_x])
    torch.testing.assert_close(module.state_dict(), state, atol=0, rtol=0)
    assert name in OTHERS or "one probe at a time" not in caplog.text


def test_a_module_that_rewrites_its_own_weights_or_y_leaves_the_model_alone(caplog):
    def clamping(module, y, words):
        return module(words).sum() + y.clamp_(max=0).sum()

    problem, z = placed(nn.Embedding(6, 2, max_norm=0.01), clamping, torch.arange(6))
    before = z.clone()
    estimate(problem, z)
    problem.directional_differences(z, SAMPLES, torch.zeros(2, len(z)).double())
    assert torch.equal(z, before) and caplog.text.count("changes its own state or y") == 1


@pytest.mark.slow
def test_the_memory_budget_bounds_the_probes_and_not_the_result():
    """The activations, of 8 kB a probe, are far larger than the weights."""
    module = nn.Sequential(nn.Linear(4, 50), nn.Unflatten(1, (1, 50)), nn.Upsample(size=1000))
    largest = []
    results = []
    for budget in (1 << 17, 1 << 26):
        problem, z = placed(module)
        problem.memory_budget = budget
        with torch.profiler.profile(profile_memory=True) as profile:
            results.append(estimate(problem, z))
        largest.append(max(event.self_cpu_memory_usage for event in profile.events()))
    assert largest[0] <= 1 << 17 < largest[1] / 10
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_weights_data_and_probes_are_on_the_chosen_device(device, caplog):
    """A meta tensor holds no numbers, so a look at one from the host would raise."""
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    module = normalised()
    on_cpu, z = placed(module)
    problem = zoma.ModuleProblem(module, loss, (INPUTS, TARGETS), dim_y=4)
    problem.arrays = TorchArrays("float64", device)
    problem.place(problem.arrays)
    point = z.to(device)
    samples = SAMPLES.to(device)
    found = problem.coordinate_differences(point, samples, torch.full_like(point, DELTA)).values
    along = problem.directional_differences(point, samples, DELTA * point.repeat(2, 1))
    assert {part.device.type for part in (found, *along)} == {device} and not caplog.text
    assert next(module.parameters()).is_cpu
    if device == "cuda":
        torch.testing.assert_close(found.cpu() / (2 * DELTA), estimate(on_cpu, z))


class Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.entropy = nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 5.0]), reduction="sum")

    def forward(self, module, y, inputs, labels):
        return self.entropy(module(inputs), labels)


@pytest.mark.parametrize("pick", [lambda criterion: criterion, lambda criterion: criterion.forward])
def test_a_loss_that_is_a_module_goes_to_the_device_as_a_copy(pick):
    module = nn.Linear(4, 3)
    weighted = Weighted()
    labels = torch.arange(6) % 3
    problem, z = placed(module, pick(weighted), (INPUTS, labels), 0)
    truth = copy.deepcopy(weighted).double()(module.double(), None, INPUTS[SAMPLES].double(), labels[SAMPLES])
    slopes = torch.cat([part.flatten() for part in torch.autograd.grad(truth, list(module.parameters()))])
    torch.testing.assert_close(estimate(problem, z), slopes)
    problem.arrays = TorchArrays("float64", "meta")
    problem.place(problem.arrays)
    assert problem.values(z[None].to("meta"), z[None, :0].to("meta"), SAMPLES[:1].to("meta")).is_meta
    assert weighted.entropy.weight.is_cpu and weighted.entropy.weight.dtype == torch.float32


def test_too_many_probes_for_the_device_are_halved_until_they_fit(caplog):
    tried = []

    def cramped(module, y, inputs, target):
        value = loss(module, y, inputs, target)
        is_batched = torch._C._functorch.is_batchedtensor(value)
        tried.append(len(torch._C._functorch.get_unwrapped(value)) if is_batched else 0)
        if tried[-1] > 10:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        return value

    module = nn.Linear(4, 4)
    problem, z = placed(module, cramped)
    roomy = placed(module)[0]
    offsets = DELTA * z.cos().repeat(21, 1)
    samples = torch.arange(21) % 6
    torch.testing.assert_close(estimate(problem, z), estimate(roomy, z))
    assert tried[1:4] == [32, 16, 8] and 0 not in tried[1:] and max(tried[3:]) == 8
    torch.testing.assert_close(
        *(each.directional_differences(z, samples, offsets) for each in (problem, roomy))
    )
    assert "half as many probes" in caplog.text and "one probe at a time" not in caplog.text


def test_module_at_gives_a_module_like_the_user_s_own():
    module = frozen()
    problem, z = placed(module)
    rebuilt = problem.module_at(z[:4].numpy() + 1)
    torch.testing.assert_close(rebuilt[2].weight, module[2].weight + 1)
    torch.testing.assert_close(rebuilt[0].weight, module[0].weight)
    assert [weight.requires_grad for weight in rebuilt.parameters()] == [False, False, True, True]
    with pytest.raises(zoma.InputError, match="the module 4 weights"):
        problem.module_at(z)


def test_mistakes_in_the_loss_are_named(caplog):
    module = nn.Linear(4, 2)
    for wrong, message in [
        (lambda net, y, v, target: net(v), r"the shape \(1, 2\)"),
        (lambda net, y, v, target: 1.0, "returned float"),
        (lambda net, y, v, target: module(v).sum(), "calls your own module"),
        (lambda net, y, v, target: net(v).sum() * torch.nan, "returned NaN"),
    ]:
        with pytest.raises(zoma.RunError, match=message):
            estimate(*placed(module, wrong))
    assert not caplog.text


@pytest.mark.parametrize(
    ("module", "data", "message"),
    [
        (nn.Tanh(), INPUTS, "no trainable parameter"),
        (nn.Linear, INPUTS, "takes a torch.nn.Module first"),
        (nn.Linear(4, 1), (INPUTS, TARGETS[:5]), r"the lengths \[5, 6\]"),
        (nn.Linear(4, 1), "rows.csv", "data is str"),
    ],
)
def test_unusable_arguments_are_refused(module, data, message):
    with pytest.raises(zoma.InputError, match=message):
        zoma.ModuleProblem(module, loss, data)


def test_a_linear_module_reaches_least_squares():
    rows = np.random.default_rng(0).normal(size=(20, 3))

    def make(context):
        return zoma.ModuleProblem(
            nn.Linear(2, 1),
            lambda net, y, row: (net(row[:, :2]) - row[:, 2]) ** 2,
            torch.utils.data.TensorDataset(torch.tensor(context.data)),
            metrics=lambda net, y: {"at_zero": net(torch.zeros(2))},  # float32, as the module was
        )

    estimator = {"method": "grace", "p": 1, "large_batch": 10}
    made = experiment({"factory": make, "data": rows}, 2, estimator=estimator, rounds=30, step_x=0.4)
    result = made.simulate(quiet=True)
    truth = np.linalg.lstsq(np.column_stack([rows[:, :2], np.ones(20)]), rows[:, 2])[0]
    np.testing.assert_allclose(result.x, truth, atol=1e-5)
    assert result.metrics["at_zero"] == pytest.approx(truth[2], abs=1e-5)
