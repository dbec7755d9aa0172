"""Putting a run's x into a user's module, and telling when the module's type loses part of it."""

import math
import warnings

import torch
from torch import Tensor, nn

from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.problems.module_parts.batch_norm import BatchNorms
from zoma_node.problems.module_parts.module_with_loss import trainable_weights
from zoma_node.problems.module_parts.precision import REDUCED, type_word
from zoma_node.problems.module_parts.residence import check_has_values, check_is_whole
from zoma_node.problems.module_parts.weight_layout import WeightLayout, Weights

_WIDE = {"float32": torch.float32, "float64": torch.float64}
_NOTABLE_LOSS = 0.01  # of the update's length
_USERS_FRAME = 4  # seen from `warn_of_rounding`, past its caller and the public method


def load_into(module: nn.Module, x: HostArray, dtype: object) -> None:
    """x takes the place of the trainable weights, in the order in which a `ModuleProblem` has read them."""
    if not isinstance(module, nn.Module):
        raise InputError(f"load_into takes a torch.nn.Module, not {type(module).__name__}.")
    check_is_whole(module)
    check_has_values(module)
    layout = WeightLayout(trainable_weights(module))
    if layout.size != len(x):
        raise InputError(
            f"the result has {len(x):,} weights, and the module {layout.size:,} trainable ones. Build it as "
            "the run's factory did, with the same adapter and the same frozen parameters."
        )
    wanted = dtype_named(dtype)
    if wanted:
        module.to(wanted)
    trained = layout.unflatten(torch.as_tensor(x))
    weights = trainable_weights(module)
    warn_of_rounding(trained, weights)
    for name, weight in weights.items():
        weight.copy_(trained[name])
    if BatchNorms(module, "auto", batch_size=2).names:
        warnings.warn(
            "the module has batch norm, whose running statistics are no part of a result, and are left as "
            "they were. Unless the run froze them, use the problem's state_dict(result) to estimate them.",
            stacklevel=_USERS_FRAME - 1,
        )


def dtype_named(name: object) -> torch.dtype | None:
    """The user's argument `dtype`, which may also be one of torch's types."""
    word = type_word(name)
    if name is not None and word not in _WIDE:
        raise InputError(f'dtype is {name!r}. Use "float32" or "float64", or leave it out to keep the types.')
    return _WIDE.get(word)


def warn_of_rounding(trained: Weights, start: Weights) -> None:
    """Warn if the `trained` weights lose a notable part of their update in the types of the `start`."""
    squared_error = 0.0
    squared_update = 0.0
    coarse = [name for name, weight in start.items() if weight.dtype in REDUCED.values()]
    for name in coarse:
        weight = trained[name].to(start[name].device)
        squared_error += _squared_distance(weight, weight.to(start[name].dtype))
        squared_update += _squared_distance(weight, start[name])
    if squared_error > _NOTABLE_LOSS**2 * squared_update:
        type_name = type_word(start[coarse[0]].dtype)
        lost_share = math.sqrt(squared_error / squared_update)
        warnings.warn(
            f"the module is in {type_name}, whose rounding is {lost_share:.0%} of what training has changed. "
            'To keep all of that, pass dtype="float32".',
            stacklevel=_USERS_FRAME,
        )


def _squared_distance(first: Tensor, second: Tensor) -> float:
    return float(torch.linalg.vector_norm(first - second)) ** 2
