"""What the values that a search asks for tell each node about its own objective. It costs no oracle call.

A search knows only the mean over the nodes. So each node remembers its own values at the latest points, and
its gradient's length where those were probed along the axes, and looks the search's result up among them.
A result that was never evaluated, such as the centre of a population, gets rough figures from the points
around it.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.method.sketch import length
from zoma_node.tuning.common.algebra import Indices, Mask, Matrix, Vector
from zoma_node.tuning.common.checksum import checksum_of

_REMEMBERED = 64  # points. A search takes its result from its last round or two


@dataclass
class OwnFigures:
    """A matrix has a row for each point, the latest last, and a column for each node in this process."""

    values: Vector  # at the result
    slopes: Vector
    checksums: Vector  # of the points
    values_at: Matrix
    slopes_at: Matrix  # NaN where they were not measured
    rough_values: Vector  # from the latest batch of points
    rough_slopes: Vector

    @classmethod
    def at_start(cls, start: Vector, values: Vector) -> "OwnFigures":
        unknown = np.full(len(values), math.nan)
        checksums = np.array([checksum_of(start)], float)
        return cls(
            values=values,
            slopes=unknown,
            checksums=checksums,
            values_at=values[None].copy(),
            slopes_at=unknown[None].copy(),
            rough_values=values,
            rough_slopes=unknown,
        )

    def note_points(self, points: Matrix, values: Matrix) -> None:
        """These points have worked on all nodes."""
        if not len(points):
            return
        # Node by node, so that a simulation sums in the same order as a real node.
        by_node = np.ascontiguousarray(values.T)
        self.rough_values = by_node.mean(1)
        spread = float(points.var(0).mean())
        if spread:
            self.rough_slopes = np.sqrt(by_node.var(1) / spread)
        checksums = np.array([checksum_of(point) for point in points], float)
        is_new = ~np.isin(checksums, self.checksums)
        self.checksums = np.r_[self.checksums, checksums[is_new]]
        self.values_at = np.vstack([self.values_at, values[is_new]])
        self.slopes_at = np.vstack([self.slopes_at, np.full_like(values[is_new], math.nan)])

    def note_probes(self, point: Vector, entries: Indices, settings: Vector, values: Matrix) -> None:
        """The values with each of those entries, in turn, at that setting. An entry may come twice."""
        row = self._row_of(point)
        if row is None or not len(entries):
            return
        with np.errstate(all="ignore"):
            secants = (values - self.values_at[row]) / (settings - point[entries])[:, None]
        sums = np.zeros((len(point), values.shape[1]))
        np.add.at(sums, entries, np.where(np.isfinite(secants), secants, 0.0))
        gradients = sums / np.maximum(1, np.bincount(entries, minlength=len(point)))[:, None]
        self.slopes_at[row] = [length(gradient) for gradient in np.ascontiguousarray(gradients.T)]
        self.rough_slopes = self.slopes_at[row].copy()

    def look_up(self, result: Vector, is_exact: bool) -> None:
        """Set the figures at a round's result. Unless each value `is_exact`, a mean of several says more."""
        row = self._row_of(result) if is_exact else None
        self.values = self.rough_values if row is None else self.values_at[row].copy()
        is_measured = row is not None and not np.isnan(self.slopes_at[row]).any()
        self.slopes = self.slopes_at[row].copy() if is_measured else self.rough_slopes
        rows = np.arange(len(self.checksums))
        self._keep((rows >= len(rows) - _REMEMBERED) | (self.checksums == checksum_of(result)))

    def forget_points(self) -> None:
        self._keep(np.zeros(len(self.checksums), bool))

    def _keep(self, kept: Mask) -> None:
        self.checksums = self.checksums[kept]
        self.values_at = self.values_at[kept]
        self.slopes_at = self.slopes_at[kept]

    def _row_of(self, point: Vector) -> int | None:
        rows = np.flatnonzero(self.checksums == checksum_of(point))
        return int(rows[0]) if len(rows) else None
