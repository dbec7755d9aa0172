"""Units for the entries, where their scales are too unlike for a block to share a step and a probe.

The rule then works on z/units. Its measured curvature sets each block's step, so only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from zoma_node.method.blocks import Blocks
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.scales import Scales

_UNLIKE_BOUNDS = 10.0  # the ratio of the widest box to the narrowest
# A random start, as of a network, has small entries by chance. So only a short one counts.
_UNLIKE_START = 1e3
_MOST_FOR_START = 30


class Units(NamedTuple):
    by_entry: Vector | None = None  # at most 1. It is None if all are 1
    sizes: tuple[float, float] = (0.0, 0.0)  # each block's scale in those units, or 0 to leave it to the rule


def units_from(scales: Scales, region: Region, blocks: Blocks) -> Units:
    by_entry = np.ones(blocks.dimension)
    sizes = [0.0, 0.0]
    typical = region.evened(scales.typical)
    for block, span in enumerate([slice(0, blocks.dim_x), slice(blocks.dim_x, None)]):
        widths = region.widths[span][region.widths[span] > 0]
        if not len(widths):
            continue
        if np.isfinite(widths).all():
            are_unlike = widths.max() > _UNLIKE_BOUNDS * widths.min()
        else:
            are_unlike = (
                len(widths) <= _MOST_FOR_START and typical[span].max() > _UNLIKE_START * typical[span].min()
            )
        if are_unlike or scales.is_given[span].any():
            sizes[block] = float(typical[span].max())
            by_entry[span] = typical[span] / sizes[block]
    return Units(None if (by_entry == 1).all() else by_entry, (sizes[0], sizes[1]))
