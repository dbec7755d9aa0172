"""A plain MeZO loop (Malladi et al., 2023) on one machine: weights are perturbed in place, from a seed."""

import functools
from collections.abc import Iterator

import numpy as np
import torch

_PROBE = 1e-3


class Mezo:
    def __init__(
        self,
        model,
        loss,
        batches,
        step: float,
        directions: int = 1,
        seed: int = 0,
        keeps_direction: bool = False,
    ) -> None:
        """`batches(rng)` draws a minibatch, and `loss(model, batch)` is its value.

        If it `keeps_direction`, it takes the same steps in less time, with the memory of a second model.
        """
        self._direction = (
            functools.lru_cache(1)(lambda seed: list(self._draw(seed))) if keeps_direction else self._draw
        )
        self.model, self._loss, self._batches = model.eval(), loss, batches
        self._step, self._directions, self._rng = step, directions, np.random.default_rng(seed)
        self._weights = [weight for weight in model.parameters() if weight.requires_grad]

    @torch.no_grad()
    def step(self) -> None:
        """Two forward passes for each direction."""
        slopes = {}
        for seed in self._rng.integers(1 << 62, size=self._directions).tolist():
            batch = self._batches(self._rng)
            self._move(seed, _PROBE)
            ahead = self._loss(self.model, batch).item()
            self._move(seed, -2 * _PROBE)
            behind = self._loss(self.model, batch).item()
            self._move(seed, _PROBE)
            slopes[seed] = (ahead - behind) / (2 * _PROBE)
        for seed, slope in slopes.items():
            self._move(seed, -self._step * slope / self._directions)

    def _move(self, seed: int, by: float) -> None:
        for weight, entries in zip(self._weights, self._direction(seed), strict=True):
            weight.add_(entries, alpha=by)

    def _draw(self, seed: int) -> Iterator[torch.Tensor]:
        generator = torch.Generator().manual_seed(seed)
        return (torch.randn(weight.shape, generator=generator) for weight in self._weights)
