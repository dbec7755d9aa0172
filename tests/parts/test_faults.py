"""A part that misbehaves gets an error that names it."""

import pytest

import zoma
from tests import running
from tests.hosts.processes import wait_until
from tests.network.by_hand import on_loopback
from tests.running import simulated, write_game

STRATEGY = """
import numpy as np, zoma

class Mine(zoma.Strategy):
    exchanges = {exchanges}
    count = 0

    def init(self, z):
        return {init}

    def update(self, z, step, state, flow):
        {update}
"""
COMPRESSOR = """
import numpy as np, zoma

class Mine(zoma.Compressor):
    def encode(self, v, rng):
        return {encode}

    def decode(self, data, size):
        return {decode}
"""


def strategy(update="return z + step + flow(z), state", init="{}", exchanges=1):
    return "strategy", STRATEGY.format(update=update, init=init, exchanges=exchanges)


def compressor(encode="v.tobytes()", decode="np.frombuffer(data)"):
    return "compression", COMPRESSOR.format(encode=encode, decode=decode)


def write_part(folder, part, **settings):
    key, code = part
    (folder / "mine.py").write_text(code)
    return write_game(folder, **{key: "mine.py:Mine"} | settings)


FAULTS = {
    r"model that update returned has the shape \(2,\)": strategy("return (z + flow(z))[:2], state"),
    r"argument of flow has the shape \(1, 4\)": strategy("return z + flow(z[None]), state"),
    "`exchanges` is 1, but update called flow more often": strategy("return flow(z) + flow(z), state"),
    "`exchanges` is 2, but update called flow once": strategy(exchanges=2),
    "called flow 0 times in round 7": strategy("return (z if flow.round == 7 else z + flow(z)), state"),
    "`exchanges` is 0": strategy(exchanges=0),
    "cannot be saved: its `log` is list": strategy(init="{'log': [print]}"),
    "cannot be saved: its `m` is NoneType": strategy("return z + flow(z), {'m': None}"),
    "state from init is NoneType": strategy(init="None"),
    "Return a pair": strategy("return z + flow(z)"),
    "update changed self.count": strategy("self.count += 1; return z + flow(z), state"),
    "two results for the same arguments": strategy(
        "return z + flow(z) + np.random.default_rng().random(), state"
    ),
    r'(?s)update raised KeyError.*mine.py", line 12': strategy("return z + flow(z), state['m']"),
    "is not a zoma.Strategy": ("strategy", "class Mine: pass"),
    "must define update": ("strategy", "import zoma\nclass Mine(zoma.Strategy): pass"),
    "encode returned ndarray, not bytes": compressor(encode="v"),
    "Give as many for every vector": compressor(
        encode="v.tobytes() + b'x' * int(v[0] > 0.9)", decode="np.ones(size)"
    ),
    "Draw anything random from `rng`": compressor(encode="np.random.default_rng().random(len(v)).tobytes()"),
    r"decode returned has the shape \(8,\)": compressor(decode="np.frombuffer(data, 'u4')"),
    "decode returned NaN": compressor(decode="np.full(size, np.nan)"),
    "is not a zoma.Compressor": ("compression", strategy()[1]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_error_names_the_part_and_its_fault(tmp_path, message):
    key = FAULTS[message][0]
    with pytest.raises(zoma.InputError, match=message) as raised:
        simulated(write_part(tmp_path, FAULTS[message]))
    assert str(raised.value).startswith(f"{key} mine.py:Mine: ")
    assert "zoma_node" not in str(raised.value)


@pytest.mark.parametrize(
    "part", [strategy("return z + flow(z) + np.nan, state"), compressor(decode="-1e3 * np.frombuffer(data)")]
)
def test_a_run_that_diverges_names_the_part_as_a_possible_cause(tmp_path, part):
    with pytest.raises(zoma.RunError, match=f"diverged.*{part[0]} mine.py:Mine"):
        simulated(write_part(tmp_path, part))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strategy": "mine.py"}, "is written as `mine.py:ClassName`"),
        ({"strategy": "mine.py:Other"}, "has no class named 'Other'. Use one of: Mine"),
        ({"strategy": "absent.py:Mine"}, "absent.py"),
        ({"strategy": "exrta"}, "Did you mean 'extra'"),
        ({"strategy": "scalars", "compression": "mine.py:Mine"}, "compression: has no vector to work on"),
    ],
)
def test_a_wrong_setting_is_explained(tmp_path, settings, message):
    with pytest.raises(zoma.InputError, match=message):
        simulated(write_part(tmp_path, strategy(), **settings))


def test_check_finds_a_fault_before_any_node_starts(tmp_path):
    printed = running.zoma("check", write_part(tmp_path, strategy(exchanges=2)), status=2)
    assert "strategy mine.py:Mine: `exchanges` is 2" in printed


def test_a_later_fault_ends_real_nodes_with_the_parts_name(tmp_path):
    file = write_part(
        tmp_path, strategy("return z + flow(z), ({'m': 'text'} if flow.round == 9 else state)"), nodes=2
    )
    printed = running.zoma("run", file, "--out", tmp_path / "run", status=2)
    assert "strategy mine.py:Mine: the state from update cannot be saved" in printed


@pytest.mark.slow
def test_nodes_whose_parts_differ_refuse_each_other(tmp_path):
    part_file = tmp_path / "mine.py"
    part_file.write_text(strategy()[1])
    with on_loopback(tmp_path, "ab", strategy="mine.py:Mine") as nodes:
        nodes.start("a")
        wait_until(lambda: running.node_status(nodes.out, "a"), "node a to start", 60)
        part_file.write_text(strategy("return z + 2 * step + flow(z), state")[1])
        nodes.start("b")
        assert all("code of strategy" in printed for printed in nodes.finish(status=2).values())
