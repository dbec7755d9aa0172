"""Any `torch.nn.Module` with a loss, as a problem whose x is the module's trainable weights.

`ModuleProblem` is the interface that users call and override. It hands the work to these parts:

    working copy    the copy of the module that is evaluated, and the layout of its weights in x
    precision       the types in which it is held and computed
    evaluator       the loss at one probe or at many
    large probes    the loss at a probe that is too large to write out
    exporter        a module or a state dict with the weights x
    metrics         the user's metrics function on such a module
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from zoma_node.errors import InputError, RunError
from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.directions import Probe
from zoma_node.method.oracle import Differences
from zoma_node.method.pieces import is_large
from zoma_node.method.torch_arrays import as_tensor
from zoma_node.problems.base import Problem
from zoma_node.problems.devices import probe_budget
from zoma_node.problems.module_parts.batch_norm import BatchNorms
from zoma_node.problems.module_parts.copying import named_tensors
from zoma_node.problems.module_parts.data_forms import read_data
from zoma_node.problems.module_parts.evaluator import Evaluator, LargeModuleEvaluator, LargeXEvaluator
from zoma_node.problems.module_parts.exporter import Exporter
from zoma_node.problems.module_parts.large_probes import LargeProbes
from zoma_node.problems.module_parts.loading import dtype_named, warn_of_rounding
from zoma_node.problems.module_parts.loss_arguments import Loss
from zoma_node.problems.module_parts.metrics import (
    LargeModuleMetrics,
    LargeXMetrics,
    MetricsFunction,
    MetricsOnCopy,
)
from zoma_node.problems.module_parts.module_with_loss import ModuleWithLoss, trainable_weights
from zoma_node.problems.module_parts.precision import precision_named
from zoma_node.problems.module_parts.residence import check_has_values, check_is_whole
from zoma_node.problems.module_parts.tensor_trees import TensorOptions
from zoma_node.problems.module_parts.weight_differences import weight_differences
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.working_copy import SharingCopy, WeightlessCopy, WorkingCopy


class _PartClasses(NamedTuple):
    working_copy: type[WorkingCopy]
    evaluator: type[Evaluator]
    metrics: type[MetricsOnCopy]


def _part_classes(dim_x: int, model: ModuleWithLoss) -> _PartClasses:
    """The parts that suit the module's size. It may be large in x, or only with its frozen tensors."""
    if is_large(dim_x):
        return _PartClasses(WeightlessCopy, LargeXEvaluator, LargeXMetrics)
    if is_large(sum(tensor.numel() for tensor in named_tensors(model).values())):
        return _PartClasses(SharingCopy, LargeModuleEvaluator, LargeModuleMetrics)
    return _PartClasses(WorkingCopy, Evaluator, MetricsOnCopy)


