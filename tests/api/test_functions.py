"""Functions given as objects. Each case is a script's top level, and nodes must compute what it does."""

import runpy
import sys
import textwrap

import numpy as np
import pytest

import zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.problems.user_files import UserFiles

HEAD = "import abc, dataclasses, enum, functools, threading, typing\nimport numpy as np\nimport zoma\n"
RING = {"nodes": 2, "graph": "ring"}

# Each defines `f`, a function of one number.
WRITABLE = {
    "globals as they are now": """
        scale, rows = 1, np.random.default_rng().normal(size=3)
        def f(v): return scale * v * rows.sum()
        scale = 5
    """,
    "defaults as they were": """
        scale = 2
        def f(v, by=scale, *, plus=np.arange(3)): return v * by + plus.sum()
        scale = 7
    """,
    "closures of one function": """
        def times(k): return lambda v: k * v
        double, triple = times(2), times(3)
        def f(v): return double(v) * triple(v)
    """,
    "lambdas on one line": "other, f = lambda v: v, lambda v: 9 * v",
    "recursion": """
        def even(n): return n == 0 or odd(n - 1)
        def odd(n): return n != 0 and even(n - 1)
        def outer():
            def factorial(n): return n * factorial(n - 1) if n else 1
            return factorial
        factorial = outer()
        def f(v, n=3): return f(v, n - 1) + 1 if n else v * factorial(4) * even(6)
    """,
    "a name that was defined again": """
        def f(v): return 3 * v
        def f(v, earlier=f): return earlier(v) + v
    """,
    "decorators": """
        def doubled(function):
            @functools.wraps(function)
            def wrapper(*arguments): return 2 * function(*arguments)
            return wrapper
        @doubled
        @functools.lru_cache(maxsize=4)
        def square(v): return v * v
        def f(v): return square(v)
    """,
    "partial and compiled functions": "f = functools.partial(np.hypot, 3)",
    "state in a global and in an attribute": """
        calls = 0
        def f(v):
            global calls
            calls, f.calls = calls + 1, f.calls + 1
            return v * (calls == f.calls)
        f.calls = 0
    """,
    "shared values": """
        first = second = [np.float32(2), float("inf"), {1j, 2j}, b"bytes"]
        def f(v): return v * first[0] * (first is second) * len(first[2]) + 1 / first[1]
    """,
    "a random generator": """
        rng = np.random.default_rng()
        def f(v): return v * (rng.bit_generator.state["state"]["state"] % 1000)
    """,
    "annotations with absent names": "def f(v: 'Absent', w: np.ndarray = 2) -> float: return v * w",
    "a submodule": "import xml.sax.saxutils\ndef f(v): return v * len(xml.sax.saxutils.escape('<'))",
    "a method, with every kind of member": """
        class Base(abc.ABC):
            offset = 1
            @abc.abstractmethod
            def slope(self): ...
            def at(self, v): return self.slope() * v + self.offset
        class Line(Base):
            def __init__(self, k): self.__k = k
            def slope(self): return self.__k * self.twice(self.half) * self.cached
            def at(self, v): return super().at(v) + Line.unit().__k
            @property
            def half(self): return 0.5
            @staticmethod
            def twice(v): return 2 * v
            @classmethod
            def unit(cls): return cls(1)
            @functools.cached_property
            def cached(self): return 3
        Base.offset = 10
        f = Line(4).at
    """,
    "a dataclass": """
        @dataclasses.dataclass(frozen=True)
        class Plant:
            mass: float
            gains: list = dataclasses.field(default_factory=lambda: [1, 2])
            lag: float = 0.5
            def __post_init__(self): self.gains.append(self.mass)
            def __call__(self, v): return v * sum(self.gains) * sum(Plant(3).gains) * Plant(1).lag
        f = Plant(7)
    """,
    "an object that restores itself": """
        class Table:
            def __getstate__(self): return 4
            def __setstate__(self, size): self.rows = np.arange(size)
        table = Table()
        table.rows = np.arange(4)
        def f(v): return v * table.rows.sum()
    """,
    "a named tuple": """
        class Gains(typing.NamedTuple):
            p: float
            d: float = 2
            def total(self): return self.p + self.d
        gains = Gains(5, 6)
        def f(v): return v * gains.total() * Gains(1).d * gains._replace(p=3)[0]
    """,
    "slots": """
        class Point:
            __slots__ = ("at",)
        @dataclasses.dataclass(slots=True)
        class Pair:
            a: int
            b: int = 4
        point, pair = Point(), Pair(2)
        point.at = 3
        def f(v): return v * point.at * pair.a * Pair(1).b
    """,
    "a trained torch module": """
        import torch
        class Net(torch.nn.Module):
            def __init__(self):
                super().__init__()
                self.layer = torch.nn.Linear(1, 1, dtype=torch.float64)
            def forward(self, v): return self.layer(v).tanh()
        net = Net()
        @torch.no_grad()
        def f(v): return net(torch.tensor([v], dtype=torch.float64)).item()
    """,
}

