"""Modules that are too large to copy. The truth is a plain module that is given the probe's whole point."""

import copy
import weakref

import pytest
import torch
from torch import nn

import zoma
from tests.problems.test_module import INPUTS, OTHERS, TARGETS, VECTORISED, Through, loss
from zoma_node.method import pieces
from zoma_node.method.directions import Probe, RandomDirections, random_kind
from zoma_node.problems.module_parts import lazy_weights, weight_sources
from zoma_node.problems.placement import place


def through_data(module, inputs, layer):
    layer.weight.data.mul_(2)
    return layer(inputs)


def tied_words():
    words = nn.Embedding(40, 3)
    head = nn.Linear(3, 40, bias=False)
    head.weight = words.weight
    return Through(lambda _, v, e, h: h(e(torch.tensor([[7, 2, 7]])) * v.sum()), words, head)


MODULES = (VECTORISED | OTHERS) | {
    "tied embedding": tied_words,
    "matrix on the right": lambda: Through(lambda _, v, f: torch.addmm(v[0], v, f.weight), nn.Linear(4, 4)),
    "input with gaps": lambda: Through(
        lambda _, v, f: f(v.expand(2, 3, 4)[:, :-1]), nn.Linear(4, 2, bias=False)
    ),
    "transposed by hand": lambda: Through(
        lambda _, v, f: (v @ f.weight.T) @ f.weight.transpose(-1, 0).t() * f.weight.transpose(1, 1)[0],
        nn.Linear(4, 3),
    ),
    "its own parameters": lambda: Through(
        lambda m, v, f: sum(p.to(f.weight.device).square().sum() for p in m.parameters()) * v, nn.Linear(4, 2)
    ),
    "TorchScript": lambda: torch.jit.script(nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1))),
    "writes through .data": lambda: Through(through_data, nn.Linear(4, 2)),
    "writes a frozen weight": lambda: Through(
        lambda m, v, f, g: g(through_data(m, v, f)), nn.Linear(4, 2).requires_grad_(False), nn.Linear(2, 1)
    ),
    "NumPy": lambda: Through(lambda _, v, f: v @ torch.tensor(f.weight.numpy()).T, nn.Linear(4, 2)),
}


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(pieces, "LARGE", 1)
    monkeypatch.setattr("zoma_node.problems.module_parts.large_probes._LAZY_BYTES", 0)
    monkeypatch.setattr(lazy_weights, "_SMALL", 0)
    monkeypatch.setattr(weight_sources, "_BLOCK", 8)
    monkeypatch.setattr(weight_sources, "_ROW_COST", 0)


def started(problem, dtype="float32"):
    place(problem, dtype)
    z = problem.arrays.zeros(problem.dim_x + problem.dim_y)
    assert problem.start_into(z[: problem.dim_x]) == (None, 0) and problem.start_is_spent
    return z


def probe_of(problem, z, moves, kind="sign", summed=1):
    kind = random_kind(kind, problem.matrices_in_x, len(z))
    directions = RandomDirections(kind, (problem.dim_x, problem.dim_y), 0, problem.arrays)
    return Probe(z, directions, directions.draw(directions.stream(0, 0), summed), moves)


def largest_allocation(work):
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    return max(event.self_cpu_memory_usage for event in profile.events())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(("kind", "summed"), [("sign", 1), ("low-rank", 1), ("low-rank", 2)])
@pytest.mark.parametrize("name", MODULES)
def test_a_probe_has_the_value_of_its_whole_point(name, kind, summed, all_is_large, caplog):
    module = MODULES[name]().double()
    state = copy.deepcopy(module.state_dict())
    problem = zoma.ModuleProblem(module, loss, (INPUTS, TARGETS), dim_y=4)
    z = started(problem, "float64")
    before = z.clone()
    for moves in [(0.1, 0.0), (0.0, 0.1), (-0.1, 0.2)]:
        probe = probe_of(problem, z, moves, kind, summed)
        truth = copy.deepcopy(module).eval()
        point = probe.part(slice(0, len(z)))
        with torch.no_grad():
            pairs = zip(truth.parameters(), module.parameters(), strict=True)
            trained = [copied for copied, original in pairs if original.requires_grad]
            for weight, part in zip(trained, point[:-4].split([p.numel() for p in trained]), strict=True):
                weight.copy_(part.view_as(weight))
            torch.manual_seed(3)
            expected = loss(truth, point[-4:], INPUTS[3:4].double(), TARGETS[3].double())
        torch.testing.assert_close(problem.probed(probe, torch.tensor([3])), expected[None])
    assert torch.equal(z, before) and problem.oracle_log.values_asked == 3
    torch.testing.assert_close(module.state_dict(), state, atol=0, rtol=0)
    assert ("a copy of all the weights" in caplog.text) == (name == "NumPy")


