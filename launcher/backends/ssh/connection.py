"""One connection, through the system's OpenSSH, to an agent on a host.

The agent need not be installed there. `ssh` starts Python with `_LOADER`, which prints a greeting and reads
one line of JSON. That line holds `_BOOT`, the agent's folder, and the source of each module that it needs.
"""

import contextlib
import inspect
import json
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from launcher.backends import keeper
from launcher.backends.base import OutOfReach
from launcher.backends.ssh.remote import agent, installing, mirror, ports, wire
from zoma_node import clock
from zoma_node.errors import InputError, RunError
from zoma_node.files.storage import unwritable
from zoma_node.wording import first_few

_OPTIONS = (
    "BatchMode=yes",  # no prompt can hang a run, and an unknown host key is refused
    "ConnectTimeout=15",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=3",
    "ClearAllForwardings=yes",
    "RemoteCommand=none",
)
_GREETING = b"zoma-agent-on-python "
# One line without quotes of the outer kind, which every login shell passes on alike.
_LOADER = (
    f'import json,sys;print("{_GREETING.decode()}%d.%d"%sys.version_info[:2],flush=True);'
    "sent=json.loads(sys.stdin.buffer.readline());exec(sent.pop(0))"
)
_BOOT = f"""
for name, source in sent[1:]:
    sys.modules[name] = type(sys)(name)
    exec(compile(source, name, "exec"), vars(sys.modules[name]))
sys.modules["{agent.__name__}"].serve(sent[0])
"""
_PACKAGES = ["launcher", "launcher.backends", "launcher.backends.ssh", "launcher.backends.ssh.remote"]
_MODULES = (wire, mirror, keeper, ports, installing, agent)
_OLDEST_PYTHON = (3, 10)
_SILENCE_SECONDS = 120.0
_HINTS = {
    "IDENTIFICATION HAS CHANGED": "Its host key has changed. Find out why before you trust the new one.",
    "Host key verification failed": "Log in once with `ssh {0}`, and check the host's key.",
    "Permission denied": "ZOMA asks for no passwords: use `ssh-copy-id {0}`, and `ssh-add` for a locked key.",
}
_DIALLING = threading.Semaphore(8)  # by default, sshd drops connections beyond 10 that have not logged in


def ssh_command(*arguments: str) -> list[str]:
    ssh = shutil.which("ssh")
    if not ssh:
        raise InputError("there is no `ssh` on the PATH. Install the OpenSSH client.")
    return [ssh, "-T", *(f"-o{option}" for option in _OPTIONS), *arguments]


