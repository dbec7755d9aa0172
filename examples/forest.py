"""One small change to every image that fools a random forest. Run: python forest.py (needs scikit-learn)

The forest has no gradient. x is the perturbation, and each node has its own images. y weighs the ten digits,
and moves towards those that the forest still recognises.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier

import zoma

LIMIT = 3  # on each pixel, whose values run from 0 to 16

images, digits = load_digits(return_X_y=True)
forest = RandomForestClassifier(20, random_state=0).fit(images[:800], digits[:800])
unseen_images, unseen_digits = images[1400:], digits[1400:]


def recognised(x, y, rows, node):
    """Each argument has a row for each point, so the forest is asked once for a whole batch."""
    each, digit = np.arange(len(rows)), rows[:, -1].astype(int)
    votes = forest.predict_proba((rows[:, :-1] + x).clip(0, 16))
    lead = votes[each, digit] - np.where(digit[:, None] == range(10), 0, votes).max(axis=1)
    return 10 * y[each, digit] * np.tanh(3 * lead) - 5 * (y * y).sum(axis=1)


def metrics(x, y):
    return {"accuracy": forest.score((unseen_images + x).clip(0, 16), unseen_digits)}


result = zoma.Experiment(
    topology={"nodes": 3, "graph": "ring"},
    problem={
        "objective": recognised,
        "batched": True,
        "dim_x": 64,
        "dim_y": 10,
        "data": (images[800:1400], digits[800:1400]),
        "constraint_x": zoma.Box(-LIMIT, LIMIT),
        "constraint_y": zoma.Simplex(),
        "metrics": metrics,
    },
    estimator={"method": "gda", "directions": "sphere", "batch": 500, "smoothing_x": 16},  # long probes
    step_x="auto",
    rounds=60,
    record_every=10,
).run()

noise = LIMIT * np.random.default_rng(0).choice([-1, 1], (20, 64))
print(f"accuracy on clean images     {result.history['accuracy'][0]:.2f}")
print(f"with noise of the same size  {np.mean([metrics(x, None)['accuracy'] for x in noise]):.2f}")
print(f"with the perturbation        {result.metrics['accuracy']:.2f}")
