"""Recognising the forms in which torch users hold their data."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from zoma_node import log
from zoma_node.errors import InputError
from zoma_node.problems.batches import Batch, Batches, Columns, Fetched

Loss = Callable[..., Tensor]
_MOST_COLUMNS = 8  # in a list that could as well be rows


class _Ragged(InputError):
    def __init__(self, where: str) -> None:
        super().__init__(
            f"the rows of {where} differ in shape, so they cannot be stacked. Pad them, as a tokenizer does "
            "with padding=True, or give a DataLoader whose collate_fn pads each batch."
        )


def read(data: Any, loss: Loss, batch_size: int | None) -> Batches:
    if batch_size is not None:
        if not isinstance(batch_size, Integral) or isinstance(batch_size, bool) or batch_size < 1:
            raise InputError(f"batch_size is {batch_size!r}. Give a whole number from 1 on, or None.")
        batch_size = int(batch_size)
    if isinstance(data, torch_data.DataLoader):
        return _from_loader(data, batch_size)
    if isinstance(data, Mapping) or hasattr(data, "__array__"):
        return _from_columns([data], batch_size)
    own_items = getattr(type(data), "__getitem__", None) not in (None, torch_data.TensorDataset.__getitem__)
    if hasattr(data, "tensors") and not own_items:
        return _from_columns(data.tensors, batch_size)
    if isinstance(data, tuple) or (isinstance(data, list) and not _holds_rows(data, loss)):
        return _from_columns(data, batch_size)
    count = _length(data)

    def fetch(rows: Sequence[int]) -> Batch:
        items = [data[row] for row in rows]
        if not _has_fields(items[0], loss):
            return [
                _collated([list(item) if isinstance(item, tuple) else item for item in items], "the data")
            ]
        return list(_collated([tuple(item) for item in items], "the data"))

    if isinstance(data, list):
        try:
            return _from_columns(fetch(range(count)), batch_size)
        except _Ragged:
            if (batch_size or 1) > 1:  # a row on its own needs no padding
                raise
    return Fetched(fetch, count, batch_size)


def by_name(loss: Loss) -> Loss:
    """A loss whose parameters are named after the keys of a sample gets those entries, and not the dict."""
    try:
        parameters = list(inspect.signature(loss).parameters.values())[2:]
    except (TypeError, ValueError):
        return loss
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names, takes_all = [p.name for p in named], any(p.kind is p.VAR_KEYWORD for p in parameters)
    required, takes_one = {p.name for p in named if p.default is p.empty}, _takes(loss, 1)

    def called(module: Any, y: Tensor, *sample: Any) -> Tensor:
        if len(sample) != 1 or not isinstance(batch := sample[0], dict):
            return loss(module, y, *sample)
        if takes_one and (not names or names[0] == "batch" or names[0] not in batch):
            return loss(module, y, batch)
        if required - batch.keys() or not (names or takes_all):
            raise InputError(
                f"a sample has the keys {', '.join(map(str, batch))}, and the loss takes "
                f"{', '.join(names) or 'none'}. Name its parameters after them, or take one, `batch`."
            )
        return loss(module, y, **{name: part for name, part in batch.items() if takes_all or name in names})

    return called


def _takes(loss: Loss, count: int) -> bool:
    """Whether the loss may be called with that many arguments after the module and y."""
    try:
        inspect.signature(loss).bind(*[None] * (2 + count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to go by
        pass
    return True


def _is_numbers(item: Any) -> bool:
    """Whether it is a number, or nested lists of numbers in the shape of an array."""
    try:
        return _is_plain(item) and np.ndim(item) >= 0
    except ValueError:
        return False


def _is_plain(item: Any) -> bool:
    return (
        all(map(_is_plain, item)) if isinstance(item, list | tuple) else isinstance(item, Number | np.bool_)
    )


def _has_fields(row: Any, loss: Loss) -> bool:
    """Whether a row is several arguments of the loss, as (input, label) is. Numbers may also be a vector."""
    if not isinstance(row, list | tuple) or not _is_numbers(row):
        return isinstance(row, list | tuple)
    several = _takes(loss, len(row))
    return several if several != _takes(loss, 1) else isinstance(row, tuple)


def _holds_rows(data: list[Any], loss: Loss) -> bool:
    """Rows or columns? What the entries are decides, then what the loss takes, and only then a guess."""
    if not data:
        return False
    if isinstance(first := data[0], Mapping | str) or not hasattr(first, "__len__"):
        return True
    if all(hasattr(part, "ndim") for part in data) and (not first.ndim or len({p.ndim for p in data}) > 1):
        return not first.ndim
    as_rows, as_columns = _takes(loss, len(first) if _has_fields(first, loss) else 1), _takes(loss, len(data))
    if as_rows != as_columns:
        return as_rows
    try:
        shapes = {_column(part, "the data").shape for part in data}
    except InputError:  # as for (input, label): a column's entries are alike
        return True
    if len(shapes) > 1 or len(data) == 1:
        return len({shape[:1] for shape in shapes}) > 1 and len(data) > _MOST_COLUMNS
    rows = len(data) > _MOST_COLUMNS
    log.warning(
        "ModuleProblem's data is a list of %d entries of length %d, which could be rows or columns. It is "
        "read as %d samples. To be sure, give columns as a tuple, and rows as one tensor or a Dataset.",
        *(len(data), len(first), len(data) if rows else len(first)),
    )
    return rows


def _collated(items: list[Any], where: str) -> Any:
    """Unlike torch's own collation, this takes a list of numbers for a vector, as tokenizers mean it."""
    if isinstance(first := items[0], Mapping):
        if any(not isinstance(item, Mapping) or item.keys() != first.keys() for item in items):
            raise InputError(f"the rows of {where} differ in their keys. Give each the keys {list(first)}.")
        return {name: _collated([item[name] for item in items], repr(name)) for name in first}
    if isinstance(first, tuple):
        if {len(item) if isinstance(item, tuple | list) else None for item in items} != {len(first)}:
            raise _Ragged(where)
        return tuple(_collated(list(field), where) for field in zip(*items, strict=True))
    if isinstance(first, str | bytes | None) or (isinstance(first, list) and str in map(type, first)):
        if any(isinstance(item, Number) or hasattr(item, "shape") for item in items):
            raise InputError(f"{where} mixes text or None with numbers. Give all its rows one kind.")
        return items
    try:
        if isinstance(first, Tensor):
            return torch.stack([torch.as_tensor(item) for item in items])
        return torch.from_numpy(np.array(items))
    except (RuntimeError, ValueError):
        raise _Ragged(where) from None
    except TypeError:
        raise InputError(
            f"{where} holds {type(first).__name__}. Give tensors, arrays, numbers or text, "
            "or a DataLoader whose collate_fn converts it."
        ) from None


