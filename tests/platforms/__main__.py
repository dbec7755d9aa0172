"""`make platforms`: x86-64 nodes, ARM nodes under qemu-user, and the oldest and newest Python in one ring.

Half way through the first run, every node's folder moves to the next platform and is resumed there.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import table
from tests.hosts.downloads import CACHE
from tests.hosts.processes import run
from tests.needs import SHARED_DATA
from tests.platforms import pythons
from tests.running import GAME, loopback_nodes, models, simulated, summary, write_experiment, zoma

ROUNDS, ROWS, SECONDS = 200, 2000, 900
DESCRIBE = (
    "import numpy, platform, pydantic, zmq; print(platform.machine(), platform.python_version(), "
    "numpy.__version__, zmq.__version__, pydantic.__version__)"
)
A9A = {"kind": "robust-logistic", "data": "rows.svm", "test_fraction": 0.2}
PLAIN = {"kind": "python", "objective": "game.py:loss", "dim_x": 2, "dim_y": 2, "batched": True}
# Settings, and how far rounding may carry the models apart, as a share of their largest entry.
CASES = {
    "a9a, `ed`": ({"problem": A9A}, 1e-10),
    "a9a, `gt`, `sphere`, `float32`": (
        {"problem": A9A, "strategy": "gt", "estimator": {"directions": "sphere"}, "dtype": "float32"},
        1e-2,
    ),
    "a9a, `scalars`": ({"problem": A9A, "strategy": "scalars", "step_x": 0.001, "step_y": 0.001}, 1e-10),
    "a9a, `extra`, `int8`": ({"problem": A9A, "strategy": "extra", "compression": "int8"}, 1e-3),
    "A quadratic game, `ed`": ({"problem": PLAIN}, 1e-10),
    "A quadratic game, `auto`": ({"problem": PLAIN, "step_x": "auto"}, 1e-2),
}


@contextlib.contextmanager
def project():
    """With the first rows of a9a, since emulated nodes take a minute to read all."""
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:  # gVisor has temporary folders of its own
        Path(folder, "game.py").write_text(GAME)
        Path(folder, "rows.svm").write_text(
            "".join((SHARED_DATA / "a9a").read_text().splitlines(True)[:ROWS])
        )
        yield Path(folder)


def in_one_ring(folder, platforms, settings, stops):
    """The run's directory, and its experiment."""
    with loopback_nodes(map(str, range(len(platforms)))) as nodes:
        content = {"topology": {"nodes": nodes, "graph": "ring"}, "checkpoint_every": ROUNDS // 2} | settings
        for turn, rounds in enumerate(stops):
            file = write_experiment(folder, **content, rounds=rounds, record_every=10)
            if not turn:
                zoma("keygen", file)
            with contextlib.ExitStack() as stack:
                processes = []
                for name, python in enumerate(platforms[turn:] + platforms[:turn]):
                    command = [*python, "-m", "zoma", "node", file, f"--name={name}", "--out=run", "--resume"]
                    processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True))
                    stack.callback(processes[-1].kill)
                said = [process.communicate(timeout=SECONDS)[1] for process in processes]
                if any(process.returncode for process in processes):
                    sys.exit("\n".join(said))
    zoma("collect", folder / "run")
    return folder / "run", file


def compared(label, ours, file, allowed):
    """A row of the table, against a simulation on this Python."""
    truth = simulated(file)
    apart = np.abs(models(ours) - models(truth)).max() / np.abs(models(truth)).max()
    counts = [own["oracle_calls"] for own in map(summary, (ours, truth))]
    if not apart <= allowed or counts[0] != counts[1]:
        sys.exit(f"{label}: the models are {apart:.1g} apart, and the oracle calls are {counts}")
    return [label, f"{apart:.0e}" if apart else "the same bits"]


def rings(platforms):
    stops = [ROUNDS // 2, ROUNDS]
    for label, (settings, allowed) in CASES.items():
        with project() as folder:
            yield compared(label, *in_one_ring(folder, platforms, settings, stops), allowed)
        stops = [ROUNDS]


def alone(platforms):
    """Each as the launcher too. A program under qemu-user cannot start another, so those simulate."""
    for name, python in platforms.items():
        with project() as folder:
            topology, out = {"nodes": 3, "graph": "ring"}, folder / "run"
            file = write_experiment(folder, topology=topology, problem=A9A, rounds=ROUNDS, record_every=50)
            command = "simulate" if name.startswith("arm") else "run"
            run([*python, "-m", "zoma", command, file, "--out", out], timeout=SECONDS)
            wire = summary(out)["bytes"]
            if command == "run" and wire["wire"] <= wire["payload"]:
                sys.exit(f"{name}: the wire bytes are {wire}")
            metered = "" if command == "simulate" else "estimated" if wire["estimated"] else "counted"
            yield [*compared(f"{name}, `zoma {command}`", out, file, 1e-10), metered]


def main():
    if os.geteuid() or not all(map(shutil.which, pythons.PROGRAMS)) or not (SHARED_DATA / "a9a").exists():
        sys.exit("This needs root, Debian's mmdebstrap and qemu-user-static, and ../shared/data/a9a.")
    versions = list(pythons.installed().values())
    platforms = {
        "this one": [sys.executable],
        "arm64": pythons.emulated("arm64"),
        "oldest": pythons.with_libraries(versions[0], oldest=versions[0].name == "python3.10"),
        "armhf": pythons.emulated("armhf"),
        "newest": pythons.with_libraries(versions[-1], oldest=False),
    }
    described = ([name, *run([*python, "-c", DESCRIBE]).split()] for name, python in platforms.items())
    table("The platforms", ["Name", "Machine", "Python", "NumPy", "pyzmq", "pydantic"], described)
    table("All in one ring", ["Run", "Against one machine"], rings(list(platforms.values())))
    platforms |= {"gVisor": pythons.sandboxed()} if shutil.which("runsc") else {}
    table("Each alone, on a9a", ["Platform", "Against this one", "Wire bytes"], alone(platforms))


if __name__ == "__main__":
    main()
