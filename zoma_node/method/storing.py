"""A state as the named arrays of a checkpoint, and back.

A state is a tree of named tuples and dictionaries. Each leaf is stored under its own name, so no two may
share one. A checkpoint may lack a leaf that has a default: it is older, or its run had other settings.
What a user's strategy holds is stored as it is, under names that begin with `strategy_`. The tuner's state is
stored by `records.py`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.errors import RunError
from zoma_node.method import records
from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.directions import Combination
from zoma_node.method.state import State

Stored = Mapping[str, HostArray]

_USER_PREFIX = "strategy_"
_TUNING = "tuning"
_OPTIONAL = {"levels", "g_sum"}  # these may be missing too, though their start is no field's default
_QUEUES = {"earlier_sizes", "earlier_points"}  # these may have any length
_ON_THE_HOST = (int, float, list, tuple, np.ndarray, np.generic)


def stored(state: State, arrays: Arrays) -> dict[str, Native]:
    """The state's leaves by name, as numbers, host arrays, or lists of those."""
    leaves = {}
    for name, leaf in _all_leaves(state):
        assert name not in leaves, f"two states have the field {name}"
        leaves[name] = leaf if isinstance(leaf, _ON_THE_HOST) else arrays.get(cast(Array, leaf))
    return leaves


def stored_bytes(state: State) -> int:
    return sum(_bytes_in(leaf) for _, leaf in _all_leaves(state))


def restored(fresh: State, checkpoint: Stored, arrays: Arrays) -> State:
    """The state that the checkpoint holds. A `fresh` one gives its form, and the defaults."""
    state = cast(State, _restored(_named_tuples_of(fresh), "", checkpoint, arrays))
    tuning = fresh.decisions.tuning
    if tuning and records.is_stored(_TUNING, checkpoint):
        tuning = records.restored(type(tuning), _TUNING, checkpoint, arrays)
    state = state.deciding(tuning=tuning)
    if not fresh.position.user_states:
        return state
    names = [name for name in checkpoint if name.startswith(_USER_PREFIX)]
    user_state = {name.removeprefix(_USER_PREFIX): checkpoint[name] for name in names}
    return state._replace(position=state.position._replace(user_states=[user_state]))


def _all_leaves(state: State) -> Iterator[tuple[str, object]]:
    yield from _leaves(_named_tuples_of(state), "")
    if state.decisions.tuning:
        yield from records.leaves(state.decisions.tuning, _TUNING)
    for user_state in state.position.user_states or ():
        yield from ((_USER_PREFIX + name, array) for name, array in user_state.items())


def _named_tuples_of(state: State) -> State:
    """The state without the parts that are stored in ways of their own."""
    return state._replace(position=state.position._replace(user_states=None)).deciding(tuning=None)


def _branches(tree: object) -> Mapping[str, object] | None:
    """The named parts of a named tuple or a dictionary. A leaf has None."""
    if isinstance(tree, dict):
        return tree
    fields = getattr(tree, "_fields", None)
    return None if fields is None else {name: getattr(tree, name) for name in fields}


def _leaves(tree: object, name: str) -> Iterator[tuple[str, object]]:
    branches = _branches(tree)
    if branches is not None:
        for branch_name, branch in branches.items():
            yield from _leaves(branch, branch_name)
    elif isinstance(tree, Combination):
        yield f"{name}_round", tree.round
        yield f"{name}_numbers", tree.numbers
    elif tree is not None:
        yield name, tree


def _restored(fresh: object, name: str, checkpoint: Stored, arrays: Arrays) -> object:
    branches = _branches(fresh)
    if branches is None:
        return _restored_leaf(fresh, name, checkpoint, arrays)
    optional = _OPTIONAL.union(getattr(fresh, "_field_defaults", ()))
    parts = {}
    for branch_name, branch in branches.items():
        is_stored = any(leaf_name in checkpoint for leaf_name, _ in _leaves(branch, branch_name))
        keeps_default = branch_name in optional and not is_stored
        parts[branch_name] = branch if keeps_default else _restored(branch, branch_name, checkpoint, arrays)
    return type(fresh)(**parts)


def _restored_leaf(fresh: object, name: str, checkpoint: Stored, arrays: Arrays) -> object:
    if fresh is None:
        return None
    if isinstance(fresh, Combination) and f"{name}_numbers" in checkpoint:
        return replace(fresh, round=int(checkpoint[f"{name}_round"]), numbers=checkpoint[f"{name}_numbers"])
    stored_shape = checkpoint[name].shape if name in checkpoint else None
    if stored_shape != _shape(fresh) and name not in _QUEUES:
        raise RunError(
            f"the checkpoint's `{name}` has the shape {stored_shape}, and the problem now needs "
            f"{_shape(fresh)}. Undo the change to the problem, or start a run in a new folder."
        )
    array = checkpoint[name]
    if isinstance(fresh, list):  # of host arrays
        return list(array)
    if isinstance(fresh, tuple):  # of numbers
        return tuple(array.tolist())
    return array.item() if isinstance(fresh, int | float) else arrays.put(array)


def _shape(leaf: object) -> tuple[int, ...]:
    """The shape that the leaf has as one array, found without making that array."""
    return (
        (len(leaf), *_shape(leaf[0]))
        if isinstance(leaf, list) and leaf
        else tuple(np.shape(cast(ArrayLike, leaf)))
    )


def _bytes_in(leaf: object) -> int:
    return sum(map(_bytes_in, leaf)) if isinstance(leaf, list) else getattr(leaf, "nbytes", 0)
