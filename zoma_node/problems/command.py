"""An external program as a problem: it reads a line for each point, and answers with a line for each.

A request is x, y and the sample, as decimal numbers separated by spaces. The sample is a row of the node's
data, or a random seed if there is no data. An answer is one number.
"""

import codecs
import os
import re
import shlex
import shutil
from pathlib import Path

from zoma_node import log
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.method.arrays import HostArray
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.program import Program, quoted
from zoma_node.problems.settings import CommandSettings

PROTOCOL = 1  # the version of these rules, which the program finds in ZOMA_PROTOCOL

# Unless told otherwise, most languages print 6 significant digits (`%g`) or 7 (`%e`). If the longest of the
# first answers has that many, they were probably rounded. Shorter ones are more likely to be exact.
_DEFAULT_DIGITS = (6, 7)
_ANSWERS_TO_JUDGE = 50


class CommandProblem(Problem):
    """Starts the program when the first value is needed, and keeps it running for the later ones."""

    def __init__(self, settings: CommandSettings, context: Context) -> None:
        self.dim_x = settings.dim_x
        self.dim_y = settings.dim_y or 0
        self.size = None if context.data is None else len(context.data)
        self._settings = settings
        self._context = context
        self._name = f"the program `{shlex.join(settings.command)}`"
        self._program: Program | None = None
        self._digit_counts: list[int] = []  # of the first answers
        self._executable = _find_executable(settings.command[0], settings.directory)

    def values(self, x: HostArray, y: HostArray, samples: HostArray) -> list[float]:
        data = self._context.data
        rows = samples[:, None] if data is None else data[samples]
        requests = (_request(parts) for parts in zip(x, y, rows, strict=True))
        if self._program is None:
            self._program = self._start_program()
        try:
            answers = self._program.ask(requests, len(x))
            values = [_value_of(answer, self._program) for answer in answers]
        except ObjectiveError:
            self.close()  # if the run goes on, it does so with a new process
            raise
        if len(self._digit_counts) < _ANSWERS_TO_JUDGE:
            self._warn_if_rounded(answers)
        return values

    def close(self) -> None:
        program = self._program
        self._program = None
        if program:
            program.close()

    def _start_program(self) -> Program:
        return Program(
            [self._executable, *self._settings.command[1:]],
            name=self._name,
            directory=self._settings.directory,
            variables={
                "ZOMA_PROTOCOL": str(PROTOCOL),
                "ZOMA_NODE": str(self._context.node),
                "ZOMA_NAME": self._context.name,
                "ZOMA_NODES": str(self._context.nodes),
                "ZOMA_DIM_X": str(self.dim_x),
                "ZOMA_DIM_Y": str(self.dim_y),
            },
            timeout=self._settings.timeout,
            is_answer=lambda line: _parse_number(line) is not None,
        )

    def _warn_if_rounded(self, answers: list[bytes]) -> None:
        """Count the digits of these answers. Once enough are counted, warn if they look rounded."""
        self._digit_counts += [_significant_digits(answer) for answer in answers[:_ANSWERS_TO_JUDGE]]
        if len(self._digit_counts) >= _ANSWERS_TO_JUDGE and max(self._digit_counts) in _DEFAULT_DIGITS:
            log.warning(
                "%s seems to round its answers, which spoils differences. Print 17 digits.", self._name
            )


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
