"""What a module's loss is given for a sample: one row of the data, or a minibatch."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoma_node.method.draws import Stream, key
from zoma_node.problems.seeding import seeded

Batch = list[Any]  # the loss's arguments after the module and y
Where = dict[str, Any]  # a device and a floating-point type


def mapped(function: Callable[..., Any], *trees: Any) -> Any:
    """The function of the leaves, through dictionaries, lists and tuples."""
    if isinstance(first := trees[0], Mapping):
        return {name: mapped(function, *(tree[name] for tree in trees)) for name in first}
    if isinstance(first, list | tuple):
        parts = [mapped(function, *parts) for parts in zip(*trees, strict=True)]
        return getattr(first, "_make", type(first))(parts)
    return function(*trees)


def moved(part: Any, where: Where) -> Any:
    if isinstance(part, Tensor) and part.is_floating_point():
        return part.detach().to(**where)
    return part.to(where["device"]) if hasattr(part, "to") else part


class Batches:
    """Without a `batch_size` a sample is a row's number. With one, it is the seed that draws the rows."""

    def __init__(self, rows: int, batch_size: int | None) -> None:
        self.rows, self.batch_size, self._rng = rows, batch_size, Stream()

    def rows_of(self, sample: int) -> list[int]:
        if not self.batch_size:
            return [sample]
        count, chosen = min(self.batch_size, self.rows), set()
        draws = self._rng.start(key(f"zoma/minibatch/{sample}")).indices(1 << 62, count).tolist()
        for top, draw in enumerate(draws, self.rows - count):  # Floyd's algorithm: no work for the other rows
            chosen.add(top if draw % (top + 1) in chosen else draw % (top + 1))
        return sorted(chosen)

    def place(self, where: Where) -> None:
        raise NotImplementedError

    def one(self, sample: int) -> Batch:
        """A copy, which the loss may change."""
        raise NotImplementedError

    def stacked(self, samples: Tensor) -> Batch | None:
        """With a new first axis for the samples, or None if they hold text or differ in shape."""
        raise NotImplementedError


class Columns(Batches):
    """Data in memory: tensors with a row a sample, and text in NumPy arrays of objects."""

    def __init__(self, parts: Batch, rows: int, batch_size: int | None) -> None:
        super().__init__(rows, batch_size)
        self.parts = parts

    def place(self, where: Where) -> None:
        self.parts = mapped(lambda part: moved(part, where), self.parts)

    def one(self, sample: int) -> Batch:
        rows = self.rows_of(sample)
        return list(mapped(lambda p: p[rows] if isinstance(p, Tensor) else p[rows].tolist(), self.parts))

    def stacked(self, samples: Tensor) -> Batch | None:
        kinds: set[type] = set()
        mapped(lambda part: kinds.add(type(part)), self.parts)
        if np.ndarray in kinds:
            return None
        if not self.batch_size:
            return list(mapped(lambda part: part[samples][:, None], self.parts))
        rows = torch.tensor([self.rows_of(sample) for sample in samples.tolist()], device=samples.device)
        return list(mapped(lambda part: part[rows], self.parts))


class Fetched(Batches):
    """Data that is read when it is needed, by a function of the rows' numbers."""

    def __init__(self, fetch: Callable[[list[int]], Batch], rows: int, batch_size: int | None) -> None:
        super().__init__(rows, batch_size)
        self._fetch, self._where = fetch, Where()
        self._latest: dict[int, Batch] = {}  # the next probe is likely to want the same samples

    def place(self, where: Where) -> None:
        self._where, self._latest = where, {}

    def one(self, sample: int) -> Batch:
        if sample not in self._latest:
            self._latest = {sample: self._read(sample)}
        return list(
            mapped(lambda p: p.clone() if isinstance(p, Tensor) else copy.copy(p), self._latest[sample])
        )

    def stacked(self, samples: Tensor) -> Batch | None:
        wanted = samples.tolist()
        self._latest = {sample: self._latest.get(sample) or self._read(sample) for sample in set(wanted)}
        try:
            return list(mapped(lambda *parts: torch.stack(parts), *map(self._latest.get, wanted)))
        except (KeyError, RuntimeError, TypeError, ValueError):
            return None

    def _read(self, sample: int) -> Batch:
        # Random augmentation must give both points of a difference the same item.
        with seeded(sample, on_gpus=str(self._where.get("device", "cpu")) != "cpu"):
            batch = self._fetch(self.rows_of(sample))
        return list(mapped(lambda part: moved(part, self._where), batch)) if self._where else batch
