"""What the user sees while a run goes on: a live bar on a terminal, and plain lines anywhere else."""

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from launcher.results.models import ALWAYS_RECORDED, Summary
from zoma_node.runtime.figures import TUNED
from zoma_node.store.space import size_text
from zoma_node.wording import first_few

_OWN_IN_HEADLINE = 2
_PLAIN_SECONDS = 2.0
_STEADY_WITHIN = 0.05  # of the total that is shown: a new estimate that is closer does not replace it
_VERDICTS = {
    "converged": "The run has settled, to within its noise. More rounds would change little.",
    "improving": "The run was still making progress, so more rounds should help.",
    "stalled": "The run shows no progress, and nothing shows that it has found a solution.",
    "diverging": "The run is moving away from a solution. Do not use its result.",
}


class Display:
    """Shows nothing. The subclasses do."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def advise(self, text: str) -> None:
        """How to go on with the run."""
        self.say(text)

    def update(
        self, round_: int, rounds: int | None, metrics: Mapping[str, float | None], note: str = ""
    ) -> None:
        """`rounds` is the likely total, once that is known."""

    def conclude(self, summary: Summary, path: Path) -> None:
        sent = summary.bytes
        traffic = f"{size_text(sent.payload)} of payload"
        if sent.wire:
            traffic += f", {'about ' * sent.estimated}{size_text(sent.wire)} on the wire"
        figures = {name: number(value) for name, value in summary.metrics.items()}
        figures |= {
            "seed": str(summary.seed),
            "oracle calls": f"{summary.oracle_calls:,}",
            "sent": traffic,
        }
        figures |= _remarks(summary)
        width = max(map(len, figures))
        why = f", ended by {summary.ended_by}" * (summary.ended_by not in (None, "rounds"))
        self.say(f"{summary.status}: {summary.rounds:,} rounds in {summary.seconds.total:.1f} s{why}")
        self.say("\n".join(f"  {name:<{width}}  {value}" for name, value in figures.items()))
        self.say(f"results in {path}")
        if summary.verdict:
            self.say(f"verdict: {summary.verdict}. {_VERDICTS[summary.verdict]}")


class PlainDisplay(Display):
    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._began = self._shown_at = time.monotonic()
        self._line = ""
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
        now, total = time.monotonic(), self._steady_total(round_, rounds)
        line = f"round {round_}/{total or '?'}  {_headline(metrics, note)}".rstrip()
        pause = max(_PLAIN_SECONDS, (now - self._began) / 20)
        if line != self._line and (now - self._shown_at > pause or not self._line):
            self._shown_at, self._line = now, line
            self.say(line)

    def _steady_total(self, round_: int, rounds: int | None) -> int | None:
        shown = self._total
        is_near = shown and rounds and abs(rounds - shown) <= _STEADY_WITHIN * shown
        if not (shown and is_near and round_ < shown) or round_ == rounds:
            self._total = rounds or shown
        return self._total


class _LiveDisplay(PlainDisplay):
    def __init__(self) -> None:
        from rich import progress, table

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


def _remarks(summary: Summary) -> dict[str, str]:
    beyond, chosen = summary.beyond, TUNED.value_in(summary.figures) or {}
    remarks = {
        "samples skipped": f"{summary.skipped:,}" * bool(summary.skipped),
        "presence": _presence(summary.presence),
        "auto chose": ", ".join(f"{key} {value:.3g}" for key, value in chosen.items()),
        "spent beyond": f"{beyond.rounds:,} rounds and {beyond.oracle_calls:,} oracle calls, "
        "before the nodes were stopped" * bool(beyond.oracle_calls),
    }
    return {name: text for name, text in remarks.items() if text}


def _presence(stages: list[dict[str, Any]]) -> str:
    said = []
    for stage in stages:
        lacking = [*stage["absent"], *(f"the link {' to '.join(ends)}" for ends in stage.get("cut", ()))]
        said.append(
            f"{'without ' + first_few(lacking, 4) if lacking else 'all'} from round {stage['round']:,}"
        )
    return "; ".join(said if len(said) <= 5 else [*said[:2], f"{len(said) - 4} more changes", *said[-2:]])


def _headline(metrics: Mapping[str, float | None], note: str) -> str:
    own = [name for name in metrics if name not in ALWAYS_RECORDED][:_OWN_IN_HEADLINE]
    names = [*own, *(name for name in ALWAYS_RECORDED[: 2 if own else 3] if name in metrics)]
    return "  ".join(filter(None, [note, *(f"{name} {number(metrics[name])}" for name in names)]))
