"""The pieces of Markdown that the generated pages share."""

import re
import textwrap
from collections.abc import Iterable, Sequence

_NOTICE = "<!-- Generated from {origin}. Edit those, and run `make docs` or `python -m manual`. -->"
_PATH_OF_PAGE = re.compile(r"\bdocs/([\w/-]+)\.md\b")
_WIDEST_LINE = 125


def document(title: str, origin: str, blocks: Iterable[str]) -> str:
    """A whole page, which opens with a notice of what it is generated from."""
    text = "\n\n".join([_NOTICE.format(origin=origin), f"# {title}", *blocks])
    return "".join(f"{_wrapped(line)}\n" for line in text.splitlines())


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join([_row(headings), "|" + "---|" * len(headings), *map(_row, rows)])


def code_block(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def alternatives(choices: Sequence[str]) -> str:
    """Such as `a, b or c`."""
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last


def with_links(text: str) -> str:
    """Docstrings name a page by its path, such as docs/guides/torch.md. Here that becomes a link."""
    return _PATH_OF_PAGE.sub(r"[\1](../\1.md)", text)


def _wrapped(line: str) -> str:
    """A row of a table must stay on one line."""
    if line.startswith("|"):
        return line
    return textwrap.fill(line, _WIDEST_LINE, break_long_words=False, break_on_hyphens=False)


def _row(cells: Sequence[str]) -> str:
    on_one_line = (" ".join(cell.split()) for cell in cells)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in on_one_line) + " |"
