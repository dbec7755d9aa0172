"""NIST's certified nonlinear regressions, with default settings. The rows are dealt to four nodes."""

import re

import numpy as np
import pytest

import zoma
from tests.needs import shared_file
from tests.running import simulated, write_game

pytestmark = pytest.mark.slow

CURVES = {
    "Misra1a": "b[0] * (1 - np.exp(-b[1] * t))",
    "Rat43": "b[0] / (1 + np.exp(b[1] - b[2] * t)) ** (1 / b[3])",
    "Thurber": "np.polyval(b[3::-1], t) / np.polyval([*b[:3:-1], 1], t)",
}
CODE = """
import numpy as np
ROWS = np.loadtxt({file!r}, skiprows=60)

def loss(b, y, sample, node):
    seen, t = ROWS[node::4].T
    return np.square(seen - {curve}).sum()
"""


@pytest.mark.parametrize("name", CURVES)
def test_the_certified_parameters_are_found_from_the_far_start(tmp_path, name):
    file = shared_file(f"nist/{name}.dat")
    lines = re.findall(r"b\d =(.+)", file.read_text())
    start, _, certified, _ = np.array([line.split() for line in lines], float).T
    problem = {"dim_x": len(start), "dim_y": 0, "batched": False, "start_x": start.tolist()}
    code = CODE.format(file=str(file), curve=CURVES[name])
    settings = {"step_x": "auto", "step_y": None, "rounds": None, "max_calls": 4000}
    result = zoma.Result(simulated(write_game(tmp_path, 4, code, problem, **settings)))
    np.testing.assert_allclose(result.x, certified, rtol=1e-4)
    assert result.verdict == "converged"
