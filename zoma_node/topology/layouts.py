"""The three ways in which a plain table holds a graph. Nothing is guessed here."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from zoma_node.topology.graph import Graph, check_size, labelled_graph, numbered
from zoma_node.topology.names import in_order, is_number
from zoma_node.topology.rows import LineError, Row, value_of

_ENDS = r"source|target|destination|from|to|src|dst|dest"
END_TITLE = re.compile(_ENDS, re.IGNORECASE)
LIKELY_END_TITLE = re.compile(
    rf"({_ENDS})[ ._-]?(node)?[ ._-]?(id)?|(node|vertex|id|[vx])[ ._-]?[12ab]|[uvij]|head|tail", re.IGNORECASE
)
_WEIGHT = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")
_FAILED_NUMBER = re.compile(r"n/?a|nan|null|-?inf|#N/A|#.+[!?]|\d+", re.IGNORECASE)  # or full-width digits
_ONLY_WEIGHTS = "are ignored. Only `weights` sets W."


@dataclass(frozen=True)
class Table:
    name: str  # of its file
    rows: list[Row]  # below the header
    count: int | None = None  # of nodes, if a line states it
    header: Row | None = None
    index: bool = False  # whether the first column names the rows
    stated: bool = False  # whether the user has set the layout

    @property
    def first_column(self) -> int:
        """The first column after the index, if there is one."""
        return 1 if self.index else 0

    def titles(self) -> list[str]:
        """A title for each column. The index gets an empty one where R has left its title out."""
        titles = self.header.fields if self.header else []
        if self.index and titles and titles[0] and all(len(row.fields) > len(titles) for row in self.rows):
            return ["", *titles]
        return titles


def titled_ends(titles: list[str]) -> list[int] | None:
    """The columns of an edge's two nodes, if their titles tell."""
    for pattern in (END_TITLE, LIKELY_END_TITLE):
        columns = [column for column, title in enumerate(titles) if pattern.fullmatch(title)]
        if len(columns) == 2:
            return columns
    return None


def is_counting(labels: list[str]) -> bool:
    """Whether these are the default names of rows or columns, in pandas or in R."""
    if not labels or labels[0] not in ("0", "1"):
        return False
    return all(label == str(k) for k, label in enumerate(labels, int(labels[0])))


def is_edge(fields: list[str]) -> bool:
    """Whether the fields are two nodes and perhaps a weight. Under no header, more means another layout."""
    return 2 <= len(fields) <= 3 and all(map(_WEIGHT.fullmatch, fields[2:]))


def read_edges(table: Table) -> Graph:
    first, second = titled_ends(table.titles()) or (table.first_column, table.first_column + 1)

    def ends(row: Row) -> list[str]:
        fits = table.header or table.stated or is_edge(row.fields[table.first_column :])
        if not fits or len(row.fields) <= second or not row.fields[first] or not row.fields[second]:
            raise row.error(
                "is not an edge. Write two nodes a line, like `0 1`, with a comma between names that "
                "contain spaces, and `#` before a comment. For another layout, or for more columns, "
                "set `layout` beside the graph's `file`."
            )
        return [row.fields[first], row.fields[second]]

    graph = _from_lists(((row, ends(row)) for row in table.rows), table.count)
    if table.stated or all(len(row.fields) <= table.first_column + 2 for row in table.rows):
        return graph
    ignored = f"columns of {table.name} other than the two nodes {_ONLY_WEIGHTS}"
    return replace(
        graph, warnings=(f"{ignored} The nodes are taken from columns {first + 1} and {second + 1}.",)
    )


def read_adjacency(table: Table) -> Graph:
    lists = multiline_lists(table.rows) or [(row, row.fields[table.first_column :]) for row in table.rows]
    lists = [(row, list(filter(None, nodes))) for row, nodes in lists]
    if table.count is not None and table.count != len({node for _, nodes in lists for node in nodes}):
        # The lone number was no count after all, but a node with an empty list.
        lists.append((Row(line=1, text="", fields=[]), [str(table.count)]))
    return _from_lists(lists, None)


