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
    """Run a command, and return whether it succeeded and what it printed."""
    try:
        done = subprocess.run(
            command, input=b"", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=seconds, cwd=cwd
        )
    except subprocess.TimeoutExpired:
        return False, f"it did not finish in {seconds:g} s."
    except OSError as error:
        return False, str(error)
    return done.returncode == 0, done.stdout.decode(errors="replace").strip()


def installed_version() -> str | None:
    """Return the version of ZOMA that this Python has, if any."""
    succeeded, said = run([sys.executable, "-c", "import zoma; print(zoma.__version__)"], CHECK_SECONDS)
    return said.splitlines()[-1] if succeeded and said else None


def python_in(venv: Path) -> str:
    return str(venv / "bin" / "python")


def is_complete(venv: Path) -> bool:
    return (venv / "installed").exists() and Path(python_in(venv)).exists()


def platform_tag() -> str:
    """Name this Python and processor. Hosts that share a home folder share an environment only if alike."""
    return f"py{sys.version_info[0]}.{sys.version_info[1]}-{platform.machine()}"


def has_nvidia_gpu() -> bool:
    return bool(shutil.which("nvidia-smi")) or any(Path(path).exists() for path in _GPU_DEVICES)


def install(venv: Path, wheel: Path, extras: str, requirements: Path, index: str, insists: bool) -> bool:
    """Install ZOMA's wheel into `venv`, and return whether torch's `index` answered.

    With `insists`, an index that does not answer is an error. A finished environment is never changed, since
    nodes may be running in it.
    """
    venv.parent.mkdir(parents=True, exist_ok=True)
    with venv.with_name(f"{venv.name}.lock").open("w") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)  # the holder's steps have deadlines
        if is_complete(venv):
            return True
        shutil.rmtree(venv, ignore_errors=True)
        _run_or_refuse(
            [sys.executable, "-m", "venv", str(venv)],
            venv.parent,
            "cannot make a virtual environment. On Debian and Ubuntu, install python3-venv",
        )
        pip = [python_in(venv), "-m", "pip", "--disable-pip-version-check", "--no-input", "--quiet"]
        # Try the index first. Pip would wait for a silent one at every package, then take torch elsewhere.
        query = [*pip, "index", "versions", "torch", f"--index-url={index}", "--retries=1", "--timeout=15"]
        index_answered, said = run(query, CHECK_SECONDS) if index else (True, "")
        if insists and not index_answered:
            raise Refusal(
                f"{index} has no torch for this host. Correct `deploy.torch_index`. pip said:\n{said}"
            )
        extra_index = [f"--extra-index-url={index}"] if index and index_answered else []
        _run_or_refuse(
            [*pip, "install", *extra_index, "-r", str(requirements), f"./{wheel.name}{extras}"],
            wheel.parent,
            "pip could not install ZOMA. For a host without internet, see `deploy.requirements`",
        )
        (venv / "installed").touch()
    return index_answered


def _run_or_refuse(command: list[str], cwd: Path, complaint: str) -> None:
    succeeded, said = run(command, INSTALL_SECONDS, cwd)
    if not succeeded:
        raise Refusal(f"{complaint}. It said:\n{said[-1500:]}")
