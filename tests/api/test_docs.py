"""The code in docs/guides/problems.md and docs/guides/python.md runs as printed."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zoma
from tests.needs import ROOT, need_programs
from zoma_node.problems.settings import KINDS

PROBLEMS, PYTHON = ((ROOT / "docs/guides" / f"{name}.md").read_text() for name in ("problems", "python"))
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
    else:
        np.testing.assert_allclose(np.r_[result.x, result.y], 1, atol=1e-6)


@pytest.mark.slow
def test_the_python_page_as_one_script():
    Path("page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", PYTHON, re.DOTALL)))
    subprocess.run([sys.executable, "page.py"], check=True)
    result = zoma.Result("runs/experiment")
    assert result.summary["rounds"] == 400
    np.testing.assert_allclose(result.x, np.load(result.path / "input" / "data.npy").mean(0), atol=1e-6)


def test_every_key_and_public_name_is_documented():
    keys = {key for settings in KINDS.values() for key in settings.model_fields}
    assert not [key for key in keys if f"`{key}`" not in PROBLEMS]
    assert not [name for name in dir(zoma) if f"`{name}`" not in PYTHON]
