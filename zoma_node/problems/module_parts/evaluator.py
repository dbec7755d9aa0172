"""Evaluating a module's loss at many probes, each of which has its weights, its y and its sample.

The probes run together under `vmap`, and half as many at once whenever the device runs out of memory.
Where `vmap` cannot be used, they run one at a time.

Each method's `caller` is what the user's code must be called through, for example to limit its time.
"""

import sys
import warnings
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from zoma_node import log
from zoma_node.errors import OutOfMemory, shortage
from zoma_node.method.oracle_log import Caller
from zoma_node.problems.module_parts.batches import Batch, Batches
from zoma_node.problems.module_parts.copying import named_tensors
from zoma_node.problems.module_parts.dry_run import DryRun, dry_run
from zoma_node.problems.module_parts.tensor_trees import tree_map
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.working_copy import WorkingCopy

_HALVED = (
    "the device ran out of memory, so half as many probes are now evaluated at once. That may change the "
    "last bits of the result. To keep them, lower problem.memory_budget_mb."
)


class Probes(NamedTuple):
    """Several points at which the loss is wanted. What differs between them has a row for each."""

    weights: Weights
    varied: Collection[str]  # the names of the weights that have a row for each probe
    y: Tensor  # one vector for all, or a row for each
    samples: Tensor  # one for all, or one for each
    size: int  # the number of probes

    @property
    def y_varies(self) -> bool:
        return self.y.ndim == 2

    @property
    def sample_varies(self) -> bool:
        return len(self.samples) == self.size

    def part(self, rows: slice) -> "Probes":
        return Probes(
            weights=self.weights_of(rows),
            varied=self.varied,
            y=self.y[rows] if self.y_varies else self.y,
            samples=self.samples[rows] if self.sample_varies else self.samples,
            size=rows.stop - rows.start,
        )

    def weights_of(self, rows: int | slice) -> Weights:
        return self.weights | {name: self.weights[name][rows] for name in self.varied}