UNWRITABLE = {
    "lock = threading.Lock()\ndef g(): return lock\ndef f(v): return g()": "`lock`, used by .*`g`, .* a lock",
    "def f(v): return later": "uses `later`, which is not defined yet",
    "def f(v): return eval('v')": r"calls eval\(\)",
    "exec('def f(v): return v')": "keeps no source",
    "ring = []\nring.append(ring)\ndef f(v): return ring": "`ring`.* contains itself",
    "async def f(v): return v": "not an ordinary Python function",
    "def g(v): return v\nf = functools.cache(g)": "other than through its own decorators",
    "class E(enum.Enum): A = 1\ndef f(v): return E.A": "needs E, a class made by Enum",
    "def g(n):\n def f(v):\n  nonlocal n\n  n += 1\n return f\nf = g(0)": "assigned with `nonlocal`",
}


@pytest.fixture
def defined(tmp_path, monkeypatch):
    """Runs code as the top level of a script, and gives its names."""
    monkeypatch.syspath_prepend(tmp_path)
    modules = set(sys.modules)

    def define(code):
        (path := tmp_path / "script.py").write_text(HEAD + textwrap.dedent(code))
        exec(compile(path.read_text(), path, "exec"), names := {"__name__": "__main__"})
        return names

    yield define
    for name in {path.stem for path in tmp_path.glob("*.py")} - modules:
        sys.modules.pop(name, None)


def with_metric(f):
    problem = {"objective": lambda *_: 0.0, "dim_x": 1, "start_x": 1.5}
    return zoma.Experiment(
        topology=RING, rounds=1, problem=problem | {"metrics": lambda x, y: {"f": f(float(x[0]))}}
    )


@pytest.mark.parametrize("case", WRITABLE)
def test_nodes_compute_what_the_script_does(defined, tmp_path, case):
    f = defined(WRITABLE[case])["f"]
    experiment = with_metric(f)
    (tmp_path / "script.py").unlink()
    assert experiment.simulate(quiet=True).metrics["f"] == f(1.5) != 0


@pytest.mark.parametrize(("code", "message"), UNWRITABLE.items(), ids=UNWRITABLE.values())
def test_what_cannot_be_written_out_is_named_with_the_way_round(defined, code, message):
    with pytest.raises(zoma.InputError, match=f"problem.metrics: .*{message}.* put the code in a file"):
        with_metric(defined(code)["f"])


def test_an_experiment_keeps_the_values_that_it_was_made_with(defined):
    names = defined("rows = np.ones(2)\ndef f(v): return rows.sum()")
    experiment = with_metric(names["f"])
    names["rows"] += 1
    assert experiment.simulate(quiet=True).metrics["f"] == 2


def test_a_script_that_was_edited_since_it_started_is_not_trusted(defined, tmp_path):
    f = defined("def f(v): return 2 * v")["f"]
    (tmp_path / "script.py").write_text(HEAD + "def f(v): return 3 * v")
    with pytest.raises(zoma.InputError, match="differs from its source"):
        with_metric(f)


def test_the_user_s_own_module_is_imported_and_listed_for_other_hosts(defined, tmp_path):
    (tmp_path / "plant.py").write_text("GAIN = 4\ndef response(v): return GAIN * v")
    names = defined("import plant\ndef f(v): return plant.response(v)")
    result = with_metric(names["f"]).simulate(quiet=True)
    assert result.metrics["f"] == 6
    assert str(tmp_path / "plant.py") in (result.path / "experiment.yaml").read_text()

    names["plant"].GAIN = 5
    with pytest.raises(zoma.InputError, match=r"needs plant\.GAIN to be 5, but nodes import it as 4"):
        with_metric(names["f"])


@pytest.mark.parametrize(("library", "needed"), [("numpy", False), ("torch", True)])
def test_other_hosts_get_the_arrays_and_are_told_whether_they_need_torch(defined, library, needed):
    names = defined(f"import {library} as xp\nrows = xp.ones(2)\ndef loss(x, *_): return float(rows.sum())")
    problem = {"objective": names["loss"], "dim_x": 1}
    path = zoma.Experiment(topology=RING, problem=problem, rounds=1).simulate(quiet=True).path
    shipped = UserFiles(load_experiment(path / "experiment.yaml").problem)
    assert shipped.files == set((path / "input").iterdir()) and shipped.use_torch == needed


def test_the_written_file_is_plain_python_with_plain_arrays(defined):
    names = defined("rows = np.arange(3.0)\ndef loss(x, y, sample, node): return x @ rows")
    problem = {"objective": names["loss"], "dim_x": 3}
    folder = zoma.Experiment(topology=RING, problem=problem, rounds=1).simulate(quiet=True).path / "input"
    assert runpy.run_path(folder / "zoma_objective.py")["zoma_objective"](np.ones(3), None, 0, 0) == 3
    with np.load(folder / "zoma_objective.npz", allow_pickle=False) as arrays:
        assert [array.tolist() for array in arrays.values()] == [[0, 1, 2]]
