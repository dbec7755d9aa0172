"""Released versions of ZOMA, installed from git history."""

import site
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from tests.hosts.processes import run, written
from tests.needs import ROOT, need, need_programs

COMMITS = ["59214e0", "ae67995"]


@dataclass(frozen=True)
class Release:
    """It serves as the `host` of a command in `tests.running`."""

    environment: Path

    def command(self, argv):
        """`argv` with the release's Python for its own, and no way to the checkout."""
        return ["env", "--unset=PYTHONPATH", str(self.environment / "bin/python"), *argv[1:]]


def install(commit, folder):
    need_programs("git")
    archive, environment = folder / "source.tar", folder / "environment"
    archiving = ["git", "archive", "--prefix=zoma/", "--output", archive, commit]
    found = subprocess.run(archiving, cwd=ROOT, capture_output=True, timeout=60).returncode == 0
    need(found, f"needs a git clone whose history has {commit} (in a shallow one: git fetch --unshallow)")
    run([sys.executable, "-m", "venv", "--without-pip", environment])
    release = Release(environment)
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin/python"]
    run(["env", "--unset=PYTHONPATH", *pip, "install", "--no-deps", archive], cwd=folder, timeout=250)
    # The dependencies are borrowed. Python reads no .pth file in those folders, so not that of today's ZOMA.
    packages = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    written(packages / "borrowed.pth", *site.getsitepackages())
    return release
