"""Which values a difference along a random direction u compares. Q is taken on one sample throughout.

one-sided                Q(z + μu) − Q(z)
two-sided                [Q(z + μu) − Q(z − μu)] / 2
m directions a sample    [Q(z + μuₖ) − Q̄] · m/(m − 1), with Q̄ the mean of those m values

The last gets m − 1 independent slopes from m calls, where two-sided differences get one from two. As in
those, the curvature that all directions have in common drops out.
"""

from typing import NamedTuple

from zoma_node.method.arrays import Array, Arrays


class Stencil(NamedTuple):
    is_two_sided: bool
    per_sample: int  # m

    @property
    def is_grouped(self) -> bool:
        return self.per_sample > 1

    @property
    def slopes_a_sample(self) -> int:
        """The independent ones."""
        return max(1, self.per_sample - 1)

    @property
    def cancels_curvature(self) -> bool:
        return self.is_two_sided or self.is_grouped

    @property
    def factor(self) -> float:
        """On the difference of two values."""
        return 0.5 if self.is_two_sided else self.per_sample / self.slopes_a_sample

    @property
    def squares_share(self) -> float:
        """The share of the mean squared slope that is ‖∇Q‖². The rest comes from `factor`."""
        return self.slopes_a_sample / self.per_sample

    def sample_means(self, rows: Array, arrays: Arrays) -> Array:
        """Each direction's row, replaced by the mean over the directions of its sample."""
        by_sample = rows.reshape((-1, self.per_sample, *rows.shape[1:]))
        means = by_sample.sum(1)[:, None] / self.per_sample
        return arrays.xp.broadcast_to(means, by_sample.shape).reshape(rows.shape)
