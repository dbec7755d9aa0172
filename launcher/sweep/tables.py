"""A sweep's results: a row for each run in CSV, and a row for each group of seeds on the terminal."""

import operator
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from launcher.progress import number
from launcher.results.directory import RunDirectory
from launcher.results.models import ALWAYS_RECORDED, Summary
from launcher.results.summarizing import outline
from launcher.spreadsheet import write_lines
from launcher.sweep.cells import Cell, as_text, printable
from launcher.sweep.stored import Digests
from launcher.wording import tally
from zoma_node.files.storage import replacing
from zoma_node.store.space import size_text

_COLUMNS = {"rounds_done": "rounds", "oracle_calls": "oracle_calls", "payload_bytes": "bytes.payload"}
_COLUMNS |= {
    "wire_bytes": "bytes.wire",
    "seconds": "seconds.rounds",
    "verdict": "verdict",
    "ended_by": "ended_by",
}
_SHOWN_METRICS = 4


@dataclass
class Outcome:
    cell: Cell
    directory: RunDirectory
    inputs: Digests
    summary: Summary | None = None

    @property
    def status(self) -> str:
        return self.summary.status if self.summary else "waiting"

    def settle(self, error: str | None) -> None:
        """Take in what the cell's process left. One that crashed may have left nothing."""
        experiment, stored = self.cell.experiment, self.directory.summary()
        self.summary = summary = stored or outline(experiment, [], 0, KeyboardInterrupt(), backend="")
        # An earlier run's summary is still there if this one got nowhere.
        short = summary.ended_by in (None, "rounds") and summary.rounds != experiment.settings.rounds
        if error or short:
            summary.status, summary.error = "failed" if error else "interrupted", error

    def __str__(self) -> str:
        assert self.summary
        if self.status != "completed":
            return f"{self.cell}: {self.status}: {self.summary.error or 'it did not finish.'}"
        name, seconds = _shown_metrics([self.summary])[0], self.summary.seconds.total
        figure, verdict = f"{printable(name)} {number(self.summary.metrics[name])}", self.summary.verdict
        return f"{self.cell}: {figure} after {seconds:.1f} s" + f", {verdict}" * bool(verdict)


def write_csv(path: Path, outcomes: Sequence[Outcome]) -> None:
    rows = [_row(outcome) for outcome in outcomes]
    columns = [*dict.fromkeys(name for row in rows for name in row if name != "error"), "error"]
    with replacing(path) as file:
        write_lines(file, [columns, *([row.get(name) for name in columns] for row in rows)])


def overview(outcomes: Sequence[Outcome]) -> str:
    """Means over the seeds that completed, ± their standard deviation."""
    groups: dict[Path, list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(outcome.cell.folder.parent, []).append(outcome)
    completed = _completed(outcomes)
    metrics = _shown_metrics(completed)
    traffic = "wire" if all(each.bytes.wire for each in completed) else "payload"
    lines = [["", "runs", *map(printable, metrics), "oracle calls", traffic, "seconds", "verdict"]]
    for group in groups.values():
        done = _completed(group)
        line = [printable(group[0].cell.label), f"{len(done)}/{len(group)}"]
        if done:
            line += [_spread([own.metrics.get(name) for own in done]) for name in metrics]
            line += [
                f"{statistics.fmean(own.oracle_calls for own in done):,.0f}",
                size_text(statistics.fmean(getattr(own.bytes, traffic) for own in done)),
                f"{statistics.fmean(own.seconds.rounds for own in done):.1f}",
            ]
        verdict = tally([each.summary.verdict for each in group if each.summary]) or "-"
        lines.append([*line, *["-"] * (len(lines[0]) - len(line) - 1), verdict])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _completed(outcomes: Sequence[Outcome]) -> list[Summary]:
    return [each.summary for each in outcomes if each.summary and each.status == "completed"]


def _shown_metrics(completed: Sequence[Summary]) -> list[str]:
    names = dict.fromkeys(name for each in completed for name in each.metrics)
    return sorted(names, key=lambda name: (name in ALWAYS_RECORDED, name == "consensus_error"))[
        :_SHOWN_METRICS
    ]


def _spread(values: list[float | None]) -> str:
    finite = [value for value in values if value is not None]
    if len(finite) < len(values):
        return "-"
    deviation = statistics.stdev(finite) if len(finite) > 1 else 0
    return number(statistics.mean(finite)) + (f" ± {deviation:.2g}" if deviation else "")


def _row(outcome: Outcome) -> dict[str, Any]:
    cell, summary = outcome.cell, outcome.summary
    row: dict[str, Any] = {"label": cell.label} | {
        name: value if type(value) in (int, float) else as_text(value) for name, value in cell.point.items()
    }
    seed = summary.seed if summary else cell.experiment.settings.seed
    row |= {"seed": seed, "status": outcome.status, "folder": cell.folder.as_posix()}
    ran = summary if summary and summary.backend else None
    for column, key in _COLUMNS.items():
        row[column] = ran and operator.attrgetter(key)(ran)
    metrics = summary.metrics if summary else {}
    row["error"] = summary and summary.error
    return row | {f"metrics.{name}" if name in row else name: value for name, value in metrics.items()}
