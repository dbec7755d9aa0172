"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they also read well on a Git host. Two hooks make a site of them: one
takes the navigation from the lists in index.md, and the other lets a page link to Markdown outside docs/.
"""

import os
import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from zoma_node import __version__

project = "ZOMA"
release = __version__
extensions = ["myst_parser"]
myst_heading_anchors = 4  # every heading down to this level has the anchor that a Git host gives it
smartquotes = False  # they would turn the two hyphens of an option into a dash

html_theme = "furo"
html_title = f"ZOMA {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False

_HEADING = re.compile(r"^##+ (.+)$", re.MULTILINE)
_LISTED_PAGE = re.compile(r"^- \[([^]]+)\]\(([\w/-]+)\.md\)", re.MULTILINE)
_BEFORE_SPHINX = 100  # a hook's priority. Sphinx collects the files to copy at 500


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Each list of pages in index.md becomes a group in the sidebar, named by the heading above it."""
    if page != "index":
        return
    _, *sections = _HEADING.split(source[0])
    for heading, text in zip(sections[::2], sections[1::2], strict=True):
        entries = "".join(f"{title} <{name}>\n" for title, name in _LISTED_PAGE.findall(text))
        if entries:
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{entries}```\n"


def offer_outer_pages_as_files(app: Sphinx, document: nodes.document) -> None:
    """MyST takes all Markdown for pages of the site. One outside docs/ is copied, as an example's code is."""
    folder = Path(app.env.doc2path(app.env.docname)).parent
    for link in list(document.findall(addnodes.pending_xref)):
        if link["refdomain"] != "doc":
            continue
        file = Path(app.srcdir, f"{link['reftarget']}.md").resolve()
        if not file.is_relative_to(app.srcdir):
            target = os.path.relpath(file, folder)
            link.replace_self(addnodes.download_reference("", "", *link.children, reftarget=target))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", offer_outer_pages_as_files, priority=_BEFORE_SPHINX)