def _column(part: Any, where: str) -> Any:
    with contextlib.suppress(KeyError, RuntimeError, TypeError, ValueError):
        return torch.as_tensor(part).detach()
    if not hasattr(part, "__len__") or isinstance(part, str):
        raise InputError(f"{where} holds one {type(part).__name__}. Give it a row for each sample.")
    column = _collated(list(np.asarray(part) if hasattr(part, "__array__") else part), where)
    if isinstance(column, dict | tuple):
        raise InputError(f"{where} is a tuple or dict of rows. Give rows as a list, and columns as tensors.")
    return column if isinstance(column, Tensor) else np.fromiter(column, object, len(column))


def _from_columns(parts: Sequence[Any], batch_size: int | None) -> Columns:
    lengths = set()

    def converted(part: Any, where: str) -> Any:
        if isinstance(part, Mapping):
            return {name: converted(entry, repr(name)) for name, entry in part.items()}
        column = _column(part, where)
        lengths.add(len(column) if column.ndim else 0)
        return column

    columns = [converted(part, "the data") for part in parts]
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"the data tensors have the lengths {sorted(lengths)}. Give each a row a sample.")
    return Columns(columns, lengths.pop(), batch_size)


def _length(dataset: Any) -> int:
    kind = type(dataset).__name__
    if isinstance(dataset, torch_data.IterableDataset) or hasattr(dataset, "__next__"):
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


def _from_loader(loader: torch_data.DataLoader[Any], batch_size: int | None) -> Fetched:
    dataset, collate = loader.dataset, loader.collate_fn
    _length(dataset)
    batcher: Any = loader.batch_sampler
    plain = type(batcher) is torch_data.BatchSampler
    indices = _indices(batcher.sampler if plain else loader.sampler if batcher is None else batcher)
    if batcher is None and batch_size:
        raise InputError("the DataLoader has batch_size=None, so its items are batches. Remove batch_size.")

    def fetch(rows: list[int]) -> Batch:
        items = [dataset[indices[row]] for row in rows]
        batch = collate(items if plain else items[0])
        return list(batch) if isinstance(batch, list | tuple) else [batch]

    return Fetched(fetch, _length(indices), batch_size or (batcher.batch_size if plain else None))


def _indices(sampler: Any) -> Sequence[int]:
    """The rows that a sampler draws from, if it draws them all equally often."""
    if type(sampler) in (torch_data.SequentialSampler, torch_data.RandomSampler):
        return range(len(sampler.data_source))
    if type(sampler) is torch_data.SubsetRandomSampler:
        sampler = sampler.indices
    if type(sampler) in (torch_data.DistributedSampler, list, tuple, range, np.ndarray, Tensor):
        return [int(index) for index in sampler]
    raise InputError(
        f"the DataLoader draws its rows with {type(sampler).__name__}, which ZOMA cannot follow, since it "
        "draws them itself. Remove the sampler, and choose rows with a Subset or weigh them in the loss."
    )
