"""The data that a torch user has. The truth is the loss of the rows, computed plainly."""

import random
from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data as loading
from torch.utils.data import DataLoader, Subset, TensorDataset

import zoma
from zoma_node.problems.placement import place

INPUTS = torch.linspace(-20, 20, 48).sin().reshape(12, 4).double()
LABELS = torch.arange(12) % 3
MODULE = nn.Linear(4, 3).double()
DICTS = [{"inputs": row.tolist(), "labels": int(label)} for row, label in zip(INPUTS, LABELS, strict=True)]


class Items(loading.Dataset):
    def __init__(self, item, count=12):
        self.item = item
        self.count = count

    def __len__(self):
        return self.count

    def __getitem__(self, row):
        return self.item(row)


class Stream(loading.IterableDataset):
    def __iter__(self):
        return iter(INPUTS)


class Shifted(TensorDataset):
    def __getitem__(self, row):
        return self.tensors[0][row] + 1, self.tensors[1][row]


def pair(module, y, inputs, labels):
    return nn.functional.cross_entropy(module(inputs), labels)


def keyed(module, y, batch):
    return pair(module, y, batch["inputs"], batch["labels"])


def joined(module, y, rows):
    return pair(module, y, rows[:, :4], rows[:, 4].long())


def worded(module, y, inputs, words):
    return pair(module, y, inputs, torch.tensor([len(word) for word in words]))


def values(problem, samples):
    place(problem, "float64")
    x = torch.tensor(problem.start()[0]).repeat(len(samples), 1)
    return problem.evaluate(x, x[:, :0], torch.tensor(samples))


JOINED = torch.column_stack([INPUTS, LABELS])
WORDS = ["a" * label for label in LABELS.tolist()]
FORMS = {
    "tuple": ((INPUTS, LABELS), pair),
    "list of columns": ([INPUTS, LABELS], pair),
    "list of columns for any loss": ([INPUTS, LABELS], lambda *arguments: pair(*arguments)),
    "list of one column": ([JOINED], joined),
    "TensorDataset": (TensorDataset(INPUTS, LABELS), pair),
    "TensorDataset with a transform": (Shifted(INPUTS - 1, LABELS), pair),
    "Subset": (Subset(TensorDataset(INPUTS.flip(0), LABELS.flip(0)), range(11, -1, -1)), pair),
    "Dataset of arrays and numbers": (Items(lambda row: (INPUTS[row].numpy(), row % 3)), pair),
    "Dataset of tensors": (Items(JOINED.__getitem__), joined),
    "Dataset of dicts": (Items(DICTS.__getitem__), keyed),
    "Dataset with text": (Items(lambda row: (INPUTS[row], WORDS[row])), worded),
    "dict": ({"inputs": INPUTS, "labels": LABELS}, keyed),
    "dict by name": ({"labels": LABELS, "unused": LABELS, "inputs": INPUTS}, pair),
    "dict by keywords": ({"inputs": INPUTS, "labels": LABELS}, lambda m, y, **batch: keyed(m, y, batch)),
    "dict with text": ({"inputs": INPUTS.numpy(), "words": WORDS}, worded),
    "list of dicts": (DICTS, keyed),
    "list of tensors": (list(JOINED), joined),
    "list of arrays": (list(JOINED.numpy()), joined),
    "list of lists": (JOINED.tolist(), joined),
    "list of tuples of numbers": (list(map(tuple, JOINED.tolist())), joined),
    "list of pairs": (list(zip(INPUTS, LABELS.tolist(), strict=True)), pair),
    "list of pairs for any loss": (
        list(zip(INPUTS, LABELS, strict=True)),
        lambda *arguments: pair(*arguments),
    ),
    "list of plain pairs": ([[row["inputs"], row["labels"]] for row in DICTS], pair),
}


@pytest.mark.parametrize("batch_size", [None, 5])
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_loss_of_its_rows(name, batch_size, caplog):
    data, loss = FORMS[name]
    problem = zoma.ModuleProblem(MODULE, loss, data, batch_size=batch_size)
    samples = [7, 0, 7, 11]
    rows = [problem.rows_of(sample) if batch_size else [sample] for sample in samples]
    truth = torch.stack([pair(MODULE, None, INPUTS[some], LABELS[some]) for some in rows])
    torch.testing.assert_close(values(problem, samples), truth)
    assert problem.size == (None if batch_size else 12) and not caplog.text

    z = torch.tensor(problem.start()[0])
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(truth.sum(), list(MODULE.parameters()))])
    found = problem.coordinate_differences(z, torch.tensor(samples), torch.full_like(z, 1e-5)).values
    torch.testing.assert_close(found / 2e-5, gradient)


