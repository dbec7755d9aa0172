"""The copy of the user's module that a `ModuleProblem` evaluates, so that the user's own never changes.

The larger the module, the less of it is really copied:

    WorkingCopy       owns all its tensors
    SharingCopy       reads the frozen parameters and large buffers in the user's memory
    WeightlessCopy    does that too, and has no trainable weights, since every evaluation brings its own
"""

import gc
import weakref

import torch
from torch import Tensor, nn

from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import pieces
from zoma_node.problems.module_parts.copying import (
    copy_sharing,
    named_tensors,
    placeholder,
    shareable_tensors,
)
from zoma_node.problems.module_parts.loss_arguments import Loss
from zoma_node.problems.module_parts.module_with_loss import ModuleWithLoss, converted_loss
from zoma_node.problems.module_parts.tensor_trees import TensorOptions, converted, options_of
from zoma_node.problems.module_parts.weight_layout import WeightLayout, Weights
from zoma_node.problems.module_parts.write_guard import can_be_guarded
from zoma_node.threads import page_out, release_memory

_MOVED_AT_ONCE = 1 << 22  # entries of a weight that is mapped from a file


class WorkingCopy:
    """A full copy, in evaluation mode and without gradients."""

    def __init__(self, given: ModuleWithLoss, loss: Loss, trainable: Weights) -> None:
        """`given` holds the user's module and `loss`, and `trainable` has that module's weights."""
        self.layout = WeightLayout(trainable)
        self.given_options = options_of(next(iter(trainable.values())))
        self.given_dtypes = {name: tensor.dtype for name, tensor in named_tensors(given).items()}
        self.options = self.given_options  # of the copy, which become the node's once it is placed
        self.start_weights = self._keep_start(trainable)
        self.model = copy_sharing(given, self._shareable(given) | self._initial_weights())
        self.model.eval()
        self.model.requires_grad_(False)
        self._loss = loss
        self._users_module = weakref.ref(given.module)  # weak, so that its memory can be freed

    @property
    def users_module(self) -> nn.Module | None:
        """The module that this is a copy of, or None once the user has let go of it."""
        return self._users_module()

    def place(self, options: TensorOptions) -> None:
        """Move the copy and the loss to that device and floating-point type."""
        self.options = options
        self._place_trained_weights(options)
        self.model.precision.place(self.model, options)
        self.model.set_loss(converted_loss(self._loss, self.users_module, options))

    def start_vector(self) -> HostArray:
        """The trainable weights that the user's module came with, as x."""
        flat_weights = [w.flatten().to("cpu", self.options["dtype"]) for w in self.start_weights.values()]
        return torch.cat(flat_weights).numpy()

    def hand_over_start(self, x: Tensor) -> bool:
        """Move the start's weights into x, if that saves memory worth saving. Returns whether it did."""
        return False

    def shared_tensors(self) -> Weights:
        """The model's tensors that are never to be copied or written to."""
        return self._shareable(self.model)

    def shared_for_dry_run(self, weights: Weights) -> Weights:
        """The tensors that a trial evaluation is to use uncopied. `weights` are trainable ones at hand."""
        return self.shared_tensors()

    def _place_trained_weights(self, options: TensorOptions) -> None:
        for name in self.layout.shapes:
            weight = self.model.get_parameter(name)
            weight.data = weight.to(options["dtype"])

    def _shareable(self, model: ModuleWithLoss) -> Weights:
        """The tensors that a copy of that model shares with it."""
        return {}

    def _keep_start(self, trainable: Weights) -> Weights:
        return {name: weight.clone() for name, weight in trainable.items()}

    def _initial_weights(self) -> Weights:
        """What the copy holds as its trainable weights."""
        return self.start_weights


class SharingCopy(WorkingCopy):
    """For a module that is large with its frozen tensors, such as a pretrained one with an adapter."""

    def _shareable(self, model: ModuleWithLoss) -> Weights:
        return shareable_tensors(model)


class WeightlessCopy(SharingCopy):
    """For a large x. The start stays in the user's tensors until it moves into the node's vector."""

    def hand_over_start(self, x: Tensor) -> bool:
        """Each weight is freed as soon as it is in x, so that the model is never held twice."""
        gc.collect()  # a module with cycles outlives the factory that made it
        for name, weight_in_x in self.layout.unflatten(x).items():
            _move(self.start_weights.pop(name), weight_in_x)
            release_memory()
        return True

    def shared_for_dry_run(self, weights: Weights) -> Weights:
        real_weights = {name: converted(weight, self.options) for name, weight in weights.items()}
        return self.shared_tensors() | real_weights

    def _place_trained_weights(self, options: TensorOptions) -> None:
        # Converting a placeholder would give it the memory of a whole weight, so new ones are made.
        self.model = copy_sharing(self.model, self.shared_tensors() | self._placeholders(options))

    def _keep_start(self, trainable: Weights) -> Weights:
        return trainable

    def _initial_weights(self) -> Weights:
        return self._placeholders(self.options)

    def _placeholders(self, options: TensorOptions) -> Weights:
        return {name: placeholder(shape, options) for name, shape in self.layout.shapes.items()}


def _move(weight: Tensor, target: Tensor) -> None:
    """Hugging Face maps all weights from one file, none of which would be freed before the last is."""
    is_plain = can_be_guarded(weight) and weight.is_cpu and weight.is_contiguous()
    if not is_plain or weight.untyped_storage().resizable():  # then torch has allocated it
        target.copy_(weight)
        return
    for span in pieces(slice(0, weight.numel()), _MOVED_AT_ONCE):
        piece = weight.view(-1)[span]
        target.view(-1)[span] = piece
        page_out(piece.data_ptr(), piece.nbytes)
