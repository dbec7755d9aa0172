"""Any `torch.nn.Module` with a loss, as a problem whose x is the module's trainable weights."""

import gc
import itertools
import sys
import warnings
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.func import vmap

from zoma_node import log
from zoma_node.errors import InputError, ObjectiveError, OutOfMemory, RunError, ZomaError, shortage
from zoma_node.method import pieces
from zoma_node.method.arrays import Array, Arrays
from zoma_node.method.directions import Probe
from zoma_node.method.oracle import Differences
from zoma_node.method.oracle_log import ValuePair
from zoma_node.problems import batch_norm as norms
from zoma_node.problems import torch_data
from zoma_node.problems.base import Problem
from zoma_node.problems.batches import Batch, Where, mapped, moved
from zoma_node.problems.borrowing import Guard, absent, borrowable, copy_with, tensors
from zoma_node.problems.devices import probe_budget
from zoma_node.problems.lazy_weights import lazy_weight
from zoma_node.problems.scoring import Habits, Scored, Weights, observe, placed_loss
from zoma_node.threads import release_memory

_CALIBRATION_BATCHES = 32
_LAZY_BYTES = 64 << 20  # a smaller copy of the weights costs less than what torch imports for lazy ones
_HALVED = (
    "the device ran out of memory, so half as many probes are now evaluated at once. That may change the "
    "last bits of the result. To keep them, lower problem.memory_budget_mb."
)


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(shortage(error), OutOfMemory)


