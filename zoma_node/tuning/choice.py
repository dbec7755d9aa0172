"""Which rule suits an objective, from what the survey has found."""

from typing import Literal, NamedTuple

import numpy as np

from zoma_node.method.blocks import Blocks
from zoma_node.method.pieces import is_large
from zoma_node.method.presets import Parameters
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.survey import Traits
from zoma_node.tuning.mean_objective import Samples
from zoma_node.tuning.search import noisy, saddle
from zoma_node.tuning.search.region import Region

# Random directions are chosen for their cheap rounds. Up to here a gradient costs little more than those.
_MOST_FOR_RANDOM_DIRECTIONS = 100
_FEWEST_WHOLE_GRADIENTS = 4  # that `max_calls` must buy beyond that, which then gain more than such rounds
_FEWEST_GRADIENTS = 20  # that `max_calls` must buy on all rows, for a search to get anywhere
_MOST_CALLS_A_GRADIENT = 1000  # on one node, if there is no `max_calls` to go by


class Choice(NamedTuple):
    search: Literal["minimizer", "game", "noisy", "worst case"]
    samples: Samples


def may_search(given: Given, parameters: Parameters, blocks: Blocks, nodes: int) -> bool:
    """Whether the settings and the sizes allow any search."""
    if given.needs_update or is_large(blocks.dimension):
        return False
    if blocks.dim_y:
        return blocks.dimension <= saddle.MOST_UNKNOWNS and given.step_y is None and given.optimism is None
    if not parameters.is_random or blocks.dim_x <= _MOST_FOR_RANDOM_DIRECTIONS:
        return True
    return _FEWEST_WHOLE_GRADIENTS * blocks.dim_x * nodes <= (given.max_calls or 0)


def chosen_search(traits: Traits, given: Given, blocks: Blocks, region: Region) -> Choice | None:
    """None if the paper's update does better."""
    if traits.is_steady or _affords_all_rows(traits, given, blocks):
        return Choice("game" if blocks.dim_y else "minimizer", "any one" if traits.is_steady else "all rows")
    if any(given.smoothing) or blocks.dim_x > noisy.MOST_UNKNOWNS:
        return None
    if blocks.dim_y:
        return Choice("worst case", "fresh") if traits.has_steps and has_bounded_y(blocks, region) else None
    return Choice("noisy", "fresh") if region.is_box and region.widths.any() else None


def has_bounded_y(blocks: Blocks, region: Region) -> bool:
    return bool(np.isfinite(region.widths[blocks.dim_x :]).all())


def _affords_all_rows(traits: Traits, given: Given, blocks: Blocks) -> bool:
    """The mean over all rows has no noise, so a small table is best solved exactly."""
    if not (given.may_take_all_rows and traits.rows) or traits.noise:
        return False
    values_a_gradient = blocks.dimension + 1
    if given.max_calls:
        return _FEWEST_GRADIENTS * values_a_gradient * traits.rows <= given.max_calls
    return values_a_gradient * traits.most_rows <= _MOST_CALLS_A_GRADIENT
