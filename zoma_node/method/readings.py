"""What a node can say of its progress without another oracle call.

A reading is a row of numbers: the objective's value, or NaN, and then a sketch of the gradient estimate.
The mean of the nodes' readings is the network's. Their norms would not do: at the solution the nodes'
gradients cancel, but need not vanish.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.constraints import unconstrained
from zoma_node.method.directions import Combination, dense
from zoma_node.method.sketch import SKETCH_SIZE, length, sketch, sketch_of
from zoma_node.method.state import State
from zoma_node.method.stepper import Stepper

GradientSketches = Callable[[State, Stepper, Array | None], list[HostArray]]
"""Gives a sketch of the gradient estimate of each node in this process.

The last argument has the units in which the entries were probed, unless they are all 1.
"""


class OwnReading(NamedTuple):
    """Of one node's objective alone, as the user wrote it: without its weight."""

    objective: float
    grad_estimate: float  # the length of its gradient
    noise: float  # between two values for one point and sample, if the node has ever seen any
    weight: float  # where the nodes' weights average 1


def projected_gradients(state: State, stepper: Stepper, units: Array | None) -> list[HostArray]:
    """At a constraint, a gradient counts only as far as a step can follow it."""
    blocks = stepper.blocks
    g = dense(state.estimate.g) if units is None else dense(state.estimate.g) * units
    gradients = blocks.rows(g)
    if stepper.project is not unconstrained:
        step_x, step_y = state.decisions.steps
        step_sizes = blocks.rows(blocks.spread((-step_x, step_y)))
        blocked = blocks.rows(stepper.with_steps((step_x, step_y)).blocked(state.position, g))
        gradients = gradients + blocked / np.where(step_sizes, step_sizes, np.inf)
    if units is not None:
        gradients = gradients / np.square(blocks.rows(units))
    return [sketch(gradient) for gradient in gradients]


def plain_gradients(state: State, stepper: Stepper, units: Array | None) -> list[HostArray]:
    """For a large model, where the noise of the directions is far above what a constraint blocks."""
    sketches = []
    for estimate in state.estimate.by_node:
        g = estimate.g
        if isinstance(g, Combination):
            # The nodes' parts are all but orthogonal, so each gets an entry of its own.
            entry_of_node = np.array(g.nodes) % SKETCH_SIZE
            sketches.append(np.sqrt(np.bincount(entry_of_node, np.square(g.lengths()), SKETCH_SIZE)))
        else:
            sketches.append(sketch_of(g, stepper.blocks.arrays))
    return sketches


def figures(readings: HostArray) -> dict[str, float]:
    """The metrics that every run has, from the readings of all nodes."""
    mean = readings.mean(0)
    objective = {} if math.isnan(mean[0]) else {"objective": float(mean[0])}
    return objective | {"grad_estimate": length(mean[1:])}
