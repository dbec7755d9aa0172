"""A torch network, trained against the worst shift of its inputs. Run: python network.py (needs torch)"""

import numpy as np
import torch
from torch import nn

import zoma

points = np.random.default_rng(0).normal(size=(1000, 2)).astype(np.float32)
outside = np.hypot(*points.T) > 1.2


def loss(network, shift, point, label):
    return nn.functional.cross_entropy(network(point + shift), label)


def metrics(network, shift):
    guesses = network(torch.tensor(points[800:]) + shift).argmax(1)
    return {"accuracy": (guesses.numpy() == outside[800:]).mean()}


def make(context):
    network = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Dropout(0.2), nn.Linear(16, 2))
    data = context.data[:, :2], context.data[:, 2].astype(int)
    return zoma.ModuleProblem(network, loss, data, dim_y=2, metrics=metrics)


result = zoma.Experiment(
    topology={"nodes": 2, "graph": "ring"},
    problem={"factory": make, "data": (points[:800], outside[:800]), "constraint_y": zoma.Ball(0.1)},
    estimator={"method": "gda", "directions": "sphere", "batch": 100},
    step_x="auto",
    rounds=200,
    dtype="float32",
).run()
print(f"accuracy under the shift {result.y}: {result.metrics['accuracy']:.2f}")