class Evaluator:
    """Evaluates the working copy on the node's data. Call `dry_run` before asking for any value.

    The working copy is the node's own copy of the user's module, joined with its loss as `model`.
    """

    gains_from_vmap = True  # if so, the user is warned of a module that cannot use it

    def __init__(self, working_copy: WorkingCopy, data: Batches) -> None:
        self._working_copy = working_copy
        self._data = data
        self._dry_run: DryRun | None = None
        self._uses_vmap = True
        self._most_at_once = sys.maxsize  # probes in a chunk. It is halved when memory runs out

    def dry_run(self, weights: Weights, dim_y: int) -> DryRun:
        """What one trial evaluation has shown. The first call makes it.

        A working copy that holds no weights of its own borrows `weights` for that.
        """
        if self._dry_run is None:
            copy = self._working_copy
            shared = copy.shared_for_dry_run(weights)
            y = torch.zeros(dim_y, **copy.options)
            self._dry_run = dry_run(copy.model, copy.users_module, shared, y, self._data.batch(0))
        return self._dry_run

    def values_at_rows(self, x: Tensor, y: Tensor, samples: Tensor, caller: Caller) -> Tensor:
        """The loss at x[i] and y[i] on samples[i], for every row i."""
        # One x that is broadcast to every row makes an ordinary batch, which is much quicker.
        is_broadcast = len(x) > 1 and x.stride(0) == 0
        weights = self._working_copy.layout.unflatten(x[0] if is_broadcast else x)
        varied = () if is_broadcast else weights.keys()
        return self.values(Probes(weights, varied, y, samples, len(x)), caller)

    @torch.no_grad()
    def values(self, probes: Probes, caller: Caller) -> Tensor:
        """The loss at each probe. They are evaluated in chunks that fit in the device's memory."""
        chunks: list[Tensor] = []
        done = 0
        while done < probes.size:
            chunk = probes.part(slice(done, min(probes.size, done + self._most_at_once)))
            try:
                chunks.append(self._values_of_chunk(chunk, caller))
            except RuntimeError as error:
                if chunk.size == 1 or not self._uses_vmap or not _is_out_of_memory(error):
                    raise
                self._most_at_once = chunk.size // 2
                log.warning(_HALVED)
            else:
                done += chunk.size
        return chunks[0] if len(chunks) == 1 else torch.cat(chunks)

    @torch.no_grad()
    def value(self, weights: Weights, y: Tensor, sample: int, caller: Caller) -> Tensor:
        """The loss at one probe, without `vmap`.

        A module may be random or change its state even in evaluation mode. Differences of its values still
        make sense, since the sample seeds its randomness, and it gets copies of whatever it changes.
        """
        model = self._working_copy.model
        written = self._writes - {"y"}
        if written:
            tensors = named_tensors(model) | weights
            weights = weights | {name: tensors[name].clone() for name in written}
        with torch.random.fork_rng([y.device] if y.is_cuda else []):
            if y.is_cpu:
                torch.default_generator.manual_seed(sample)
            else:
                torch.manual_seed(sample)  # which seeds the generators of all devices
            values_computed = 1
            return caller.call(values_computed, model.value_at, weights, y.clone(), self._data.batch(sample))

    @property
    def _writes(self) -> frozenset[str]:
        """The names of the tensors that a forward pass changes. "y" stands for y."""
        assert self._dry_run is not None
        return self._dry_run.writes

    def _values_of_chunk(self, probes: Probes, caller: Caller) -> Tensor:
        obstacle = None  # a reason never to try vmap again
        if self._uses_vmap and self._writes:
            obstacle = "it changes its own state or y"
        elif self._uses_vmap:
            batch = self._batch_for_vmap(probes)
            try:
                if batch is not None:
                    return self._values_under_vmap(probes, batch, caller)
            except RuntimeError as error:
                if _is_out_of_memory(error):
                    raise
                obstacle = f"vmap refused it: {error}"
        values = self._values_one_at_a_time(probes, caller)
        if obstacle:  # only here is it certain: a plain mistake in the loss would have been raised again
            self._give_up_vmap(obstacle)
        return torch.stack(values)

    def _batch_for_vmap(self, probes: Probes) -> Batch | None:
        """The batch that all probes share, or their batches stacked. None if they cannot be stacked."""
        stacked = self._data.stacked(probes.samples)  # the quick way, for data in tensors of one shape
        if probes.sample_varies:
            return stacked
        if stacked is None:
            return self._data.batch(int(probes.samples[0]))
        shared: Batch = tree_map(lambda stack: stack[0], stacked)
        return shared

    def _values_under_vmap(self, probes: Probes, batch: Batch, caller: Caller) -> Tensor:
        weight_axes = {name: 0 if name in probes.varied else None for name in probes.weights}
        y_axis = 0 if probes.y_varies else None
        batch_axis = 0 if probes.sample_varies else None
        with warnings.catch_warnings():
            # That is torch's note that it loops over an operation itself.
            warnings.filterwarnings("ignore", "There is a performance drop")
            vectorized = vmap(self._working_copy.model.value_at, (weight_axes, y_axis, batch_axis))
            values: Tensor = caller.call(probes.size, vectorized, probes.weights, probes.y, batch)
        return values

    def _values_one_at_a_time(self, probes: Probes, caller: Caller) -> list[Tensor]:
        values = []
        for row, sample in enumerate(probes.samples.expand(probes.size).tolist()):
            y = probes.y[row] if probes.y_varies else probes.y
            values.append(self.value(probes.weights_of(row), y, sample, caller))
        return values

    def _give_up_vmap(self, reason: str) -> None:
        self._uses_vmap = False
        # A library's module is not the user's to rewrite, so a warning would be of no use.
        layers = self._working_copy.model.modules()
        is_from_library = any(type(layer).__module__.startswith("transformers.") for layer in layers)
        report = log.warning if self.gains_from_vmap and not is_from_library else log.info
        report("evaluating the module one probe at a time, because %s", reason)


class LargeModuleEvaluator(Evaluator):
    """For a module so large that one probe keeps the device busy."""

    gains_from_vmap = False


class LargeXEvaluator(LargeModuleEvaluator):
    """For a large x, whose probes mostly come one at a time. Those skip `vmap`."""

    def values_at_rows(self, x: Tensor, y: Tensor, samples: Tensor, caller: Caller) -> Tensor:
        if len(x) != 1:
            return super().values_at_rows(x, y, samples, caller)
        weights = self._working_copy.layout.unflatten(x[0])
        return self.value(weights, y[0], int(samples[0]), caller)[None]


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(shortage(error), OutOfMemory)
