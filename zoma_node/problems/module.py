"""Any `torch.nn.Module` with a loss, as a problem whose x is the module's trainable weights."""

import copy
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.func import vmap

from zoma_node import log
from zoma_node.errors import InputError
from zoma_node.method.arrays import Arrays
from zoma_node.method.draws import Array
from zoma_node.method.oracle import Differences
from zoma_node.problems.base import Problem
from zoma_node.problems.scoring import Habits, Scored, Weights, observe


class ModuleProblem(Problem):
    """Q = `loss(module, y, *sample)`, where a sample is one row of each tensor in `data`, as a batch of one.

    The problem works on a copy of the module in evaluation mode, so dropout is off and batch norm uses
    its stored statistics. Parameters with `requires_grad=False` are left out of x.
    """

    library = "torch"
    memory_budget = 32 << 20

    def __init__(
        self,
        module: nn.Module,
        loss: Callable[..., Tensor],
        data: Sequence[ArrayLike | Tensor],
        *,
        dim_y: int = 0,
        metrics: Callable[[nn.Module, Tensor], Mapping[str, float]] | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"ModuleProblem takes a torch.nn.Module first, not {type(module).__name__}.")
        self._scored, self._original = Scored(copy.deepcopy(module).eval(), loss), weakref.ref(module)
        self._data = _tensors(data)
        self._metrics = metrics
        self._shapes = {name: p.shape for name, p in self._scored.named_parameters() if p.requires_grad}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        if not self._sizes:
            raise InputError("the module has no trainable parameter. Set requires_grad on some.")
        self.dim_x, self.dim_y, self.size = sum(self._sizes), dim_y, len(self._data[0])
        first = self._scored.requires_grad_(False).get_parameter(next(iter(self._shapes)))
        self._as_given: dict[str, Any] = {"device": first.device, "dtype": first.dtype}
        self._vectorized = True

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        weights = [self._scored.get_parameter(name).flatten() for name in self._shapes]
        return torch.cat(weights).cpu().numpy(), 0.0

    def place(self, arrays: Arrays) -> None:
        self._scored.to(arrays.device, arrays.dtype)
        self._data = [arrays.put(p) if p.is_floating_point() else p.to(arrays.device) for p in self._data]

    def module_at(self, x: ArrayLike | Tensor) -> nn.Module:
        """A new module with the weights x, in the precision and on the device of the one given."""
        scored = copy.deepcopy(self._scored, {id(self._scored._loss): ()}).to(**self._as_given)
        if (x := torch.as_tensor(x)).shape != (self.dim_x,):
            raise InputError(f"x has the shape {tuple(x.shape)}, and the module {self.dim_x:,} weights.")
        for name, weight in self._weights(x.detach()).items():
            scored.get_parameter(name).copy_(weight).requires_grad_()
        return scored.module

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        with torch.no_grad():
            return self._metrics(self.module_at(x), y.to(**self._as_given)) if self._metrics else {}

    @property
    def has_metrics(self) -> bool:
        return self._metrics is not None or type(self).metrics is not ModuleProblem.metrics

    def rows_at_once(self) -> int:
        weight_bytes = (self.dim_x + self.dim_y) * self.arrays.host_dtype.itemsize
        return max(1, self.memory_budget // (2 * weight_bytes + self._habits.activation_bytes))

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        shared = len(x) > 1 and x.stride(0) == 0  # one x broadcast to every row: an ordinary batch
        weights = self._weights(x[0] if shared else x)
        return self._map(weights, () if shared else weights, y, samples, len(x))

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """One weight tensor is probed at a time, so the layers before it are evaluated only once."""
        total, weights, y = torch.zeros_like(z), self._weights(z[: self.dim_x]), z[self.dim_x :]
        steps, done, self._last_samples = self._weights(deltas[: self.dim_x]), 0, samples
        for name in weights:
            for chunk in self._probe_weight(name, weights, y, samples, steps[name]):
                total[done : done + len(chunk.values)] = chunk.values
                done += len(chunk.values)
                self.progress(done / len(z))
        if self.dim_y:
            total[done:] = self.probe_coordinates(z, samples, deltas, range(done, len(z))).values
        return Differences(self.checked(total, z), chunk.level)

    def _probe_weight(
        self, name: str, weights: Weights, y: Tensor, samples: Tensor, steps: Tensor
    ) -> Iterator[Differences]:
        """The differences for the entries of one weight tensor, a chunk at a time."""
        flat, steps = weights[name].flatten(), steps.flatten()
        pair_bytes = 2 * (flat.nbytes + self._habits.activation_bytes)
        pairs = max(1, min(len(flat), self.memory_budget // pair_bytes))
        copies = flat.repeat(2 * pairs, 1)  # scratch: each probe changes one entry, and puts it back
        for start in range(0, len(flat), pairs):
            moved = torch.arange(start, min(start + pairs, len(flat)), device=flat.device)
            rows, columns = self.arrays.arange(2 * len(moved)), moved.repeat(2)
            copies[rows, columns] = torch.cat([flat[moved] + steps[moved], flat[moved] - steps[moved]])
            probes = weights | {name: copies[: len(rows)].view(-1, *self._shapes[name])}
            total = flat.new_zeros(len(moved))
            for at in range(len(samples)):
                values = self._map(probes, [name], y, samples[at : at + 1], len(rows))
                ahead, behind = self._last_pair = values[None, : len(moved)], values[None, len(moved) :]
                total += ahead[0] - behind[0]
            yield Differences(total, values[0].clone())
            copies[rows, columns] = flat[columns]

    def _weights(self, x: Tensor) -> Weights:
        parts = zip(self._shapes.items(), x.split(self._sizes, -1), strict=True)  # type: ignore[no-untyped-call]
        return {name: part.reshape((*x.shape[:-1], *shape)) for (name, shape), part in parts}

    @torch.no_grad()
    def _map(self, weights: Weights, varied: Iterable[str], y: Tensor, samples: Tensor, count: int) -> Tensor:
        """`count` values. The `varied` weights have a row for each, and y and `samples` may have."""
        axes: dict[str, int | None] = dict.fromkeys(weights) | dict.fromkeys(varied, 0)
        y_axis, sample_axis = 0 if y.ndim == 2 else None, 0 if len(samples) == count else None
        refusal = "it changes its own state or y" if self._vectorized and self._habits.writes else None
        if self._vectorized and not refusal:
            rows = [part[samples] if sample_axis is None else part[samples][:, None] for part in self._data]
            try:
                values: Tensor = vmap(self._scored.at, (axes, y_axis, sample_axis))(weights, y, rows)
                return values
            except RuntimeError as error:
                refusal = f"vmap refused it: {error}"
        singles = []
        for at, sample in enumerate(samples.expand(count).tolist()):
            own = {name: weight if axes[name] is None else weight[at] for name, weight in weights.items()}
            singles.append(self._isolated_value(own, y if y_axis is None else y[at], sample))
        if refusal:  # said only now, since a plain mistake in the loss would have been raised again
            self._vectorized = False
            log.warning("evaluating the module one probe at a time, because %s", refusal)
        return torch.stack(singles)

    def _isolated_value(self, weights: Weights, y: Tensor, sample: int) -> Tensor:
        """A module that is random or stateful even in evaluation mode is the same for every probe."""
        if written := self._habits.writes - {"y"}:
            state = dict(self._scored.named_parameters()) | dict(self._scored.named_buffers()) | weights
            weights = weights | {name: state[name].clone() for name in written}
        with torch.random.fork_rng([y.device] if y.is_cuda else []):
            (torch.default_generator if y.is_cpu else torch).manual_seed(sample)
            return self._scored.at(weights, y.clone(), self._row(sample))

    def _row(self, sample: int) -> list[Tensor]:
        return [part[sample : sample + 1].clone() for part in self._data]

    @functools.cached_property
    def _habits(self) -> Habits:
        return observe(self._scored, self._original(), self.arrays.zeros(self.dim_y), self._row(0))


def _tensors(data: Any) -> list[Tensor]:
    parts = [data] if hasattr(data, "shape") else getattr(data, "tensors", data)  # the latter: TensorDataset
    if not isinstance(parts, list | tuple) or not parts:
        raise InputError(f"ModuleProblem's data is {type(data).__name__}. Give tensors: (inputs, labels).")
    tensors = [torch.as_tensor(part).detach() for part in parts]
    if len(lengths := {len(part) if part.ndim else 0 for part in tensors}) != 1 or 0 in lengths:
        raise InputError(f"the data tensors have the lengths {sorted(lengths)}. Give each a row a sample.")
    return tensors
