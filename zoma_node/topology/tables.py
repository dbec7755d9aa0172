"""Graphs as plain tables, which do not say how they are laid out. A guess that matters is a warning."""

import reprlib
from dataclasses import replace
from typing import Any

from zoma_node.topology.graph import Graph, check_size, components
from zoma_node.topology.guesses import guess_header, guess_index, guess_layout
from zoma_node.topology.layouts import Table, read_adjacency, read_edges, read_matrix, titled_ends
from zoma_node.topology.names import is_number
from zoma_node.topology.rows import LineError, split_rows

_READERS = {"edges": read_edges, "matrix": read_matrix, "adjacency": read_adjacency}
_MEANINGS: dict[tuple[str, str | bool], str] = {
    ("layout", "edges"): "an edge list",
    ("layout", "matrix"): "an adjacency matrix",
    ("layout", "adjacency"): "an adjacency list",
    ("header", True): "a header (titles, or the counts of nodes and edges)",
    ("header", False): "an edge",
    ("index", True): "the numbers of the rows",
    ("index", False): "nodes",
}


def parse_table(text: str, name: str, keys: dict[str, Any]) -> Graph:
    """`keys` are those of `layout`, `header` and `index` that need no guess."""
    table = _without_counts(Table(name, split_rows(text), stated="layout" in keys))
    if table.count is not None and keys.get("header"):  # the count was that header, and titles may follow
        layout = keys.get("layout") or guess_layout(table)[0]
        keys = keys | {"header": guess_header(table, layout)[0]}
    graph, guesses = _read(table, keys)
    doubts = [
        _doubt(table, key, *values)
        for key, values in guesses.items()
        if len(values) > 1 and _matters(graph, table, keys, key, values[1])
    ]
    return replace(graph, warnings=(*doubts, *graph.warnings))


def _without_counts(table: Table) -> Table:
    """Take out a lone number above the graph, which counts its nodes, and a second that counts its edges."""
    rows = list(table.rows)
    position = 1 if rows and titled_ends(rows[0].fields) else 0  # titles may stand above the count
    if len(rows) <= position or len(rows[position].fields) != 1 or not is_number(rows[position].fields[0]):
        return table
    count_row = rows.pop(position)
    count = int(count_row.fields[0])
    try:
        check_size(count)
    except ValueError as error:
        raise LineError(count_row.line, str(error)) from None
    if rows[1:] and rows[0].fields == [str(len(rows) - 1)] and all(len(row.fields) > 1 for row in rows[1:]):
        del rows[0]
    return replace(table, rows=rows, count=count)


def _read(table: Table, keys: dict[str, Any]) -> tuple[Graph, dict[str, list[Any]]]:
    """The likeliest graph, and the values that each key could have."""
    layouts = [keys["layout"]] if "layout" in keys else guess_layout(table)
    headers = [keys["header"]] if "header" in keys else guess_header(table, layouts[0])
    if headers[0] and table.rows:
        table = replace(table, header=table.rows[0], rows=table.rows[1:])
    indexes = [keys["index"]] if "index" in keys else guess_index(table, layouts[0])
    graph = _READERS[layouts[0]](replace(table, index=indexes[0]))
    return graph, {"layout": layouts, "header": headers, "index": indexes}


def _matters(graph: Graph, table: Table, keys: dict[str, Any], key: str, rival: str | bool) -> bool:
    """Whether the rival value gives another graph that could be meant."""
    try:
        other, _ = _read(table, keys | {key: rival})
    except ValueError:
        return rival == "edges" and all(len(row.fields) <= 2 for row in table.rows)  # perhaps cut short
    if (list(other.names), other.edges) == (list(graph.names), graph.edges):
        return False
    # Leaving out a line or a column must not hide that the graph falls apart.
    return rival is False or len(components(len(other.names), other.edges)) == 1


def _doubt(table: Table, key: str, chosen: str | bool, rival: str | bool) -> str:
    """The warning that `key` was guessed to be `chosen`, but could be `rival`."""
    first = table.rows[0]
    subject = {
        "layout": table.name,
        "header": f"line {first.line} of {table.name}, {reprlib.repr(first.text.strip())},",
        "index": f"the first column of {table.name}",
    }[key]
    return (
        f"{subject} is read as {_MEANINGS[key, chosen]}, but could be {_MEANINGS[key, rival]}. "
        f"To confirm it, write `graph: {{file: {table.name}, {key}: {str(chosen).lower()}}}` in a topology "
        f"file. Write `{key}: {str(rival).lower()}` there for the other reading."
    )
