"""Other Pythons than the one that runs the tests. Each is a command that runs this checkout's ZOMA."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from tests.hosts.downloads import CACHE, DOWNLOAD_SECONDS, PYPROJECT, cached, debian_source, tomllib
from tests.hosts.processes import run
from tests.needs import ROOT

PROGRAMS = ("mmdebstrap", "qemu-aarch64-static", "qemu-arm-static")
OLDEST = (3, 10)
_RELEASE = "trixie"  # the first Debian whose NumPy and pydantic are new enough
_PACKAGES = ("click", "msgpack", "networkx", "numpy", "pydantic", "rich", "yaml", "zmq")
_EMULATED = {"arm64": ("aarch64", "aarch64-linux-gnu"), "armhf": ("arm", "arm-linux-gnueabihf")}
_OUR_CODE = ["env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={ROOT}", f"PYTHONPYCACHEPREFIX={CACHE}/pyc"]


def emulated(architecture):
    """Debian's own Python and libraries, under qemu-user."""

    def unpack(root):
        include = ",".join(f"python3-{name}" for name in _PACKAGES)
        options = ["--variant=extract", f"--arch={architecture}", f"--include=python3,{include}"]
        run(["mmdebstrap", *options, _RELEASE, root, debian_source()[1]], timeout=DOWNLOAD_SECONDS)
        (root / "lib").symlink_to("usr/lib")
        for hiding in ("dev", "tmp"):  # qemu would show these in place of the machine's
            shutil.rmtree(root / hiding, ignore_errors=True)

    root, (machine, triplet) = cached(f"{_RELEASE}-{architecture}", unpack), _EMULATED[architecture]
    libraries = ":".join(f"{root}/usr/lib/{triplet}/{name}" for name in ("blas", "lapack"))
    qemu = [f"qemu-{machine}-static", "-L", root, "-E", f"LD_LIBRARY_PATH={libraries}"]
    return [*_OUR_CODE, *qemu, root / "usr/bin/python3"]


def installed():
    """By version, the Pythons on the PATH and those of pyenv that ZOMA supports."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/*/bin")
    folders = [*(Path(folder) for folder in os.get_exec_path() if "shims" not in folder), *pyenv]
    found = {
        (3, int(match[1])): path
        for folder in folders
        for path in folder.glob("python3.*")
        if (match := re.fullmatch(r"python3\.(\d+)", path.name))
    }
    return {version: path for version, path in sorted(found.items()) if version >= OLDEST}


def with_libraries(python, oldest):
    """With the `oldest` series that pyproject.toml allows, or else the newest."""
    needed = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]["dependencies"]
    needed = [line.replace(">=", "~=") + ".0" if oldest else line for line in needed]

    def install(folder):
        # With that Python's own pip, since ours may be too old to run on it.
        with tempfile.TemporaryDirectory() as environment:
            run([python, "-m", "venv", environment], timeout=DOWNLOAD_SECONDS)
            pip = [Path(environment, "bin/pip"), "install", "--only-binary=:all:"]
            run([*pip, "--target", folder, *needed], timeout=DOWNLOAD_SECONDS)

    folder = cached(f"{python.name}-{'-'.join(needed)}", install)
    return [*_OUR_CODE, f"PYTHONPATH={ROOT}:{folder}", python, "-S"]


def sandboxed():
    """This Python under gVisor, with a network of its own."""
    return ["runsc", "--network=none", "--ignore-cgroups", "do", "--force-overlay=false", sys.executable]
