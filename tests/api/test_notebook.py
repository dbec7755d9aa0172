"""The API in a real Jupyter kernel."""

import ast
import sys
import textwrap
from pathlib import Path

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

import zoma
from tests import running

pytestmark = pytest.mark.slow


class Notebook:
    def __init__(self, manager, client):
        self.manager, self.client, self.printed = manager, client, ""

    def start(self, cell):
        self.client.execute(textwrap.dedent(cell))

    def outcome(self):
        """The cell's value, or the name and text of its error."""
        outcome = None
        while (content := self.client.get_iopub_msg(timeout=120)["content"]).get("execution_state") != "idle":
            self.printed += content.get("text", "")
            if "ename" in content:
                outcome = f"{content['ename']}: {content['evalue']}"
            elif "data" in content:
                outcome = ast.literal_eval(content["data"]["text/plain"])
        self.client.get_shell_msg(timeout=120)
        return outcome

    def run(self, cell):
        self.start(cell)
        return self.outcome()


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"))
    # This interpreter, whichever kernels the machine has installed.
    manager._kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel", "-f", "{connection_file}"])
    manager.start_kernel()
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(120)
        yield Notebook(manager, client)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


SETTING_UP = """
    import numpy as np
    import zoma

    def solve(out=None, rounds=60, **problem):
        ring = {"nodes": 2, "graph": "ring"}
        made = zoma.Experiment(topology=ring, problem=problem, step_x=0.2, rounds=rounds, record_every=10)
        return made.run(out).x.round(6).tolist()
"""


# The least point is found by a simulation, which runs the written source just as nodes do, and is quicker.
LEAST = """
    import dataclasses, functools

    def least(objective):
        problem = {"objective": objective, "dim_x": 1}
        made = zoma.Experiment(topology={"nodes": 1, "graph": "ring"}, problem=problem, step_x=0.5, rounds=2)
        return round(float(made.simulate(quiet=True).x[0]), 6)
"""
CLASSES = """
@dataclasses.dataclass
class Centre:
    at: float
    def __eq__(self, other): return True
class Well:
    def __call__(self, x, *_): return (x[0] - Centre(7).at * (Centre(1) == Centre(2))) ** 2
"""


def check_magics(run):
    assert run(LEAST) is None

    # Each version of an edited cell keeps its own source, though all have one name, line and file name.
    assert run("%%time\n\ndef bowl(x, *_): return (x[0] - 1) ** 2\nleast(bowl)") == 1
    assert run("earlier = bowl") is None
    assert run("%%time\n\ndef bowl(x, *_): return (x[0] - 2) ** 2") is None
    assert run("least(earlier), least(bowl)") == (1, 2)
    assert run("%%time\ndef bowl(x, _): return (x[0] - 3) ** 2") is None
    assert run("%%time\ndef bowl(x, *_): return (x[0] - 3) ** 2\nleast(bowl)") == 3

    assert run("%time least(lambda x, *_: (x[0] - 4) ** 2)") == 4
    assert run("%prun -q -s time bowl = lambda x, *_: (x[0] - 5) ** 2\nleast(bowl)") == 5
    assert run("%%capture\n%%time\n%time bowl = lambda x, *_: (x[0] - 6) ** 2") is None
    assert run("least(bowl)") == 6
    assert run(f"%%prun -q{CLASSES}") is None
    assert run("least(Well())") == 7
    assert run("%%timeit -q -n1 -r1 at = 8\nassert least(lambda x, *_: (x[0] - at) ** 2) == 8") is None

    # Bytecode does not show decorators. One that is added moves the lines, but one that is edited does not.
    centre = "def centre(): return 9\nleast(lambda x, *_: (x[0] - centre()) ** 2)"
    assert run(f"%%time\n{centre}") == 9
    assert run(f"%%time\n@functools.lru_cache(1)\n{centre}") == 9
    assert "the same body but other decorators" in run(f"%%time\n@functools.lru_cache(2)\n{centre}")


def test_cells_are_defined_run_edited_and_interrupted(notebook):
    run = notebook.run
    assert run(SETTING_UP) is None
    assert (
        run("%time target = np.array([1.0, 2.0])\ndef loss(x, *_): return ((x - target) ** 2).sum()") is None
    )
    assert run("solve(objective=loss, dim_x=2)") == [1, 2]
    assert "completed: 60 rounds" in notebook.printed

    assert run("def loss(x, *_): return ((x + target) ** 2).sum()\ntarget *= 2") is None
    assert run("solve(objective=loss, dim_x=2, workers=1)") == [-2, -4]

    cell = """
        class Bowl(zoma.Problem):
            def __init__(self, context):
                super().__init__()
                self.dim_x, self.centre = 2, target * context.node
            def values(self, x, y, samples): return ((x - self.centre) ** 2).sum(1)
    """
    assert run(cell) is None
    assert run("solve(factory=Bowl)") == [1, 2]

    error = run("solve(objective=lambda x, y, sample, node: 1 / node, dim_x=1)")
    assert error.startswith("RunError: node 0: round 0: ") and "1 / node" in error

    check_magics(run)

    notebook.start("solve('long', 10**7, objective=loss, dim_x=2)")
    running.wait_for_round("long", 0, 20)
    notebook.manager.interrupt_kernel()
    assert notebook.outcome().startswith("KeyboardInterrupt")
    assert zoma.Result("long").status == "interrupted" and not list(Path("long").glob("nodes/*/pid"))
    assert run("solve(factory=Bowl)") == [1, 2]
