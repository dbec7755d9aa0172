"""Every example is run as examples/README.md says, from a copy, and must do what it claims."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import zoma
from tests.needs import ROOT, need_programs
from tests.running import ZOMA

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
COMMANDS = re.findall(r"^\| `(.+?)` \|", (EXAMPLES / "README.md").read_text(), re.MULTILINE)


def saddle(result, printed):
    np.testing.assert_allclose(np.r_[result.x, result.y], [1, 0.5, 1, 0.5], atol=1e-6)


def forest(result, printed):
    clean, noisy, fooled = map(float, re.findall(r"(\d\.\d\d)$", printed, re.MULTILINE)[-3:])
    assert clean > 0.8 and fooled < noisy - 0.1
    assert np.abs(result.x).max() <= 3


def network(result, printed):
    assert result.metrics["accuracy"] > 0.85 and np.linalg.norm(result.y) <= 0.1 + 1e-6


def controller(result, printed):
    def cost(gains):
        trials = "".join(f"{gains[0]} {gains[1]} 0.5 0.2 {seed}\n" for seed in range(20))
        told = {"ZOMA_NODE": "1"}
        command = [shutil.which("perl"), "controller/plant.pl"]
        return np.loadtxt(subprocess.check_output(command, input=trials, text=True, env=told).split()).mean()

    np.testing.assert_allclose(result.y, [0.5, 0.2], atol=0.01)  # the heaviest load and the longest lag
    assert cost(result.x) < 0.7 * cost([1, 0.5])


CLAIMS = {check.__name__: check for check in (saddle, forest, network, controller)}
CHECKED_ELSEWHERE = ("language", "parts")  # in test_language.py, and in tests/parts


def name_of(command):
    return re.split(r"[/.]", command.split()[-1])[0]


def test_every_example_is_listed_and_checked():
    present = {path.stem for path in EXAMPLES.iterdir()} - {"README", "runs", "__pycache__"}
    listed = set(map(name_of, COMMANDS))
    assert present == listed == {*CLAIMS, *CHECKED_ELSEWHERE}


@pytest.mark.parametrize("command", [command for command in COMMANDS if name_of(command) in CLAIMS])
def test_an_example_does_what_it_says(tmp_path, command):
    shutil.copytree(EXAMPLES, tmp_path, ignore=shutil.ignore_patterns("runs"), dirs_exist_ok=True)
    program, *words = shlex.split(command)
    name = name_of(command)
    if name == "controller":
        need_programs("perl")
    start = {"python": [sys.executable], "zoma": ZOMA}[program]
    done = subprocess.run([*start, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0 and "warning" not in done.stdout.lower(), done.stdout
    (run,) = (tmp_path / "runs").iterdir()
    CLAIMS[name](zoma.Result(run), done.stdout)
