"""Seeding the global random generators around a user's set-up code, so that all nodes build the same."""

import contextlib
import random
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from zoma_node.torch_import import once_imported

_NUMPY_SEEDS = 1 << 32  # NumPy's global generator refuses a larger seed


@contextlib.contextmanager
def seeded(seed: int, *, on_gpus: bool = True) -> Iterator[None]:
    """Start Python's, NumPy's and torch's generators from `seed`, and restore their states after the block.

    torch's are seeded only if it is imported, before the block or inside it. `on_gpus` includes its GPUs'.
    """
    with contextlib.ExitStack() as undo:

        def seed_torch(torch: ModuleType) -> None:
            if on_gpus:
                _seed_gpus(torch, seed, undo)
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)

        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        random.seed(seed)
        np.random.seed(seed % _NUMPY_SEEDS)
        undo.enter_context(once_imported(seed_torch))
        yield


def _seed_gpus(torch: ModuleType, seed: int, undo: contextlib.ExitStack) -> None:
    """Seed the generators of CUDA and of a Mac's GPU, and have `undo` restore them."""
    if torch.cuda.is_initialized():
        undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    else:  # asking for a state would start CUDA, while a seed waits until something else does
        undo.callback(torch.cuda.manual_seed_all, torch.initial_seed())
    torch.cuda.manual_seed_all(seed)
    if torch.backends.mps.is_available():
        undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        torch.mps.manual_seed(seed)
