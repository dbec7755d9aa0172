"""A node's hold on one worker for a Python objective. `worker_main.py` is what runs in the worker.

A worker starts Python afresh. A fork would inherit the locks of ZeroMQ's threads, and multiprocessing's
`spawn` would run the user's script again.
"""

import contextlib
import math
import os
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from zoma_node import clock, log
from zoma_node.errors import ObjectiveError, ZomaError, shortage
from zoma_node.method.arrays import HostArray
from zoma_node.problems.calling import timeout_error
from zoma_node.problems.children import Tether, ending
from zoma_node.problems.settings import PythonSettings
from zoma_node.problems.user_files import changed_code, code_digests
from zoma_node.problems.worker_messages import CHUNK_BYTES, Call, Reply, Setup, packed, unpacker
from zoma_node.problems.worker_pool import INDEX_VARIABLE, Worker, WorkerUnavailable

# The arguments are the socket, the folder that holds ZOMA, and the node's module path.
_START = (
    "import sys; sys.path[:] = sys.argv[2:]; import zoma_node; del sys.path[0]; "
    "from zoma_node.problems.worker_main import main; main(int(sys.argv[1]))"
)
_ZOMA_FOLDER = Path(__file__).resolve().parents[2]
_START_SECONDS = 600  # to import the user's code, which many workers may be reading from one slow disk
_OVERDUE_SECONDS = 1.0  # beyond `problem.timeout`. By then the worker has interrupted any call that it can
_ALIVE_CHECK_SECONDS = 0.25  # between two looks at a silent worker and its deadline
_CLOSE_SECONDS = 5  # for a worker to end by itself, with the user's `atexit` functions


class Origin(NamedTuple):
    """How the node found the user's code, so that a worker finds the same."""

    settings: PythonSettings
    folder: Path
    module_path: Sequence[str]
    digests: Mapping[str, str]


class FunctionWorker(Worker[Call, HostArray]):
    """It starts a process when it is first given a call, and a new one after a crash."""

    def __init__(self, index: int, setup: Setup, origin: Origin) -> None:
        self._index = index
        self._setup = setup
        self._origin = origin
        self._process: _Process | None = None

    def compute(self, task: Call) -> HostArray:
        if self._process and self._process.has_ended:  # while it was idle, so this call is not to blame
            self.close()
        process = self._process or self._start()
        timeout = self._setup.timeout or math.inf
        try:
            reply = process.ask(task, len(task.x) * timeout + _OVERDUE_SECONDS)
        except TimeoutError:
            self._discard()
            raise timeout_error(timeout, len(task.x)) from None
        except _Ended as ended:
            self._discard()
            raise ObjectiveError(
                f"the objective's worker {ended}. Have the objective return a value or raise an error, "
                "and check that the memory suffices for problem.workers."
            ) from None
        error = reply.error()
        if error:
            raise error
        assert reply.values is not None
        return reply.values

    def kill(self) -> None:
        process = self._process
        if process:
            process.kill()

    def close(self) -> None:
        process = self._process
        self._process = None
        if process:
            process.close()

    def _discard(self) -> None:
        self.kill()
        self.close()

    def _start(self) -> "_Process":
        """A new process, once it has loaded the function. That time counts against no `problem.timeout`."""
        cause: ZomaError | str | None
        try:
            self._process = _Process(self._index, self._origin)
            cause = self._process.ask(self._setup, _START_SECONDS).error()
            if cause is None:
                self._warn_if_edited()
                return self._process
        except TimeoutError:
            cause = f"it had not imported the objective after {_START_SECONDS} s."
        except _Ended as ended:
            cause = f"it {ended}."
        except OSError as error:
            cause = shortage(error) or f"{error}."
        self._discard()
        raise WorkerUnavailable(
            f"problem.workers: a worker could not start: {cause}\n"
            "Each worker imports the objective's file anew. Make that possible, or lower or remove the key."
        )

    def _warn_if_edited(self) -> None:
        changed = changed_code(self._origin.digests, code_digests(self._origin.settings))
        if changed:
            log.warning(
                "%s has changed since the node started, and a new worker runs it as it is now", changed
            )


class _Ended(Exception):
    """The process has ended. The text says how."""


class _Process:
    def __init__(self, index: int, origin: Origin) -> None:
        self._replies = unpacker()
        self._socket, workers_end = socket.socketpair()
        with workers_end, contextlib.ExitStack() as on_failure:
            on_failure.callback(self._socket.close)
            self._socket.settimeout(_ALIVE_CHECK_SECONDS)
            workers_end.setblocking(True)  # whatever default the user's code has set
            descriptor = workers_end.fileno()
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, str(descriptor), _ZOMA_FOLDER, *origin.module_path],
                cwd=origin.folder,
                env=os.environ | {INDEX_VARIABLE: str(index)},
                stdin=subprocess.DEVNULL,
                pass_fds=[descriptor],
                start_new_session=True,  # Ctrl-C is for the node, which decides what becomes of its workers
            )
            self._tether = Tether(self._child)
            on_failure.pop_all()

    @property
    def has_ended(self) -> bool:
        return self._child.poll() is not None

    def ask(self, message: Setup | Call, seconds: float) -> Reply:
        """The reply to the message. Raises `TimeoutError` after so many seconds, or `_Ended`."""
        unsent = memoryview(packed(message))
        deadline = clock.now() + seconds
        while True:
            try:
                while unsent:
                    unsent = unsent[self._socket.send(unsent) :]
                return self._receive()
            except TimeoutError:
                # The socket need not close when the worker ends, since a child of its own may hold it.
                if self.has_ended:
                    raise self._ended() from None
                if clock.now() > deadline:
                    raise
            except (ConnectionError, EOFError):
                raise self._ended() from None

    def kill(self) -> None:
        self._tether.cut()
        self._child.kill()

    def close(self) -> None:
        """Tell the worker to end, and kill it unless it soon does. What it has started is killed too."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # which also reaches the copies that forks have made
        self._socket.close()
        self._await_end()

    def _receive(self) -> Reply:
        while chunk := self._socket.recv(CHUNK_BYTES):
            self._replies.feed(chunk)
            for fields in self._replies:
                return Reply(*fields)
        raise EOFError

    def _ended(self) -> _Ended:
        return _Ended(ending(self._await_end()))

    def _await_end(self) -> int:
        """The exit status."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(_CLOSE_SECONDS)
        self.kill()
        return self._child.wait()
