"""Recognising the forms in which torch users hold their data. docs/reference/modules.md lists them."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
)

from zoma_node.errors import InputError
from zoma_node.method.arrays import Native
from zoma_node.problems.module_parts.batches import Batch, Batches, Fetched
from zoma_node.problems.module_parts.collation import RaggedRows, collate, from_columns
from zoma_node.problems.module_parts.loss_arguments import Loss
from zoma_node.problems.module_parts.rows_or_columns import has_fields, holds_rows


def read_data(data: Native, loss: Loss, batch_size: int | None) -> Batches:
    """The data as batches for that loss, whose signature helps to tell what a list means."""
    if isinstance(data, Batches):  # from a built-in problem, which keeps it to read from too
        return data
    if batch_size is not None:
        if not isinstance(batch_size, Integral) or isinstance(batch_size, bool) or batch_size < 1:
            raise InputError(f"batch_size is {batch_size!r}. Give a whole number from 1 on, or None.")
        batch_size = int(batch_size)
    if isinstance(data, DataLoader):
        return _from_loader(data, batch_size)
    if isinstance(data, Mapping) or hasattr(data, "__array__"):
        return from_columns([data], batch_size)
    if _is_plain_tensor_dataset(data):
        return from_columns(data.tensors, batch_size)
    if isinstance(data, tuple) or (isinstance(data, list) and not holds_rows(data, loss)):
        return from_columns(data, batch_size)
    return _from_rows(data, loss, batch_size)


def _is_plain_tensor_dataset(data: object) -> bool:
    """Whether it has `tensors`, and no `__getitem__` of its own that might transform their rows."""
    get_item = getattr(type(data), "__getitem__", None)
    return hasattr(data, "tensors") and get_item in (None, TensorDataset.__getitem__)


def _from_rows(dataset: Native, loss: Loss, batch_size: int | None) -> Batches:
    """A list is stacked at once if it can be. Any other dataset is read when a row is needed."""
    row_count = _checked_length(dataset)

    def fetch(row_numbers: Sequence[int]) -> Batch:
        rows = [dataset[number] for number in row_numbers]
        # `collate` takes a tuple for fields, and a list for a vector.
        if has_fields(rows[0], loss):
            return list(collate([tuple(row) for row in rows], "the data"))
        return [collate([list(row) if isinstance(row, tuple) else row for row in rows], "the data")]

    if isinstance(dataset, list):
        try:
            return from_columns(fetch(range(row_count)), batch_size)
        except RaggedRows:
            if (batch_size or 1) > 1:  # a row on its own needs no padding
                raise
    return Fetched(fetch, row_count, batch_size)


def _checked_length(dataset: Native) -> int:
    """The number of rows, after a check that there are some, and that any can be read by its number."""
    kind = type(dataset).__name__
    if isinstance(dataset, IterableDataset) or hasattr(dataset, "__next__"):
        raise InputError(
            f"ModuleProblem's data is {kind}, which can only be read in order, and a sample must be found "
            "again. Give a Dataset with __getitem__ and __len__, or list(itertools.islice(data, count))."
        )
    if isinstance(dataset, str | bytes) or not {"__getitem__", "__len__"} <= set(dir(dataset)):
        raise InputError(
            f"ModuleProblem's data is {kind}. Give tensors as (inputs, labels), a dict of them, a list of "
            "rows, a Dataset with __getitem__ and __len__, or a DataLoader."
        )
    if not len(dataset):
        raise InputError(f"ModuleProblem's {kind} is empty. Give every node some rows.")
    return len(dataset)


def _from_loader(loader: DataLoader[Native], batch_size: int | None) -> Fetched:
    """The loader's dataset, collation and batch size. Its sampler only tells which rows there are."""
    dataset = loader.dataset
    collate_fn = loader.collate_fn
    _checked_length(dataset)
    batch_sampler = loader.batch_sampler
    if batch_sampler is None:
        indices = _indices(loader.sampler)
        if batch_size:
            raise InputError(
                "the DataLoader has batch_size=None, so its items are batches. Remove batch_size."
            )
    elif type(batch_sampler) is BatchSampler:
        indices = _indices(batch_sampler.sampler)
        batch_size = batch_size or batch_sampler.batch_size
    else:
        indices = _indices(batch_sampler)
    collates_a_list = type(batch_sampler) is BatchSampler

    def fetch(row_numbers: list[int]) -> Batch:
        items = [dataset[indices[number]] for number in row_numbers]
        batch = collate_fn(items if collates_a_list else items[0])
        return list(batch) if isinstance(batch, list | tuple) else [batch]

    return Fetched(fetch, _checked_length(indices), batch_size)


def _indices(sampler: Native) -> Sequence[int]:
    """The rows that a sampler draws from. It must be of a kind that draws them all equally often."""
    if type(sampler) in (SequentialSampler, RandomSampler):
        return range(len(sampler.data_source))
    if type(sampler) is SubsetRandomSampler:
        sampler = sampler.indices
    if type(sampler) in (DistributedSampler, list, tuple, range, np.ndarray, Tensor):
        return [int(index) for index in sampler]
    raise InputError(
        f"the DataLoader draws its rows with {type(sampler).__name__}, which ZOMA cannot follow, since it "
        "draws them itself. Remove the sampler, and choose rows with a Subset or weigh them in the loss."
    )