def multiline_lists(rows: list[Row]) -> list[tuple[Row, list[str]]] | None:
    """The lists of networkx's multiline adjacency format, or None if the rows are not in that format.

    It has a line with a node and its degree, and then a line for each neighbour.
    """
    starts = [k for k, row in enumerate(rows) if len(row.fields) > 1]
    if starts[:1] != [0] or len(starts) == len(rows):
        return None
    lists = []
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        if rows[start].fields[1:] != [str(end - start - 1)]:
            return None
        lists.append((rows[start], [row.fields[0] for row in rows[start:end]]))
    return lists if {row.fields[0] for row in rows} == {nodes[0] for _, nodes in lists} else None


def _from_lists(lists: Iterable[tuple[Row, list[str]]], count: int | None) -> Graph:
    """The graph in which the first node of each list is joined to the others."""
    seen: dict[str, None] = {}
    pairs: set[tuple[str, str]] = set()
    for row, nodes in lists:
        seen.update(dict.fromkeys(nodes))
        pairs.update((min(nodes[0], other), max(nodes[0], other)) for other in nodes[1:])
        try:
            check_size(len(seen), len(pairs))
        except ValueError as error:
            raise LineError(row.line, str(error)) from None
    labels = in_order(seen)
    words = [label for label in labels if not label.isascii() or not label.isdigit()]
    if 0 < len(words) < len(labels) and all(map(_FAILED_NUMBER.fullmatch, words)):
        raise ValueError(f"its nodes are numbers, except for {words[0]!r}. Write the number that is meant.")
    if count is not None and count != len(labels):
        if not set(labels) <= set(numbered(count)):
            raise ValueError(f"declares {count} nodes, but its edges name {len(labels)}. Correct one.")
        labels = numbered(count)
    if not labels:
        raise ValueError("has no edges. Write two nodes a line, like `0 1`.")
    return labelled_graph({label: label for label in labels}, pairs)


def read_matrix(table: Table) -> Graph:
    size = len(table.rows)
    if table.count not in (None, size):
        raise ValueError(f"declares {table.count} nodes, but has {size} rows. Correct one.")
    labels, columns = _matrix_labels(table)
    values: set[float] = set()

    def pairs() -> Iterator[tuple[int, int]]:
        for k, row in enumerate(table.rows):
            entries = [value_of(field or "0") for field in row.fields[table.first_column :]]
            if None in entries or len(entries) > size or (len(entries) < size and not _ends_blank(row)):
                raise row.error(f"is not a row of the matrix. Write a number for each of the {size} nodes.")
            for column, entry in zip(columns, entries, strict=False):
                if entry:
                    values.add(entry)
                    yield k, column

    graph = labelled_graph(dict(enumerate(labels)), pairs())
    if table.stated or values <= {1}:
        return graph
    return replace(graph, warnings=(f"the sizes of the entries of {table.name} {_ONLY_WEIGHTS}",))


def _matrix_labels(table: Table) -> tuple[list[str], list[int]]:
    """The label of each row, and the row that each column stands for."""
    size = len(table.rows)
    labels = [row.fields[0] for row in table.rows] if table.index else numbered(size)
    same_order = list(range(size))
    if not table.header:
        return labels, same_order
    titles = table.header.fields
    if table.index and (len(titles) > size or not titles[0]):
        titles = titles[1:]
    if len(titles) != size:
        raise table.header.error(f"names {len(titles)} columns, but {size} rows follow. Make it square.")
    row_of_label = {label: k for k, label in enumerate(labels)}
    if table.index and sorted(row_of_label) == sorted(titles):
        return labels, [row_of_label[title] for title in titles]
    share_no_name = row_of_label.keys().isdisjoint(titles)
    # V1 and X0 are R's titles for columns without names.
    are_real_titles = all(map(is_number, titles)) or (
        share_no_name and not re.fullmatch(r"[VX][01]", titles[0])
    )
    if not table.index or (are_real_titles and is_counting(labels)):
        return titles, same_order
    if not share_no_name:
        for row, label, title in zip(table.rows, labels, titles, strict=True):
            if re.sub(r"\W", ".", label) != re.sub(r"\W", ".", title):  # as R rewrites titles
                raise row.error(f"is named {label!r}, but its column {title!r}. Name them alike.")
    return labels, same_order


def _ends_blank(row: Row) -> bool:
    """Whether the line ends with empty fields, which `Row.fields` leaves out."""
    return row.text.rstrip().endswith((",", ";"))
