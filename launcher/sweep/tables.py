"""A sweep's results: a row for each run in CSV, and a row for each group of seeds on the terminal."""

import operator
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from launcher.progress import number
from launcher.results.directory import RunDirectory
from launcher.results.models import ALWAYS_RECORDED, Summary
from launcher.results.summarizing import outline
from launcher.spreadsheet import write_lines
from launcher.sweep.cells import Cell, as_text, printable
from launcher.sweep.stored import Digests
from zoma_node.files.storage import replacing
from zoma_node.store.space import size_text
from zoma_node.wording import tally

# Columns of the CSV file, and the attribute of the summary that fills each.
_COLUMNS = {
    "rounds_done": "rounds",
    "oracle_calls": "oracle_calls",
    "payload_bytes": "bytes.payload",
    "wire_bytes": "bytes.wire",
    "seconds": "seconds.rounds",
    "verdict": "verdict",
    "ended_by": "ended_by",
}
_SHOWN_METRICS = 4


@dataclass
class Outcome:
    """A cell of the sweep, and the summary of its run once it has one."""

    cell: Cell
    directory: RunDirectory
    inputs: Digests
    summary: Summary | None = None

    @property
    def status(self) -> str:
        return self.summary.status if self.summary else "waiting"

    def settle(self, error: str | None) -> None:
        """Read the summary that the cell's process left. One that crashed may have left none."""
        experiment = self.cell.experiment
        summary = self.directory.summary() or outline(experiment, [], 0, KeyboardInterrupt(), backend="")
        self.summary = summary
        # An earlier run's summary is still there if this one got nowhere.
        fell_short = summary.ended_by in (None, "rounds") and summary.rounds != experiment.settings.rounds
        if error or fell_short:
            summary.status = "failed" if error else "interrupted"
            summary.error = error

    def __str__(self) -> str:
        assert self.summary
        if self.status != "completed":
            return f"{self.cell}: {self.status}: {self.summary.error or 'it did not finish.'}"
        metric = _shown_metrics([self.summary])[0]
        figure = f"{printable(metric)} {number(self.summary.metrics[metric])}"
        text = f"{self.cell}: {figure} after {self.summary.seconds.total:.1f} s"
        return f"{text}, {self.summary.verdict}" if self.summary.verdict else text


def write_csv(path: Path, outcomes: Sequence[Outcome]) -> None:
    rows = [_row(outcome) for outcome in outcomes]
    columns = [*dict.fromkeys(name for row in rows for name in row if name != "error"), "error"]
    with replacing(path) as file:
        write_lines(file, [columns, *([row.get(name) for name in columns] for row in rows)])


def overview(outcomes: Sequence[Outcome]) -> str:
    """Return a table of each group's means over the seeds that completed, ± their standard deviation."""
    groups: dict[Path, list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(outcome.cell.folder.parent, []).append(outcome)
    completed = _completed(outcomes)
    metrics = _shown_metrics(completed)
    traffic = "wire" if all(summary.bytes.wire for summary in completed) else "payload"
    lines = [["", "runs", *map(printable, metrics), "oracle calls", traffic, "seconds", "verdict"]]
    for group in groups.values():
        done = _completed(group)
        line = [printable(group[0].cell.label), f"{len(done)}/{len(group)}"]
        if done:
            line += [_mean_and_deviation([summary.metrics.get(name) for summary in done]) for name in metrics]
            line += [
                f"{statistics.fmean(summary.oracle_calls for summary in done):,.0f}",
                size_text(statistics.fmean(getattr(summary.bytes, traffic) for summary in done)),
                f"{statistics.fmean(summary.seconds.rounds for summary in done):.1f}",
            ]
        verdict = tally([outcome.summary.verdict for outcome in group if outcome.summary]) or "-"
        blanks = ["-"] * (len(lines[0]) - len(line) - 1)
        lines.append([*line, *blanks, verdict])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _completed(outcomes: Sequence[Outcome]) -> list[Summary]:
    return [outcome.summary for outcome in outcomes if outcome.summary and outcome.status == "completed"]


def _shown_metrics(completed: Sequence[Summary]) -> list[str]:
    """Return the first few metrics. The problem's own come before those that every run records."""
    names = dict.fromkeys(name for summary in completed for name in summary.metrics)
    ordered = sorted(names, key=lambda name: (name in ALWAYS_RECORDED, name == "consensus_error"))
    return ordered[:_SHOWN_METRICS]


def _mean_and_deviation(values: list[float | None]) -> str:
    finite = [value for value in values if value is not None]
    if len(finite) < len(values):
        return "-"
    deviation = statistics.stdev(finite) if len(finite) > 1 else 0
    return number(statistics.mean(finite)) + (f" ± {deviation:.2g}" if deviation else "")


def _row(outcome: Outcome) -> dict[str, object]:
    cell = outcome.cell
    summary = outcome.summary
    row: dict[str, object] = {"label": cell.label}
    for name, value in cell.point.items():
        row[name] = value if type(value) in (int, float) else as_text(value)
    seed = summary.seed if summary else cell.experiment.settings.seed
    row |= {"seed": seed, "status": outcome.status, "folder": cell.folder.as_posix()}
    has_run = summary is not None and bool(summary.backend)  # `settle` makes up a summary without one
    for column, key in _COLUMNS.items():
        row[column] = operator.attrgetter(key)(summary) if has_run else None
    metrics = summary.metrics if summary else {}
    row["error"] = summary.error if summary else None
    return row | {f"metrics.{name}" if name in row else name: value for name, value in metrics.items()}
