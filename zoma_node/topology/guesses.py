"""What a table's `layout`, `header` and `index` could be. Each guess lists the likeliest value first."""

import re
from dataclasses import replace

import numpy as np

from zoma_node.topology.graph import numbered
from zoma_node.topology.layouts import (
    END_TITLE,
    LIKELY_END_TITLE,
    Table,
    is_counting,
    is_edge,
    multiline_lists,
    titled_ends,
)
from zoma_node.topology.names import caseless, is_number
from zoma_node.topology.rows import Row, value_of

_WIDEST_EDGE = 3  # two nodes and a weight


def guess_layout(table: Table) -> list[str]:
    rows = table.rows
    if not rows:
        return ["edges"]
    if multiline_lists(rows):
        return ["adjacency"]
    if _repeats_its_header(rows):
        return ["matrix"]
    if _holds_a_matrix(table):
        return _layouts_of_a_square(table)
    return _layouts_of_lists(table)


def _layouts_of_a_square(table: Table) -> list[str]:
    """A square of numbers is a matrix, but a small one may also be a short list of edges."""
    rows = table.rows
    has_header = guess_header(table, "matrix")[0]
    size = len(rows) - 1 if has_header else len(rows)
    # R titles the columns of a matrix V1 to Vn, or X1 to Xn, of which two look like the ends of an edge.
    if titled_ends(rows[0].fields) and rows[0].fields[-1] not in (f"V{size}", f"X{size}"):
        return ["edges", "matrix"] if size > 2 else ["edges"]
    return ["matrix"] if len(rows[-1].fields) > _WIDEST_EDGE else ["matrix", "edges"]


def _layouts_of_lists(table: Table) -> list[str]:
    """Tell an edge list from an adjacency list, in which each node begins exactly one row."""
    rows = table.rows
    lists = {row.fields[0]: row.fields[1:] for row in rows}
    if len(lists) < len(rows) or any(len(set(row.fields)) < len(row.fields) for row in rows):
        return ["edges"]
    widths = {len(row.fields) for row in rows}
    # What was taken for a count of nodes may be a node with an empty list.
    if not all(other in lists or other == str(table.count) for others in lists.values() for other in others):
        return ["edges", "adjacency"] if widths == {2, 3} and is_edge(rows[0].fields) else ["edges"]
    if not all(is_edge(row.fields) for row in rows):
        return ["adjacency"] if max(widths) > 2 else ["adjacency", "edges"]  # or edges that were cut short
    mutual = all(node in lists.get(other, ()) for node, others in lists.items() for other in others)
    return ["adjacency", "edges"] if mutual and _WIDEST_EDGE in widths else ["edges", "adjacency"]


def _repeats_its_header(rows: list[Row]) -> bool:
    """Whether the rows are named like the columns, and not just because both are counted."""
    names = {row.fields[0] for row in rows[1:]}
    are_distinct = len(names) == len(rows) - 1
    most_are_titles = 2 * len(names.intersection(rows[0].fields)) > len(names)
    if len(names) < 2 or not are_distinct or not most_are_titles:
        return False
    corner, *titles = rows[0].fields
    if all(map(is_number, names)):  # as are those of pandas' edge lists
        return not corner and len(titles) > _WIDEST_EDGE and value_of(rows[1].fields[-1]) is not None
    if corner and (len(titles) < 2 or titles[-1] not in names):
        return False
    return not corner or all(
        value_of(field or "0") is not None for row in rows[1:] for field in row.fields[1:]
    )


def _holds_a_matrix(table: Table) -> bool:
    """Whether the numbers form a square, and one that other layouts are unlikely to form by chance."""
    has_header = guess_header(table, "matrix")[0]
    rows = table.rows[1:] if has_header else table.rows
    has_index = guess_index(replace(table, rows=rows), "matrix")[0]
    first_column = 1 if has_index else 0
    # Two rows of three fields under no header are more likely two weighted edges.
    fewest_rows = 3 if has_index and not has_header else 2
    if len(rows) < fewest_rows or any(len(row.fields) != first_column + len(rows) for row in rows):
        return False
    titles = table.rows[0].fields
    if has_header and len(titles) <= _WIDEST_EDGE and all(map(is_number, titles)) and titles[0] != "0":
        return False
    entries = np.array([[value_of(field) for field in row.fields[first_column:]] for row in rows], float)
    if ((entries >= 0) & (entries <= 1)).all():
        return True
    has_zero_diagonal = len(rows) > 2 and not entries.diagonal().any()
    return np.array_equal(entries, entries.T) and (has_zero_diagonal or len(rows) > _WIDEST_EDGE)


