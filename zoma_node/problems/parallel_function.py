"""A Python function whose values a node's workers compute, under `problem.workers`."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.problems.base import Context
from zoma_node.problems.function import FunctionProblem
from zoma_node.problems.worker_messages import Call, Setup
from zoma_node.problems.worker_pool import WorkerPool
from zoma_node.problems.worker_process import FunctionWorker, Origin

# A matrix product rounds a row by the size of its batch, so a batch is cut in the same way for any number
# of workers. More parts would keep more workers busy, and fewer would leave more to vectorise.
_PARTS_OF_A_BATCH = 32


class ParallelFunctionProblem(FunctionProblem):
    """Only the calls move to the workers. The data, the counting and the blame stay with the node."""

    def __init__(
        self, loss: Callable[..., Native], dims: tuple[int, int], context: Context, origin: Origin
    ) -> None:
        """The node never calls `loss`. Each worker loads it anew from its `origin`."""
        super().__init__(loss, dims, context, origin.settings.batched)
        self._origin = origin
        self._pool: WorkerPool[Call, HostArray] | None = None

    def place(self, arrays: Arrays) -> None:
        """The workers compute with the node's library, on the node's device."""
        super().place(arrays)
        settings = self._origin.settings
        setup = Setup(
            objective=settings.entry,
            include=settings.include,
            batched=settings.batched,
            timeout=settings.timeout,
            node=self._node,
            dtype=arrays.host_dtype.name,
            torch_device=str(arrays.device) if arrays.xp.__name__ == "torch" else None,
        )
        indices = range(settings.workers or 1)
        self._pool = WorkerPool([FunctionWorker(index, setup, self._origin) for index in indices])

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def _call_for_all(self, x: Array, y: Array, samples: Array) -> HostArray:
        assert self._pool
        parts = min(len(x), _PARTS_OF_A_BATCH)
        spans = [slice(len(x) * part // parts, len(x) * (part + 1) // parts) for part in range(parts)]
        return np.concatenate(self._pool.results(self._calls(x, y, samples, spans)))

    def _call_for_each(
        self, x: Array, y: Array, samples: Array, *, until_failure: bool
    ) -> list[float | BaseException]:
        assert self._pool
        spans = (slice(row, row + 1) for row in range(len(x)))
        outcomes = self._pool.outcomes(self._calls(x, y, samples, spans), until_failure=until_failure)
        return [outcome if isinstance(outcome, BaseException) else float(outcome[0]) for outcome in outcomes]

    def _calls(self, x: Array, y: Array, samples: Array, spans: Iterable[slice]) -> Iterator[Call]:
        """A call for each span of the batch's rows."""
        host_x, host_y, host_samples = map(self.arrays.get, (x, y, self._rows_or_seeds(samples)))
        return (Call(host_x[span], host_y[span], host_samples[span], span.start) for span in spans)