@pytest.mark.parametrize(("count", "size"), [(12, 12), (2, 4)])
def test_a_list_that_could_be_rows_or_columns_is_not_read_silently(count, size, caplog):
    problem = zoma.ModuleProblem(MODULE, lambda module, y, *sample: 0, list(INPUTS[:count]))
    assert problem.size == size and f"read as {size} samples" in caplog.text


def test_minibatches_have_distinct_rows_drawn_evenly_and_without_state():
    one, other = (zoma.ModuleProblem(MODULE, pair, (INPUTS, LABELS), batch_size=5) for _ in range(2))
    batches = [one.rows_of(sample) for sample in range(2400)]
    counts = Counter(row for batch in batches for row in batch)
    assert {len(set(batch)) for batch in batches} == {5} and other.rows_of(1234) == batches[1234]
    assert sorted(counts) == list(range(12)) and max(abs(count - 1000) for count in counts.values()) < 100
    assert zoma.ModuleProblem(MODULE, pair, (INPUTS, LABELS), batch_size=99).rows_of(3) == list(range(12))


def test_a_huge_random_dataset_is_read_lazily_and_seeded_by_the_sample():
    def augmented(row):
        return torch.randn(4) + np.random.normal() + random.random(), row % 3

    problem = zoma.ModuleProblem(MODULE, pair, Items(augmented, 10**12), batch_size=2)
    state = torch.get_rng_state()
    (first, second) = values(problem, [5, 6])
    assert first != second and values(problem, [6]) == second and values(problem, [5]) == first
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("keys", "rows"),
    [
        ({"shuffle": True}, range(12)),
        ({"sampler": loading.SubsetRandomSampler([9, 2, 5, 4])}, [9, 2, 5, 4]),
        ({"sampler": loading.DistributedSampler(INPUTS, 3, 1, shuffle=False)}, [1, 4, 7, 10]),
    ],
)
def test_a_loader_gives_its_rows_batch_size_and_collation(keys, rows):
    def doubled(items):
        return {
            "inputs": 2 * torch.stack([item[0] for item in items]),
            "labels": torch.stack([i[1] for i in items]),
        }

    loader = DataLoader(TensorDataset(INPUTS, LABELS), 3, collate_fn=doubled, **keys)
    problem = zoma.ModuleProblem(MODULE, keyed, loader)
    batches = [[rows[at] for at in problem.rows_of(sample)] for sample in range(20)]
    truth = torch.stack([pair(MODULE, None, 2 * INPUTS[batch], LABELS[batch]) for batch in batches])
    torch.testing.assert_close(values(problem, range(20)), truth)
    assert {len(batch) for batch in batches} == {3} and set().union(*batches) == set(rows)


def test_ragged_rows_work_singly_or_padded_by_a_loader(caplog):
    def loss(module, y, words):
        return module(words).sum()

    def padded(items):
        return nn.utils.rnn.pad_sequence([torch.tensor(item["words"]) for item in items], batch_first=True)

    module = nn.Embedding(5, 1, padding_idx=0).double()
    rows = [{"words": [1] * n} for n in range(1, 7)]
    for data in (rows, DataLoader(rows, 2, collate_fn=padded)):
        problem = zoma.ModuleProblem(module, loss, data)
        counts = torch.tensor([sum(row + 1 for row in problem.rows_of(sample)) for sample in range(6)])
        torch.testing.assert_close(values(problem, range(6)), counts * module.weight[1])
    assert not caplog.text


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ({"input_ids": [[1, 2], [3]]}, {}, "rows of 'input_ids' differ in shape.*padding=True"),
        ([{"ids": [1, 2]}, {"ids": [3]}], {"batch_size": 2}, "rows of 'ids' differ in shape"),
        ([{"a": 1}, {"b": 1}], {}, "differ in their keys"),
        ([{"a": object()}], {}, "'a' holds object"),
        ({"a": INPUTS, "b": LABELS[:3]}, {}, r"the lengths \[3, 12\]"),
        ([INPUTS, LABELS[:3]], {}, r"the lengths \[3, 12\]"),
        ([], {}, "Give each a row"),
        (Items(None, 0), {}, "Items is empty"),
        (Stream(), {}, "only be read in order"),
        (DataLoader(Stream()), {}, "only be read in order"),
        (DataLoader(INPUTS, sampler=loading.WeightedRandomSampler([1] * 12, 4)), {}, "WeightedRandomSampler"),
        (INPUTS, {"batch_size": 0}, "batch_size is 0"),
        (INPUTS, {"batch_norm": "froze"}, "Did you mean 'frozen'"),
        (INPUTS, {"batch_norm": "batch"}, "Set batch_size"),
        ({"inputs": INPUTS, "label": LABELS}, {}, "keys inputs, label, and the loss takes inputs, labels"),
    ],
)
def test_unusable_data_is_refused_with_a_remedy(data, keys, message):
    with pytest.raises(zoma.InputError, match=message):
        values(zoma.ModuleProblem(MODULE, pair, data, **keys), [0])
