"""Node names. Each becomes a folder, on file systems that may ignore letter case."""

import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_LONGEST = 100  # bytes of UTF-8, which leaves room for suffixes within the usual 255
_REPEAT_SUFFIX = 10  # bytes that a graph file's label leaves free, for the number of a repeat
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def check_name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"a name is text or a whole number, not {reprlib.repr(value)}. Put it in quotes.")
    name = str(value)
    if name in ("", ".", ".."):
        fault = "cannot name a folder"
    elif "/" in name:
        fault = "contains '/', which a folder's name cannot"
    elif _CONTROL.search(name):
        fault = "contains a control character"
    elif name != name.strip():
        fault = "begins or ends with a space"
    elif len(name.encode()) > _LONGEST:
        fault = f"is longer than {_LONGEST} bytes"
    else:
        return name
    raise ValueError(f"the name {reprlib.repr(name)} {fault}. Choose another.")


def caseless(name: str) -> str:
    """A form that is the same for all names that some file system would take for one."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).casefold())


def is_number(name: str) -> bool:
    return re.fullmatch(r"[0-9]{1,18}", name) is not None


def in_order(mentioned: Iterable[str]) -> list[str]:
    """Each name once: by value if all are numbers, and otherwise as first mentioned."""
    names = list(dict.fromkeys(mentioned))
    spellings: dict[str, str] = {}
    for name in names:
        first = spellings.setdefault(caseless(name), name)
        if first != name:
            raise ValueError(f"{first!r} is also written {name!r}. Spell it one way, or rename one of them.")
    return sorted(names, key=int) if all(map(is_number, names)) else names


def from_labels(labels: Sequence[str]) -> list[str]:
    """Usable, distinct names for the labels of a graph file. Repeats become `Oslo-1`, `Oslo-2`."""
    names = [_usable(label) or str(index) for index, label in enumerate(labels)]
    uses = Counter(map(caseless, names))
    numbers: Counter[str] = Counter()
    for index, name in enumerate(names):
        key = caseless(name)
        while uses[key] > 1 and caseless(names[index]) in uses:
            numbers[key] += 1
            names[index] = f"{name}-{numbers[key]}"
    return names


def _usable(label: str) -> str:
    name = " ".join(_CONTROL.sub(" ", label).replace("/", "-").split())
    name = name.encode()[: _LONGEST - _REPEAT_SUFFIX].decode(errors="ignore").strip()
    return "" if name in (".", "..") else name
