"""Which rows go where. Every node works this out alone, so the answer may depend only on the seed.

NumPy may change how a `Generator` shuffles or draws between versions. It does keep the raw bits and the
legacy `RandomState` distributions fixed, so only those are used.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from zoma_node.errors import InputError

Rows = NDArray[np.intp]
Split = Literal["iid", "contiguous", "label", "dirichlet"]

# Beyond these bounds on Dirichlet's α the shares no longer change, and their logarithms could overflow.
_LEAST_ALPHA = 1e-100
_GREATEST_ALPHA = 1e100


def hold_out(count: int, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """Training rows and test rows, each in file order. A positive fraction tests on at least one row."""
    if fraction <= 0:
        return np.arange(count), np.arange(0)
    tested = min(max(round(count * fraction), 1), count - 1)
    order = _permutation(count, rng)
    return np.sort(order[tested:]), np.sort(order[:tested])


def shard(
    labels: NDArray[Any],
    nodes: int,
    split: Split,
    rng: np.random.Generator,
    alpha: float = 0.5,
    *,
    where: str = "the data",
) -> list[Rows]:
    """Each node's rows, in file order. Every row goes to one node, and every node gets a row."""
    if len(labels) < nodes:
        raise InputError(
            f"{where}: {len(labels):,} training rows are too few for {nodes:,} nodes. "
            "Use fewer nodes or more data."
        )
    if split == "iid":
        shards = np.array_split(_permutation(len(labels), rng), nodes)
    elif split == "contiguous":
        shards = np.array_split(np.arange(len(labels)), nodes)
    elif split == "label":
        shards = np.array_split(np.concatenate(_classes(labels, rng)), nodes)
    else:
        shards = _dirichlet(labels, nodes, alpha, rng)
    return [np.sort(rows) for rows in shards]


def shard_each_class(
    labels: NDArray[Any], nodes: int, rng: np.random.Generator, *, where: str = "the data"
) -> list[Rows]:
    """Deals the rows like cards, so that shards differ by at most one row in each class and in all."""
    classes = _classes(labels, rng)
    rarest = min(classes, key=len)
    if len(rarest) < nodes:
        of_class = f" of class {labels[rarest[0]]}" if len(rarest) else ""
        raise InputError(
            f"{where}: {len(rarest):,} training rows{of_class} are too few for {nodes:,} nodes, "
            "which each need every class. Use fewer nodes or more data."
        )
    order = np.concatenate(classes)
    return [np.sort(order[node::nodes]) for node in range(nodes)]


def _permutation(count: int, rng: np.random.Generator) -> Rows:
    return np.argsort(rng.bit_generator.random_raw(count), kind="stable")


def _classes(labels: NDArray[Any], rng: np.random.Generator) -> list[Rows]:
    """The rows of each class, shuffled."""
    order = _permutation(len(labels), rng)
    order = order[np.argsort(labels[order], kind="stable")]
    ordered = labels[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def _dirichlet(labels: NDArray[Any], nodes: int, alpha: float, rng: np.random.Generator) -> list[Rows]:
    """Each class is divided among the nodes in proportions drawn from Dirichlet(α, ..., α)."""
    owners = np.empty(len(labels), np.min_scalar_type(nodes))
    legacy = np.random.RandomState(rng.bit_generator)
    alpha = min(max(alpha, _LEAST_ALPHA), _GREATEST_ALPHA)
    for rows in _classes(labels, rng):
        # Gamma(α) = Gamma(α + 1) U^(1/α), in logarithms because a small α underflows on every node.
        logs = np.log(legacy.standard_gamma(alpha + 1, nodes)) - legacy.standard_exponential(nodes) / alpha
        shares = np.cumsum(np.exp(logs - logs.max()))
        owners[rows] = np.searchsorted(shares / shares[-1], (np.arange(len(rows)) + 0.5) / len(rows))
    sizes = np.bincount(owners, minlength=nodes)
    shards = np.split(np.argsort(owners, kind="stable"), np.cumsum(sizes)[:-1])
    # A node that drew no row takes the last row of the largest shard.
    for empty in np.flatnonzero(sizes == 0):
        largest = sizes.argmax()
        donor_rows = shards[largest]
        shards[largest] = donor_rows[:-1]
        shards[empty] = donor_rows[-1:]
        sizes[largest] -= 1
    return shards
