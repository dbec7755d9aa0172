"""A user's module and loss as one module, which can be evaluated with any weights."""

from torch import Tensor, nn
from torch.func import functional_call

from zoma_node.errors import ObjectiveError
from zoma_node.problems.module_parts.batches import Batch
from zoma_node.problems.module_parts.copying import copy_sharing, named_tensors
from zoma_node.problems.module_parts.loss_arguments import Loss, unpacking_dicts
from zoma_node.problems.module_parts.precision import Precision
from zoma_node.problems.module_parts.tensor_trees import TensorOptions, converted, options_of
from zoma_node.problems.module_parts.weight_layout import Weights

PREFIX = "module"
"""In a `ModuleWithLoss`, the user's `head.weight` has the name `module.head.weight`."""


def trainable_weights(module: nn.Module) -> Weights:
    """The parameters that require a gradient, not copied, under their names in a `ModuleWithLoss`."""
    return {name: weight.detach() for name, weight in module.named_parameters(PREFIX) if weight.requires_grad}


class ModuleWithLoss(nn.Module):
    """The loss runs inside `forward`. So a loss that reads the weights, as a penalty does, sees a probe's."""

    def __init__(self, module: nn.Module, loss: Loss, precision: Precision) -> None:
        super().__init__()
        self.module = module
        self.precision = precision
        self.set_loss(loss)
        self._aliases = _aliases(self)

    def set_loss(self, loss: Loss) -> None:
        unpacking_loss = unpacking_dicts(loss)
        # Inside a function, a loss's own parameters stay out of x, and copies of the module share the loss.
        self._loss: Loss = lambda *arguments: unpacking_loss(*arguments)

    def value_at(self, weights: Weights, y: Tensor, batch: Batch) -> Tensor:
        """The loss with `weights` in place of the module's own.

        If the module assigns a new tensor to one of those names, `weights` holds that tensor afterwards.
        """
        inputs = {name: self.precision.as_input(weight) for name, weight in weights.items()}
        # torch's own tying would leave the given weights in a layer that is used under two names.
        tied = {alias: inputs[name] for alias, name in self._aliases.items() if name in inputs}
        substitutes = inputs | tied
        arguments = (self.precision.as_input(y), *batch)
        value: Tensor = functional_call(self, substitutes, arguments, tie_weights=False)
        weights.update({name: substitutes[name] for name in inputs if substitutes[name] is not inputs[name]})
        return value

    def forward(self, y: Tensor, *batch: object) -> Tensor:
        with self.precision.computing(self.module, y.device):
            value = self._loss(self.module, y, *batch)
        if not isinstance(value, Tensor) or value.numel() != 1:
            what = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ObjectiveError(f"the loss returned {what}. Return a tensor with one number.")
        return value.reshape(())


def converted_loss(loss: Loss, users_module: nn.Module | None, options: TensorOptions) -> Loss:
    """The loss for that device and floating-point type.

    A loss that is a module, or a method of one, may hold tensors such as class weights. If those must be
    converted, this returns a copy. A loss that contains the module under training is never copied.
    """
    owner = getattr(loss, "__self__", loss)
    if not isinstance(owner, nn.Module) or any(layer is users_module for layer in owner.modules()):
        return loss
    before = named_tensors(owner)
    after = {name: converted(tensor, options) for name, tensor in before.items()}
    if all(options_of(after[name]) == options_of(before[name]) for name in before):
        return loss
    copied = copy_sharing(owner, after)
    return copied if owner is loss else getattr(copied, loss.__name__)


def _aliases(module: nn.Module) -> dict[str, str]:
    """Maps each further name of a tied tensor to its first name, which is the one that torch lists."""
    first_names = {id(tensor): name for name, tensor in (*module.named_parameters(), *module.named_buffers())}
    aliases = {}
    for prefix, layer in module.named_modules():
        parameters = layer.named_parameters(prefix, recurse=False, remove_duplicate=False)
        buffers = layer.named_buffers(prefix, recurse=False, remove_duplicate=False)
        for name, tensor in (*parameters, *buffers):
            if name != first_names[id(tensor)]:
                aliases[name] = first_names[id(tensor)]
    return aliases
