"""A user's program that uses every public name. It writes runs and `seen.npz` into the folder it is given."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

import zoma
from zoma import Context, ModuleProblem  # a run stores such names with the module that defines them

out = Path(sys.argv[1])
rows = np.random.default_rng(0).normal([1, -2], 1, (40, 2))
bounds = zoma.Box(-1, [0.02, 2])


def loss(x, y, row, node):
    return ((x - row) ** 2).sum() / 2 + y @ row * (node + 1)


def metrics(x, y):
    return {"objective": loss(x, y, rows[0], 0)}


class Portfolio(zoma.Problem):
    dim_x = dim_y = 2
    constraint_x, constraint_y = zoma.Simplex(), zoma.Ball(0.05, [0, 0.01])

    def __init__(self, context):
        assert isinstance(context, Context)
        shift = context.node / context.nodes + context.seed + len(context.name)
        self.means = context.data.mean(axis=0) * context.options["scale"] + shift / 100

    def start(self):
        return 0.5, 0.0

    def sample(self, rng, count):
        return rng.normal(self.means, 0.1, (count, 2))

    def values(self, x, y, samples):
        gains = (x * (samples + y)).sum(axis=1)
        return gains**2 - gains

    def metrics(self, x, y):
        return {"objective": x @ (self.means + y)}


def module_loss(module, y, inputs, target):
    return (module(inputs + y) - target).square().mean()


def regression(context):
    inputs = torch.tensor(rows + context.node)
    data = inputs, inputs.sum(1, keepdim=True).sin()
    problem = ModuleProblem(
        torch.nn.Linear(2, 1).double(),
        module_loss,
        data,
        dim_y=2,
        metrics=lambda module, y: {"objective": module_loss(module, y, *data)},
    )
    problem.constraint_y = bounds
    return problem


common = {"topology": {"nodes": 2, "graph": "ring"}, "rounds": 10, "record_every": 5, "seed": np.int64(3)}
constrained = {"constraint_x": bounds, "constraint_y": zoma.Simplex()}
function = zoma.Experiment(
    common,
    problem={"objective": loss, "metrics": metrics, "dim_x": 2, "dim_y": 2, "data": rows} | constrained,
)
portfolio = zoma.Experiment(
    problem={"factory": Portfolio, "options": {"scale": 0.1}, "data": [rows[:25], rows[25:]]}, **common
)
module = zoma.Experiment(common, problem={"factory": regression})
from_file = zoma.Experiment(Path("per-node.yaml"), rounds=10, dtype=np.float64)
arrays = from_file.changed(problem={"data": (rows, rows[:, 0] > 1)}, estimator={"p": None})

results = {"function": function.run(out / "function", on="local", quiet=True)}
results["portfolio"] = portfolio.run(out=out / "portfolio")
results["resumed"] = zoma.resume(results["portfolio"].path, on=None, quiet=True, rounds=15)
for name, experiment in {"function": function, "portfolio": portfolio, "module": module}.items():
    results[f"{name}-20"] = experiment.changed(rounds=20).simulate(out / f"{name}-20", quiet=True)
results["arrays"] = zoma.Result(arrays.simulate(out / "arrays").path)

seen = {}
for name, result in results.items():
    assert result.status == result.summary["status"] == "completed"
    seen |= {f"{name} {part}": getattr(result, part) for part in ("x", "y", "node_x", "node_y")}
    seen |= {f"{name} metric": result.metrics["objective"], f"{name} history": result.history["objective"]}
trained = regression(SimpleNamespace(node=0)).module_at(results["module-20"].x)
np.savez(out / "seen.npz", weight=trained.weight.detach(), **seen)

for error, mistake in {
    zoma.InputError: lambda: function.changed(rounds=-1),
    zoma.RunError: lambda: function.changed(problem={"objective": lambda *_: np.nan}).simulate(out / "nan"),
}.items():
    try:
        mistake()
        sys.exit(f"no {error.__name__}")
    except zoma.ZomaError as raised:
        assert isinstance(raised, error)
print(zoma.__version__, zoma.__file__)
