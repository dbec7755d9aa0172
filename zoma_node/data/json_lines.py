"""JSON Lines: an object on each line, whose keys are the headings. A key that a row lacks is missing."""

import contextlib
import itertools
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from zoma_node import limits
from zoma_node.data.cells import Row
from zoma_node.data.header import SAMPLE_ROWS, Top
from zoma_node.data.options import TableOptions
from zoma_node.data.parser import RowParser
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import open_content, text_blocks
from zoma_node.errors import InputError

_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_REMEDY = 'Write one object on each line, as pandas does with to_json(path, orient="records", lines=True).'
# Numbers stay as they are written, and are parsed as those of a CSV file are.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def looks_like_json(text: str) -> bool:
    return _START.match(text) is not None


def read_json_lines(path: Path, options: TableOptions, word_columns: Collection[int]) -> Iterator[Sheet]:
    keys = _keys(path)
    rows = (
        Row.of(line, [_as_text(record.get(key)) for key in keys]) for line, record in _records(path) if record
    )
    first_rows = list(itertools.islice(rows, SAMPLE_ROWS))
    if first_rows:
        top = Top(first_rows, [_as_text(key).strip() for key in keys])
        parser = RowParser(path, "line", top, options, word_columns)
        yield from parser.sheets(itertools.chain(first_rows, rows))


def _keys(path: Path) -> list[str]:
    """The keys of all rows, in the order in which they first occur. That takes a pass of its own."""
    keys: dict[str, object] = {}
    stored = 0
    for count, (line, record) in enumerate(_records(path), 1):
        keys |= record
        stored += len(record)
        if limits.is_overexpanded(count * len(keys), stored):
            raise InputError(
                f"{path}, line {line}: the rows so far have {len(keys):,} keys between them, and each has "
                "only a few. Give every row the same keys."
            )
    return list(keys)


def _records(path: Path) -> Iterator[tuple[int, dict[str, object]]]:
    with open_content(path) as stream, contextlib.closing(text_blocks(path, stream)) as blocks:
        for first_line, block in blocks:
            for line, text in enumerate(block.split("\n"), first_line):
                if text.strip():
                    yield line, _record(path, line, text)


def _record(path: Path, line: int, text: str) -> dict[str, object]:
    try:
        record = _DECODER.decode(text)
    except (json.JSONDecodeError, RecursionError) as error:
        cause = error.msg if isinstance(error, json.JSONDecodeError) else "nested too deeply"
        raise InputError(f"{path}, line {line}: not a whole JSON object ({cause}). {_REMEDY}") from None
    if not isinstance(record, dict):
        raise InputError(f"{path}, line {line}: is not an object with keys. {_REMEDY}")
    return record


def _as_text(value: object) -> str:
    """A value as a CSV file would have it."""
    if value is None:
        return ""
    # JSON can spell half of a character, which could not be sent to the other nodes.
    return str(value).encode(errors="replace").decode()
