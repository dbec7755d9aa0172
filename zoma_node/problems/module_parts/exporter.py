"""From a vector x back to a module like the user's own, with those weights."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from zoma_node.errors import InputError
from zoma_node.method.arrays import Native
from zoma_node.method.oracle import Oracle
from zoma_node.problems.module_parts.batch_norm import BatchNorms
from zoma_node.problems.module_parts.batches import Batches
from zoma_node.problems.module_parts.copying import copy_sharing, named_tensors
from zoma_node.problems.module_parts.evaluator import Evaluator
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.working_copy import WorkingCopy

# Batch norm's running statistics are a mean over random minibatches: as many as make this number of
# passes over the data, up to a limit that keeps the metrics cheap.
_CALIBRATION_PASSES = 4
_MOST_CALIBRATION_BATCHES = 32


class Form(NamedTuple):
    """Where a module's tensors are, and the types of those that are floating-point."""

    device: torch.device
    dtypes: Mapping[str, torch.dtype]  # by name
    dtype: torch.dtype  # of all others, and of y


class Exporter:
    """Makes modules in evaluation mode."""

    def __init__(
        self, working_copy: WorkingCopy, evaluator: Evaluator, data: Batches, batch_norms: BatchNorms
    ) -> None:
        self._working_copy = working_copy
        self._evaluator = evaluator
        self._data = data
        self._batch_norms = batch_norms
        self.precision = working_copy.model.precision

    @torch.no_grad()
    def trained_tensors(self, oracle: Oracle, x: Native, y: Native) -> Weights:
        """The weights, as views of x, and the running statistics of batch norm that go with them.

        x may be a `zoma.Result`. If y is None, it is the result's, or else zero.
        """
        if hasattr(x, "x"):
            result = x
            x = result.x
            y = result.y if y is None else y
        x = torch.as_tensor(x).detach()
        if x.shape != (oracle.dim_x,):
            raise InputError(f"x has the shape {tuple(x.shape)}, and the module {oracle.dim_x:,} weights.")
        weights = self._working_copy.layout.unflatten(x)
        if not self._batch_norms.names:
            return weights
        y = torch.zeros(oracle.dim_y) if y is None else torch.as_tensor(y)
        return weights | self._running_statistics(oracle, x, y)

    def users_form(self, dtype: torch.dtype | None = None) -> Form:
        """That of the module given, unless another type is wanted."""
        copy = self._working_copy
        if copy.model.precision.keeps_types and not dtype:
            return Form(copy.given_options["device"], copy.given_dtypes, copy.given_options["dtype"])
        return Form(copy.given_options["device"], {}, dtype or copy.given_options["dtype"])

    def form_for_metrics(self, on_nodes_device: bool) -> Form:
        copy = self._working_copy
        form = self.users_form()
        if copy.model.precision.keeps_types:  # the module is measured as it is trained, with no copy
            dtypes = {name: tensor.dtype for name, tensor in named_tensors(copy.model).items()}
            form = Form(form.device, dtypes, copy.options["dtype"])
        return form._replace(device=copy.options["device"]) if on_nodes_device else form

    def independent_module(self, trained: Weights, form: Form) -> nn.Module:
        """A module with the `trained` tensors, which shares no memory with anything."""
        return self._module_with(self._converted(trained, form, uncopied=()))

    def sharing_module(self, trained: Weights, form: Form) -> tuple[nn.Module, Weights]:
        """A module that uses the memory of the trained and the frozen tensors, and those tensors."""
        names = self._working_copy.shared_tensors().keys() | trained.keys()
        tensors = self._converted(trained, form, uncopied=names)
        return self._module_with(tensors), {name: tensors[name] for name in names}

    def state_dict(self, trained: Weights, dtype: torch.dtype | None) -> dict[str, Native]:
        """The state of the user's module with the `trained` tensors, by default each in its own type."""
        form = self.users_form(dtype)
        if not dtype:
            form = form._replace(dtypes=self._working_copy.given_dtypes)
        # Frozen tensors that the working copy shares stay shared. They may be most of a large module.
        stay_shared = self._working_copy.shared_tensors().keys() - trained.keys()
        return self._module_with(self._converted(trained, form, stay_shared)).state_dict()

    def _converted(self, trained: Weights, form: Form, uncopied: Collection[str]) -> Weights:
        """All tensors of the module in that form. The `uncopied` ones are copied only if they lack it."""
        converted = {}
        for name, tensor in (named_tensors(self._working_copy.model) | trained).items():
            dtype = form.dtypes.get(name, form.dtype) if tensor.is_floating_point() else tensor.dtype
            converted[name] = tensor.detach().to(form.device, dtype, copy=name not in uncopied)
        return converted

    def _module_with(self, tensors: Weights) -> nn.Module:
        """A copy of the working copy that holds these very tensors, with training's settings undone."""
        model = copy_sharing(self._working_copy.model, tensors)
        self._batch_norms.use_running_statistics(model)
        for name in self._working_copy.layout.shapes:
            model.get_parameter(name).requires_grad_()
        return model.module

    def _running_statistics(self, oracle: Oracle, x: Tensor, y: Tensor) -> Weights:
        """Batch norm's buffers, estimated at x and y from the first minibatches of the node's data."""
        options = self._working_copy.options
        weights = self._working_copy.layout.unflatten(x.to(**options))
        y = y.to(**options)
        self._data.place(options)  # a problem that only exports a result has not been placed
        self._evaluator.dry_run(weights, oracle.dim_y)
        wanted = math.ceil(_CALIBRATION_PASSES * self._data.row_count / (self._data.batch_size or 1))
        with self._batch_norms.averaging(self._working_copy.model) as statistics:
            for sample in range(min(wanted, _MOST_CALIBRATION_BATCHES)):
                self._evaluator.value(weights | statistics, y, sample, oracle.oracle_log.caller)
        return statistics
