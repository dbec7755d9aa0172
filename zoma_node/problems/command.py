"""An external program as a problem: it reads a line for each point, and answers with a line for each.

A request is x, y and the sample, as decimal numbers separated by spaces. An answer is one number.
"""

import contextlib
import os
import re
import selectors
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from zoma_node import clock, log
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.method.arrays import Array
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.settings import CommandSettings

PROTOCOL = 1
_JUDGED_ANSWERS = 50  # for their number of digits
_READ_BYTES = 1 << 16
_KEPT_BYTES = 2000  # of the program's standard error, and the most that an answer may take


class CommandProblem(Problem):
    def __init__(self, settings: CommandSettings, context: Context) -> None:
        self.dim_x, self.dim_y = settings.dim_x, settings.dim_y or 0
        self.size = None if context.data is None else len(context.data)
        self._settings, self._context = settings, context
        self._name = f"the program `{shlex.join(settings.command)}`"
        self._program: subprocess.Popen[bytes] | None = None
        self._digits: list[int] = []
        first, beside = settings.command[0], Path(settings.directory, settings.command[0])
        if not (
            found := shutil.which(str(beside) if os.sep in first else first) or shutil.which(str(beside))
        ):
            raise InputError(
                f"problem.command: {first!r} is not a program on the PATH or in {settings.directory}. "
                "Build it and make it executable (chmod +x), or put its interpreter first."
            )
        self._executable = str(Path(found).absolute())

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        rows = samples[:, None] if self._context.data is None else self._context.data[samples]
        points = zip(x, y, rows, strict=True)
        lines = (
            " ".join(repr(n) for part in point for n in part.tolist()).encode() + b"\n" for point in points
        )
        try:
            answers = self._ask(lines, len(x))
            values = [self._number(answer) for answer in answers]
        except ObjectiveError:
            self.close()  # if the run goes on, it is with a new process
            raise
        if len(self._digits) < _JUDGED_ANSWERS:
            self._judge_digits(answers)
        return values

    def close(self) -> None:
        if program := self._program:
            self._program = None
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                self._input.close()
                program.wait(0.5)
            program.kill()
            program.wait()
            self._selector.close()
            for pipe in (self._output, self._errors):
                pipe.close()

    def _start(self) -> "subprocess.Popen[bytes]":
        context, pipe = self._context, subprocess.PIPE
        told = {"PROTOCOL": PROTOCOL, "NODE": context.node, "NAME": context.name, "NODES": context.nodes}
        told |= {"DIM_X": self.dim_x, "DIM_Y": self.dim_y}
        try:
            program = subprocess.Popen(
                [self._executable, *self._settings.command[1:]],
                cwd=self._settings.directory,
                env=os.environ | {f"ZOMA_{key}": str(value) for key, value in told.items()},
                bufsize=0,
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
            )
        except (OSError, ValueError) as error:
            raise ObjectiveError(f"{self._name} cannot start: {error}. A script needs a #! line.") from None
        assert program.stdin and program.stdout and program.stderr
        self._unread = self._complaints = b""
        self._input, self._output, self._errors = program.stdin, program.stdout, program.stderr
        os.set_blocking(self._input.fileno(), False)
        self._selector = selectors.DefaultSelector()
        for readable in (self._output, self._errors):
            self._selector.register(readable, selectors.EVENT_READ)
        return program

    def _ask(self, requests: Iterator[bytes], count: int) -> list[bytes]:
        """Writes and reads side by side, so that neither process can block the other on a full pipe."""
        self._program = self._program or self._start()
        if self._output in self._ready() and (early := self._read_answers()):
            raise self._unasked(early[0])
        self._selector.register(self._input, selectors.EVENT_WRITE)
        answers: list[bytes] = []
        unsent, sent_all, timeout = b"", False, self._settings.timeout
        deadline = clock.now() + timeout
        while len(answers) < count:
            if (left := deadline - clock.now()) <= 0:
                raise self._fault(
                    f"gave no answer within {timeout:g} s. Flush its output after each line, "
                    "or raise problem.timeout"
                )
            if not (ready := self._ready(min(left, 0.5))) and self._program.poll() is not None:
                raise self._death()  # a child of its own may keep the pipes open
            for pipe in ready:
                if pipe is self._errors:
                    self._relay_errors()
                elif pipe is self._output:
                    if arrived := self._read_answers():
                        answers += arrived
                        deadline = clock.now() + timeout
                else:
                    while len(unsent) < _READ_BYTES and (request := next(requests, None)):
                        unsent += request
                    unsent = self._write(unsent)
                    if sent_all := not unsent and not (unsent := next(requests, b"")):
                        self._selector.unregister(self._input)
        if len(answers) > count or not sent_all:
            raise self._unasked(next((line for line in answers if _parsed(line) is None), answers[-1]))
        return answers

    def _ready(self, seconds: float = 0) -> list[object]:
        return [key.fileobj for key, _ in self._selector.select(seconds)]

    def _unasked(self, line: bytes) -> ObjectiveError:
        shown = line[:80].decode(errors="replace")
        return self._fault(f"wrote more lines than it was sent, such as {shown!r}. Log to standard error")

    def _write(self, data: bytes) -> bytes:
        try:
            return data[self._input.write(data) or 0 :]
        except BrokenPipeError:
            raise self._death() from None

    def _read_answers(self) -> list[bytes]:
        if not (arrived := self._output.read(_READ_BYTES)):
            raise self._death()
        *lines, self._unread = (self._unread + arrived).split(b"\n")
        if len(self._unread) > _KEPT_BYTES:
            raise self._fault("wrote a very long line. End each answer with a newline")
        return lines

    def _relay_errors(self) -> bool:
        if not (arrived := self._errors.read(_READ_BYTES)):
            self._selector.unregister(self._errors)
        self._complaints = (self._complaints + arrived)[-_KEPT_BYTES:]
        with contextlib.suppress(OSError):
            print(arrived.decode(errors="replace"), end="", file=sys.stderr, flush=True)
        return bool(arrived)

    def _number(self, answer: bytes) -> float:
        if (value := _parsed(answer)) is None:
            shown = answer[:80].decode(errors="replace")
            raise self._fault(f"answered {shown!r}. Print one number a line, and log to standard error")
        return value

    def _judge_digits(self, answers: list[bytes]) -> None:
        """Most languages print 6 digits unless told otherwise. Fewer still are likely to be exact."""
        mantissas = (re.split(b"[eEdD]", answer)[0] for answer in answers[:_JUDGED_ANSWERS])
        self._digits += [len(re.sub(rb"\D", b"", mantissa).lstrip(b"0")) for mantissa in mantissas]
        if len(self._digits) >= _JUDGED_ANSWERS and 6 <= max(self._digits) <= 7:
            log.warning(
                "%s seems to round its answers, which spoils differences. Print 17 digits.", self._name
            )

    def _death(self) -> ObjectiveError:
        assert self._program
        try:
            status = self._program.wait(1)
        except subprocess.TimeoutExpired:
            return self._fault("closed its input or output. Keep both open until the input ends")
        killed = -status in set(signal.Signals)
        how = f"was killed by {signal.Signals(-status).name}" if killed else f"ended with status {status}"
        return self._fault(f"{how}. It must answer until its input ends")

    def _fault(self, what: str) -> ObjectiveError:
        for _ in range(100):
            if self._errors not in self._ready() or not self._relay_errors():
                break
        said = self._complaints.decode(errors="replace").strip()
        return ObjectiveError(
            f"{self._name} {what}." + (f" Its standard error ended with:\n{said}" if said else "")
        )


def _parsed(answer: bytes) -> float | None:
    try:
        return float(answer.removeprefix(b"\xef\xbb\xbf").lower().replace(b"d", b"e"))  # Fortran's 1.5D0
    except ValueError:
        return None
