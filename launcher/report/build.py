"""A whole report: its page, figures and tables."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

from matplotlib.figure import Figure

from launcher.report import bars, curves
from launcher.report.contents import Contents
from launcher.report.folder import write_folder
from launcher.report.network import topology_figure
from launcher.report.own_curves import has_own_curves, own_figure
from launcher.report.page import page
from launcher.report.style import rendered, styled
from launcher.report.tables import tables
from launcher.spreadsheet import write_lines

PAGE = "index.html"


def write_report(contents: Contents, title: str, out: Path, formats: Sequence[str]) -> list[str]:
    """Write the report into the folder `out`, and return the names of its files."""
    files: dict[str, Callable[[BinaryIO], object]] = {
        PAGE: lambda file: file.write(page(contents, title).encode(errors="replace"))
    }
    for name, lines in tables(contents.groups, contents.targets).items():
        files[name] = partial(write_lines, lines=lines)
    stems: list[str] = []
    for subject, draw in _figures(contents):
        stems.append(_unused_stem(subject, stems))
        for kind in formats:
            files[f"figures/{stems[-1]}.{kind}"] = partial(_write_figure, draw, kind)
    with styled():
        write_folder(out, files)
    return list(files)


def _figures(contents: Contents) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Yield each figure's subject, and a function that draws it."""
    for metric in contents.metrics:
        if curves.costs_to_draw(contents.drawn, metric):
            yield f"curves-{metric}", partial(curves.overview, contents.drawn, metric)
    for _, run in contents.examples():
        suffix = f"-{run.name}" if len(contents.runs) > 1 else ""
        if run.experiment.topology.edges:
            yield f"topology{suffix}", partial(topology_figure, run)
        if has_own_curves(run):
            yield f"nodes{suffix}", partial(own_figure, run)
        if run.summary.costs:
            yield f"time{suffix}", partial(bars.time_figure, run.summary)
        if run.summary.links:
            yield f"traffic{suffix}", partial(bars.traffic_figure, run.summary)


def _write_figure(draw: Callable[[], Figure], kind: str, file: BinaryIO) -> None:
    file.write(rendered(draw(), kind))


def _unused_stem(subject: str, taken: list[str]) -> str:
    """Return a file name that is not taken and that any system accepts, whatever the subject is called."""
    stem = plain = re.sub(r"[^a-z0-9_]+", "-", subject.lower())[:80].strip("-")
    number = 1
    while stem in taken:
        number += 1
        stem = f"{plain}-{number}"
    return stem
