"""The errors that ZOMA shows to its user. Each says whose fault it was and carries the exit status."""

import contextlib
import difflib
import errno
from collections.abc import Iterable, Iterator

from zoma_node.wording import abridged

_NO_MEMORY = (
    "can't allocate memory",
    "failed to map segment",
    "std::bad_alloc",
    "array is too big",  # this and the next are for a 32-bit host's addresses
    "Maximum allowed dimension exceeded",
    "CUDA out of memory",
    "CUDA error: out of memory",
    "HIP out of memory",
    "MPS backend out of memory",
)
_SHOWN_ERROR_LENGTH = 200
_LISTED_CHOICES = 20
_VERY_SIMILAR = 0.75  # by difflib's measure, whose default of 0.6 lets unrelated words pass


class ZomaError(Exception):
    """The base of `InputError` and `RunError`: a failure whose message is written for the user.

    The `zoma` command shows it without a traceback.
    """

    exit_status = 1
    is_local = False
    """Whether it may be the trouble of one node alone, which the others can do without under `min_nodes`."""

    def __init__(self, cause: object = "", advice: str = "") -> None:
        """`advice` says how to go on with the run, which a caller such as a sweep may know better."""
        super().__init__(f"{cause}\n{advice}" if advice else cause)
        self.cause = str(cause)


class InputError(ZomaError):
    """A file, a setting or the data is wrong. The message names the place, the cause and the remedy."""

    exit_status = 2


class RunError(ZomaError):
    """The input was acceptable, but the run could not finish.

    If an objective failed, the message has the node, the round and the traceback of your code.
    """


class ObjectiveError(RunError):
    """The user's objective raised, died, hung or returned something that is not a number."""

    is_local = True


class HostError(RunError):
    """The machine has run out of something, or cannot write."""

    is_local = True


class NoSpace(InputError):
    """The disk is too small for the run."""

    is_local = True


class OutOfMemory(HostError):
    """The machine's fault, whoever asked for the last bytes."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM. Not an `Exception`, so that an objective's `except` cannot swallow it."""

    exit_status = 130


def shortage(error: BaseException) -> HostError | None:
    """The error in the user's words, if it says that the machine has run out of something."""
    number = getattr(error, "errno", None)
    text = str(error)
    if number in (errno.EMFILE, errno.ENFILE):
        return HostError("too many files are open. Raise the limit with `ulimit -n`.")
    # torch and the dynamic loader have only words for it.
    if isinstance(error, MemoryError) or number == errno.ENOMEM or any(sign in text for sign in _NO_MEMORY):
        said = f" ({text.splitlines()[0][:_SHOWN_ERROR_LENGTH]})" if text else ""
        return OutOfMemory(
            f"out of memory{said}. Free some, raise `ulimit -v`, "
            "or lower the problem's size, the batch sizes or problem.memory_budget_mb."
        )
    if number == errno.EAGAIN or "can't start new thread" in text:
        return HostError(
            "cannot start a process or a thread. Free some memory, or raise `ulimit -u` and `-v`."
        )
    if number in (errno.ENOSPC, errno.EDQUOT):
        return HostError("cannot write: the disk is full. Free some space.")
    return None


@contextlib.contextmanager
def shortages_explained() -> Iterator[None]:
    try:
        yield
    except ZomaError:
        raise
    except Exception as error:
        explained = shortage(error)
        if explained:
            raise explained from None
        raise


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a misspelt word: its likely spelling, or else what is allowed."""
    known = list(choices)
    word = word.lower()
    for close in difflib.get_close_matches(word, known):
        # Unrelated words share letters too, as `target` and `start_y` do.
        is_slip = word[:1] == close[:1] and abs(len(word) - len(close)) < 2
        is_part = word in close or close in word
        if is_slip or is_part or difflib.get_close_matches(word, [close], cutoff=_VERY_SIMILAR):
            return f"Did you mean '{close}'?"
    return f"Use one of: {abridged(known, _LISTED_CHOICES)}."


def name_clash(path: object) -> InputError:
    return InputError(
        f"{path}: has the name of one of ZOMA's own packages, so only one can be imported. Rename it."
    )


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(
        f"{what} needs the '{extra}' extra. In ZOMA's source folder, run: pip install \".[{extra}]\""
    )