class ModuleProblem(Problem):
    """Q = `loss(module, y, *sample)`, where a sample is one row of `data` as a batch of one, or a minibatch.

    The problem works on a copy of the module with dropout off, and never changes the one given.
    Parameters with `requires_grad=False` are left out of x. docs/torch.md is the manual.
    """

    library = "torch"
    memory_budget = 32 << 20

    def __init__(
        self,
        module: nn.Module,
        loss: Callable[..., Tensor],
        data: Any,
        *,
        dim_y: int = 0,
        metrics: Callable[[nn.Module, Tensor], Mapping[str, float]] | None = None,
        batch_size: int | None = None,
        batch_norm: Literal["auto", "batch", "frozen"] = "auto",
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"ModuleProblem takes a torch.nn.Module first, not {type(module).__name__}.")
        self._data, self._metrics = torch_data.read(data, loss, batch_size), metrics
        trained = {name: p.detach() for name, p in module.named_parameters("module") if p.requires_grad}
        if not trained:
            raise InputError("the module has no trainable parameter. Set requires_grad on some.")
        self._shapes = {name: weight.shape for name, weight in trained.items()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self.dim_x, self.dim_y = sum(self._sizes), dim_y
        self.size = None if self._data.batch_size else self._data.rows
        given, first = Scored(module, torch_data.by_name(loss)), next(iter(trained.values()))
        self._as_given: Where = {"device": first.device, "dtype": first.dtype}
        self._where = self._as_given
        self._dtypes = {name: part.dtype for name, part in tensors(given).items()}
        self._is_large = self.dim_x >= pieces.LARGE
        self._borrows = sum(part.numel() for part in tensors(given).values()) >= pieces.LARGE
        kept = borrowable(given) if self._borrows else {}
        if self._is_large:  # every evaluation brings its own weights, so the copy needs none
            self._start = trained
            kept |= {name: absent(shape, self._where) for name, shape in self._shapes.items()}
        else:
            self._start = {name: weight.clone() for name, weight in trained.items()}
            kept |= self._start
        self._scored, self._original = copy_with(given, kept).eval(), weakref.ref(module)
        self._scored.requires_grad_(False)
        self._norms = norms.live_layers(given, batch_norm, self._data.batch_size)
        norms.switch(self._scored, self._norms, live=True)
        self._habits: Habits | None = None
        self._given_loss, self._vectorized, self._lazy = loss, True, True
        self._most_at_once = sys.maxsize  # probes that have not yet proved too many for the device

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        if self.start_is_spent:
            raise RunError("this problem has handed its weights to a node. Make a new one for its start.")
        return torch.cat(
            [w.flatten().to("cpu", self._where["dtype"]) for w in self._start.values()]
        ).numpy(), 0.0

    def start_into(self, x: Array) -> tuple[ArrayLike | None, ArrayLike]:
        if not self._is_large or self._overrides("start") or self.start_is_spent:
            return self.start()
        gc.collect()  # a module with cycles outlives the factory that made it
        for name, weight in self._weights(x).items():
            weight.copy_(self._start.pop(name))
            release_memory()
        self.start_is_spent = True
        return None, 0.0

    def place(self, arrays: Arrays) -> None:
        self._where = {"device": arrays.device, "dtype": arrays.dtype}
        if "memory_budget" not in vars(self) and self.memory_budget == ModuleProblem.memory_budget:
            self.memory_budget = max(self.memory_budget, probe_budget(str(arrays.device)))
        if self._is_large:  # `to` would spell out what holds the weights' places
            places = {name: absent(shape, self._where) for name, shape in self._shapes.items()}
            self._scored = copy_with(self._scored, self._borrowed() | places)
        self._scored.to(**self._where)
        self._scored.use(torch_data.by_name(placed_loss(self._given_loss, self._original(), self._where)))
        self._data.place(self._where)

    def rows_of(self, sample: int) -> list[int]:
        """The numbers of the rows behind a sample, such as one that an error names."""
        return self._data.rows_of(int(sample))

    def module_at(self, x: Any, y: ArrayLike | Tensor | None = None) -> nn.Module:
        """A new module with the weights x, in the precision and on the device of the one given.

        x may be a `zoma.Result`. y serves only to estimate the running statistics of batch norm.
        """
        state = tensors(self._scored) | self._trained(x, y)
        return self._module({name: moved(part, self._as_given).clone() for name, part in state.items()})

    def state_dict(self, x: Any, y: ArrayLike | Tensor | None = None) -> dict[str, Any]:
        """What `load_state_dict` of the module given takes. The arguments are those of `module_at`."""
        borrowed, trained = self._borrowed(), self._trained(x, y)
        state = {
            name: part.to(
                self._as_given["device"], self._dtypes[name], copy=name in trained or name not in borrowed
            )
            for name, part in (tensors(self._scored) | trained).items()
        }
        return self._module(state).state_dict()

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        if not self._metrics:
            return {}
        if self._borrows:
            figures, written = self._metrics_in_place(x, y)
            if not written:
                return figures
        with torch.no_grad():
            return self._metrics(self.module_at(x, y), torch.as_tensor(y).to(**self._as_given))

    def live_metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        if not (self._metrics and self._is_large) or self._overrides("metrics", "module_at"):
            return super().live_metrics(x, y)
        figures, written = self._metrics_in_place(x, y)
        if written:
            raise ObjectiveError(
                f"the metrics function writes to {min(written).removeprefix('module.')}, and a large module "
                "is lent to it, not copied. Leave the weights as they are, or change a copy.deepcopy of it."
            )
        return figures

    @torch.no_grad()
    def _metrics_in_place(self, x: Array, y: Array) -> tuple[Mapping[str, float], set[str]]:
        """The figures, on a module that holds no weights of its own, and what they tried to change."""
        assert self._metrics
        lent = mapped(lambda part: moved(part, self._as_given), self._borrowed() | self._trained(x, y))
        module, guard = self._module(lent).to(**self._as_given), Guard(lent)
        with guard:
            return self._metrics(module, torch.as_tensor(y).to(**self._as_given, copy=True)), guard.written

    @property
    def has_metrics(self) -> bool:
        return self._metrics is not None or self._overrides("metrics")

    def _overrides(self, *names: str) -> bool:
        return any(
            getattr(getattr(self, n), "__func__", None) is not getattr(ModuleProblem, n) for n in names
        )

    def _borrowed(self) -> Weights:
        return borrowable(self._scored) if self._borrows else {}

    def _module(self, state: Weights) -> nn.Module:
        scored = copy_with(self._scored, state)
        norms.switch(scored, self._norms, live=False)
        for name in self._shapes:
            scored.get_parameter(name).requires_grad_()
        return scored.module

    @torch.no_grad()
    def _trained(self, x: Any, y: Any) -> Weights:
        """The weights, as views of x, and the running statistics that go with them."""
        if hasattr(x, "x"):
            x, y = x.x, x.y if y is None else y
        if (x := torch.as_tensor(x).detach()).shape != (self.dim_x,):
            raise InputError(f"x has the shape {tuple(x.shape)}, and the module {self.dim_x:,} weights.")
        if not self._norms:
            return self._weights(x)
        y = torch.zeros(self.dim_y) if y is None else torch.as_tensor(y)
        weights, y = self._weights(x.to(**self._where)), y.to(**self._where)
        self._data.place(self._where)
        self._observed(weights)
        count = min(_CALIBRATION_BATCHES, -(-4 * self._data.rows // (self._data.batch_size or 1)))
        with norms.averaging(self._scored, self._norms) as statistics:
            for sample in range(count):
                self._isolated_value(weights | statistics, y, sample)
        return self._weights(x) | statistics

    def rows_at_once(self) -> int:
        if self.start_is_spent:
            return 1
        weight_bytes = (self.dim_x + self.dim_y) * self.arrays.host_dtype.itemsize
        return max(1, self.memory_budget // (2 * weight_bytes + self._observed(self._start).activation_bytes))

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        self._observed(self._weights(x[0]))
        if self._is_large and len(x) == 1:
            return self._isolated_value(self._weights(x[0]), y[0], int(samples[0]))[None]
        shared = len(x) > 1 and x.stride(0) == 0  # one x broadcast to every row: an ordinary batch
        weights = self._weights(x[0] if shared else x)
        return self._map(weights, () if shared else weights, y, samples, len(x))

    def probed(self, probe: Probe, sample: Array) -> Array:
        lazy = self._lazy and probe.z.nbytes >= _LAZY_BYTES
        if (probe.moves[0] and not lazy) or self._overrides("values", "evaluate"):
            return super().probed(probe, sample)
        x, y = probe.z[: self.dim_x], probe.part(slice(self.dim_x, len(probe.z)))
        self.oracle_log.last_samples = sample
        self._observed(weights := self._weights(x))
        if probe.moves[0]:
            places = zip(self._shapes.items(), itertools.accumulate(self._sizes, initial=0), strict=False)
            weights = {name: lazy_weight(probe, start, shape) for (name, shape), start in places}
        try:
            value = self._isolated_value(weights, y, int(sample[0]))
        except Exception as error:
            if not probe.moves[0] or isinstance(error, ZomaError):
                self.oracle_log.values_asked += 1
                raise
            refusal = str(error)
        else:
            self.oracle_log.values_asked += 1
            return self.checked(self.arrays.numbers(value[None]), x)
        values = super().probed(probe, sample)  # a plain mistake in the loss is raised again here
        self._lazy = False
        log.warning(
            "each probe takes a copy of all the weights, because the module needs them so: %s", refusal
        )
        return values

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """One weight tensor is probed at a time, so the layers before it are evaluated only once."""
        total, weights, y = torch.zeros_like(z), self._weights(z[: self.dim_x]), z[self.dim_x :]
        steps, done, self.oracle_log.last_samples = self._weights(deltas[: self.dim_x]), 0, samples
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
        pair_bytes = 2 * (flat.nbytes + self._observed(weights).activation_bytes)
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
                ahead, behind = self.oracle_log.last_pair = ValuePair(
                    values[None, : len(moved)], values[None, len(moved) :]
                )
                total += ahead[0] - behind[0]
            yield Differences(total, values[0].clone())
            copies[rows, columns] = flat[columns]

    def _weights(self, x: Tensor) -> Weights:
        parts = zip(self._shapes.items(), x.split(self._sizes, -1), strict=True)  # type: ignore[no-untyped-call]
        return {name: part.reshape((*x.shape[:-1], *shape)) for (name, shape), part in parts}

    @torch.no_grad()
    def _map(
        self, weights: Weights, varied: Collection[str], y: Tensor, samples: Tensor, count: int
    ) -> Tensor:
        """`count` values. The `varied` weights have a row for each, and y and `samples` may have."""
        found: list[Tensor] = []
        while (done := sum(map(len, found))) < count:
            some = slice(done, min(count, done + self._most_at_once))
            own, size = weights | {name: weights[name][some] for name in varied}, some.stop - done
            given = y[some] if y.ndim == 2 else y, samples[some] if len(samples) == count else samples
            try:
                found.append(self._together(own, varied, *given, size))
            except RuntimeError as error:
                if size == 1 or not self._vectorized or not _is_out_of_memory(error):
                    raise
                self._most_at_once = size // 2
                log.warning(_HALVED)
        return found[0] if len(found) == 1 else torch.cat(found)

    def _together(
        self, weights: Weights, varied: Collection[str], y: Tensor, samples: Tensor, count: int
    ) -> Tensor:
        axes: dict[str, int | None] = dict.fromkeys(weights) | dict.fromkeys(varied, 0)
        y_axis, sample_axis = 0 if y.ndim == 2 else None, 0 if len(samples) == count else None
        assert self._habits
        refusal = "it changes its own state or y" if self._vectorized and self._habits.writes else None
        if self._vectorized and not refusal and (rows := self._rows(samples, sample_axis)) is not None:
            try:
                with warnings.catch_warnings():  # torch's note that it loops over an operation itself
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    vectorized = vmap(self._scored.at, (axes, y_axis, sample_axis))
                    values: Tensor = self.oracle_log.caller.call(count, vectorized, weights, y, rows)
                return values
            except RuntimeError as error:
                if _is_out_of_memory(error):
                    raise
                refusal = f"vmap refused it: {error}"
        singles = []
        for at, sample in enumerate(samples.expand(count).tolist()):
            own = {name: weight if axes[name] is None else weight[at] for name, weight in weights.items()}
            singles.append(self._isolated_value(own, y if y_axis is None else y[at], sample))
        if refusal:  # said only now, since a plain mistake in the loss would have been raised again
            self._vectorized = False
            # A large module gains little from vmap, and a library's is not the user's to rewrite.
            theirs = any(type(part).__module__.startswith("transformers.") for part in self._scored.modules())
            say = log.info if theirs or self._borrows else log.warning
            say("evaluating the module one probe at a time, because %s", refusal)
        return torch.stack(singles)

    def _rows(self, samples: Tensor, axis: int | None) -> Batch | None:
        rows = self._data.stacked(samples)
        if axis is not None:
            return rows
        return self._data.one(int(samples[0])) if rows is None else mapped(lambda part: part[0], rows)

    @torch.no_grad()
    def _isolated_value(self, weights: Weights, y: Tensor, sample: int) -> Tensor:
        """A module that is random or stateful even in evaluation mode is the same for every probe."""
        assert self._habits
        if written := self._habits.writes - {"y"}:
            state = tensors(self._scored) | weights
            weights = weights | {name: state[name].clone() for name in written}
        with torch.random.fork_rng([y.device] if y.is_cuda else []):
            (torch.default_generator if y.is_cpu else torch).manual_seed(sample)
            return self.oracle_log.caller.call(1, self._scored.at, weights, y.clone(), self._data.one(sample))

    def _observed(self, weights: Weights) -> Habits:
        """Only a large module needs the weights, since it has none of its own."""
        if self._habits is None:
            borrowed = self._borrowed()
            if self._is_large:
                borrowed |= {name: moved(weight, self._where) for name, weight in weights.items()}
            y = torch.zeros(self.dim_y, **self._where)
            self._habits = observe(self._scored, self._original(), borrowed, y, self._data.one(0))
        return self._habits