class Connection:
    """An SSH session that opens on demand, and again after a break. One thread uses it at a time."""

    def __init__(self, destination: str, python: str, folder: str, names: Sequence[str] = ()) -> None:
        self.destination = destination
        self.folder = folder
        self.names = list(names)
        self._python = python.removeprefix("~/")  # a session starts at home
        self._ssh: subprocess.Popen[bytes] | None = None
        self._mirrored_run: Path | None = None  # the run directory whose files the agent keeps up to date
        self._deadline: float | None = None  # set only while a request is under way

    def __str__(self) -> str:
        if not self.names:
            return f"host {self.destination}"
        noun = "nodes" if len(self.names) > 1 else "node"
        return f"{noun} {first_few(self.names, 5)} (host {self.destination})"

    def ask(
        self,
        request: str,
        files: Iterable[wire.Message] = (),
        patience: float = _SILENCE_SECONDS,
        **arguments: Any,
    ) -> Any:
        """Send `files`, call the agent's method `request`, and return its result.

        The request fails if the host is silent for `patience` seconds.
        """
        try:
            to_agent, from_agent = self._streams()
            for message in files:
                self._deadline = clock.now() + _SILENCE_SECONDS
                wire.send(to_agent, *message)
            self._deadline = clock.now() + patience
            wire.send(to_agent, {"request": request, "arguments": arguments})
            header, content = wire.receive(from_agent)
            while "file" in header:
                self._store(header, content)
                self._deadline = clock.now() + patience
                header, content = wire.receive(from_agent)
        except (EOFError, BrokenPipeError):
            raise self._explain_break() from None
        except BaseException:
            self.close()  # the conversation is out of step
            raise
        finally:
            self._deadline = None
        if header.get("fault"):
            raise RunError(f"{self}: {header['fault']}")
        return header.get("result")

    def poll(self, run: Path) -> dict[str, Any]:
        """Bring the nodes' folders in `run` up to date, and return which are `running` and their `exits`."""
        if self._mirrored_run != run or self._ssh is None:
            self.ask("follow", names=self.names, copied=mirror.checksums(run, self._node_folders()))
            self._mirrored_run = run
        return dict(self.ask("poll", names=self.names))

    def interrupt(self) -> None:
        """Make the request that is under way fail. Any thread may call this."""
        ssh = self._ssh  # read once, since another thread may close it
        if ssh and self._deadline:
            ssh.kill()

    def close(self) -> None:
        ssh = self._ssh
        self._ssh = None
        self._mirrored_run = None
        if ssh:
            assert ssh.stdin and ssh.stdout
            ssh.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                ssh.wait(2)
            ssh.kill()
            for stream in (ssh.stdin, ssh.stdout, self._ssh_stderr):
                with contextlib.suppress(OSError):
                    stream.close()

    def _node_folders(self) -> list[str]:
        return [f"nodes/{name}" for name in self.names]

    def _store(self, header: dict[str, Any], content: bytes) -> None:
        """Write a piece of a file from the host, only in these nodes' folders, and without its mode."""
        run = self._mirrored_run or Path()
        allowed_folders = self._node_folders() if self._mirrored_run else []
        try:
            mirror.apply(run, header | {"mode": None}, content, allowed_folders)
        except OSError as error:
            raise unwritable(run, error) from None
        except wire.Refusal as error:
            raise RunError(f"{self}: {error}") from None

    def _streams(self) -> tuple[IO[bytes], IO[bytes]]:
        if self._ssh is None:
            with _DIALLING:
                self._connect()
        assert self._ssh and self._ssh.stdin and self._ssh.stdout
        return self._ssh.stdin, self._ssh.stdout

    def _connect(self) -> None:
        command = ssh_command("--", self.destination, shlex.join([self._python, "-I", "-c", _LOADER]))
        self._ssh_stderr = tempfile.TemporaryFile()  # noqa: SIM115
        self._deadline = clock.now() + _SILENCE_SECONDS / 2
        self._ssh = ssh = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._ssh_stderr,
            start_new_session=True,  # after Ctrl-C, this connection is needed to stop the nodes
        )
        assert ssh.stdin and ssh.stdout
        threading.Thread(target=self._kill_when_overdue, args=[ssh], daemon=True).start()
        line = b""
        while _GREETING not in line:  # start-up files may print anything
            line = ssh.stdout.readline(1 << 16)
            if not line:
                raise EOFError
        version = line.partition(_GREETING)[2].decode().strip()
        if tuple(map(int, version.split("."))) < _OLDEST_PYTHON:
            raise InputError(
                f"{self}: {self._python} is Python {version}, and ZOMA needs 3.10 or newer. "
                "Install one, and name it in `deploy.ssh.python`."
            )
        sources = [(name, "") for name in _PACKAGES]
        sources += [(module.__name__, inspect.getsource(module)) for module in _MODULES]
        ssh.stdin.write(json.dumps([_BOOT, self.folder, *sources]).encode() + b"\n")

    def _kill_when_overdue(self, ssh: "subprocess.Popen[bytes]") -> None:
        while ssh.poll() is None:
            if self._ssh is ssh and clock.now() > (self._deadline or float("inf")):
                ssh.kill()
            time.sleep(0.5)

    def _explain_break(self) -> InputError | OutOfReach:
        """Close the broken connection, and return an error that says why it broke."""
        assert self._ssh
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._ssh.wait(2)
        self._ssh_stderr.seek(0)
        status = self._ssh.returncode
        said = self._ssh_stderr.read().decode(errors="replace").strip()
        self.close()
        if status in (126, 127):  # the shell cannot run, or cannot find, the command
            return InputError(
                f"{self}: cannot run {self._python} there. Install Python 3.10 or newer, "
                "or name it in `deploy.ssh.python`."
            )
        hint = next((hint for sign, hint in _HINTS.items() if sign in said), "Check that `ssh {0}` works.")
        last = said.splitlines()[-1].rstrip(".") if said else "it does not answer"
        return OutOfReach(f"cannot reach {self}: {last}. {hint.format(shlex.quote(self.destination))}")
