"""Momentum Tracking (Takezawa, Bao, Niwa, Sato and Yamada, TMLR 2023), as a strategy.

u⁺ = βu + (1 − β)s          the momentum of this node's steps s
z⁺ = z + flow(z) + u⁺ − c
c⁺ = c + flow(c − u⁺)       so that u − c tracks the mean momentum of all nodes

The paper has u⁺ = βu + s. The factor 1 − β keeps the meaning of `step_x` the same for every β.
"""

import numpy as np

import zoma


class MomentumTracking(zoma.Strategy):
    exchanges = 2

    def __init__(self, beta=0.5):
        self.beta = beta

    def init(self, z):
        return {"u": np.zeros_like(z), "c": np.zeros_like(z)}

    def update(self, z, step, state, flow):
        u = self.beta * state["u"] + (1 - self.beta) * step
        next_z = z + flow(z) + u - state["c"]
        c = state["c"] + flow(state["c"] - u)
        return next_z, {"u": u, "c": c}
