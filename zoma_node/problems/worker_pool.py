"""Sharing tasks among a node's workers, with the outcomes that doing them one after another would have.

A worker is a process, and a thread of the node waits for each one that is busy. The rules:

1. Tasks begin in their order, each on a worker that is idle. A worker has one task at a time.
2. Outcomes are returned in that order, whichever came first.
3. If the caller stops at a failure, no task begins once one is known to have failed. Earlier tasks are
   awaited, since one of them may fail too. Later ones are abandoned, and leave no trace in the outcomes.
4. When a call ends, for whatever reason, no worker is busy.

The pools of `concurrent.futures` and `multiprocessing` would not do for the processes: they cannot end one
worker that hangs, nor tell which task made one crash.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Generic, NamedTuple, TypeVar

from zoma_node import signals
from zoma_node.errors import RunError, ZomaError

Task = TypeVar("Task")
Result = TypeVar("Result")

INDEX_VARIABLE = "ZOMA_WORKER"  # in a worker's environment: its index among those of its node

_ABANDONED_SECONDS = 1.0  # for an abandoned task to end by itself, which saves starting a new process
_WAKING_SECONDS = 0.1  # a signal that another thread has received is handled only once the main one wakes


class WorkerUnavailable(RunError):
    """A worker could not start. That is no fault of its task, so it ends the whole call."""

    is_local = True


class Worker(ABC, Generic[Task, Result]):
    @abstractmethod
    def compute(self, task: Task) -> Result:
        """Have the process do the task, after starting one if need be. A failure raises a `ZomaError`."""

    @abstractmethod
    def kill(self) -> None:
        """End the process, if there is one, so that `compute` raises in the thread that is in it."""

    @abstractmethod
    def close(self) -> None:
        """Let the process end, if there is one, and release it."""


class _Job(NamedTuple):
    position: int  # of its task
    worker: int


class WorkerPool(Generic[Task, Result]):
    def __init__(self, workers: Sequence[Worker[Task, Result]]) -> None:
        """It starts no thread and no process until it is given tasks."""
        self._workers = workers
        self._threads = ThreadPoolExecutor(len(workers), thread_name_prefix="worker")
        self._jobs: dict[Future[Result], _Job] = {}
        self._used: set[int] = set()  # the workers that may have a process
        self._retried: set[int] = set()  # the workers that have had their second try

    def results(self, tasks: Iterable[Task]) -> list[Result]:
        """The result of every task. If any fails, this raises the error of the first in their order."""
        results = []
        for outcome in self.outcomes(tasks, until_failure=True):
            if isinstance(outcome, BaseException):
                raise outcome
            results.append(outcome)
        return results

    def outcomes(self, tasks: Iterable[Task], *, until_failure: bool) -> list[Result | BaseException]:
        """The result or the error of each task. With `until_failure`, the list ends at the first error."""
        try:
            outcomes = self._share_out(tasks, until_failure)
            if self._jobs:
                wait(self._jobs, _ABANDONED_SECONDS)
            return outcomes
        finally:
            self._end_jobs()

    def close(self) -> None:
        self._end_jobs()
        # The workers are closed side by side, since each may take its time to end.
        closing = [self._threads.submit(self._workers[worker].close) for worker in self._used]
        self._used.clear()
        self._threads.shutdown()
        for closed in closing:
            closed.result()

    def _share_out(self, tasks: Iterable[Task], until_failure: bool) -> list[Result | BaseException]:
        """Return the outcomes as soon as they are known. Abandoned tasks may still be under way."""
        waiting = enumerate(tasks)
        idle = list(reversed(range(len(self._workers))))  # the last is taken first
        begun: dict[int, Task] = {}  # by their positions, until they have an outcome
        outcomes: dict[int, Result | BaseException] = {}
        failed: list[int] = []  # the positions of the failures at which to stop
        while True:
            while idle and not failed and (numbered := next(waiting, None)):
                position, task = numbered
                begun[position] = task
                self._begin(_Job(position, idle.pop()), task)
            needed = min(failed) + 1 if failed else len(outcomes) + len(begun)
            if all(position >= needed for position in begun):
                return [outcomes[position] for position in range(needed)]

            for future in wait(self._jobs, _WAKING_SECONDS, FIRST_COMPLETED).done:
                job = self._jobs.pop(future)
                if future.exception() and self._takes_second_try(job.worker):
                    self._begin(job, begun[job.position])
                    continue
                del begun[job.position]
                idle.append(job.worker)
                outcomes[job.position] = _outcome_of(future)
                if until_failure and future.exception():
                    failed.append(job.position)

    def _begin(self, job: _Job, task: Task) -> None:
        self._used.add(job.worker)
        self._jobs[self._threads.submit(self._workers[job.worker].compute, task)] = job

    def _takes_second_try(self, worker: int) -> bool:
        """Each worker has one once the node is asked to stop, for the reason that `SecondTry` gives."""
        if worker in self._retried or not signals.stop_asked.is_set():
            return False
        self._retried.add(worker)
        return True

    def _end_jobs(self) -> None:
        """Kill the workers that are still busy."""
        killed: set[int] = set()
        # A thread may be about to start its process, so one round of killing is not always enough.
        while busy := {future: job.worker for future, job in self._jobs.items() if not future.done()}:
            for worker in busy.values():
                self._workers[worker].kill()
            killed.update(busy.values())
            wait(busy, _WAKING_SECONDS)
        self._jobs.clear()
        for worker in killed:
            self._workers[worker].close()  # it may have answered just before, and not know that it is dead


def _outcome_of(future: Future[Result]) -> Result | BaseException:
    """What the task gave. An error that is not the task's own is raised."""
    try:
        return future.result()
    except WorkerUnavailable:
        raise
    except ZomaError as error:
        return error
