"""Loading a user's strategy or compressor, and calling it so that every error names it."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from zoma_node.errors import InputError, ZomaError
from zoma_node.method.arrays import HostArray
from zoma_node.problems.user_code import failure, load_object

Part = TypeVar("Part")
Surroundings = contextlib.AbstractContextManager[object]
"""The context in which the part's code runs. A simulation uses it to keep that code apart from its own."""

MANUAL = "docs/guides/own-parts.md"


class UserPart(Generic[Part]):
    def __init__(
        self, key: str, reference: str, base: type[Part], include: Sequence[str], surroundings: Surroundings
    ) -> None:
        """`key` is the experiment's key that holds `reference`, which is written `FILE:NAME`.

        NAME is a subclass of `base`, an instance of one, or a function that returns an instance.
        """
        self._label = part_label(key, reference)
        self._surroundings = surroundings
        with surroundings:
            named = load_object(reference, include, "class")
        is_other_class = isinstance(named, type) and not issubclass(named, base)
        if callable(named) and not isinstance(named, base) and not is_other_class:
            with self.calling("making it"):
                named = named()
        if not isinstance(named, base):
            raise self.error(f"is not a zoma.{base.__name__}. Make it a subclass of that.")
        self.instance = named

    def error(self, fault: str) -> InputError:
        return InputError(f"{self._label}: {fault} See {MANUAL}.")

    @contextlib.contextmanager
    def calling(self, method: str) -> Iterator[None]:
        """For a call of that method. An exception is shown with the user's own frames."""
        try:
            with self._surroundings:
                yield
        except ZomaError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(f"{self._label}: {method}", error, InputError, MANUAL) from None

    def vector(self, value: object, size: int, dtype: np.dtype[np.floating], what: str) -> HostArray:
        """A copy of `value` in that precision, if it is a vector of that size. `what` names it for errors."""
        array = numbers_in(value)
        if array is None:
            raise self.error(f"{what} is {type(value).__name__}, not an array of real numbers.")
        if array.shape != (size,):
            raise self.error(f"{what} has the shape {array.shape}, but must have the shape ({size},).")
        return array.astype(dtype)


def part_label(key: str, reference: str) -> str:
    """How errors name a part, as in `strategy mine.py:Mine`."""
    return f"{key} {Path(reference).name}"


def numbers_in(value: object) -> HostArray | None:
    """The value as an array, or None unless it consists of real numbers or truth values."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # such as lists of unequal length
        return None
    return array if array.dtype.kind in "biuf" else None
