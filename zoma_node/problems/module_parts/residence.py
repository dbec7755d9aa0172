"""Refusing a module whose weights are not all in this process, on one device."""

from torch import Tensor, nn

from zoma_node.errors import InputError
from zoma_node.problems.module_parts.copying import named_tensors

_LOAD_WHOLE = (
    "A node holds its whole model on one device. Load it with no device_map, offloading or sharding, and set "
    'the experiment\'s `device`. If it does not fit there, train an adapter with precision="bfloat16".'
)


def check_is_whole(module: nn.Module) -> None:
    """The libraries that spread a model are not imported: their marks are known by name."""
    for name, tensor in named_tensors(module).items():
        if _is_shard(tensor):
            raise InputError(f"the module's {name} is sharded over several processes. {_LOAD_WHOLE}")
    devices = set()
    for name, layer in module.named_modules():
        # accelerate gives a layer one hook, or a sequence of them.
        hook = getattr(layer, "_hf_hook", None)
        for part in getattr(hook, "hooks", [hook]):
            if getattr(part, "offload", False):
                raise InputError(f"the weights of {name or 'the module'} are offloaded. {_LOAD_WHOLE}")
            if getattr(part, "execution_device", None) is not None:
                devices.add(str(part.execution_device))
    if len(devices) > 1:
        raise InputError(f"the module is spread over the devices {', '.join(sorted(devices))}. {_LOAD_WHOLE}")
    if not all(tensor.is_meta for tensor in named_tensors(module).values()):
        check_has_values(module)


def check_has_values(module: nn.Module) -> None:
    for name, tensor in named_tensors(module).items():
        if tensor.is_meta:
            raise InputError(
                f"the module's {name} is on torch's meta device, where it has no values: it is offloaded, or "
                f"was never loaded. {_LOAD_WHOLE}"
            )


def _is_shard(tensor: Tensor) -> bool:
    is_distributed = type(tensor).__module__.startswith("torch.distributed")
    return is_distributed or hasattr(tensor, "ds_id") or hasattr(tensor, "_is_flat_param")  # DeepSpeed, FSDP
