"""Dense bilinear games without constraints, on which plain descent and ascent spiral outwards."""

import numpy as np

from benchmarks.problems.task import NODES, Task

_SIZE = 10  # of x, and of y


def game(scale: float, spread: float) -> Task:
    """Node i has scale·((x − a)ᵀAᵢ(y − b) + cᵢ·x + dᵢ·y), and the start is 0.

    Aᵢ is a standard normal matrix that all share, plus one of the node's own. That one, cᵢ and dᵢ are normal
    with deviation `spread`. The gap is the distance to the saddle point of the mean game.
    """
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(_SIZE, _SIZE))
    a, b = rng.normal(size=(2, _SIZE))
    matrices = shared + spread * rng.normal(size=(NODES, _SIZE, _SIZE))
    c, d = spread * rng.normal(size=(2, NODES, _SIZE))

    mean_matrix = matrices.mean(axis=0)
    saddle_x = a - np.linalg.solve(mean_matrix.T, d.mean(axis=0))
    saddle_y = b - np.linalg.solve(mean_matrix, c.mean(axis=0))

    def loss(x: np.ndarray, y: np.ndarray, node: int) -> float:
        return scale * float((x - a) @ matrices[node] @ (y - b) + c[node] @ x + d[node] @ y)

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        return float(np.linalg.norm(np.concatenate([x - saddle_x, y - saddle_y])))

    return Task(loss=loss, gap=gap, start_x=np.zeros(_SIZE), start_y=np.zeros(_SIZE))
