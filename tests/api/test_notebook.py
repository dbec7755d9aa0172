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


def test_cells_are_defined_run_edited_and_interrupted(notebook):
    run = notebook.run
    assert run(SETTING_UP) is None
    assert (
        run("%time target = np.array([1.0, 2.0])\ndef loss(x, *_): return ((x - target) ** 2).sum()") is None
    )
    assert run("solve(objective=loss, dim_x=2)") == [1, 2]
    assert "completed: 60 rounds" in notebook.printed

    assert run("def loss(x, *_): return ((x + target) ** 2).sum()\ntarget *= 2") is None
    assert run("solve(objective=loss, dim_x=2)") == [-2, -4]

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

    notebook.start("solve('long', 10**7, objective=loss, dim_x=2)")
    running.wait_for_round("long", 0, 20)
    notebook.manager.interrupt_kernel()
    assert notebook.outcome().startswith("KeyboardInterrupt")
    assert zoma.Result("long").status == "interrupted" and not list(Path("long").glob("nodes/*/pid"))
    assert run("solve(factory=Bowl)") == [1, 2]
