"""Talking to a child process over pipes: it is sent lines, and answers each with one line."""

import contextlib
import os
import selectors
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence

from zoma_node import clock
from zoma_node.errors import ObjectiveError
from zoma_node.problems.children import Tether, ending

_CHUNK_BYTES = 1 << 16  # read or written at a time, which is what a pipe holds on Linux
_LONGEST_ANSWER_BYTES = 2000  # far more than any number takes
_QUOTED_LINE_BYTES = 80  # of a wrong line, in a message
_QUOTED_STDERR_BYTES = 2000  # of the end of the standard error, in a message
_MOST_STDERR_READS = 100  # before a failure is reported, since the program may never stop writing
_ALIVE_CHECK_SECONDS = 0.5  # between two checks that a silent program still runs
_CLOSE_SECONDS = 0.5  # for the program to end by itself once its input has ended
_EXIT_STATUS_SECONDS = 1  # for the exit status to arrive once the program has closed a pipe


class Program:
    """One running process of the user's program. Whatever it does wrong raises an `ObjectiveError`.

    Its standard error is passed on to ours, and the end of it is quoted in those errors.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        name: str,
        directory: str,
        variables: Mapping[str, str],
        timeout: float,
        is_answer: Callable[[bytes], bool],
        is_tethered: bool = False,
    ) -> None:
        """Start the process in `directory`, with `variables` added to its environment.

        Messages call it `name`. It has `timeout` seconds for each answer. If it writes too many lines,
        `is_answer` helps to find the stray one. If it `is_tethered`, it cannot outlive this process.
        """
        self._name = name
        self._timeout = timeout
        self._is_answer = is_answer
        self._unfinished_line = b""
        self._stderr_tail = b""
        try:
            self._process = subprocess.Popen(
                command,
                cwd=directory,
                env={**os.environ, **variables},
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=is_tethered,
            )
        except (OSError, ValueError) as error:
            raise ObjectiveError(f"{name} cannot start: {error}. A script needs a #! line.") from None
        self._tether = Tether(self._process) if is_tethered else None
        assert self._process.stdin and self._process.stdout and self._process.stderr
        self._stdin = self._process.stdin
        self._stdout = self._process.stdout
        self._stderr = self._process.stderr
        os.set_blocking(self._stdin.fileno(), False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._stdout, selectors.EVENT_READ)
        self._selector.register(self._stderr, selectors.EVENT_READ)

    def ask(self, requests: Iterator[bytes], count: int) -> list[bytes]:
        """Send the `count` requests, each a line with its newline, and return the lines that answer them.

        It writes and reads by turns, so that neither process can block the other on a full pipe.
        """
        self._refuse_early_lines()
        self._selector.register(self._stdin, selectors.EVENT_WRITE)
        answers: list[bytes] = []
        unsent = b""
        has_sent_all = False
        deadline = clock.now() + self._timeout
        while len(answers) < count:
            for pipe in self._wait_for_pipes(deadline):
                if pipe is self._stderr:
                    self._relay_stderr()
                elif pipe is self._stdout:
                    lines = self._read_lines()
                    if lines:
                        answers += lines
                        deadline = clock.now() + self._timeout
                else:
                    unsent = self._send_chunk(unsent, requests)
                    if not unsent:
                        has_sent_all = True
                        self._selector.unregister(self._stdin)
        if len(answers) > count or not has_sent_all:
            stray_line = next((line for line in answers if not self._is_answer(line)), answers[-1])
            raise self._too_many_lines(stray_line)
        return answers

    def close(self) -> None:
        """End the program's input, and kill it unless it ends soon."""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self._stdin.close()
            self._process.wait(_CLOSE_SECONDS)
        self.kill()
        self._process.wait()
        self._selector.close()
        self._stdout.close()
        self._stderr.close()

    def kill(self) -> None:
        """End the process at once. Another thread may call this, and `ask` then raises."""
        if self._tether:
            self._tether.cut()
        self._process.kill()

    def error(self, fault: str) -> ObjectiveError:
        """An error that names the program, says what it did wrong, and quotes its standard error."""
        for _ in range(_MOST_STDERR_READS):
            if self._stderr not in self._ready_pipes():
                break
            self._relay_stderr()
        tail = self._stderr_tail.decode(errors="replace").strip()
        quotation = f" Its standard error ended with:\n{tail}" if tail else ""
        return ObjectiveError(f"{self._name} {fault}.{quotation}")

    def _refuse_early_lines(self) -> None:
        """Raise if a line is waiting before anything was asked. It would be taken for the first answer."""
        if self._stdout in self._ready_pipes():
            lines = self._read_lines()
            if lines:
                raise self._too_many_lines(lines[0])

    def _ready_pipes(self, wait_seconds: float = 0) -> list[object]:
        return [key.fileobj for key, _ in self._selector.select(wait_seconds)]

    def _wait_for_pipes(self, deadline: float) -> list[object]:
        """The pipes that become ready in a short wait. Raise if the time is up or the program has ended."""
        seconds_left = deadline - clock.now()
        if seconds_left <= 0:
            raise self.error(
                f"gave no answer within {self._timeout:g} s. Flush its output after each line, "
                "or raise problem.timeout"
            )
        pipes = self._ready_pipes(min(seconds_left, _ALIVE_CHECK_SECONDS))
        # The pipes need not close when the program ends, since a child of its own may hold them.
        if not pipes and self._process.poll() is not None:
            raise self._ended_early()
        return pipes

    def _send_chunk(self, unsent: bytes, requests: Iterator[bytes]) -> bytes:
        """Write what the pipe takes of `unsent` and of further requests.

        Return the bytes that are to be sent next, which are empty only once everything has been sent.
        """
        while len(unsent) < _CHUNK_BYTES and (request := next(requests, None)):
            unsent += request
        try:
            written = self._stdin.write(unsent) or 0  # a full pipe gives None
        except BrokenPipeError:
            raise self._ended_early() from None
        return unsent[written:] or next(requests, b"")

    def _read_lines(self) -> list[bytes]:
        """Read a chunk of the standard output, and return the lines that it completes."""
        chunk = self._stdout.read(_CHUNK_BYTES)
        if not chunk:
            raise self._ended_early()
        *lines, self._unfinished_line = (self._unfinished_line + chunk).split(b"\n")
        if len(self._unfinished_line) > _LONGEST_ANSWER_BYTES:
            raise self.error("wrote a very long line. End each answer with a newline")
        return lines

    def _relay_stderr(self) -> None:
        """Pass on a chunk of the standard error. Once that has ended, it is no longer waited for."""
        chunk = self._stderr.read(_CHUNK_BYTES)
        if not chunk:
            self._selector.unregister(self._stderr)
        self._stderr_tail = (self._stderr_tail + chunk)[-_QUOTED_STDERR_BYTES:]
        with contextlib.suppress(OSError):
            print(chunk.decode(errors="replace"), end="", file=sys.stderr, flush=True)

    def _too_many_lines(self, line: bytes) -> ObjectiveError:
        return self.error(f"wrote more lines than it was sent, such as {quoted(line)}. Log to standard error")

    def _ended_early(self) -> ObjectiveError:
        """The error for a program that has ended, or has closed its input or output."""
        try:
            status = self._process.wait(_EXIT_STATUS_SECONDS)
        except subprocess.TimeoutExpired:
            return self.error("closed its input or output. Keep both open until the input ends")
        return self.error(f"{ending(status)}. It must answer until its input ends")


def quoted(line: bytes) -> str:
    """The start of a line of the program's, in quotes, for a message."""
    return repr(line[:_QUOTED_LINE_BYTES].decode(errors="replace"))