class ModuleProblem(Problem):
    """A `Problem` whose x is the trainable weights of a torch module. It needs the `torch` extra.

    - `module` is evaluated with dropout off, and is never changed. Parameters with `requires_grad=False` are
      left out of x, and tied ones are in it once.
    - `loss(module, y, *sample)` returns a tensor with one number. A sample is one row of `data` as a batch of
      one, or a minibatch. The loss must call the `module` that it is given. A loss that is itself a module is
      used as a copy, on the node's device and in its `dtype`.
    - `data` holds this node's rows: a tensor, several tensors, a `Dataset` or a `DataLoader`, for example.
    - `dim_y` is the length of y.
    - `metrics(module, y)` returns names and numbers to report. Its module is in evaluation mode.
    - `batch_size` is the number of rows in the minibatch behind one value. By default it is one row, or a
      loader's own batch size.
    - `batch_norm` says whether batch norm uses the minibatch's statistics (`batch`) or its stored ones
      (`frozen`). With `auto` and a `batch_size` above 1, layers in training mode use the minibatch's.
    - `precision` makes the forward passes in 16 bits. By default they use the run's `dtype`.

    See docs/guides/torch.md, and docs/reference/modules.md for the forms of data and the rules of batch norm.
    """

    library = "torch"
    memory_budget = 32 << 20

    def __init__(
        self,
        module: nn.Module,
        loss: Loss,
        data: Native,
        *,
        dim_y: int = 0,
        metrics: MetricsFunction | None = None,
        batch_size: int | None = None,
        batch_norm: Literal["auto", "batch", "frozen"] = "auto",
        precision: Literal["bfloat16", "float16"] | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"ModuleProblem takes a torch.nn.Module first, not {type(module).__name__}.")
        check_is_whole(module)
        self._data = read_data(data, loss, batch_size)
        trainable = trainable_weights(module)
        if not trainable:
            raise InputError("the module has no trainable parameter. Set requires_grad on some.")
        self.dim_x = sum(weight.numel() for weight in trainable.values())
        self.dim_y = dim_y
        self.size = None if self._data.batch_size else self._data.row_count  # minibatches never run out

        given = ModuleWithLoss(module, loss, precision_named(precision, module))
        classes = _part_classes(self.dim_x, given)
        self._working_copy = classes.working_copy(given, loss, trainable)
        self.matrices_in_x = self._working_copy.layout.matrices
        self.has_coarse_arithmetic = given.precision.is_coarse
        batch_norms = BatchNorms(given, batch_norm, self._data.batch_size)
        batch_norms.use_batch_statistics(self._working_copy.model)
        self._evaluator = classes.evaluator(self._working_copy, self._data)
        self._large_probes = LargeProbes(self._working_copy.layout, self._evaluator)
        self._exporter = Exporter(self._working_copy, self._evaluator, self._data, batch_norms)
        self._metrics = classes.metrics(metrics, self._exporter) if metrics else None

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        """The weights that the module came with, and y = 0."""
        if self.start_is_spent:
            raise RunError("this problem has handed its weights to a node. Make a new one for its start.")
        return self._working_copy.start_vector(), 0.0

    def start_into(self, x: Array) -> tuple[ArrayLike | None, ArrayLike]:
        """Like `start`, except that large weights move into x, after which the problem has no start."""
        if self.start_is_spent or self._overrides("start"):
            return self.start()
        if not self._working_copy.hand_over_start(as_tensor(x)):
            return self.start()
        self.start_is_spent = True
        return None, 0.0

    def rows_in_shard(self) -> int:
        return self._data.row_count

    def place(self, arrays: Arrays) -> None:
        is_default = "memory_budget" not in vars(self) and self.memory_budget == ModuleProblem.memory_budget
        if is_default:  # a budget that the user has chosen stays
            self.memory_budget = max(self.memory_budget, probe_budget(str(arrays.device)))
        model = self._working_copy.model
        if self._working_copy.given_options["device"] != arrays.device:
            check_has_values(model.module)
        options = model.precision.working_options(TensorOptions(device=arrays.device, dtype=arrays.dtype))
        self._working_copy.place(options)
        self._data.place(options)

    def placed_samples(self, samples: HostArray) -> Array:
        """A large x is probed one sample at a time, and reading each from an accelerator would be a wait."""
        if is_large(self.dim_x) and not self._overrides("values", "evaluate"):
            return torch.tensor(samples)
        return super().placed_samples(samples)

    def rows_of(self, sample: int) -> list[int]:
        """Return the numbers of the rows behind a sample, such as one that an error names."""
        return self._data.rows_of(int(sample))

    def module_at(
        self, x: Native, y: ArrayLike | Array | None = None, *, dtype: str | None = None
    ) -> nn.Module:
        """Return a new module with the weights x, on the device of the one that was given.

        x may be a `zoma.Result`. y serves only to estimate the running statistics of batch norm. The module
        has the precision of the one given, unless you name a `dtype` such as `"float32"`.
        """
        form = self._exporter.users_form(dtype_named(dtype))
        return self._exporter.independent_module(self._tensors_to_export(x, y, dtype), form)

    def state_dict(
        self, x: Native, y: ArrayLike | Array | None = None, *, dtype: str | None = None
    ) -> dict[str, Native]:
        """Return the weights x in the form that `load_state_dict` of the module given takes.

        The arguments are those of `module_at`.
        """
        return self._exporter.state_dict(self._tensors_to_export(x, y, dtype), dtype_named(dtype))

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        if not self._metrics:
            return {}
        if self._overrides("module_at"):
            return self._metrics.compute_on(self.module_at(x, y), y, self._exporter.users_form())
        return self._metrics.compute(self, x, y, is_live=False)

    def live_metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        if not self._metrics or self._overrides("metrics", "module_at"):
            return super().live_metrics(x, y)
        return self._metrics.compute(self, x, y, is_live=True)

    @property
    def has_metrics(self) -> bool:
        return self._metrics is not None or self._overrides("metrics")

    def rows_at_once(self) -> int:
        """The number of probes whose weights and layer outputs fit in the memory budget."""
        if self.start_is_spent:  # only a large x is handed over
            return 1
        point_bytes = (self.dim_x + self.dim_y) * self.arrays.host_dtype.itemsize
        dry_run = self._evaluator.dry_run(self._working_copy.start_weights, self.dim_y)
        # The point counts twice, to leave room for a temporary copy of it.
        return max(1, self.memory_budget // (2 * point_bytes + dry_run.activation_bytes))

    def values(self, x: Tensor, y: Tensor, samples: Tensor) -> Tensor:
        self._evaluator.dry_run(self._working_copy.layout.unflatten(x[0]), self.dim_y)
        return self._evaluator.values_at_rows(x, y, samples, self.oracle_log.caller)

    def probed(self, probe: Probe, sample: Array) -> Array:
        if self._overrides("values", "evaluate"):  # an override expects the whole point
            return super().probed(probe, sample)
        return self._large_probes.evaluate(self, probe, sample, on_copy=super().probed)

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """The differences in every coordinate: those of one weight tensor after another, and then y's."""
        layout = self._working_copy.layout
        weights = layout.unflatten(as_tensor(z)[: self.dim_x])
        steps = layout.unflatten(as_tensor(deltas)[: self.dim_x])
        y = as_tensor(z)[self.dim_x :]
        self.oracle_log.last_samples = samples
        differences: Array = torch.zeros_like(as_tensor(z))
        done = 0
        for name in weights:
            for chunk in self._probe_weight(name, weights, y, as_tensor(samples), steps[name]):
                differences[done : done + len(chunk.values)] = chunk.values
                done += len(chunk.values)
                self.progress(done / len(z))
        if self.dim_y:
            differences[done:] = self.probe_coordinates(z, samples, deltas, range(done, len(z))).values
        return Differences(self.checked(differences, z), chunk.level)

    def _probe_weight(
        self, name: str, weights: Weights, y: Tensor, samples: Tensor, steps: Tensor
    ) -> Iterator[Differences]:
        """The differences for the entries of `weights[name]`, in order and a chunk at a time.

        A subclass that knows its module may override this with a quicker equivalent.
        """
        return weight_differences(self, self._evaluator, name, weights, y, samples, steps)

    def _tensors_to_export(self, x: Native, y: ArrayLike | Array | None, dtype: str | None) -> Weights:
        trained = self._exporter.trained_tensors(self, x, y)
        if dtype is None:
            warn_of_rounding(trained, self._working_copy.start_weights)
        return trained

    def _overrides(self, *method_names: str) -> bool:
        """Whether a subclass, or this very object, has its own version of any of these methods."""
        return any(
            getattr(getattr(self, name), "__func__", None) is not getattr(ModuleProblem, name)
            for name in method_names
        )
