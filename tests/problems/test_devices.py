"""Choosing and readying a GPU. Where there is none, torch's own questions about CUDA get scripted answers."""

import re
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch
from click.testing import CliRunner

import zoma
from launcher import starter
from launcher.commands.check import check
from launcher.running.preflight import preflight
from tests import running
from tests.running import simulated, summary, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.data.info import DataInfo
from zoma_node.errors import InputError, RunError
from zoma_node.problems import devices
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import place
from zoma_node.runtime.node_problem import make_problem
from zoma_node.seeding import seeded

FACTORY = """
import torch, zoma

class Bowl(zoma.Problem):
    library, dim_x = "torch", 3

    def __init__(self, context):
        self.current = list(getattr(torch.cuda, "chosen", ()))

    def values(self, x, y, samples):
        {fault}
        return ((x - 1) ** 2).sum(1)
"""
UNSET = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])


def bowl(folder, fault="", **settings):
    code = FACTORY.format(fault=fault)
    return write_game(folder, code=code, problem=UNSET | {"factory": "game.py:Bowl"}, **settings)


@pytest.fixture
def two_gpus(monkeypatch):
    """The devices that have been made current, each of which would now hold a context."""
    chosen = []
    monkeypatch.setattr(torch.cuda, "chosen", chosen, raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setattr(devices, "_try_out", lambda device: None)
    return chosen


def at(*hosts):
    return [{"address": f"{host}:{5600 + port}"} for port, host in enumerate(hosts)]


@pytest.mark.parametrize(
    ("nodes", "device", "expected"),
    [
        (3, "auto", "010"),
        (at("a", "b", "a", "b"), "cuda", "0011"),
        (at("a", "b", "c"), "auto", "010"),  # as in containers, which may share one engine
        ([{}, {"device": "cuda:0"}, {"device": "cuda:1"}], "auto", "001"),
    ],
)
def test_nodes_take_the_gpus_in_turn_before_their_factories_run(tmp_path, two_gpus, nodes, device, expected):
    experiment = load_experiment(bowl(tmp_path, nodes=nodes, device=device))
    builder = builder_for(experiment.problem, experiment.topology.names)
    for node, gpu in enumerate(expected):
        two_gpus.clear()
        problem = make_problem(experiment, builder, node, 0, DataInfo())
        assert problem.current == [str(problem.arrays.device)] == [f"cuda:{gpu}"]


def test_the_launcher_looks_for_the_gpu_and_leaves_it_alone(tmp_path, two_gpus):
    assert preflight(load_experiment(bowl(tmp_path, device="cuda:1")), [0]).uses_torch and not two_gpus
    with pytest.raises(InputError, match="cuda:2 is not here"):
        preflight(load_experiment(bowl(tmp_path, device="cuda:2")), [0])


def test_auto_leaves_a_macs_gpu_to_be_asked_for(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [devices.find_device(wanted, "float32") for wanted in ("auto", "mps")] == ["cpu", "mps"]


OLD_DRIVER = "CUDA initialization: The NVIDIA driver on your system is too old (found version 11040)"


@pytest.mark.parametrize(
    ("complaint", "counted", "files", "hidden", "told"),
    [
        (f"{OLD_DRIVER}. Please update your GPU driver", 0, [], False, f"on the CPU: {OLD_DRIVER}. Install"),
        (None, 1, [], False, "is built for CUDA 13.0, which does not start"),  # torch has warned before
        (None, 0, ["nvidia0"], False, "which does not start"),
        (OLD_DRIVER, 1, ["nvidia0"], True, None),
        (None, 0, ["nvidiactl"], False, None),
    ],
)
def test_auto_warns_of_a_gpu_that_torch_cannot_use(
    tmp_path, monkeypatch, complaint, counted, files, hidden, told
):
    def is_available():
        if complaint:
            warnings.warn(complaint, stacklevel=1)
        return False

    for name in files:
        (tmp_path / name).touch()
    monkeypatch.setattr(devices, "_DEVICE_FOLDER", tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: counted)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "" if hidden else "0")
    file = bowl(tmp_path)
    for said in (preflight(load_experiment(file), [0, 1]).warnings, summary(simulated(file))["warnings"]):
        assert [told in text for text in said] == [True] if told else not said
    assert not preflight(load_experiment(file, ["device=cpu"]), [0]).warnings


@pytest.mark.slow
def test_and_so_does_a_real_node(tmp_path):
    file = bowl(tmp_path, nodes=1, rounds=3)
    with (tmp_path / "game.py").open("a") as code:
        code.write("\ntorch.cuda.is_available, torch.cuda.device_count = lambda: False, lambda: 1\n")
    assert "a GPU that torch cannot use" in running.zoma("node", file, "--name=0", "--out", tmp_path / "run")


@pytest.mark.parametrize(
    ("said", "kind", "told"),
    [
        (
            "no kernel image is available",
            InputError,
            r"GTX 1080 \(sm_61\).* only for sm_75, sm_90",
        ),
        ("out of memory", RunError, "cannot use cuda:1: out of memory"),
        ("busy or unavailable\nFor debugging", RunError, "cannot use cuda:1: .*unavailable. Check"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_a_clear_error(two_gpus, monkeypatch, said, kind, told):
    def refuse(device):
        raise RuntimeError(f"CUDA error: {said}")

    monkeypatch.setattr(devices, "_try_out", refuse)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "GTX 1080")
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90"])
    with pytest.raises(kind, match=told):
        devices.take("cuda:1")


@pytest.mark.parametrize(("chosen", "expected"), [(None, 384), (32, 32), (1, 1)])
def test_a_modules_probes_get_more_of_a_gpu_unless_the_user_has_chosen(monkeypatch, chosen, expected):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=24 << 30))
    monkeypatch.setattr("zoma_node.problems.module.probe_budget", lambda _: devices.probe_budget("cuda:0"))
    problem = zoma.ModuleProblem(torch.nn.Linear(1, 1), lambda module, y, row: module(row), torch.ones(2, 1))
    if chosen:
        problem.memory_budget = chosen << 20
    place(problem, "float32")
    assert problem.memory_budget == expected << 20


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a CUDA device")
def test_a_gpu_that_starts_inside_a_factory_finds_the_runs_seed_waiting():
    def waiting():
        callback, _ = torch.cuda._lazy_seed_tracker.manual_seed_all_cb
        return callback.__closure__[0].cell_contents

    torch.manual_seed(5)
    with seeded(77):
        assert waiting() == 77
    assert waiting() == 5


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_factory_draws_the_same_on_a_gpu_each_time():
    draws = []
    for _ in range(2):
        with seeded(77):
            draws.append(torch.rand(3, device="cuda").tolist())
    assert draws[0] == draws[1] != torch.rand(3, device="cuda").tolist()


def test_all_that_wait_for_torch_act_when_it_is_imported_and_leave_it_its_loader():
    script = """
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from zoma_node.torch_import import once_imported
seen = []
with once_imported(lambda torch: seen.append("outer")), once_imported(lambda torch: seen.append(torch.pi)):
    assert find_spec("torch").loader.is_package("torch") and not seen
    import torch
assert seen == ["outer", torch.pi]
assert type(torch.__loader__) is SourceFileLoader and torch.__spec__.loader is torch.__loader__
assert "exec_module" not in vars(torch.__loader__)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_users_wish_for_tf32_and_timed_kernels_is_overruled():
    backends = torch.backends

    class Hasty(zoma.Problem):
        library = "torch"
        dim_x = 1

        def place(self, arrays):
            backends.fp32_precision = backends.cudnn.conv.fp32_precision = "tf32"
            backends.mkldnn.conv.fp32_precision = "bf16"
            backends.cudnn.benchmark = True

    place(Hasty(), "float32")
    parts = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv]
    assert {part.fp32_precision for part in parts} == {"ieee"} and not backends.cudnn.benchmark
    assert not backends.cudnn.allow_tf32  # torch refuses to say while its two sets of flags disagree


@pytest.fixture
def checked(monkeypatch):
    """`zoma check`, where `cpu:0` stands for the accelerator: it computes, and is not what `cpu` names."""
    monkeypatch.setattr(devices, "find_device", lambda *_: "cpu:0")
    return lambda *arguments: CliRunner().invoke(check, [*map(str, arguments), "--set=device=cuda"])


@pytest.mark.parametrize(
    "change", ["problem.standardize=true", "problem.loss=hinge", "estimator.directions=sphere"]
)
def test_check_compares_an_accelerator_with_the_cpu(tmp_path, checked, change):
    said = checked(starter.write(tmp_path)[0], f"--set={change}").output
    line = r"device +cpu:0 takes [\d.]+ ms an estimate, and the CPU [\d.]+ ms. They differ by (\S+) of"
    (apart,) = re.findall(line, said)
    assert float(apart) < 1e-9 and "warning" not in said


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ("if is_there: x = x.bfloat16().double() * 3", "give estimates that differ by"),
        ("assert is_there, 'wants a GPU'", "(?s)could not be compared with the CPU.*wants a GPU"),
        ("assert not is_there, 'left behind'", "(?s)the objective, on cpu:0, raised.*left behind"),
        ("if is_there: x = x * torch.nan", "not finite at the start, on cpu:0"),
    ],
)
def test_check_tells_of_a_device_that_differs_or_fails(tmp_path, checked, fault, told):
    result = checked(bowl(tmp_path, f"is_there = self.arrays.device.index == 0\n        {fault}"))
    assert re.search(told, str(result.exception or result.output))