def guess_header(table: Table, layout: str) -> list[bool]:
    if layout == "adjacency" or not table.rows:
        return [False]
    first, *rows = table.rows
    if layout == "matrix":
        return [_heads_a_matrix(first, rows)]
    if sum(END_TITLE.fullmatch(title) is not None for title in first.fields) == 2:
        return [True]
    if not rows or len(first.fields) < 2:
        return [False]
    if not first.fields[0]:
        return [len(first.fields) > 2]
    if not is_number(first.fields[0]):
        return _header_of_words(first, rows)
    if table.count is not None or not all(map(is_number, first.fields)):
        return [False]
    nodes = {node for row in rows for node in row.fields[:2]}
    if first.fields != numbered(len(first.fields)):
        return _header_of_counts(first, rows, nodes)
    # pandas numbers the columns that have no names. It writes neither spaces nor comments.
    if first.line > 1 or " " in first.text.strip():
        return [False]
    if first.text.startswith("\t") or not any(map(is_number, nodes)):
        return [True]
    return [True, False] if nodes.isdisjoint(("0", "1")) else [False, True]


def _heads_a_matrix(first: Row, rows: list[Row]) -> bool:
    """A header has words or an empty corner, or else a field for each row below it."""
    has_words = any(value_of(field) is None for field in first.fields[1:])
    return has_words or not first.fields[0] or len(first.fields) == len(rows) > 0


def _header_of_counts(first: Row, rows: list[Row], nodes: set[str]) -> list[bool]:
    """Whether a first row of numbers is a header. `5 4` and `5 5 4` may both mean 5 nodes and 4 edges."""
    count, *repeat, edges = map(int, first.fields)
    if count != len(nodes) or repeat not in ([], [count]) or not count - 1 <= edges <= count**2:
        return [False]
    if edges not in (len(rows), len({frozenset(row.fields[:2]) for row in rows})):
        return [False, True]
    if nodes.isdisjoint(first.fields[:2]):
        return [True]
    if not all(map(is_number, nodes)) or not is_counting(sorted(nodes, key=int)):
        return [False, True]
    # A graph that is written from its last edge backwards begins with what could be its counts.
    backwards = count != edges and all(
        row.fields[1:] and int(row.fields[0]) > int(row.fields[1]) for row in rows
    )
    return [False, True] if backwards else [True, False]


def _header_of_words(first: Row, rows: list[Row]) -> list[bool]:
    """Whether a first row of words is a header. Titles name no node, so no other row would have them."""
    titles = first.fields[:2]
    below = {field for row in rows for field in row.fields}
    if is_number(titles[1]) or not set(map(caseless, below)).isdisjoint(map(caseless, titles)):
        return [False]
    if all(value_of(field) is not None for row in rows for field in row.fields[:2]):
        return [True]
    if titled_ends(first.fields) and not any(map(LIKELY_END_TITLE.fullmatch, below)):
        return [True]
    if not is_edge(first.fields) and all(len(row.fields) > 2 and is_edge(row.fields) for row in rows):
        return [True]
    return [False, True] if set(map(_shape, titles)) <= set(map(_shape, below)) else [True, False]


def _shape(name: str) -> str:
    """The pattern of a name, which is the same for `a` and `b`, and for `pi-1` and `pi-20`."""
    return re.sub(r"[0-9]+|^.$", "*", name)


def guess_index(table: Table, layout: str) -> list[bool]:
    rows = table.rows
    header = table.header
    if layout == "adjacency" or not rows:
        return [False]
    if header and header.fields[0].lower() in ("", "unnamed: 0"):
        return [True]
    names = [row.fields[0] for row in rows]
    if layout == "matrix":
        return [len(rows[0].fields) > len(rows) or value_of(names[0]) is None]
    if any(len(row.fields) < 3 for row in rows) or not all(map(is_number, names)):
        return [False]
    if header and all(len(row.fields) == len(header.fields) + 1 for row in rows):
        # R quotes the names of rows, and leaves out their title.
        if header.text.startswith("\t") or (rows[0].text.startswith('"') and len(set(names)) == len(rows)):
            return [True]
    elif titled_ends(table.titles()) or not (header or re.match("0[,;]", rows[0].text)):
        return [False]
    if len(names) < 2 or not is_counting(names):
        return [False]
    if not all(is_number(row.fields[2]) for row in rows):
        return [all(value_of(row.fields[2]) is None for row in rows) and not is_number(rows[0].fields[1])]
    would_have_loops = any(row.fields[0] == row.fields[1] for row in rows)  # if that column held nodes
    return [True, False] if would_have_loops else [False, True]
