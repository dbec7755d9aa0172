"""The types in which a module's tensors are held, and its forward passes computed.

    Precision           all in the run's `dtype`
    ReducedPrecision    torch's mixed precision: products in 16 bits, trained weights in float32, and
                        frozen tensors in the types that they came in

Layers that torch has quantized to int8 stay as they are under both.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from zoma_node import log
from zoma_node.errors import InputError, suggestion
from zoma_node.problems.module_parts.copying import named_tensors
from zoma_node.problems.module_parts.tensor_trees import TensorOptions, tree_map

REDUCED = {"bfloat16": torch.bfloat16, "float16": torch.float16}
_NOTABLE_BYTES = 100e6  # that widening a frozen base must add, for a warning
_NORMS = (nn.LayerNorm, nn.GroupNorm, nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


def type_word(name: object) -> str:
    """A user's name for a type, or one of torch's types, as a plain word such as "float32"."""
    return str(name).strip().lower().removeprefix("torch.")


def precision_named(name: object, module: nn.Module) -> "Precision":
    """`name` is the user's argument, which may also be one of torch's types."""
    if name is None:
        return Precision(module)
    word = type_word(name)
    if word not in REDUCED:
        raise InputError(
            f"precision is {name!r}. {suggestion(word, REDUCED)} Without it, the module computes in the "
            "run's dtype."
        )
    return ReducedPrecision(module, REDUCED[word])


class Precision:
    keeps_types = False  # of frozen tensors

    def __init__(self, module: nn.Module) -> None:
        self._has_quantized_layers = any(map(_is_quantized, module.modules()))

    @property
    def is_coarse(self) -> bool:
        return self._has_quantized_layers

    def working_options(self, of_run: TensorOptions) -> TensorOptions:
        """Those of the trained weights, the data and y, as the module gets them."""
        return of_run

    def place(self, model: nn.Module, options: TensorOptions) -> None:
        added_bytes = sum(
            tensor.numel() * (options["dtype"].itemsize - tensor.element_size())
            for tensor in named_tensors(model).values()
            if tensor.dtype in REDUCED.values()
        )
        if added_bytes > _NOTABLE_BYTES:
            log.warning(
                "the module's frozen weights came in 16 bits, and take %.0f MB more in the run's dtype. "
                'To keep them as they are, give ModuleProblem precision="bfloat16".',
                added_bytes / 1e6,
            )
        model.to(**options)

    def as_input(self, tensor: Tensor) -> Tensor:
        """A weight or y, from the run's type to the one that the module gets."""
        return tensor

    @contextlib.contextmanager
    def computing(self, module: nn.Module, device: torch.device) -> Iterator[None]:
        """A block in which to call that copy of the module."""
        with contextlib.ExitStack() as hooks:
            for layer in filter(_is_quantized, module.modules() if self._has_quantized_layers else ()):
                for hook in _compute_in(layer, torch.float32):  # the only type that they take
                    hooks.enter_context(hook)
            yield


class ReducedPrecision(Precision):
    keeps_types = True

    def __init__(self, module: nn.Module, dtype: torch.dtype) -> None:
        super().__init__(module)
        self._dtype = dtype

    @property
    def is_coarse(self) -> bool:
        return True

    def working_options(self, of_run: TensorOptions) -> TensorOptions:
        if of_run["dtype"] != torch.float32:
            log.warning(
                "the module computes in 16 bits, so weights in float64 gain nothing, and take twice the "
                "memory. Set `dtype: float32`."
            )
        return {"device": of_run["device"], "dtype": torch.float32}

    def place(self, model: nn.Module, options: TensorOptions) -> None:
        for tensor in named_tensors(model).values():
            if tensor.dtype == torch.float64:  # which mixed precision would leave alone
                tensor.data = tensor.float()
        model.to(options["device"])

    def as_input(self, tensor: Tensor) -> Tensor:
        return tensor.float() if tensor.dtype == torch.float64 else tensor

    @contextlib.contextmanager
    def computing(self, module: nn.Module, device: torch.device) -> Iterator[None]:
        device_type = device.type if device.type in ("cuda", "mps") else "cpu"
        with (
            super().computing(module, device),
            torch.autocast(device_type, self._dtype, cache_enabled=False),
            contextlib.ExitStack() as hooks,
        ):
            # On the CPU, a norm whose weights have 16 bits refuses the float32 that other layers may give it.
            for layer in module.modules() if device_type == "cpu" else ():
                if isinstance(layer, _NORMS) and getattr(layer.weight, "dtype", None) in REDUCED.values():
                    for hook in _compute_in(layer, layer.weight.dtype):
                        hooks.enter_context(hook)
            yield


def _is_quantized(layer: nn.Module) -> bool:
    """Whether it is one of those that `torch.ao.quantization.quantize_dynamic` makes."""
    return type(layer).__module__.startswith("torch.ao.nn.quantized.dynamic")


def _compute_in(layer: nn.Module, dtype: torch.dtype) -> list[RemovableHandle]:
    """Have the layer get its input in that type, and give its output in the type that the input had."""
    input_types: list[torch.dtype] = []

    def before(layer: nn.Module, inputs: tuple[Tensor, ...]) -> object:
        input_types.append(getattr(inputs[0], "dtype", dtype) if inputs else dtype)
        return _with_type(inputs, dtype)

    def after(layer: nn.Module, inputs: object, output: object) -> object:
        return _with_type(output, input_types.pop())

    return [layer.register_forward_pre_hook(before), layer.register_forward_hook(after)]


def _with_type(tree: object, dtype: torch.dtype) -> object:
    def convert(leaf: object) -> object:
        return leaf.to(dtype) if isinstance(leaf, Tensor) and leaf.is_floating_point() else leaf

    return tree_map(convert, tree)