def test_a_subclass_keeps_its_own_values_and_start(all_is_large):
    class Overriding(zoma.ModuleProblem):
        def values(self, x, y, samples):
            return x.sum(1)

        def start(self):
            return 1.0, 2.0

    problem = Overriding(nn.Linear(4, 1), loss, (INPUTS, TARGETS))
    place(problem, "float32")
    z = torch.ones(5)
    assert problem.start_into(z) == (1, 2) and not problem.start_is_spent
    probe = probe_of(problem, z, [0.5])
    assert problem.probed(probe, torch.tensor([0])) == probe.part(slice(0, 5)).sum()


def test_a_failing_probe_is_named(all_is_large, caplog):
    for wrong, kind, message in [
        (lambda net, y, v: net(v).sum() * torch.nan, zoma.RunError, "returned NaN"),
        (lambda net, y, v: net(v.T).sum(), RuntimeError, "shapes"),
    ]:
        problem = zoma.ModuleProblem(nn.Linear(4, 1), wrong, INPUTS)
        with pytest.raises(kind, match=message):
            problem.probed(probe_of(problem, started(problem), [0.1]), torch.tensor([2]))
        assert problem.oracle_log.last_samples == 2 and not caplog.text


def test_a_large_module_is_never_held_twice(monkeypatch):
    def metrics(module, y):
        return {"value": module(torch.ones(256)).sum()}

    monkeypatch.setattr("zoma_node.problems.module_parts.large_probes._LAZY_BYTES", 0)
    module = nn.Sequential(*(nn.Linear(256, 256) for _ in range(8)))
    start = nn.utils.parameters_to_vector(module.parameters())
    value = metrics(module, None)["value"].item()
    start = start.detach()
    storage = weakref.ref(module[0].weight.untyped_storage())
    problem = zoma.ModuleProblem(module, lambda net, y, v: net(v).sum(), torch.ones(2, 256), metrics=metrics)
    del module
    was_held = storage() is not None
    z = started(problem)
    assert was_held and storage() is None and torch.equal(z, start)

    probe = probe_of(problem, z, [1e-3])
    layer_bytes = 4 * 256**2
    assert largest_allocation(lambda: problem.probed(probe, torch.tensor([0]))) <= layer_bytes
    assert largest_allocation(lambda: problem.live_metrics(z, z[:0])) < layer_bytes / 10
    assert problem.live_metrics(z, z[:0])["value"] == pytest.approx(value, rel=1e-4)


def test_weights_that_are_mapped_from_a_file_arrive_with_their_changes(all_is_large, tmp_path, monkeypatch):
    monkeypatch.setattr("zoma_node.problems.module_parts.working_copy._MOVED_AT_ONCE", 1500)
    torch.save(nn.Linear(100, 50).state_dict(), tmp_path / "saved.pt")
    module = nn.Linear(100, 50)
    module.load_state_dict(torch.load(tmp_path / "saved.pt", mmap=True), assign=True)
    module.weight.data[20:30] = 7
    start = nn.utils.parameters_to_vector(module.parameters()).detach()
    z = started(zoma.ModuleProblem(module, loss, (INPUTS, TARGETS)))
    assert not module.weight.untyped_storage().resizable()
    assert torch.equal(z, start) and torch.equal(nn.utils.parameters_to_vector(module.parameters()), start)


def test_metrics_cannot_change_the_live_model(all_is_large):
    def metrics(module, y):
        module.weight.data.zero_()
        return {"sum": module.weight.sum()}

    problem = zoma.ModuleProblem(nn.Linear(4, 1), loss, (INPUTS, TARGETS), metrics=metrics)
    z = started(problem)
    before = z.clone()
    with pytest.raises(zoma.RunError, match="writes to weight"):
        problem.live_metrics(z, z[:0])
    assert problem.metrics(z, z[:0]) == {"sum": 0} and torch.equal(z, before)


def test_a_frozen_base_is_not_copied(caplog):
    base = nn.Linear(800, 800).requires_grad_(False)
    module = nn.Sequential(nn.Linear(1, 800), base, nn.Linear(800, 1))
    rows = torch.randn(6, 3, 1)
    found = []

    def work():
        problem = zoma.ModuleProblem(
            module, lambda net, y, v: net(v).sum(), rows, metrics=lambda net, y: {"sum": net(rows).sum()}
        )
        place(problem, "float32")
        x = torch.tensor(problem.start()[0]).repeat(6, 1)
        found.extend(
            [
                problem.evaluate(x, x[:, :0], torch.arange(6)).sum(),
                problem.live_metrics(x[0], x[0, :0])["sum"],
            ]
        )
        problem.state_dict(x[0])

    assert largest_allocation(work) < base.weight.nbytes / 10 and not caplog.text
    torch.testing.assert_close(found, [module(rows).sum()] * 2, atol=1e-4, rtol=1e-4)
