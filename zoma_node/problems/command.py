"""An external program as a problem: it reads a line for each point, and answers with a line for each.

A request is x, y and the sample, as decimal numbers separated by spaces. The sample is a row of the node's
data, or a random seed if there is no data. An answer is one number.
"""

import codecs
import functools
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from zoma_node import log
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.method.arrays import HostArray, Native
from zoma_node.method.oracle import finite_or_error
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.program import Program, quoted
from zoma_node.problems.settings import CommandSettings
from zoma_node.problems.worker_pool import INDEX_VARIABLE, Worker, WorkerPool

PROTOCOL = 1  # the version of these rules, which the program finds in ZOMA_PROTOCOL

# Unless told otherwise, most languages print 6 significant digits (`%g`) or 7 (`%e`). If the longest of the
# first answers has that many, they were probably rounded. Shorter ones are more likely to be exact.
_DEFAULT_DIGITS = (6, 7)
_ANSWERS_TO_JUDGE = 50


class CommandProblem(Problem):
    """Asks one process of the program for the values or, with `problem.workers`, several at once."""

    def __init__(self, settings: CommandSettings, context: Context) -> None:
        self.dim_x = settings.dim_x
        self.dim_y = settings.dim_y or 0
        self.size = None if context.data is None else len(context.data)
        self._rows = context.data
        self._name = f"the program `{shlex.join(settings.command)}`"
        self._digit_counts: list[int] = []  # of the first answers
        start = functools.partial(
            Program,
            [_find_executable(settings.command[0], settings.directory), *settings.command[1:]],
            name=self._name,
            directory=settings.directory,
            timeout=settings.timeout,
            is_answer=_is_number,
            is_tethered=bool(settings.workers),
        )
        variables = {
            "ZOMA_PROTOCOL": str(PROTOCOL),
            "ZOMA_NODE": str(context.node),
            "ZOMA_NAME": context.name,
            "ZOMA_NODES": str(context.nodes),
            "ZOMA_DIM_X": str(self.dim_x),
            "ZOMA_DIM_Y": str(self.dim_y),
        }
        self._sole_copy = _Copy(functools.partial(start, variables=variables))  # unused if there is a pool
        copies = [
            _Copy(functools.partial(start, variables=variables | {INDEX_VARIABLE: str(index)}))
            for index in range(settings.workers or 0)
        ]
        self._pool = WorkerPool(copies) if copies else None

    def values(self, x: HostArray, y: HostArray, samples: HostArray) -> list[float]:
        requests = self._requests(x, y, samples)
        answers = self._pool.results(requests) if self._pool else self._sole_copy.ask(requests, len(x))
        if len(self._digit_counts) < _ANSWERS_TO_JUDGE:
            self._warn_if_rounded([answer.line for answer in answers])
        return [answer.value for answer in answers]

    def values_or_errors(self, x: Native, y: Native, samples: Native) -> list[float | BaseException]:
        """A process gets one request at a time, so one that ends takes no other row with it."""
        self.oracle_log.last_samples = samples
        self.oracle_log.values_asked += len(x)
        requests = self._requests(x, y, samples)
        if self._pool:
            outcomes = self._pool.outcomes(requests, until_failure=False)
        else:
            outcomes = [self._answer_or_error(request) for request in requests]
        if len(self._digit_counts) < _ANSWERS_TO_JUDGE:
            self._warn_if_rounded([outcome.line for outcome in outcomes if isinstance(outcome, _Answer)])
        return [
            finite_or_error(outcome.value, point) if isinstance(outcome, _Answer) else outcome
            for outcome, point in zip(outcomes, x, strict=True)
        ]

    def close(self) -> None:
        self._sole_copy.close()
        if self._pool:
            self._pool.close()

    def _requests(self, x: HostArray, y: HostArray, samples: HostArray) -> Iterator[bytes]:
        rows = samples[:, None] if self._rows is None else self._rows[samples]
        return (_request(parts) for parts in zip(x, y, rows, strict=True))

    def _answer_or_error(self, request: bytes) -> "_Answer | BaseException":
        try:
            return self.oracle_log.caller.call(1, self._sole_copy.compute, request)
        except ObjectiveError as error:
            return error

    def _warn_if_rounded(self, answers: list[bytes]) -> None:
        """Count the digits of these answers. Once enough are counted, warn if they look rounded."""
        self._digit_counts += [_significant_digits(answer) for answer in answers[:_ANSWERS_TO_JUDGE]]
        if len(self._digit_counts) >= _ANSWERS_TO_JUDGE and max(self._digit_counts) in _DEFAULT_DIGITS:
            log.warning(
                "%s seems to round its answers, which spoils differences. Print 17 digits.", self._name
            )


class _Answer(NamedTuple):
    line: bytes
    value: float


class _Copy(Worker[bytes, _Answer]):
    """One process of the program. It starts when the first value is needed, and runs on for later ones."""

    def __init__(self, start: Callable[[], Program]) -> None:
        self._start = start
        self._program: Program | None = None

    def ask(self, requests: Iterator[bytes], count: int) -> list[_Answer]:
        if self._program is None:
            self._program = self._start()
        try:
            lines = self._program.ask(requests, count)
            return [_Answer(line, _value_of(line, self._program)) for line in lines]
        except ObjectiveError:
            self.close()  # if the run goes on, it does so with a new process
            raise

    def compute(self, task: bytes) -> _Answer:
        return self.ask(iter([task]), 1)[0]

    def kill(self) -> None:
        program = self._program
        if program:
            program.kill()

    def close(self) -> None:
        program = self._program
        self._program = None
        if program:
            program.close()


def _find_executable(name: str, directory: str) -> str:
    """The absolute path of a program. A bare name is looked for on the PATH first, then in `directory`."""
    on_the_path = None if os.sep in name else shutil.which(name)
    executable = on_the_path or shutil.which(str(Path(directory, name)))
    if not executable:
        raise InputError(
            f"problem.command: {name!r} is not a program on the PATH or in {directory}. "
            "Build it and make it executable (chmod +x), or put its interpreter first."
        )
    return str(Path(executable).absolute())


def _request(parts: tuple[HostArray, ...]) -> bytes:
    """One line with the numbers of x, y and the sample. `repr` gives the digits that restore each exactly."""
    return " ".join(repr(number) for part in parts for number in part.tolist()).encode() + b"\n"


def _value_of(answer: bytes, program: Program) -> float:
    value = _parse_number(answer)
    if value is None:
        raise program.error(f"answered {quoted(answer)}. Print one number a line, and log to standard error")
    return value


def _is_number(line: bytes) -> bool:
    return _parse_number(line) is not None


def _parse_number(line: bytes) -> float | None:
    """The number on a line, or None. A byte order mark is skipped, and Fortran's 1.5D0 is read as 1.5e0."""
    try:
        return float(line.removeprefix(codecs.BOM_UTF8).lower().replace(b"d", b"e"))
    except ValueError:
        return None


def _significant_digits(answer: bytes) -> int:
    mantissa = re.split(b"[eEdD]", answer)[0]
    digits = re.sub(rb"\D", b"", mantissa)
    return len(digits.lstrip(b"0"))
