"""What `import zoma` offers, and what it costs."""

import subprocess
import sys

import zoma

PUBLIC = {"Experiment", "Result", "resume", "Problem", "Context", "Simplex", "Box", "Ball"}
PUBLIC |= {"ZomaError", "InputError", "RunError", "__version__", "Strategy", "Compressor"}


def test_the_public_names_are_exactly_these():
    names = {}
    exec("from zoma import *", names)
    assert names.keys() - {"__builtins__"} == PUBLIC
    assert set(dir(zoma)) == PUBLIC | {"ModuleProblem"}
    assert issubclass(zoma.ModuleProblem, zoma.Problem)
    assert issubclass(zoma.InputError, zoma.ZomaError) and issubclass(zoma.RunError, zoma.ZomaError)
    assert not hasattr(zoma, "launch")


def test_the_methods_of_an_experiment_are_exactly_these():
    assert [name for name in dir(zoma.Experiment) if name[0] != "_"] == ["changed", "run", "simulate"]


def test_a_node_that_imports_zoma_loads_neither_the_launcher_nor_torch():
    code = """
import sys, zoma
assert not {"launcher", "torch", "pydantic"} & set(sys.modules)
problem = {"objective": "math:hypot", "dim_x": 1}
zoma.Experiment(topology={"nodes": 2, "graph": "ring"}, problem=problem)
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
