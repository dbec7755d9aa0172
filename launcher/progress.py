"""What the user sees while a run goes on: a live bar on a terminal, and plain lines anywhere else."""

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from launcher.results.models import ALWAYS_RECORDED, Bytes, Summary
from launcher.results.stragglers import advice_on_work, waited_for
from zoma_node.runtime.figures import RULE, TUNED
from zoma_node.store.space import size_text
from zoma_node.wording import first_few

_PROBLEM_METRICS_IN_HEADLINE = 2  # with two that every run has, they fill a line
_PLAIN_SECONDS = 2.0  # the least time between two plain lines
_PAUSE_DIVISOR = 20  # the pause is at least the time so far over this, so that a long run's log stays short
_STEADY_WITHIN = 0.05  # of the total that is shown: a new estimate that is closer does not replace it
_MOST_STAGES = 5  # of a longer list, only the first two and the last two are shown
_VERDICTS = {
    "converged": "The result has passed a test of convergence.",
    "improving": "The run was still making progress.",
    "stalled": "The run shows no progress, and nothing shows that it has found a solution.",
    "diverging": "The run is moving away from a solution. Do not use its result.",
}
_EVIDENCE = {
    "predicted gain": "The measured gradient and curvature show an optimum, with next to nothing to gain.",
    "restarts agree": "The objective is not smooth there, but a search from elsewhere found the same result.",
    "zero reached": "The objective has fallen to 0, and no lower value was seen.",
    "residual": "Neither x nor y can gain by a small move of its own.",
    "within noise": "What is left to gain is below the noise of one value.",
    "small gradient": "The gradient has vanished, in the scale of each entry.",
    "gradient within noise": "The mean gradient is small, and no greater than its noise.",
    "tolerance": "The gradient has fallen in each entry, and is within the tolerance.",
}


