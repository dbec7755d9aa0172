"""Running the user's `metrics(module, y)` on a module that has the weights x.

That function may write to the module, which must never change x or the user's frozen tensors. A small
module is simply copied. A large one shares their memory, under a guard against writes.

The module is on the node's device. Only if the function fails there is it moved to where the user's was.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from zoma_node import log
from zoma_node.errors import ObjectiveError, ZomaError
from zoma_node.method.arrays import Array
from zoma_node.method.oracle import Oracle
from zoma_node.problems.module_parts.exporter import Exporter, Form
from zoma_node.problems.module_parts.module_with_loss import PREFIX
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.write_guard import WriteGuard

Figures = Mapping[str, float]
MetricsFunction = Callable[[nn.Module, Tensor], Figures]


class MetricsOnCopy:
    """For a small module, which is copied each time."""

    def __init__(self, function: MetricsFunction, exporter: Exporter) -> None:
        self._function = function
        self._exporter = exporter
        self._works_on_nodes_device = True

    @torch.no_grad()
    def compute(self, oracle: Oracle, x: Array, y: Array, is_live: bool) -> Figures:
        """If it `is_live`, x is what a node is training."""
        trained = self._exporter.trained_tensors(oracle, x, y)
        form = self._exporter.form_for_metrics(self._works_on_nodes_device)
        users_form = self._exporter.form_for_metrics(on_nodes_device=False)
        try:
            return self._compute_in(form, trained, y, is_live)
        except Exception as error:
            if form.device == users_form.device or isinstance(error, ZomaError):
                raise
            failure = str(error)
        figures = self._compute_in(users_form, trained, y, is_live)  # a plain mistake is raised again here
        self._works_on_nodes_device = False
        log.warning(
            "each record copies the model from %s to %s, because the metrics function fails where the model "
            "is. Have it move its own tensors with `.to(y.device)`. The failure: %s",
            form.device,
            users_form.device,
            failure,
        )
        return figures

    @torch.no_grad()
    def compute_on(self, module: nn.Module, y: Array, form: Form) -> Figures:
        with self._exporter.precision.computing(module, form.device):
            return self._function(module, torch.as_tensor(y).to(form.device, form.dtype, copy=True))

    def _compute_in(self, form: Form, trained: Weights, y: Array, is_live: bool) -> Figures:
        return self.compute_on(self._exporter.independent_module(trained, form), y, form)


class LargeModuleMetrics(MetricsOnCopy):
    """For a large module, which is copied only if the function turns out to write to it."""

    def _compute_in(self, form: Form, trained: Weights, y: Array, is_live: bool) -> Figures:
        module, shared = self._exporter.sharing_module(trained, form)
        guard = WriteGuard(shared)
        with guard:
            figures = self.compute_on(module, y, form)
        if not guard.written:
            return figures
        self._check_may_copy(min(guard.written), is_live)
        return super()._compute_in(form, trained, y, is_live)  # under the guard it saw wrong values

    def _check_may_copy(self, written: str, is_live: bool) -> None:
        pass


class LargeXMetrics(LargeModuleMetrics):
    """For a large x. A node that is training has no room for a copy, so there a write is an error."""

    def _check_may_copy(self, written: str, is_live: bool) -> None:
        if is_live:
            raise ObjectiveError(
                f"the metrics function writes to {written.removeprefix(f'{PREFIX}.')}, and a large module is "
                "lent to it, not copied. Leave the weights as they are, or change a copy.deepcopy of it."
            )
