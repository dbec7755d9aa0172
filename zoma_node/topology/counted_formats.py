"""Formats that state a count of nodes and then number them from 1: Pajek, DIMACS and Matrix Market."""

import re

from zoma_node.topology.graph import Graph, check_size, labelled_graph
from zoma_node.topology.names import is_number
from zoma_node.topology.rows import Row, split_rows, value_of

PAJEK_VERTICES = re.compile(r"^\*vertices[ \t]+[0-9]", re.MULTILINE | re.IGNORECASE)
DIMACS_PROBLEM = re.compile(r"^p[ \t]+[a-z]+[ \t]+[0-9]+[ \t]+[0-9]+[ \t]*$", re.MULTILINE)


def parse_pajek(text: str) -> Graph:
    """networkx's reader is not used: it needs a line for each vertex, which igraph does not write."""
    labels: dict[str, str] = {}
    pairs: list[tuple[str, str]] = []
    section = ""
    for row in split_rows(text, separators=""):
        first, *others = row.fields
        if first.startswith("*"):
            section = first.lower()
            if section == "*vertices":
                labels = _numbered(row, column=1)
        elif section == "*vertices" and first in labels:
            labels[first] = others[0] if others else first
        elif section in ("*edges", "*arcs") and others:
            pairs.append((first, others[0]))
        elif section in ("*edgeslist", "*arcslist"):
            pairs += [(first, other) for other in others]
        else:
            raise row.error("is not a vertex under *Vertices, or an edge under *Edges or *Arcs. Correct it.")
    return labelled_graph(labels, pairs)


def parse_dimacs(text: str) -> Graph:
    """A line's first letter gives its kind: `p` the counts, `e` or `a` an edge, `c` and `n` remarks."""
    rows = [row for row in split_rows(text, separators="") if row.fields[0] not in ("c", "n")]
    edges = [row._replace(fields=row.fields[1:]) if row.fields[0] in ("e", "a") else row for row in rows[1:]]
    return _counted(rows[0], column=2, edges=edges)


def parse_matrix_market(text: str) -> Graph:
    rows = split_rows(text, separators="")
    if not rows or len(rows[0].fields) != 3 or rows[0].fields[0] != rows[0].fields[1]:
        raise ValueError("is not a square matrix in coordinate form. Save it as a sparse matrix.")
    return _counted(rows[0], column=1, edges=rows[1:], zero_is_absent=True)


def _counted(counts: Row, column: int, edges: list[Row], *, zero_is_absent: bool = False) -> Graph:
    """`counts` has the number of nodes in `column`, and that of edges last."""
    labels = _numbered(counts, column)
    stated = counts.fields[-1]
    # Files that list both directions differ in whether they count both.
    if not is_number(stated) or len(edges) < int(stated):
        raise counts.error(f"promises {stated} edges, but {len(edges)} follow. Is the file cut short?")
    pairs = []
    for row in edges:
        if len(row.fields) < 2 or not all(end in labels for end in row.fields[:2]):
            raise row.error(f"is not an edge. Write two nodes from 1 to {len(labels)}.")
        if not (zero_is_absent and len(row.fields) == 3 and value_of(row.fields[2]) == 0):
            pairs.append((row.fields[0], row.fields[1]))
    return labelled_graph(labels, pairs)


def _numbered(row: Row, column: int) -> dict[str, str]:
    """The labels from 1 to the count of nodes that `row` has in `column`."""
    if len(row.fields) <= column or not is_number(row.fields[column]):
        raise row.error("should give the number of nodes. Correct it.")
    count = int(row.fields[column])
    check_size(count)
    return {str(node): str(node) for node in range(1, count + 1)}
