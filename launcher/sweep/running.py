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
    sweep = _Sweep(plan, out, shown)
    if RunDirectory(out).holds_a_run():
        raise InputError(f"{out} holds a single run, not a sweep. Choose another --out.")
    with RunDirectory(out).claimed():
        if not resume and any((out / each.cell.folder).exists() for each in sweep.outcomes):
            raise InputError(
                f"{out} holds a sweep already. Continue it with --resume, or choose another --out."
            )
        waiting = sweep.take_stock()
        try:
            sweep.run(waiting, jobs)
        except KeyboardInterrupt:
            sweep.conclude()
            shown.say("To continue, give the same command with --resume.")
            raise Interrupted from None
        sweep.conclude()
    if failed := sum(each.status != "completed" for each in sweep.outcomes):
        raise RunError(f"{failed} of {len(sweep.outcomes)} runs failed. --resume tries them again.")
    return sweep.outcomes


class _Sweep:
    def __init__(self, plan: Plan, out: Path, shown: Display) -> None:
        self._on, self._out, self._shown = plan.on, out, shown
        self.outcomes = [Outcome(cell, RunDirectory(out / cell.folder)) for cell in expand(plan)]
        inputs = stored.Inputs()
        self._inputs = {each.cell.folder: inputs.of(each.cell.experiment) for each in self.outcomes}

    def take_stock(self) -> deque[Outcome]:
        """The cells that are still to run. Nothing is changed until all stored ones have been accepted."""
        for each in self.outcomes:
            inputs = self._inputs[each.cell.folder]
            each.summary = stored.kept_result(each.cell, each.directory, inputs, self._on)
            if each.summary and (changed := changed_code(each.directory.launch().inputs, inputs)):
                self._shown.warn(f"{changed} has changed. Runs that were complete are kept as they are.")
        waiting = deque(each for each in self.outcomes if not each.summary)
        for each in self.outcomes:
            if each.summary and each.directory.launch().label != each.cell.label:
                each.directory.note_launch(label=each.cell.label)
        kept = len(self.outcomes) - len(waiting)
        where = "simulated" if self._on == "simulate" else f"networked ({self._on})"
        self._shown.say(f"{len(self.outcomes):,} runs, {where}" + f"; {kept:,} are done already" * bool(kept))
        return waiting

    def run(self, waiting: deque[Outcome], jobs: int) -> None:
        busy: dict[Worker, Outcome] = {}
        done = len(self.outcomes) - len(waiting)
        try:
            while waiting or busy:
                while waiting and len(busy) < jobs:
                    outcome = waiting.popleft()
                    busy[self._start(outcome)] = outcome
                for worker in Worker.ended(busy):
                    (outcome := busy.pop(worker)).settle(worker.error)
                    done += 1
                    self._shown.say(f"[{done}/{len(self.outcomes)}] {outcome}")
                    tables.write_csv(self._out / RESULTS, self.outcomes)
        finally:
            Worker.stop(busy)
            for worker, outcome in busy.items():
                outcome.settle(worker.error)

    def conclude(self) -> None:
        tables.write_csv(self._out / RESULTS, self.outcomes)
        self._shown.say(f"\n{tables.overview(self.outcomes)}\n\nresults in {self._out / RESULTS}")

    def _start(self, outcome: Outcome) -> Worker:
        cell, directory = outcome.cell, outcome.directory
        resume = stored.make_ready(directory)
        directory.note_launch(label=cell.label, inputs=self._inputs[cell.folder])
        return Worker(cell, directory, self._on, resume, self._shown)
