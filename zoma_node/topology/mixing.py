"""The mixing matrix W, held as one weight an edge. Each node keeps the rest of 1 for itself."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from zoma_node.topology.graph import Edge

DENSE_NODES = 2000  # beyond this, a full eigen-decomposition takes too long
_ROUNDING = 1e-9
_BLEND_STEP = 2.0**-20  # see `blended`
_LANCZOS_STEPS = 1000
_LANCZOS_MARGIN = 1e-4  # allowed for the error of Lanczos' estimates

Floats = NDArray[np.float64]
Edges = Sequence[Edge] | NDArray[np.intp]


class Mixing:
    def __init__(self, count: int, edges: Edges, weights: Sequence[float] | Floats) -> None:
        self.count = count
        self.ends = _ends(edges)  # 2 x edges
        self.weights = np.asarray(weights, np.float64)

    def self_weights(self) -> Floats:
        return 1.0 - self._at_nodes(self.weights, self.weights)

    def matrix(self) -> Floats:
        matrix = np.diag(self.self_weights())
        i, j = self.ends
        matrix[i, j] = self.weights
        matrix[j, i] = self.weights
        return matrix

    def least_bound(self) -> float:
        """No eigenvalue is below this, by Gershgorin's theorem."""
        return 2 * float(self.self_weights().min()) - 1

    def extremes(self) -> tuple[float, float]:
        """The least and second largest eigenvalues: estimates beyond DENSE_NODES, and 0 for one node."""
        if self.count == 1:
            return 0.0, 0.0
        values = np.linalg.eigvalsh(self.matrix())[:-1] if self.count <= DENSE_NODES else self._lanczos()
        return float(values[0]), float(values[-1])

    def _lanczos(self) -> Floats:
        """Ritz values of W away from the constant vector. The outer ones converge first."""
        i, j = self.ends
        diagonal: list[float] = []
        off_diagonal: list[float] = []
        vector = np.random.default_rng(0).standard_normal(self.count)
        previous = np.zeros(self.count)
        for _ in range(_LANCZOS_STEPS):
            vector -= vector.mean()
            length = float(np.linalg.norm(vector))
            if length < _ROUNDING:
                break
            vector /= length
            flow = self.weights * (vector[j] - vector[i])
            mixed = vector + self._at_nodes(flow, -flow)
            diagonal.append(float(mixed @ vector))
            off_diagonal.append(length)
            vector, previous = mixed - diagonal[-1] * vector - length * previous, vector
        tridiagonal = np.diag(diagonal) + np.diag(off_diagonal[1:], -1)  # eigvalsh reads only the lower half
        return np.asarray(np.linalg.eigvalsh(tridiagonal), np.float64)

    def _at_nodes(self, at_first: Floats, at_second: Floats) -> Floats:
        """Each node's sum over its edges, given each edge's value at its first and at its second end."""
        i, j = self.ends
        sums = np.bincount(i, at_first, self.count) + np.bincount(j, at_second, self.count)
        return np.asarray(sums, np.float64)


def metropolis(count: int, edges: Edges) -> Floats:
    return 1 / (1 + _larger_degree(count, edges))


def lazy(count: int, edges: Edges, kept: float) -> Floats:
    """Every node keeps `kept`, or more where a neighbour has a higher degree."""
    return (1 - kept) / _larger_degree(count, edges)


def blended(count: int, edges: Edges) -> Floats:
    """(1 - a) Metropolis + a I, with the least a that leaves no negative eigenvalue."""
    mixing = Mixing(count, edges, metropolis(count, edges))
    least = mixing.least_bound()
    if least < 0 and count <= DENSE_NODES:
        least = mixing.extremes()[0]
    least = min(least, 0.0)
    # Rounding up hides the last bits, in which LAPACK builds differ. Common graphs land exactly on
    # a step (an even ring needs 1/4), so the steps begin a little above the round numbers.
    blend = math.ceil((-least / (1 - least) - _ROUNDING / 10) / _BLEND_STEP) * _BLEND_STEP
    return (1 - blend) * mixing.weights


def check_stable(mixing: Mixing, *, gt: bool) -> tuple[str, ...]:
    """Refuses a W with which the strategy diverges, and returns a warning for one outside the theory."""
    if mixing.least_bound() >= -_ROUNDING:
        return ()
    least, _ = mixing.extremes()
    if least >= -_ROUNDING:
        return ()
    margin = _ROUNDING if mixing.count <= DENSE_NODES else _LANCZOS_MARGIN
    finding = f"the least eigenvalue of W is {least:.4g}"
    remedy = "Use `weights: auto`, or give every node a self weight of at least 0.5."
    if gt and least <= -1 + margin:
        raise ValueError(f"{finding}, so the nodes would swap values and never agree. {remedy}")
    if not gt and least <= -1 / 3 + margin:
        raise ValueError(f"{finding}, and ED and EXTRA diverge at -1/3 or below. {remedy}")
    return (f"{finding}. The theory assumes none is negative, so the run may need smaller steps. {remedy}",)


def _ends(edges: Edges) -> NDArray[np.intp]:
    return np.ascontiguousarray(np.asarray(edges, np.intp).reshape(-1, 2).T)


def _larger_degree(count: int, edges: Edges) -> Floats:
    """For each edge, the larger degree of its two ends."""
    ends = _ends(edges)
    return np.asarray(np.bincount(ends.ravel(), minlength=count)[ends].max(axis=0), np.float64)
