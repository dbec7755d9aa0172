"""The code in the guides on problems, programs, tuning and Python runs as printed."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zoma
from tests.needs import ROOT, need_programs

GUIDES = ROOT / "docs/guides"
PYTHON = (GUIDES / "python.md").read_text()
PROBLEMS = "".join((GUIDES / f"{name}.md").read_text() for name in ("problems", "programs", "tuning"))
FILES = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", PROBLEMS, re.DOTALL))


@pytest.mark.parametrize("name", [name for name in FILES if name.endswith(".yaml")])
def test_an_experiment_of_the_problems_page(name):
    if name == "program.yaml":
        need_programs("perl")
    for file, text in FILES.items():
        Path(file).write_text(text)
    result = zoma.Experiment(name).simulate(quiet=True)
    assert not result.summary["warnings"]
    if name == "portfolio.yaml":
        assert result.x.argmax() == 2 and result.metrics["worst_return"] > result.history["worst_return"][0]
    elif name == "fit.yaml":
        np.testing.assert_allclose(result.x, [200, 0.001], rtol=0.01)
    else:
        solution = 0.5 if name == "bounded.yaml" else 1
        np.testing.assert_allclose(np.r_[result.x, result.y], solution, atol=1e-6)


@pytest.mark.slow
def test_the_python_page_as_one_script():
    Path("page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", PYTHON, re.DOTALL)))
    subprocess.run([sys.executable, "page.py"], check=True)
    result = zoma.Result("runs/experiment")
    assert result.summary["rounds"] == 400
    np.testing.assert_allclose(result.x, np.load(result.path / "input" / "data.npy").mean(0), atol=1e-6)
