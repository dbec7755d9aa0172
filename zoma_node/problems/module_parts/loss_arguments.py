"""Calling a user's loss, `loss(module, y, *batch)`, in the way that its signature asks for."""

import inspect
from collections.abc import Callable

from torch import Tensor, nn

from zoma_node.errors import InputError

Loss = Callable[..., Tensor]

_FIXED_ARGUMENTS = 2  # the module and y, which come before the batch


def accepts(loss: Loss, count: int) -> bool:
    """Whether the loss may be called with that many arguments after the module and y."""
    arguments = [None] * (_FIXED_ARGUMENTS + count)
    try:
        inspect.signature(loss).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # it has no signature to go by
        pass
    return True


def unpacking_dicts(loss: Loss) -> Loss:
    """The loss, wrapped for batches that are one dictionary.

    If its parameters are named after the keys, it gets those entries. Otherwise it gets the dictionary.
    """
    try:
        parameters = list(inspect.signature(loss).parameters.values())[_FIXED_ARGUMENTS:]
    except (TypeError, ValueError):
        return loss
    keyword_parameters = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names = [p.name for p in keyword_parameters]
    required_names = {p.name for p in keyword_parameters if p.default is p.empty}
    accepts_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters)
    accepts_one_argument = accepts(loss, 1)

    def call(module: nn.Module, y: Tensor, *batch: object) -> Tensor:
        if len(batch) != 1 or not isinstance(batch[0], dict):
            return loss(module, y, *batch)
        entries = batch[0]
        if accepts_one_argument and (not names or names[0] == "batch" or names[0] not in entries):
            return loss(module, y, entries)
        if required_names - entries.keys() or not (names or accepts_any_keyword):
            raise InputError(
                f"a sample has the keys {', '.join(map(str, entries))}, and the loss takes "
                f"{', '.join(names) or 'none'}. Name its parameters after them, or take one, `batch`."
            )
        keywords = {name: entry for name, entry in entries.items() if accepts_any_keyword or name in names}
        return loss(module, y, **keywords)

    return call
