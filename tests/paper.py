"""The paper's recursions in dense matrices, written without any of ZOMA's code."""

import numpy as np

EDGES = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [1, 3], [4, 5]]  # degrees 1 to 3

# Node k holds ½xᵀPx + xᵀCy − ½yᵀRy + uᵀx + vᵀy. Central differences of a quadratic are exact.
QUADRATIC = """
import numpy as np

def parts(node):
    rng = np.random.RandomState(node)
    p, r = rng.normal(size=(3, 3)), rng.normal(size=(2, 2))
    c = rng.normal(size=(3, 2)) / 2
    return np.block([[p @ p.T / 4 + np.eye(3), c], [c.T, -r @ r.T / 4 - np.eye(2)]]), rng.normal(size=5)

PARTS = [parts(node) for node in range(16)]

def loss(x, y, sample, node):
    z, (hessian, linear) = np.concatenate([x, y], axis=-1), PARTS[node]
    return ((z @ hessian) * z).sum(-1) / 2 + z @ linear
"""
SIZES = {"dim_x": 3, "dim_y": 2}

_module = {}
exec(QUADRATIC, _module)
PARTS = _module["PARTS"]


def gradients(z):
    return np.array([hessian @ row + linear for (hessian, linear), row in zip(PARTS, z, strict=False)])


def saddle(nodes):
    return saddle_of(range(nodes))


def saddle_of(nodes):
    return np.linalg.solve(sum(PARTS[node][0] for node in nodes), -sum(PARTS[node][1] for node in nodes))


def signed_steps(step_x, step_y):
    return np.array([-step_x] * 3 + [step_y] * 2)


def lazy_metropolis(edges, nodes):
    degrees, w = np.bincount(np.ravel(edges)), np.zeros((nodes, nodes))
    for i, j in edges:
        w[i, j] = w[j, i] = 0.5 / (1 + max(degrees[i], degrees[j]))
    return w + np.diag(1 - w.sum(1))


def unified(strategy, w, z, steps, rounds):
    """Z⁺ = A(CZ + S) − BD and D⁺ = D + BZ⁺, with the paper's table of A, B and C."""
    eye, (values, vectors) = np.eye(len(w)), np.linalg.eigh(w)
    root = vectors @ np.diag(np.sqrt(np.where(values > 1 - 1e-12, 0, 1 - values))) @ vectors.T
    a, b, c = {"ed": (w, root, eye), "extra": (eye, root, w), "gt": (w @ w, eye - w, eye)}[strategy]
    dual = np.zeros_like(z)
    for _ in range(rounds):
        z = a @ (c @ z + steps * gradients(z)) - b @ dual
        dual = dual + b @ z
    return z


def as_printed(strategy, w, z, steps, rounds):
    """Algorithm 1."""
    z_before, g_before, m = z, np.zeros_like(z), np.zeros_like(z)
    for _ in range(rounds):
        g = gradients(z)
        m = w @ (m + g - g_before)
        change = steps * (g - g_before)
        after = {"ed": w @ (2 * z - z_before + change), "extra": w @ (2 * z - z_before) + change}
        z, z_before, g_before = after.get(strategy, w @ (z + steps * m)), z, g
    return z
