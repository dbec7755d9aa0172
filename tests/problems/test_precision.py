"""Modules in 16 and 8 bits, values that are coarser than the run, and saving a result into a module."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import zoma
from tests.problems.helpers import from_source
from tests.problems.test_module_large import largest_allocation, probe_of, started
from zoma_node.problems.placement import place

# A frozen base in some type, with 1,152 trained weights before it, in float32.
ADAPTER = """
import torch, zoma
from torch import nn

def build(base):
    torch.manual_seed(0)
    frozen = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 3))
    frozen.requires_grad_(False)
    if base == "int8":
        frozen = torch.ao.quantization.quantize_dynamic(frozen, {nn.Linear})
    else:
        frozen = frozen.to(getattr(torch, base))
    return nn.Sequential(nn.Linear(17, 64), frozen)

def make(context):
    rows = torch.randn(300, 17, generator=torch.Generator().manual_seed(1))
    labels = rows[:, :3].argmax(1)

    def loss(module, y, rows, labels):
        return nn.functional.cross_entropy(4 * module(rows).float(), labels)

    return zoma.ModuleProblem(
        build(context.options["base"]),
        loss,
        (rows, labels),
        batch_size=32,
        metrics=lambda module, y: {"loss": loss(module, y, rows, labels)},
        precision=context.options["precision"],
    )
"""
AUTO = {
    "strategy": "scalars",
    "estimator": {"method": "gda", "batch": 1},
    "step_x": "auto",
    "max_calls": 2000,
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(quantiz|torch.ao)")


def adapter(folder, base, precision=None, **settings):
    settings = AUTO | {"dtype": "float32", "record_every": 50, "rounds": None, "step_y": None} | settings
    return from_source(folder, ADAPTER, 1, settings, options={"base": base, "precision": precision})


def gain(result):
    return result.history["loss"][0] - result.metrics["loss"]


@pytest.fixture(scope="module")
def gain_in_float32(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return gain(adapter(folder, "float32").simulate(quiet=True))


def total(module, y, rows):
    return module(rows).float().sum()


@pytest.mark.parametrize(
    ("base", "precision", "dtype"),
    [
        ("int8", None, "float32"),
        ("int8", None, "float64"),
        ("int8", "bfloat16", "float32"),
        ("bfloat16", "bfloat16", "float32"),
        ("float32", "float16", "float64"),
    ],
)
def test_auto_learns_through_coarse_arithmetic_nearly_as_through_float32(
    tmp_path, gain_in_float32, base, precision, dtype
):
    coarse = adapter(tmp_path, base, precision, dtype=dtype).simulate(quiet=True)
    assert gain(coarse) > 0.7 * gain_in_float32 > 0.2 and coarse.verdict == "improving"
    warnings = coarse.summary["warnings"]
    assert len(warnings) == ("float64" in dtype and bool(precision)) and all(
        "float32`" in w for w in warnings
    )


def test_products_are_in_16_bits_and_a_frozen_base_is_neither_widened_nor_copied():
    torch.manual_seed(0)
    base = nn.Linear(800, 800).bfloat16().requires_grad_(False)
    module = nn.Sequential(nn.Linear(800, 800).bfloat16(), nn.LayerNorm(800), base)
    seen = []

    def loss(net, y, rows):
        seen.append((net[0].weight.dtype, net[2].weight.data_ptr(), net(rows).dtype))
        return net(rows).float().square().mean()

    rows = torch.randn(4, 800)
    problem = zoma.ModuleProblem(module, loss, rows, precision="bfloat16")
    z = started(problem)
    probe = probe_of(problem, z, [0.1], "low-rank")
    found = problem.probed(probe, torch.tensor([1]))
    assert set(seen) == {(torch.float32, base.weight.data_ptr(), torch.bfloat16)}
    truth = copy.deepcopy(module).float()
    nn.utils.vector_to_parameters(probe.part(slice(0, len(z))), truth[:2].parameters())
    expected = truth(rows[1]).square().mean().item()
    at_z = problem.probed(probe._replace(moves=[0.0]), torch.tensor([1])).item()
    assert abs(found.item() - expected) < 0.1 * abs(at_z - expected)
    assert largest_allocation(lambda: problem.probed(probe, torch.tensor([1]))) <= base.weight.nbytes


def test_widening_a_large_base_is_told(caplog, monkeypatch):
    monkeypatch.setattr("zoma_node.problems.module_parts.precision._NOTABLE_BYTES", 100)
    module = nn.Sequential(nn.Linear(9, 9).bfloat16().requires_grad_(False), nn.Linear(9, 1))
    place(zoma.ModuleProblem(module, total, torch.ones(2, 9)), "float32")
    assert 'precision="bfloat16"' in caplog.text


def test_an_unknown_precision_is_refused():
    with pytest.raises(zoma.InputError, match=r"precision is 'bf16'.*float16"):
        zoma.ModuleProblem(nn.Linear(1, 1), total, torch.ones(2, 1), precision="bf16")


@pytest.mark.parametrize("returned", ["np.float32({})", "float(np.float32({}))"])
def test_default_probes_suit_float32_values_in_a_float64_run(tmp_path, returned):
    """A linear function has one estimate for probes of any length, so only rounding can move the result."""
    code = "import numpy as np\nSLOPE = np.full(20_000, 1e-4)\n"
    code += f"def coarse(x, y, sample, node):\n    return {returned.format('5 + x @ SLOPE')}\n"
    code += "def exact(x, y, sample, node):\n    return 5.1 + x @ SLOPE\n"
    (tmp_path / "linear.py").write_text(code)

    def run(name, rounds=1):
        return zoma.Experiment(
            topology={"nodes": 1, "graph": "ring"},
            problem={"objective": f"{tmp_path}/linear.py:{name}", "dim_x": 20_000, "start_x": 0.123},
            strategy="scalars",
            estimator={"method": "gda", "differences": "two-sided"},
            rounds=rounds,
        ).simulate(quiet=True)

    coarse, exact = run("coarse"), run("exact")
    assert np.linalg.norm(coarse.x - exact.x) < 0.05 * np.linalg.norm(exact.x - 0.123)
    assert (coarse.summary["oracle_calls"], exact.summary["oracle_calls"]) == (80, 40)
    coarse, exact = run("coarse", 3), run("exact", 3)
    assert np.linalg.norm(coarse.x - exact.x) < 0.05 * np.linalg.norm(exact.x - 0.123)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A result whose update is far below the rounding of bfloat16, its module's builder, and its problem."""
    folder = tmp_path_factory.mktemp("trained")
    code = ADAPTER.replace("nn.Linear(17, 64)", "nn.Linear(17, 64).to(getattr(torch, base))")
    settings = {"strategy": "scalars", "step_x": 1e-5, "rounds": 3, "dtype": "float32"}
    options = {"base": "bfloat16", "precision": "bfloat16"}
    names = {}
    exec(code, names)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        result = from_source(folder, code, 1, settings, options=options).simulate(quiet=True)
    return result, names["build"], names["make"](zoma.Context(0, "0", 1, 0, options=options))


