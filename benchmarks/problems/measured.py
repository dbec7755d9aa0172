"""Models fitted to measurements: ten of NIST's Statistical Reference Datasets, and the lynx and hare pelts.

The data are read from the folder that the environment variable ZOMA_DATA names.
"""

import os
import re
from pathlib import Path

import numpy as np
from numpy import exp
from numpy.polynomial.polynomial import polyval

from benchmarks.problems.least_squares import LeastSquares

_DATA_VARIABLE = "ZOMA_DATA"
_PELTS_FILE = "lynx_hare.csv"
_NIST_HEADER_LINES = 60

# Four rates, then the hares and the lynxes of 1900, in thousands.
_LYNX_START = (0.5, 0.025, 0.8, 0.025, 30, 4)
_LYNX_MINIMUM = 594.74
_STEPS_A_YEAR = 4


def saturation(b, x):
    limit, rate = b
    return limit * (1 - exp(-rate * x))


def damped_reciprocal(b, x):
    decay, intercept, slope = b
    return exp(-decay * x) / (intercept + slope * x)


def power_law(b, x):
    factor, exponent = b
    return factor * x**exponent


def two_peaks_on_a_decay(b, x):
    def peak(height, centre, width):
        return height * exp(-(((x - centre) / width) ** 2))

    return b[0] * exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:8])


def rational(b, x):
    """A ratio of two polynomials of the same degree. The denominator's constant term is 1."""
    degree = len(b) // 2
    return polyval(x, b[: degree + 1]) / polyval(x, [1, *b[degree + 1 :]])


def kowalik_osborne(b, x):
    return b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3])


def richards_growth(b, x):
    limit, delay, rate, shape = b
    return limit / (1 + exp(delay - rate * x)) ** (1 / shape)


def bell(b, x):
    area, width, centre = b
    return area / width * exp(-(((x - centre) / width) ** 2) / 2)


NIST_MODELS = {
    "Misra1a": saturation,
    "Chwirut2": damped_reciprocal,
    "DanWood": power_law,
    "Gauss1": two_peaks_on_a_decay,
    "Kirby2": rational,
    "MGH09": kowalik_osborne,
    "Thurber": rational,
    "BoxBOD": saturation,
    "Rat43": richards_growth,
    "Eckerle4": bell,
}
NIST_STARTS = (1, 2)
NIST_HELD_OUT = ("Chwirut2", "Kirby2", "Eckerle4")
"""These, and the lynx and hare, played no part in working out the rules of `auto`."""


def why_unavailable() -> str | None:
    """The reason why the data cannot be read, if there is one."""
    if not os.environ.get(_DATA_VARIABLE):
        return f"{_DATA_VARIABLE} is not set. It names the folder that holds nist/ and {_PELTS_FILE}"
    for path in [*map(_nist_file, NIST_MODELS), _folder() / _PELTS_FILE]:
        if not path.is_file():
            return f"there is no file {path}"
    return None


def nist(name: str, start: int) -> LeastSquares:
    """The set `name`, from NIST's start 1 or 2."""
    lines = _nist_file(name).read_text().splitlines()
    header = lines[:_NIST_HEADER_LINES]
    # A parameter's line reads "b1 = START1 START2 CERTIFIED DEVIATION".
    parameters = [line.partition("=")[2].split() for line in header if re.match(r"\s*b\d+\s*=", line)]
    certified = next(line for line in header if line.startswith("Residual Sum of Squares"))
    response, predictor = np.loadtxt(lines[_NIST_HEADER_LINES:], unpack=True)
    model = NIST_MODELS[name]
    return LeastSquares(
        residuals=lambda b: response - model(b, predictor),
        start=[float(columns[start - 1]) for columns in parameters],
        minima=[float(certified.split()[-1])],
    )


def lynx_and_hare() -> LeastSquares:
    """Lotka and Volterra's equations for the Hudson's Bay Company's pelts. A year's two errors form a row."""
    pelts = np.loadtxt(_folder() / _PELTS_FILE, delimiter=",", skiprows=1, usecols=(1, 2))
    return LeastSquares(lambda b: pelts - _populations(b, len(pelts)), _LYNX_START, [_LYNX_MINIMUM])


def _populations(parameters: np.ndarray, years: int) -> np.ndarray:
    """The hares and lynxes of each year, by the classical Runge-Kutta method."""
    birth, predation, death, conversion, *first_year = parameters.tolist()

    # A state is hares + i·lynxes. Python's complex numbers add several times faster than arrays of two.
    def slope(state: complex) -> complex:
        hares, lynxes = state.real, state.imag
        return complex(hares * (birth - predation * lynxes), lynxes * (conversion * hares - death))

    step = 1 / _STEPS_A_YEAR
    state = complex(*first_year)
    states = [state]
    for _ in range((years - 1) * _STEPS_A_YEAR):
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        k4 = slope(state + step * k3)
        state += step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        states.append(state)
    yearly = np.array(states[::_STEPS_A_YEAR])
    return np.column_stack([yearly.real, yearly.imag])


def _folder() -> Path:
    return Path(os.environ[_DATA_VARIABLE])


def _nist_file(name: str) -> Path:
    return _folder() / "nist" / f"{name}.dat"
