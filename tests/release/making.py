"""A user's project, and what a release makes in it."""

import contextlib
import functools
import shutil
import signal
import sys
from pathlib import Path

import yaml

from tests.hosts.processes import run, wait_until, written
from tests.running import finished, started, zoma

EXPERIMENTS = {
    "game": "game.yaml",
    "compressed": "compressed.yaml",
    "table": "starter/fixed-steps.yaml",
    "per-node": "per-node.yaml",
}
# What release ae67995 added: the options, and the calls after which node 0 is about 25 rounds in.
LATER_FEATURES = {
    "auto": (["step_x=auto", "step_y=auto"], 300),
    "scalars": (["strategy=scalars", "estimator.batch=2"], 300),
    "min_nodes": (["min_nodes=2", "timeouts.peer=2"], 400),
}
SHORT, LONG = 30, 60  # rounds
FIXED_STEPS = {"step_x": 0.02, "step_y": 0.02}  # those of the first release's starter


def lasting(rounds):
    return [f"--set=rounds={rounds}", "--set=checkpoint_every=10", "--set=record_every=5"]


def made_once(make):
    """`make(self, out, *arguments)` fills `out` on first use. Tests must not change that folder."""

    @functools.cache
    def folder(self, *arguments):
        out = self.folder / "made" / "-".join([make.__name__, *arguments])
        make(self, out, *arguments)
        return out

    return folder


class Project:
    def __init__(self, release, folder, nodes):
        """`nodes` has the addresses of hand-started nodes."""
        self.release, self.folder = release, folder
        shutil.copytree(Path(__file__).with_name("project"), folder, dirs_exist_ok=True)
        self.released("init", "starter")
        # The starter may use `auto`, which a later release is free to improve. Fixed steps must repeat.
        starter = yaml.safe_load((folder / "starter/experiment.yaml").read_text())
        (folder / EXPERIMENTS["table"]).write_text(yaml.safe_dump(starter | FIXED_STEPS))
        header, *rows = (folder / "starter/data.csv").read_text().splitlines()
        written(folder / "a.csv", header, *rows[:150])
        written(folder / "b.csv", header, *rows[150:250])
        (folder / "hosts.yaml").write_text(yaml.safe_dump({"nodes": nodes, "graph": "line"}))
        self.released("keygen", "hosts.yaml")

    def released(self, *arguments):
        return zoma(*arguments, cwd=self.folder, host=self.release)

    def today(self, *arguments, status=0):
        return zoma(*arguments, cwd=self.folder, status=status)

    def python(self, *arguments, release=None):
        command = [sys.executable, *arguments]
        return run(release.command(command) if release else command, cwd=self.folder, timeout=240)

    def start_by_hand(self, out, *options, release=None):
        """Each node writes to a folder of its own in `out`, as on two hosts."""
        command = ["node", "per-node.yaml", "--set=topology=hosts.yaml", "--keys=keys", *options]
        with contextlib.ExitStack() as stack:
            nodes = [
                stack.enter_context(
                    started(*command, "--name", name, "--out", out / name, cwd=self.folder, host=release)
                )
                for name in "ab"
            ]
            for node in nodes:
                finished(node)

    @made_once
    def completed(self, out, name):
        self.released("run", EXPERIMENTS[name], "--out", out, *lasting(SHORT))

    @made_once
    def completed_starter(self, out):
        self.released("run", "starter/experiment.yaml", "--out", out, *lasting(SHORT))

    @made_once
    def interrupted(self, out, name):
        self._interrupt(out, "run", EXPERIMENTS[name], *lasting(LONG))

    @made_once
    def simulated(self, out, name):
        """What a resumed run must equal."""
        self.released("simulate", EXPERIMENTS[name], "--out", out, *lasting(LONG))

    @made_once
    def interrupted_with(self, out, feature):
        """Under `min_nodes`, node 2 dies early, and the others are stopped in a stage without it."""
        settings, calls = LATER_FEATURES[feature]
        env = {"CALLS_BEFORE_HOLD": str(calls)} | ({"LEAVES": "2"} if feature == "min_nodes" else {})
        options = [f"--set={setting}" for setting in [*settings, "restarts=0"]]
        self._interrupt(out, "run", "game.yaml", *options, *lasting(LONG), env=env)

    @made_once
    def by_hand(self, out):
        self.start_by_hand(out, *lasting(SHORT), release=self.release)

    @made_once
    def sweep(self, out):
        self.released("sweep", "sweep.yaml", "--out", out)

    @made_once
    def cut_sweep(self, out, on):
        self._interrupt(out, "sweep", "sweep.yaml", "--on", on)

    @made_once
    def program(self, out):
        printed = self.python("program.py", out, release=self.release)
        assert str(self.release.environment) in printed

    def _interrupt(self, out, *arguments, env=None):
        held = self.folder / f"{out.name}.held"
        place = {"cwd": self.folder, "host": self.release, "env": {"HOLD": str(held)} | (env or {})}
        with started(*arguments, "--out", out, **place) as process:
            wait_until(lambda: held.exists() or process.poll() is not None, "the middle of the run", 120)
            process.send_signal(signal.SIGTERM)  # a shell's background jobs ignore SIGINT
            finished(process, 130)
