"""Sums of squares from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", 1981.

Each has its residuals, its standard start, and the published sums at its local minima, the least first.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import exp, sqrt


class LeastSquares(NamedTuple):
    residuals: Callable[[np.ndarray], Sequence[float]]
    start: Sequence[float]
    minima: Sequence[float] = (0.0,)


def counting(last: int) -> np.ndarray:
    return np.arange(1.0, last + 1)


def numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001]


def brown_badly_scaled(x):
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def beale(x):
    return [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** counting(3))


def jennrich_sampson(x):
    i = counting(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x):
    turns = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0] < 0 else 0)
    return [10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def bard(x):
    seen = numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    u = counting(15)
    return seen - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x):
    rising = numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521")
    t = (8 - counting(15)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - np.r_[rising, 0.3989, rising[::-1]]


def meyer(x):
    seen = numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872")
    return x[0] * exp(x[1] / (45 + 5 * counting(16) + x[2])) - seen


def gulf(x):
    t = counting(99) / 100
    return exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box_3d(x):
    t = counting(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]


def wood(x):
    a, b, c, d = x
    return [
        10 * (b - a * a),
        1 - a,
        sqrt(90) * (d - c * c),
        1 - c,
        sqrt(10) * (b + d - 2),
        (b - d) / sqrt(10),
    ]


def brown_dennis(x):
    t = counting(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne(x):
    seen = numbers(
        ".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 .558 .538 "
        ".522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"
    )
    t = 10 * np.arange(33)
    return seen - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs(x):
    t = counting(13) / 10
    seen = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - seen


def watson(x):
    t = counting(29) / 29
    polynomial = np.polynomial.Polynomial(x)
    return np.r_[polynomial.deriv()(t) - polynomial(t) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def extended_rosenbrock(x):
    return np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def penalty(x):
    return np.r_[sqrt(1e-5) * (x - 1), x @ x - 0.25]


def variably_dimensioned(x):
    weighted = counting(len(x)) @ (x - 1)
    return np.r_[x - 1, weighted, weighted**2]


def trigonometric(x):
    return len(x) - np.cos(x).sum() + counting(len(x)) * (1 - np.cos(x)) - np.sin(x)


def brown_almost_linear(x):
    return np.r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def broyden_tridiagonal(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chebyquad(x):
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(0)[1:] - integrals


PROBLEMS = {
    "Freudenstein and Roth": LeastSquares(freudenstein_roth, (0.5, -2), (0, 48.98425)),
    "Powell, badly scaled": LeastSquares(powell_badly_scaled, (0, 1)),
    "Brown, badly scaled": LeastSquares(brown_badly_scaled, (1, 1)),
    "Beale": LeastSquares(beale, (1, 1)),
    "Jennrich and Sampson": LeastSquares(jennrich_sampson, (0.3, 0.4), (124.362,)),
    "Helical valley": LeastSquares(helical_valley, (-1, 0, 0)),
    "Bard": LeastSquares(bard, (1, 1, 1), (8.21487e-3,)),
    "Gaussian": LeastSquares(gaussian, (0.4, 1, 0), (1.12793e-8,)),
    "Meyer": LeastSquares(meyer, (0.02, 4000, 250), (87.9458,)),
    "Gulf": LeastSquares(gulf, (5, 2.5, 0.15)),
    "Box": LeastSquares(box_3d, (0, 10, 20)),
    "Powell, singular": LeastSquares(powell_singular, (3, -1, 0, 1)),
    "Wood": LeastSquares(wood, (-3, -1, -3, -1)),
    "Brown and Dennis": LeastSquares(brown_dennis, (25, 5, -5, -1), (85822.2,)),
    "Osborne 1": LeastSquares(osborne, (0.5, 1.5, -1, 0.01, 0.02), (5.46489e-5,)),
    "Biggs": LeastSquares(biggs, (1, 2, 1, 1, 1, 1)),
    "Watson": LeastSquares(watson, (0,) * 6, (2.28767e-3,)),
    "Extended Rosenbrock": LeastSquares(extended_rosenbrock, (-1.2, 1) * 5),
    "Penalty I": LeastSquares(penalty, counting(10), (7.08765e-5,)),
    "Variably dimensioned": LeastSquares(variably_dimensioned, 1 - counting(10) / 10),
    "Trigonometric": LeastSquares(trigonometric, (0.1,) * 10, (0, 2.79506e-5)),
    "Brown, almost linear": LeastSquares(brown_almost_linear, (0.5,) * 10, (0, 1)),
    "Broyden, tridiagonal": LeastSquares(broyden_tridiagonal, (-1,) * 10),
    "Chebyquad": LeastSquares(chebyquad, counting(8) / 9, (3.51687e-3,)),
}
HELD_OUT = list(PROBLEMS)[2::3]
"""These played no part in working out the rules of `auto`."""
