"""What a module's loss is given for a sample: one row of the data, or a minibatch.

A sample is an integer. Without a `batch_size` it is a row's number. With one, it is the seed that draws
the minibatch's rows.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from zoma_node.method.arrays import HostArray, Native
from zoma_node.method.draws import Stream, key
from zoma_node.problems.module_parts.tensor_trees import TensorOptions, converted_tree, tree_map
from zoma_node.seeding import seeded

Batch = list[Native]
"""The loss's arguments after the module and y."""

WIDE_RANGE = 1 << 62
"""The remainder of a draw below this, divided by any number of rows, is as good as uniform."""


class Batches(ABC):
    """One node's data, from which the batch of any sample can be made again and again."""

    def __init__(self, row_count: int, batch_size: int | None) -> None:
        self.row_count = row_count
        self.batch_size = batch_size
        self._rng = Stream()

    def rows_of(self, sample: int) -> list[int]:
        """The numbers of the sample's rows. They all differ, and are in rising order."""
        if not self.batch_size:
            return [sample]
        count = min(self.batch_size, self.row_count)
        draws = self._rng.start(key(f"zoma/minibatch/{sample}")).indices(WIDE_RANGE, count).tolist()
        # Floyd's algorithm draws a subset with no work for the rows that are left out.
        chosen: set[int] = set()
        for highest, draw in enumerate(draws, self.row_count - count):
            row = draw % (highest + 1)
            chosen.add(highest if row in chosen else row)
        return sorted(chosen)

    @abstractmethod
    def place(self, options: TensorOptions) -> None:
        """Give all later batches that device and floating-point type."""

    @abstractmethod
    def batch(self, sample: int) -> Batch:
        """The sample's batch. It is a copy, which the loss may change."""

    @abstractmethod
    def stacked(self, samples: Tensor) -> Batch | None:
        """The samples' batches along a new first axis, or None if they hold text or differ in shape."""


class Columns(Batches):
    """Data in memory. A column is a tensor with the data's rows, or for text a NumPy array of objects."""

    def __init__(self, columns: list[Native], row_count: int, batch_size: int | None) -> None:
        """`columns` has a column, or a dictionary of columns, for each argument of the loss."""
        super().__init__(row_count, batch_size)
        self.columns = columns
        self._device = torch.device("cpu")

    def place(self, options: TensorOptions) -> None:
        self.columns = converted_tree(self.columns, options)
        self._device = options["device"]

    def batch(self, sample: int) -> Batch:
        rows = self.rows_of(sample)
        indices = torch.tensor(rows).to(self._device)  # one upload serves all columns

        def select(column: Tensor | HostArray) -> Tensor | list[object]:
            return column[indices] if isinstance(column, Tensor) else column[rows].tolist()

        return list(tree_map(select, self.columns))

    def stacked(self, samples: Tensor) -> Batch | None:
        if self._has_text():
            return None
        if not self.batch_size:
            rows = samples.to(self._device)[:, None]
        else:
            rows = torch.tensor([self.rows_of(sample) for sample in samples.tolist()]).to(self._device)
        return list(tree_map(lambda column: column[rows], self.columns))

    def _has_text(self) -> bool:
        column_types: set[type] = set()
        tree_map(lambda column: column_types.add(type(column)), self.columns)
        return np.ndarray in column_types


class Fetched(Batches):
    """Data that is read when it is needed, by a function of the rows' numbers."""

    def __init__(self, fetch: Callable[[list[int]], Batch], row_count: int, batch_size: int | None) -> None:
        super().__init__(row_count, batch_size)
        self._fetch = fetch
        self._options: TensorOptions | None = None
        # The batches that were last asked for, by sample. The next probe is likely to want the same.
        self._cache: dict[int, Batch] = {}

    def place(self, options: TensorOptions) -> None:
        self._options = options
        self._cache = {}

    def batch(self, sample: int) -> Batch:
        if sample not in self._cache:
            self._cache = {sample: self._read(sample)}
        return list(tree_map(_copied, self._cache[sample]))

    def stacked(self, samples: Tensor) -> Batch | None:
        wanted = samples.tolist()
        self._cache = {sample: self._cache.get(sample) or self._read(sample) for sample in set(wanted)}
        batches = [self._cache[sample] for sample in wanted]
        try:
            return list(tree_map(lambda *leaves: torch.stack(leaves), *batches))
        except (KeyError, RuntimeError, TypeError, ValueError):
            return None

    def _read(self, sample: int) -> Batch:
        on_gpus = self._options is not None and str(self._options["device"]) != "cpu"
        # Random augmentation must give both points of a difference the same item.
        with seeded(sample, on_gpus=on_gpus):
            batch = self._fetch(self.rows_of(sample))
        return list(converted_tree(batch, self._options)) if self._options else batch


def _copied(leaf: object) -> object:
    return leaf.clone() if isinstance(leaf, Tensor) else copy.copy(leaf)
