"""Running the user's `metrics(module, y)` on a module that has the weights x.

That function may write to the module, which must never change x or the user's frozen tensors. A small
module is simply copied. A large one shares their memory, under a guard against writes.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array
from zoma_node.method.oracle import Oracle
from zoma_node.problems.module_parts.exporter import Exporter
from zoma_node.problems.module_parts.module_with_loss import PREFIX
from zoma_node.problems.module_parts.write_guard import WriteGuard

Figures = Mapping[str, float]
MetricsFunction = Callable[[nn.Module, Tensor], Figures]
ModuleAt = Callable[[Array, Array], nn.Module]
"""Makes an independent module from x and y. It is the problem's `module_at`, which a user may override."""


class MetricsOnCopy:
    """For a small module, which is copied each time."""

    def __init__(self, function: MetricsFunction, exporter: Exporter) -> None:
        self._function = function
        self._exporter = exporter

    def compute(self, oracle: Oracle, module_at: ModuleAt, x: Array, y: Array) -> Figures:
        with torch.no_grad():
            return self._function(module_at(x, y), torch.as_tensor(y).to(**self._exporter.options))

    def compute_live(self, oracle: Oracle, module_at: ModuleAt, x: Array, y: Array) -> Figures:
        """`compute` at the x and y that a node is training. Multiplying by one copies them."""
        return self.compute(oracle, module_at, x * 1, y * 1)


class _GuardedRun(NamedTuple):
    figures: Figures
    written: set[str]  # the tensors that the function tried to change. If there are any, it saw wrong values


class LargeModuleMetrics(MetricsOnCopy):
    """For a large module, which is copied only if the function turns out to write to it."""

    def compute(self, oracle: Oracle, module_at: ModuleAt, x: Array, y: Array) -> Figures:
        run = self._run_guarded(oracle, x, y)
        return super().compute(oracle, module_at, x, y) if run.written else run.figures

    @torch.no_grad()
    def _run_guarded(self, oracle: Oracle, x: Array, y: Array) -> _GuardedRun:
        exporter = self._exporter
        module, shared = exporter.sharing_module(exporter.trained_tensors(oracle, x, y))
        guard = WriteGuard(shared)
        with guard:
            figures = self._function(module, torch.as_tensor(y).to(**exporter.options, copy=True))
        return _GuardedRun(figures, guard.written)


class LargeXMetrics(LargeModuleMetrics):
    """For a large x. A node that is training has no room for a copy, so there a write is an error."""

    def compute_live(self, oracle: Oracle, module_at: ModuleAt, x: Array, y: Array) -> Figures:
        run = self._run_guarded(oracle, x, y)
        if run.written:
            name = min(run.written).removeprefix(f"{PREFIX}.")
            raise ObjectiveError(
                f"the metrics function writes to {name}, and a large module is lent to it, not copied. "
                "Leave the weights as they are, or change a copy.deepcopy of it."
            )
        return run.figures
