"""Small files that claim much. Each is refused by name, in a process with too little memory to be fooled."""

import gzip
import io
import json
import shutil
import sys
import zipfile

import numpy as np
import pytest

from tests.commands.test_endings import shell
from tests.running import models, simulated, write_game, zoma
from zoma_node import limits
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError
from zoma_node.store.start import start_bytes, start_digest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory that is enforced"),
]
ENTRIES = 80_000_000  # 640 MB
CAP = "ulimit -v 600000"
FACTORY = """
import zoma
def make(context):
    class Bowl(zoma.Problem):
        dim_x = 2
        def values(self, x, y, samples):
            return (x * x).sum(1)
    return Bowl()
"""


def header(entries):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": (entries,)}
    )
    return stream.getvalue()


@pytest.fixture(scope="module")
def bomb(tmp_path_factory):
    path = tmp_path_factory.mktemp("bomb") / "zeros.npz"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive, archive.open("x.npy", "w") as member:
        member.write(header(ENTRIES))
        for _ in range(ENTRIES // 10**6):
            member.write(bytes(8 * 10**6))
    assert path.stat().st_size < 10**6
    return path


def capped(*arguments, cwd):
    status, printed = shell(f'{CAP}; "$@" >&2', *map(str, arguments), cwd=cwd)
    assert "out of memory" not in printed and "Traceback" not in printed
    return status, printed


@pytest.mark.parametrize("command", [["run"], ["simulate"], ["node", "--name=0"]], ids=lambda words: words[0])
def test_a_start(tmp_path, bomb, command):
    status, printed = capped(*command, write_game(tmp_path, 1, start_from=str(bomb)), cwd=tmp_path)
    assert status == 2 and "has x of 80,000,000, but this problem's x has 2" in printed


def test_a_start_that_really_is_large_and_packs_well_is_taken_and_shipped_packed(tmp_path):
    start = tmp_path / "start.npz"
    np.savez_compressed(start, x=np.ones(3_000_000))
    shipped = tmp_path / "shipped.npz"
    shipped.write_bytes(start_bytes(str(start)))
    assert start_digest(str(shipped)) == start_digest(str(start)) and shipped.stat().st_size < 10**5
    code = "def loss(x, y, sample, node): return x[:, 0]"
    problem = {"dim_x": 3_000_000, "dim_y": 0}
    settings = {"strategy": "scalars", "estimator": {"batch": 1}, "rounds": 1, "step_x": 0}
    assert (
        models(simulated(write_game(tmp_path, 1, code, problem, start_from=str(shipped), **settings))) == 1
    ).all()


@pytest.mark.parametrize("key", ["start_x", "option_arrays"])
@pytest.mark.parametrize("fault", ["inflates", "lies", "long header"])
def test_a_problem_s_arrays(tmp_path, bomb, key, fault):
    contents = {
        "inflates": bomb.read_bytes(),
        "lies": header(10**9),
        "long header": b"\x93NUMPY\2\0\xff\xff\xff\x7f",
    }
    (tmp_path / "array.npy").write_bytes(contents[fault])
    problem = dict.fromkeys(["objective", "batched", "dim_y"]) | {"factory": "game.py:make", key: "array.npy"}
    status, printed = capped("check", write_game(tmp_path, 1, FACTORY, problem), cwd=tmp_path)
    assert (
        status == 2
        and ("array.npy: expands to over" if fault == "inflates" else "array.npy: is damaged") in printed
    )


@pytest.mark.parametrize(
    ("head", "element"), [(b'{"nodes": [', b"[],"), (b"<graphml><graph>", b"<a/>"), (b"graph [", b"a [ ] ")]
)
def test_a_graph(tmp_path, head, element):
    (tmp_path / "graph.gz").write_bytes(gzip.compress(head + element * 10**7, compresslevel=1))
    status, printed = capped("topology", "graph.gz", cwd=tmp_path)
    assert status == 2 and "graph.gz: has more than the limit of 2,000,000 nested elements" in printed


def test_a_run_s_own_files(tmp_path, bomb):
    run = tmp_path / "run"
    zoma("run", write_game(tmp_path, 1, rounds=8), "--out", run)
    shutil.copy(bomb, run / "nodes/0/checkpoints/round-000000008-epoch-1.npz")
    (run / "nodes/0/snapshots/000000003.npy").write_bytes(header(10**9))
    status, printed = capped("run", run, "--resume", "--set=rounds=12", cwd=tmp_path)
    assert status == 0 and "is damaged or unreadable, and will not be used" in printed
    shutil.copy(bomb, run / "model.npz")
    script = f'{CAP}; "$1" -c "import zoma; zoma.Result(\'run\')" >&2'
    assert "model.npz: expands to over" in shell(script, cwd=tmp_path)[1]


@pytest.mark.parametrize(("nodes", "most"), [(3, limits.STAGES), (5000, 1000)])
def test_presence_has_a_limit(tmp_path, nodes, most):
    file = write_game(tmp_path, nodes)
    stages = json.dumps([{"round": round_} for round_ in range(most + 1)])
    file.write_text(f"{file.read_text()}presence: {stages}\n")
    with pytest.raises(InputError, match=f"presence: has {most + 1:,} stages, and the limit .* is {most:,}"):
        load_experiment(file)
