"""Running a plan's cells, some at a time, and keeping the table of results up to date."""

import os
from collections import deque
from pathlib import Path

from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.sweep import stored, tables
from launcher.sweep.cells import expand
from launcher.sweep.plan import Plan
from launcher.sweep.tables import Outcome
from launcher.sweep.workers import Worker
from zoma_node.errors import InputError, Interrupted, RunError
from zoma_node.problems.user_files import changed_code
from zoma_node.threads import thread_share

RESULTS = "results.csv"


def run_sweep(plan: Plan, out: Path, shown: Display, *, resume: bool = False, jobs: int = 1) -> list[Outcome]:
    """Returns if every cell completed. Otherwise it raises, once the rest are done and the tables written."""
    if plan.on == "simulate" and jobs > 1:
        os.environ.update(thread_share(jobs))
    cells, inputs = expand(plan), stored.Inputs()
    outcomes = [Outcome(cell, RunDirectory(out / cell.folder), inputs.of(cell.experiment)) for cell in cells]
    if RunDirectory(out).holds_a_run():
        raise InputError(f"{out} holds a single run, not a sweep. Choose another --out.")
    with RunDirectory(out).claimed():
        if not resume and any(each.directory.path.exists() for each in outcomes):
            raise InputError(
                f"{out} holds a sweep already. Continue it with --resume, or choose another --out."
            )
        _take_stock(outcomes, plan.on, shown)
        try:
            _run_the_rest(outcomes, plan.on, jobs, out / RESULTS, shown)
        except KeyboardInterrupt:
            _conclude(outcomes, out / RESULTS, shown)
            shown.say("To continue, give the same command with --resume.")
            raise Interrupted from None
        _conclude(outcomes, out / RESULTS, shown)
    failed = sum(each.status != "completed" for each in outcomes)
    if failed:
        raise RunError(f"{failed} of {len(outcomes)} runs failed. --resume tries them again.")
    return outcomes


def _take_stock(outcomes: list[Outcome], on: str, shown: Display) -> None:
    """Gives the cells that are done their summary. Nothing is written until all have been accepted."""
    for each in outcomes:
        each.summary = stored.kept_result(each.cell, each.directory, each.inputs, on)
        changed = changed_code(each.directory.launch().inputs, each.inputs) if each.summary else None
        if changed:
            shown.warn(f"{changed} has changed. Runs that were complete are kept as they are.")
    kept = [each for each in outcomes if each.summary]
    for each in kept:
        if each.directory.launch().label != each.cell.label:
            each.directory.note_launch(label=each.cell.label)
    where = "simulated" if on == "simulate" else f"networked ({on})"
    shown.say(f"{len(outcomes):,} runs, {where}" + f"; {len(kept):,} are done already" * bool(kept))


def _run_the_rest(outcomes: list[Outcome], on: str, jobs: int, table: Path, shown: Display) -> None:
    waiting, busy = deque(each for each in outcomes if not each.summary), list[Worker]()
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                busy.append(Worker(waiting.popleft(), on, shown))
            for worker in Worker.ended(busy):
                busy.remove(worker)
                worker.outcome.settle(worker.error)
                shown.say(f"[{len(outcomes) - len(waiting) - len(busy)}/{len(outcomes)}] {worker.outcome}")
                tables.write_csv(table, outcomes)
    finally:
        Worker.stop(busy)
        for worker in busy:
            worker.outcome.settle(worker.error)


def _conclude(outcomes: list[Outcome], table: Path, shown: Display) -> None:
    tables.write_csv(table, outcomes)
    shown.say(f"\n{tables.overview(outcomes)}\n\nresults in {table}")
