"""What the benchmarks share: timing in turns, running ZOMA, and printing tables."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # it would load pytest into every benchmark
    from tests.release.installing import Release

ROOT = Path(__file__).resolve().parent.parent
A9A = ROOT / "experiments" / "a9a.yaml"


def in_turns(contenders: Mapping[str, Callable[[], float]], turns: int) -> dict[str, float]:
    """Each contender's median. They take turns, so that a change in the machine's speed hits all alike."""
    results = [{name: measure() for name, measure in contenders.items()} for _ in range(turns)]
    return {name: statistics.median(turn[name] for turn in results) for name in contenders}


def timed(work: Callable[[], object], repeats: int = 1) -> Callable[[], float]:
    def seconds_each() -> float:
        began = time.perf_counter()
        for _ in range(repeats):
            work()
        return (time.perf_counter() - began) / repeats

    return seconds_each


def run_zoma(experiment: Path, *overrides: str, release: "Release | None" = None) -> dict[str, Any]:
    """A run's summary, with its `rows`, its nodes' `records`, and the seconds up to the `first_round`."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        arguments = ["run", str(experiment), f"--out={out}", *(f"--set={each}" for each in overrides)]
        began = time.time()
        command = [sys.executable, "-m", "zoma", *arguments]
        if release:  # it must not find today's code in the working directory
            command = ["env", f"--chdir={folder}", *release.command(command)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True, timeout=3600)
        starts = [path.stat().st_mtime - began for path in out.glob("nodes/*/snapshots/000000000.npy")]
        rows = {path.parent.name: path.read_text().splitlines() for path in out.glob("nodes/*/metrics.jsonl")}
        summary: dict[str, Any] = json.loads((out / "summary.json").read_text())
        return summary | {
            "rows": json.loads((out / "history.json").read_text())["rows"],
            "records": {name: [json.loads(line) for line in lines] for name, lines in rows.items()},
            "first_round": max(starts, default=0.0),
        }


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time, so that a long benchmark shows its progress."""
    print(f"\n{title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
