"""Finding ZOMA on a host, or installing it into a virtual environment of its own."""

import contextlib
import fcntl
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from launcher.backends.ssh.remote.wire import Refusal

INSTALL_SECONDS = 3000
CHECK_SECONDS = 300
_GPU_DEVICES = ("/dev/nvidiactl", "/dev/nvhost-gpu", "/dev/dxg")  # the usual one, a Jetson's and WSL's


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


def is_whole(venv: Path) -> bool:
    return (venv / "installed").exists() and Path(python_in(venv)).exists()


def own_kind() -> str:
    """Hosts that share a home folder may differ in this, and then cannot share an environment."""
    return f"py{sys.version_info[0]}.{sys.version_info[1]}-{platform.machine()}"


def has_nvidia_gpu() -> bool:
    return bool(shutil.which("nvidia-smi")) or any(Path(path).exists() for path in _GPU_DEVICES)


def install(venv: Path, wheel: Path, extras: str, requirements: Path, index: str, insists: bool) -> bool:
    """A finished environment is never changed, since nodes may be running in it.

    Returns whether torch's `index` answered. If it must, the installation `insists` on that.
    """
    venv.parent.mkdir(parents=True, exist_ok=True)
    with venv.with_name(f"{venv.name}.lock").open("w") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)  # the holder's steps have deadlines
        if is_whole(venv):
            return True
        shutil.rmtree(venv, ignore_errors=True)
        _step(
            [sys.executable, "-m", "venv", str(venv)],
            venv.parent,
            "cannot make a virtual environment. On Debian and Ubuntu, install python3-venv",
        )
        pip = [python_in(venv), "-m", "pip", "--disable-pip-version-check", "--no-input", "--quiet"]
        # Or pip would wait for a silent index at every package, and then take torch from elsewhere.
        asking = [*pip, "index", "versions", "torch", f"--index-url={index}", "--retries=1", "--timeout=15"]
        answers, said = run(asking, CHECK_SECONDS) if index else (True, "")
        if insists and not answers:
            raise Refusal(
                f"{index} has no torch for this host. Correct `deploy.torch_index`. pip said:\n{said}"
            )
        also = [f"--extra-index-url={index}"] * bool(index and answers)
        _step(
            [*pip, "install", *also, "-r", str(requirements), f"./{wheel.name}{extras}"],
            wheel.parent,
            "pip could not install ZOMA. For a host without internet, see `deploy.requirements`",
        )
        (venv / "installed").touch()
    return answers


def _step(command: list[str], cwd: Path, complaint: str) -> None:
    succeeded, said = run(command, INSTALL_SECONDS, cwd)
    if not succeeded:
        raise Refusal(f"{complaint}. It said:\n{said[-1500:]}")
