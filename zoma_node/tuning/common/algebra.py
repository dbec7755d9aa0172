"""Linear algebra that gives the same bits on every host.

Each node runs a search for itself, so one differing bit would soon have them evaluate different points. BLAS,
LAPACK and the maths library round differently from host to host. IEEE 754 fixes the results of +, −, ×, ÷ and
the square root, and NumPy sums in a fixed order, so the searches use nothing else. Their matrices are small.
"""

import math

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]

_SQUARINGS = 16  # in `exp`, whose relative error is then about x²/2¹⁷


def dot(first: Vector, second: Vector) -> float:
    return float((first * second).sum())


def norm(vector: Vector) -> float:
    return math.sqrt(dot(vector, vector))


def largest(vector: Vector) -> float:
    """The maximum norm."""
    return float(np.abs(vector).max(initial=0.0))


def times(matrix: Matrix, vector: Vector) -> Vector:
    result: Vector = np.ascontiguousarray(matrix * vector).sum(1)
    return result


def product(left: Matrix, right: Matrix) -> Matrix:
    result = np.zeros((len(left), right.shape[1]))
    for column, row in zip(left.T, right, strict=True):
        result += column[:, None] * row
    return result


def cholesky(matrix: Matrix) -> Matrix | None:
    """The lower triangular L with LLᵀ = matrix, or None if the matrix is not positive definite."""
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - times(lower[j:, :j], lower[j, :j])
        if not 0 < column[0] < math.inf:
            return None
        lower[j:, j] = column / math.sqrt(column[0])
    return lower


def inverse(matrix: Matrix) -> Matrix | None:
    """By Gauss-Jordan elimination with partial pivoting. It is None if the matrix is singular."""
    size = len(matrix)
    augmented = np.hstack([matrix, np.eye(size)])
    for j in range(size):
        pivot = j + int(np.abs(augmented[j:, j]).argmax())
        if not 0 < abs(augmented[pivot, j]) < math.inf:
            return None
        pivot_row = augmented[pivot] / augmented[pivot, j]
        augmented[pivot] = augmented[j]
        augmented -= augmented[:, j, None] * pivot_row
        augmented[j] = pivot_row
    return augmented[:, size:].copy()


def orthonormalized(rows: Matrix) -> Matrix:
    """By the modified Gram-Schmidt process. The rows must be independent."""
    frame = rows.copy()
    for j, row in enumerate(frame):
        row /= norm(row)
        later = frame[j + 1 :]
        later -= times(later, row)[:, None] * row
    return frame


def exp(exponent: float) -> float:
    """About eˣ for a small x, as (1 + x/n)ⁿ."""
    power = 1 + exponent / (1 << _SQUARINGS)
    for _ in range(_SQUARINGS):
        power *= power
    return power


def fourth_root(value: float) -> float:
    return math.sqrt(math.sqrt(value))
