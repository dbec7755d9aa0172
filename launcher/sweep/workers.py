"""A process for each cell, so that neither a crash nor a lack of memory takes the sweep with it."""

import atexit
import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Collection
from multiprocessing.connection import Connection, wait
from pathlib import Path

from launcher.progress import Display, PlainDisplay
from launcher.results.directory import RunDirectory
from launcher.results.models import Summary
from launcher.running.launch import launch
from launcher.running.simulation import simulate
from launcher.sweep.cells import Cell
from launcher.sweep.stored import make_ready
from launcher.sweep.tables import Outcome
from zoma_node import signals, threads
from zoma_node.errors import Interrupted, ZomaError, shortages_explained

_QUIET_SECONDS = 10.0  # before a cell's first line of progress, and between its lines
_STOP_SECONDS = 60.0  # for a cell to stop its nodes and write its results
_HURRIED_SECONDS = 2.0  # the same, after a second Ctrl-C
_SPAWN = multiprocessing.get_context("spawn")


class Worker:
    """The process that runs one cell. It starts at once."""

    def __init__(self, outcome: Outcome, on: str, shown: Display) -> None:
        self.outcome = outcome
        self.error: str | None = None
        self._shown = shown
        resume = make_ready(outcome.directory)
        outcome.directory.note_launch(label=outcome.cell.label, inputs=outcome.inputs)
        # Forking spares each cell the imports. It is safe because the sweep's own process starts no thread.
        processes = multiprocessing.get_context("fork") if threads.MAY_FORK else _SPAWN
        self._messages, sending_end = processes.Pipe(duplex=False)
        arguments = (outcome.cell, outcome.directory, on, resume, sending_end, self._messages)
        self._process = processes.Process(target=_run_cell, args=arguments)
        self._process.start()
        sending_end.close()

    @property
    def messages(self) -> Connection:
        """The pipe from the process. It is ready when the process has said something, or has ended."""
        return self._messages

    def terminate(self) -> None:
        self._process.terminate()

    def interrupt(self) -> None:
        if self._process.pid and self._process.is_alive():
            os.kill(self._process.pid, signal.SIGINT)

    def kill(self) -> None:
        self._process.kill()

    def poll(self) -> bool:
        """Pass on what the cell has said meanwhile, and return whether its process has ended."""
        status = self._process.exitcode
        try:
            while self._messages.poll():
                kind, text = self._messages.recv()
                if kind == "error":
                    self.error = text
                elif kind == "warning":
                    self._shown.warn(text)
                else:
                    self._shown.say(text)
        except (EOFError, OSError):
            self._process.join(1)
            status = self._process.exitcode
        if status is not None and status < 0:
            self.error = f"its process was ended by signal {-status} ({signal.strsignal(-status)})."
        elif status not in (None, 0, Interrupted.exit_status):
            self.error = self.error or f"its process ended with status {status}."
        return status is not None

    @staticmethod
    def ended(workers: Collection["Worker"]) -> list["Worker"]:
        """Wait at most a second for news, and return the workers that have ended."""
        wait([worker.messages for worker in workers], timeout=1)
        return [worker for worker in workers if worker.poll()]

    @staticmethod
    def stop(workers: Collection["Worker"]) -> None:
        """End the workers. They get time to stop their nodes and write results, unless Ctrl-C comes again."""
        running = set(workers)
        try:
            for worker in workers:
                worker.terminate()
            _await_ends(running, _STOP_SECONDS)
        except KeyboardInterrupt:
            for worker in running:
                worker.interrupt()  # or its nodes would take their time
            _await_ends(running, _HURRIED_SECONDS)
            raise
        finally:
            for worker in running:
                worker.kill()


def _await_ends(running: set[Worker], seconds: float) -> None:
    """Take each worker out of `running` as it ends, for at most `seconds`."""
    deadline = time.monotonic() + seconds
    while running and time.monotonic() < deadline:
        running.difference_update(Worker.ended(running))


def _run_cell(
    cell: Cell, directory: RunDirectory, on: str, resume: bool, messages: Connection, sweeps_end: Connection
) -> None:
    """Simulate or launch the cell, in the worker's process."""
    sweeps_end.close()  # so that this process notices when the sweep is gone
    signals.handle(signal.SIGTERM, signals.interrupt)
    signals.handle(signal.SIGINT, lambda *_: None)  # the sweep passes Ctrl-C on, so that it arrives once
    atexit._clear()  # noqa: SLF001 (the inherited exit handlers are the sweep's)
    shown = _Relay(str(cell), messages)
    try:
        with shortages_explained():
            if on == "simulate":
                simulate(cell.experiment, directory, shown)
            else:
                launch(cell.experiment, directory, on, resume, shown)
    except ZomaError as error:
        with contextlib.suppress(OSError):
            messages.send(("error", error.cause))
    except KeyboardInterrupt:
        raise SystemExit(Interrupted.exit_status) from None
    finally:
        # Do what Python does as it ends, or multiprocessing would wait for ever for the user's idle pools.
        threading._shutdown()  # type: ignore[attr-defined]  # noqa: SLF001
        atexit._run_exitfuncs()  # noqa: SLF001


class _Relay(PlainDisplay):
    """Sends warnings to the sweep, and progress once a cell has proved long."""

    def __init__(self, name: str, messages: Connection) -> None:
        super().__init__()
        self._name = name
        self._messages = messages
        self._next_line_at = time.monotonic() + _QUIET_SECONDS

    def _send(self, kind: str, text: str) -> None:
        try:
            self._messages.send((kind, text))
        except OSError:
            raise Interrupted from None  # the sweep is gone

    def say(self, text: str) -> None:
        now = time.monotonic()
        if now > self._next_line_at:
            self._next_line_at = now + _QUIET_SECONDS
            self._send("progress", f"  {self._name}: {text}")

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._send("warning", text)

    def advise(self, text: str) -> None: ...

    def conclude(self, summary: Summary, path: Path) -> None: ...
