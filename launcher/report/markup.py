"""HTML in which every plain string is escaped. Only what `tag` returns passes as markup."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Union

_VOID = {"img", "meta", "link"}


class Markup(str):
    """Text that is HTML already."""


Content = Union[str, None, Iterable["Content"]]  # noqa: UP007 (a name in quotes cannot follow `|`)


def joined(*content: Content) -> Markup:
    pieces = []
    for piece in content:
        if isinstance(piece, str):
            pieces.append(piece if isinstance(piece, Markup) else html.escape(piece))
        elif piece is not None:
            pieces.append(joined(*piece))
    return Markup("".join(pieces))


def tag(element: str, /, *content: Content, **attributes: str | None) -> Markup:
    """Return an element, which may carry classes, as in `p.note`. An attribute that is None is left out."""
    name, *classes = element.split(".")
    attributes = {"class": " ".join(classes) or None} | attributes
    listed = "".join(
        f' {key.replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{listed}>" + ("" if name in _VOID else f"{joined(*content)}</{name}>"))


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], kind: str = "cards") -> Markup:
    """Return a table whose rows are named by their first cells.

    On a phone, the rows of the kind `cards` become blocks, and other tables scroll.
    """
    head = tag("thead", tag("tr", (tag("th", heading, scope="col") for heading in headings)))
    body = []
    for name, *rest in rows:
        cells = (tag("td", cell, data_label=label) for label, cell in zip(headings[1:], rest, strict=True))
        body.append(tag("tr", tag("th", name, scope="row"), cells))
    return tag("div.scroll", tag(f"table.{kind}", head, tag("tbody", body)), tabindex="0")


def picture(svg: bytes, description: str) -> Markup:
    return tag("img", src=f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", alt=description)


def collapsible(title: Content, *content: Content, collapsed: bool = True) -> Markup:
    return tag("details", tag("summary", title), *content, open=None if collapsed else "")
