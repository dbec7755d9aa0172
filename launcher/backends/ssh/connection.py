"""One connection, through the system's OpenSSH, to an agent that is sent along with it."""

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
    if not (ssh := shutil.which("ssh")):
        raise InputError("there is no `ssh` on the PATH. Install the OpenSSH client.")
    return [ssh, "-T", *(f"-o{option}" for option in _OPTIONS), *arguments]


class Connection:
    """It connects when it is first asked, and again after a break. One thread uses it at a time."""

    def __init__(self, destination: str, python: str, folder: str, names: Sequence[str] = ()) -> None:
        self.destination, self.folder, self.names = destination, folder, list(names)
        self._python = python.removeprefix("~/")  # a session starts at home
        self._ssh: subprocess.Popen[bytes] | None = None
        self._following: Path | None = None
        self._deadline: float | None = None

    def __str__(self) -> str:
        if not self.names:
            return f"host {self.destination}"
        return f"node{'s' * (len(self.names) > 1)} {first_few(self.names, 5)} (host {self.destination})"

    def ask(
        self,
        request: str,
        files: Iterable[wire.Message] = (),
        patience: float = _SILENCE_SECONDS,
        **arguments: Any,
    ) -> Any:
        """Send `files`, and then have the agent's method `request` called."""
        try:
            to_agent, from_agent = self._streams()
            for message in files:
                self._deadline = clock.now() + _SILENCE_SECONDS
                wire.send(to_agent, *message)
            self._deadline = clock.now() + patience
            wire.send(to_agent, {"request": request, "arguments": arguments})
            while "file" in (message := wire.receive(from_agent))[0]:
                self._store(*message)
                self._deadline = clock.now() + patience
        except (EOFError, BrokenPipeError):
            raise self._explain_break() from None
        except BaseException:
            self.close()  # the conversation is out of step
            raise
        finally:
            self._deadline = None
        if fault := message[0].get("fault"):
            raise RunError(f"{self}: {fault}")
        return message[0].get("result")

    def poll(self, run: Path) -> dict[str, Any]:
        """Bring the nodes' folders in `run` up to date, and return which are `running` and their `exits`."""
        if self._following != run or self._ssh is None:
            self.ask("follow", names=self.names, copied=mirror.checksums(run, self._node_folders()))
            self._following = run
        return dict(self.ask("poll", names=self.names))

    def interrupt(self) -> None:
        """From any thread: make the request that is under way fail."""
        if (ssh := self._ssh) and self._deadline:
            ssh.kill()

    def close(self) -> None:
        ssh, self._ssh, self._following = self._ssh, None, None
        if ssh:
            assert ssh.stdin and ssh.stdout
            ssh.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                ssh.wait(2)
            ssh.kill()
            for stream in (ssh.stdin, ssh.stdout, self._complaints):
                with contextlib.suppress(OSError):
                    stream.close()

    def _node_folders(self) -> list[str]:
        return [f"nodes/{name}" for name in self.names]

    def _store(self, header: dict[str, Any], content: bytes) -> None:
        run = self._following or Path()
        try:
            mirror.apply(
                run, header | {"mode": None}, content, self._node_folders() if self._following else []
            )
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
        self._complaints = tempfile.TemporaryFile()  # noqa: SIM115
        self._deadline = clock.now() + _SILENCE_SECONDS / 2
        self._ssh = ssh = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._complaints,
            start_new_session=True,  # after Ctrl-C, this connection is needed to stop the nodes
        )
        assert ssh.stdin and ssh.stdout
        threading.Thread(target=self._watch, args=[ssh], daemon=True).start()
        while _GREETING not in (line := ssh.stdout.readline(1 << 16)):  # start-up files may print anything
            if not line:
                raise EOFError
        version = line.partition(_GREETING)[2].decode().strip()
        if tuple(map(int, version.split("."))) < _OLDEST_PYTHON:
            raise InputError(
                f"{self}: {self._python} is Python {version}, and ZOMA needs 3.10 or newer. "
                "Install one, and name it in `deploy.ssh.python`."
            )
        sources = [(name, "") for name in _PACKAGES] + [(m.__name__, inspect.getsource(m)) for m in _MODULES]
        ssh.stdin.write(json.dumps([_BOOT, self.folder, *sources]).encode() + b"\n")

    def _watch(self, ssh: "subprocess.Popen[bytes]") -> None:
        while ssh.poll() is None:
            if self._ssh is ssh and clock.now() > (self._deadline or float("inf")):
                ssh.kill()
            time.sleep(0.5)

    def _explain_break(self) -> InputError | OutOfReach:
        assert self._ssh
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._ssh.wait(2)
        self._complaints.seek(0)
        status, said = self._ssh.returncode, self._complaints.read().decode(errors="replace").strip()
        self.close()
        if status in (126, 127):
            return InputError(
                f"{self}: cannot run {self._python} there. Install Python 3.10 or newer, "
                "or name it in `deploy.ssh.python`."
            )
        hint = next((hint for sign, hint in _HINTS.items() if sign in said), "Check that `ssh {0}` works.")
        last = said.splitlines()[-1].rstrip(".") if said else "it does not answer"
        return OutOfReach(f"cannot reach {self}: {last}. {hint.format(shlex.quote(self.destination))}")
