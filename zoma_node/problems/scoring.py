"""A module with its loss, and one evaluation to learn how the pair behaves."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call

from zoma_node.errors import ObjectiveError
from zoma_node.problems.batches import Batch, Where, moved
from zoma_node.problems.borrowing import Guard, copy_with, tensors

Weights = dict[str, Tensor]


class Scored(nn.Module):
    """Puts the loss inside a module, so that it too sees the probe's weights."""

    def __init__(self, module: nn.Module, loss: Callable[..., Tensor]) -> None:
        super().__init__()
        self.module = module
        self.use(loss)
        self._aliases = _aliases(self)

    def use(self, loss: Callable[..., Tensor]) -> None:
        # Inside a function, a loss's own parameters stay out of x, and copies of the module share the loss.
        self._loss = lambda *arguments: loss(*arguments)

    def at(self, weights: Weights, y: Tensor, sample: Batch) -> Tensor:
        """The value with `weights` in place of the module's own. Notes there what the module replaces."""
        given = weights | {alias: weights[name] for alias, name in self._aliases.items() if name in weights}
        # torch's own tying leaves the given weights in a layer that is used under two names.
        value: Tensor = functional_call(self, given, (y, *sample), tie_weights=False)
        weights.update({name: given[name] for name in weights})
        return value

    def forward(self, y: Tensor, *sample: Any) -> Tensor:
        value = self._loss(self.module, y, *sample)  # type: ignore[no-untyped-call]
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ObjectiveError(f"the loss returned {found}. Return a tensor with one number.")
        return value.reshape(())


def placed_loss(loss: Callable[..., Tensor], module: nn.Module | None, where: Where) -> Callable[..., Tensor]:
    """If the loss is a module, or a method of one, whose tensors are not `where` they are needed, a copy."""
    owner = getattr(loss, "__self__", loss)
    if not isinstance(owner, nn.Module) or any(part is module for part in owner.modules()):
        return loss
    own = tensors(owner)
    there = {name: moved(part, where) for name, part in own.items()}
    if all((part.device, part.dtype) == (own[name].device, own[name].dtype) for name, part in there.items()):
        return loss
    copied = copy_with(owner, there)
    return copied if owner is loss else getattr(copied, loss.__name__)


def _aliases(module: nn.Module) -> dict[str, str]:
    """For a tensor that several layers hold, its name in each later one and its first name."""
    first = {id(part): name for name, part in (*module.named_parameters(), *module.named_buffers())}
    return {
        alias: first[id(part)]
        for prefix, layer in module.named_modules()
        for named in (layer.named_parameters, layer.named_buffers)
        for alias, part in named(prefix, recurse=False, remove_duplicate=False)
        if alias != first[id(part)]
    }


class Habits(NamedTuple):
    activation_bytes: int
    writes: frozenset[str]
    """What an evaluation changes: names of parameters and buffers, and `y`."""


@torch.no_grad()
def observe(
    scored: Scored, original: nn.Module | None, borrowed: Weights, y: Tensor, sample: Batch
) -> Habits:
    """Evaluates once, on `borrowed` and on copies of the other tensors. `original` is the user's module."""
    sizes: list[int] = []
    calls_of_original: list[bool] = []

    def note(module: nn.Module, inputs: Any, output: Any) -> None:
        outputs = output if isinstance(output, tuple) else (output,)
        sizes.extend(part.nbytes for part in outputs if isinstance(part, Tensor))

    copies = {name: part.clone() for name, part in tensors(scored).items() if name not in borrowed}
    versions = {name: part._version for name, part in (copies | {"y": y}).items()}
    given, after, guard = copies | borrowed, copies | borrowed, Guard(borrowed)
    watched = [part for part in scored.module.modules() if not isinstance(part, torch.jit.ScriptModule)]
    hooks = [part.register_forward_hook(note) for part in watched]
    if original is not None and watched:
        hooks.append(original.register_forward_pre_hook(lambda *_: calls_of_original.append(True)))
    try:
        with (
            torch.random.fork_rng([y.device] if y.is_cuda else []),
            guard if borrowed else contextlib.nullcontext(),
        ):
            scored.at(after, y, sample)
    finally:
        for hook in hooks:
            hook.remove()
        if calls_of_original and not sizes:
            raise ObjectiveError(
                "the loss calls your own module, whose weights never change. Call its first argument."
            )
    writes = {name for name, part in (copies | {"y": y}).items() if part._version != versions[name]}
    replaced = {name for name in given if after[name] is not given[name]}
    return Habits(sum(sizes), frozenset(writes | replaced | guard.written))
