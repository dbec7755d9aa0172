"""Where the nodes stood at a recorded round and what they felt there. The verdict rests on it.

Above 256 unknowns, the entries are those of a sketch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from launcher.results.models import Row
from zoma_node.method.arrays import HostArray
from zoma_node.method.sketch import sketch

_MOST_WAYPOINTS = 128  # more would tell little more, and a run may have a million records


class Waypoint(NamedTuple):
    value: float  # of the objective, with the user's sign. It is NaN if the estimator asks for none
    level: float  # the greatest size of a node's value
    model: HostArray  # the mean of the nodes'
    spread: HostArray  # their root-mean-square distance from it
    gradient: HostArray  # the mean of their estimates, less what a constraint blocks
    node_gradient: HostArray  # the root mean square of those

    @classmethod
    def of(cls, snapshots: HostArray, readings: HostArray) -> "Waypoint":
        """Both have a row for each node."""
        models = np.array([sketch(snapshot) for snapshot in snapshots])
        values = readings[:, 0]
        gradients = readings[:, 1:]
        with np.errstate(all="ignore"):
            node_gradient = np.sqrt(np.square(gradients).mean(0))
            level = float(np.nan_to_num(np.abs(values)).max())
            return cls(
                float(values.mean()), level, models.mean(0), models.std(0), gradients.mean(0), node_gradient
            )


Waypoints = Callable[[int], Waypoint | None]
"""Gives that of a recorded round, unless its files are lost."""


def trail_of(rows: Sequence[Row], waypoints: Waypoints) -> list[Waypoint]:
    """Those of the first row, the last, and some evenly between. It is empty without the last."""
    stride = 1 + len(rows) // _MOST_WAYPOINTS
    found = [waypoints(row.round) for row in (*rows[:-1:stride], *rows[-1:])]
    return [waypoint for waypoint in found if waypoint] if found and found[-1] else []