def weights_of(module):
    return nn.utils.parameters_to_vector(module[0].parameters()).detach().float().numpy()


def test_saving_into_bfloat16_warns_and_float32_keeps_all(trained, recwarn):
    result, build, problem = trained
    for save in (lambda: result.load_into(build("bfloat16")), lambda: problem.module_at(result)):
        with pytest.warns(UserWarning, match=r'bfloat16, whose rounding is \d+% .*dtype="float32"') as caught:
            assert save()[0].weight.dtype == torch.bfloat16
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="bfloat16"):
        problem.state_dict(result)
    by_state = build("float32")
    by_state.load_state_dict(problem.state_dict(result, dtype="float32"))
    given = build("bfloat16")
    assert result.load_into(given, dtype="float32") is given
    for module in (given, by_state, problem.module_at(result, dtype=torch.float32)):
        np.testing.assert_array_equal(weights_of(module), result.x)
        assert {weight.dtype for weight in module.parameters()} == {torch.float32}
    assert not recwarn.list


def test_a_module_that_does_not_fit_is_refused_and_left_as_it_was(trained):
    result, build, _ = trained
    module = build("float32").requires_grad_()
    before = weights_of(module)
    with pytest.raises(zoma.InputError, match=r"has 1,152 weights, and the module 5,635 trainable"):
        result.load_into(module)
    np.testing.assert_array_equal(weights_of(module), before)
    with pytest.raises(zoma.InputError, match="dtype is 'int8'"):
        result.load_into(build("float32"), dtype="int8")


def test_stale_running_statistics_are_told(trained):
    result, build, _ = trained
    with pytest.warns(UserWarning, match="batch norm"):
        result.load_into(nn.Sequential(build("float32"), nn.BatchNorm1d(3, affine=False)))


def offloaded(module, folder):
    from accelerate import cpu_offload

    return cpu_offload(module, torch.device("cpu"))


def partly_on_disk(module, folder):
    from accelerate import dispatch_model

    return dispatch_model(module, {"0": "cpu", "1": "disk"}, offload_dir=folder)


def sharded(module, folder):
    from torch.distributed import HashStore, destroy_process_group, init_process_group
    from torch.distributed.fsdp import fully_shard

    init_process_group("gloo", store=HashStore(), rank=0, world_size=1)
    try:
        return fully_shard(module)
    finally:
        destroy_process_group()


@pytest.mark.parametrize(
    ("spread", "cause"),
    [
        pytest.param(offloaded, "offloaded", marks=pytest.mark.slow),
        pytest.param(partly_on_disk, "offloaded", marks=pytest.mark.slow),
        pytest.param(sharded, "sharded", marks=pytest.mark.slow),
        (
            lambda module, folder: nn.Sequential(module[0], module[1].to("meta")),
            "1.weight is on torch's meta",
        ),
        (lambda module, folder: module.to("meta"), "0.weight is on torch's meta"),
    ],
)
def test_weights_that_are_not_all_here_are_refused(tmp_path, spread, cause):
    module = spread(nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)), tmp_path)
    with pytest.raises(zoma.InputError, match=f"{cause}.*no device_map"):
        place(zoma.ModuleProblem(module, total, torch.ones(2, 2)), "float32")
