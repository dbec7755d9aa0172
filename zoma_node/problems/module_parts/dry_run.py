"""One evaluation of a module with its loss, to learn how much memory it takes and what it changes."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from zoma_node.errors import ObjectiveError
from zoma_node.problems.module_parts.batches import Batch
from zoma_node.problems.module_parts.copying import named_tensors
from zoma_node.problems.module_parts.module_with_loss import ModuleWithLoss
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.write_guard import WriteGuard


class DryRun(NamedTuple):
    activation_bytes: int
    """The size of all layers' outputs."""
    writes: frozenset[str]
    """What an evaluation changes: names of parameters and buffers, and `y`."""


@torch.no_grad()
def dry_run(
    model: ModuleWithLoss, users_module: nn.Module | None, shared: Weights, y: Tensor, batch: Batch
) -> DryRun:
    """Evaluate the model once, and leave it and torch's generators as they were.

    The model is a copy of `users_module`. It runs on the `shared` tensors, which are guarded against
    writes, and on copies of its other tensors.
    """
    copies = {name: tensor.clone() for name, tensor in named_tensors(model).items() if name not in shared}
    unguarded = copies | {"y": y}
    versions = _versions(unguarded)
    before = copies | shared
    after = dict(before)
    guard = WriteGuard(shared)
    with (
        _recording_outputs(model.module, users_module) as output_bytes,
        torch.random.fork_rng([y.device] if y.is_cuda else []),
        guard if shared else contextlib.nullcontext(),
    ):
        model.value_at(after, y, batch)
    changed_in_place = {name for name, version in _versions(unguarded).items() if version != versions[name]}
    replaced = {name for name in before if after[name] is not before[name]}
    return DryRun(sum(output_bytes), frozenset(changed_in_place | replaced | guard.written))


def _versions(tensors: Weights) -> dict[str, int]:
    """torch's count of the changes in place to each tensor."""
    return {name: tensor._version for name, tensor in tensors.items()}  # noqa: SLF001


@contextlib.contextmanager
def _recording_outputs(module: nn.Module, users_module: nn.Module | None) -> Iterator[list[int]]:
    """Yield a list that gets the bytes of each tensor that a layer of `module` returns inside the block.

    It is an error if the block calls `users_module` in place of that copy of it.
    """
    output_bytes: list[int] = []
    users_module_was_called = False

    def note_output(layer: nn.Module, inputs: object, output: object) -> None:
        outputs = output if isinstance(output, tuple) else (output,)
        output_bytes.extend(tensor.nbytes for tensor in outputs if isinstance(tensor, Tensor))

    def note_call(layer: nn.Module, inputs: object) -> None:
        nonlocal users_module_was_called
        users_module_was_called = True

    # TorchScript takes no hooks.
    layers = [layer for layer in module.modules() if not isinstance(layer, torch.jit.ScriptModule)]
    hooks = [layer.register_forward_hook(note_output) for layer in layers]
    if users_module is not None and layers:
        hooks.append(users_module.register_forward_pre_hook(note_call))
    try:
        yield output_bytes
    finally:
        for hook in hooks:
            hook.remove()
        # This takes the place of any error in the block, which the same mistake is likely to have caused.
        if users_module_was_called and not output_bytes:
            raise ObjectiveError(
                "the loss calls your own module, whose weights never change. Call its first argument."
            )