class Display:
    """Shows nothing. The subclasses say where the text goes."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def advise(self, text: str) -> None:
        """Says how to go on with the run."""
        self.say(text)

    def update(
        self, round_: int, rounds: int | None, metrics: Mapping[str, float | None], note: str = ""
    ) -> None:
        """Shows how far the run has come. `rounds` is the likely total, once that is known."""

    def conclude(self, summary: Summary, path: Path) -> None:
        """Shows the summary of a run whose results are at that path."""
        table = {name: number(value) for name, value in summary.metrics.items()}
        table |= {
            "seed": str(summary.seed),
            "oracle calls": f"{summary.oracle_calls:,}",
            "sent": _traffic(summary.bytes),
        }
        table |= _remarks(summary)
        width = max(map(len, table))
        heading = f"{summary.status}: {summary.rounds:,} rounds in {summary.seconds.total:.1f} s"
        if summary.ended_by not in (None, "rounds"):
            heading += f", ended by {summary.ended_by}"
        self.say(heading)
        self.say("\n".join(f"  {name:<{width}}  {value}" for name, value in table.items()))
        self.say(f"results in {path}")
        if summary.verdict:
            self.say(_verdict_line(summary))


class PlainDisplay(Display):
    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._began = time.monotonic()
        self._last_line_at = self._began
        self._last_line = ""
        self._total: int | None = None

    def say(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a closed pipe or terminal must not end the run
            print(text, flush=True)

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            with contextlib.suppress(OSError):
                print(f"warning: {text}", file=sys.stderr, flush=True)

    def update(
        self, round_: int, rounds: int | None, metrics: Mapping[str, float | None], note: str = ""
    ) -> None:
        now = time.monotonic()
        total = self._steady_total(round_, rounds)
        line = f"round {round_}/{total or '?'}  {_headline(metrics, note)}".rstrip()
        pause = max(_PLAIN_SECONDS, (now - self._began) / _PAUSE_DIVISOR)
        is_due = not self._last_line or now - self._last_line_at > pause
        if is_due and line != self._last_line:
            self._last_line = line
            self._last_line_at = now
            self.say(line)

    def _steady_total(self, round_: int, rounds: int | None) -> int | None:
        """Returns the total to show. The estimate `rounds` wavers, so its small changes are not shown."""
        shown = self._total
        if shown and rounds and round_ < shown and round_ != rounds:
            is_small_change = abs(rounds - shown) <= _STEADY_WITHIN * shown
            if is_small_change:
                return shown
        self._total = rounds or shown
        return self._total


class _LiveDisplay(PlainDisplay):
    """Shows the progress as a bar that is redrawn in place."""

    def __init__(self) -> None:
        from rich import progress, table  # slow to import, and needed only on a terminal

        super().__init__()
        self._bar = progress.Progress(
            "round",
            progress.MofNCompleteColumn(),
            progress.BarColumn(16),
            progress.TimeRemainingColumn(),
            progress.TextColumn("{task.description}", markup=False, table_column=table.Column(ratio=1)),
            transient=True,
            expand=True,
        )
        self._task = self._bar.add_task("", total=None)

    def update(
        self, round_: int, rounds: int | None, metrics: Mapping[str, float | None], note: str = ""
    ) -> None:
        total = self._steady_total(round_, rounds)
        self._bar.update(self._task, completed=round_, total=total, description=_headline(metrics, note))
        self._bar.start()

    def conclude(self, summary: Summary, path: Path) -> None:
        self.stop()
        super().conclude(summary, path)

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            self._bar.stop()


@contextlib.contextmanager
def display() -> Iterator[Display]:
    """Yields the display that suits standard output."""
    if not (sys.stdout and sys.stdout.isatty()):
        yield PlainDisplay()
        return
    live = _LiveDisplay()
    try:
        yield live
    finally:
        live.stop()


def number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.4g}"


def _traffic(sent: Bytes) -> str:
    payload = f"{size_text(sent.payload)} of payload"
    if not sent.wire:
        return payload
    about = "about " if sent.estimated else ""
    return f"{payload}, {about}{size_text(sent.wire)} on the wire"


def _verdict_line(summary: Summary) -> str:
    assert summary.verdict
    if summary.evidence in _EVIDENCE:
        return f"verdict: {summary.verdict}. {_EVIDENCE[summary.evidence]} (test: {summary.evidence})"
    # A warning has given its remedy already.
    is_new = summary.remedy and not any(summary.remedy in warning for warning in summary.warnings)
    return f"verdict: {summary.verdict}. {_VERDICTS[summary.verdict]}" + (
        f" {summary.remedy}" if is_new else ""
    )


def _remarks(summary: Summary) -> dict[str, str]:
    """Returns the lines of the closing table that only some runs have, by their labels."""
    remarks = {}
    if summary.best:
        extreme = "least" if summary.best.mode == "min" else "greatest"
        remarks["result"] = f"round {summary.best.round:,}, which has the {extreme} {summary.best.metric}"
    if summary.missing:
        remarks["missing values"] = str(summary.missing)
    if summary.skipped:
        remarks["samples skipped"] = f"{summary.skipped:,}"
    if summary.presence:
        remarks["presence"] = _presence(summary.presence)
    rule = RULE.value_in(summary.figures)
    if rule:
        remarks["auto's rule"] = rule
    choices = TUNED.value_in(summary.figures)
    if choices and not summary.is_search:  # a search has no steps
        remarks["auto chose"] = ", ".join(f"{setting} {value:.3g}" for setting, value in choices.items())
    if summary.stragglers:
        remarks["waited for"] = waited_for(summary)
    if advice := advice_on_work(summary):
        remarks["to go faster"] = advice
    beyond = summary.beyond
    if beyond.oracle_calls:
        work = f"{beyond.rounds:,} rounds and {beyond.oracle_calls:,} oracle calls"
        remarks["spent beyond"] = f"{work}, before the nodes were stopped"
    return remarks


def _presence(stages: list[dict[str, Any]]) -> str:
    """Says who took part when, as in `all from round 0; without 3 from round 12`."""
    phrases = []
    for stage in stages:
        lacking = [*stage["absent"], *(f"the link {' to '.join(ends)}" for ends in stage.get("cut", ()))]
        who = f"without {first_few(lacking, 4)}" if lacking else "all"
        phrases.append(f"{who} from round {stage['round']:,}")
    if len(phrases) > _MOST_STAGES:
        left_out = phrases[2:-2]
        phrases[2:-2] = [f"{len(left_out)} more changes"]
    return "; ".join(phrases)


def _headline(metrics: Mapping[str, float | None], note: str) -> str:
    """Returns the note and a few metrics. The problem's come first, and push out `consensus_error`."""
    of_problem = [name for name in metrics if name not in ALWAYS_RECORDED][:_PROBLEM_METRICS_IN_HEADLINE]
    of_every_run = [name for name in ALWAYS_RECORDED if name in metrics]
    if of_problem:
        of_every_run = [name for name in of_every_run if name != "consensus_error"]
    values = [f"{name} {number(metrics[name])}" for name in (*of_problem, *of_every_run)]
    return "  ".join([note, *values] if note else values)
