"""Finding ZOMA on a host, or installing it into a virtual environment of its own."""

import contextlib
import fcntl
import shutil
import subprocess
import sys
from pathlib import Path

from launcher.backends.ssh.remote.wire import Refusal

INSTALL_SECONDS = 3000
CHECK_SECONDS = 300


def run(command: list[str], seconds: float, cwd: Path | str = "/") -> tuple[bool, str]:
    """Whether the command succeeded, and what it printed."""
    try:
        done = subprocess.run(
            command, input=b"", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=seconds, cwd=cwd
        )
    except subprocess.TimeoutExpired:
        return False, f"it did not finish in {seconds:g} s."
    except OSError as error:
        return False, str(error)
    return done.returncode == 0, done.stdout.decode(errors="replace").strip()


def own_version() -> str | None:
    """The version of ZOMA that this Python has."""
    found, said = run([sys.executable, "-c", "import zoma; print(zoma.__version__)"], CHECK_SECONDS)
    return said.splitlines()[-1] if found and said else None


def python_in(venv: Path) -> str:
    return str(venv / "bin" / "python")


def holds(venv: Path, digest: str) -> bool:
    try:
        return (venv / "installed").read_text() == digest and Path(python_in(venv)).exists()
    except OSError:
        return False


def install(venv: Path, digest: str, wheel: Path, extras: str, requirements: Path) -> None:
    venv.parent.mkdir(parents=True, exist_ok=True)
    with venv.with_name(f"{venv.name}.lock").open("w") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)  # the holder's steps have deadlines
        if holds(venv, digest):
            return
        (venv / "installed").unlink(missing_ok=True)
        pip = [python_in(venv), "-m", "pip", "--disable-pip-version-check", "--no-input", "--quiet"]
        if not run([*pip, "--version"], CHECK_SECONDS)[0]:
            shutil.rmtree(venv, ignore_errors=True)
            _step(
                [sys.executable, "-m", "venv", str(venv)],
                venv.parent,
                "cannot make a virtual environment. On Debian and Ubuntu, install python3-venv",
            )
        # pip would keep an earlier build that has the same version.
        run([*pip, "uninstall", "--yes", "zoma"], CHECK_SECONDS)
        _step(
            [*pip, "install", "-r", str(requirements), f"./{wheel.name}{extras}"],
            wheel.parent,
            "pip could not install ZOMA. For a host without internet, see `deploy.requirements`",
        )
        (venv / "installed").write_text(digest)


def _step(command: list[str], cwd: Path, complaint: str) -> None:
    succeeded, said = run(command, INSTALL_SECONDS, cwd)
    if not succeeded:
        raise Refusal(f"{complaint}. It said:\n{said[-1500:]}")
