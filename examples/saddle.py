"""Four nodes find the saddle point of a game that none of them knows whole. Run: python saddle.py"""

import numpy as np

import zoma

targets = np.array([[1.0, 0.0], [3.0, 2.0], [0.0, -4.0], [4.0, 6.0]])  # a row for each node


def loss(x, y, sample, node):
    return ((x - targets[node]) ** 2).sum() / 2 + x @ y - y @ y / 2


experiment = zoma.Experiment(
    topology={"nodes": 4, "graph": "ring"},
    problem={"objective": loss, "dim_x": 2, "dim_y": 2},
    step_x="auto",
    rounds=300,
)
result = experiment.run()
print("x     ", result.x)
print("exact ", targets.mean(axis=0) / 2)
