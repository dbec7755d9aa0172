"""Telling a node whose objective looks like a mistake: one that is constant, out of scale, or mostly noise.

Honest nodes differ too. One may start at its own optimum, and another end there. So a node is measured by the
greatest value and gradient that it has had in the whole run, and is compared with the median node.
"""

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from launcher.results.models import ByNode, Row
from launcher.results.rows import figures_by_round
from zoma_node.wording import two_digits

_OUT_OF_SCALE = 30.0  # times the median node's gradient. Shards of unlike data stay well below it
_ALIKE = 10.0  # two ratios within this factor may come from one scale
_MORE_CURVED = 100.0  # times the change in the median node's gradient
_LINEAR = 1e-6  # of a gradient. One that changes less may have no curvature at all
_NOISIER = 10.0  # times the median node's noise, and its gradient
_JITTER = 1e-5  # of a node's values. Less is a device's rounding, and no noise
_DROWNING = 0.1  # of the median node's values
_MOST_NAMED = 4


class _Extremes(NamedTuple):
    """Of one node. A figure that it has never had is 0."""

    value: float
    slope: float
    first_slope: float
    slope_range: float  # between the greatest and the least
    noise: float
    weight: float

    def weighted(self) -> "_Extremes":
        return _Extremes(*(figure * self.weight for figure in self))._replace(weight=1.0)


class Oddity(NamedTuple):
    warning: str
    drowns_the_rest: bool = False


def odd_nodes(rows: Sequence[Row], names: Sequence[str]) -> list[Oddity]:
    figures = list(figures_by_round(rows, len(names)).values())
    by_name = {name: _extremes(figures, index) for index, name in enumerate(names)}
    measured = {name: extremes for name, extremes in by_name.items() if extremes}
    if len(measured) < 2:
        return []
    oddities = _oddities(measured, has_moved=any(row.drift for row in rows))
    return oddities[:_MOST_NAMED]


def _extremes(figures: Sequence[ByNode], index: int) -> _Extremes | None:
    def sizes(lists: Iterable[list[float | None]]) -> list[float]:
        entries = (each[index] for each in lists if len(each) > index)
        return [abs(entry) for entry in entries if entry is not None]

    slopes = sizes(by_node.grad_estimate for by_node in figures)
    if not slopes:
        return None
    return _Extremes(
        value=max(sizes(by_node.objective for by_node in figures), default=0.0),
        slope=max(slopes),
        first_slope=slopes[0],
        slope_range=max(slopes) - min(slopes),
        noise=max(sizes(by_node.noise for by_node in figures), default=0.0),
        weight=max(sizes(by_node.weight for by_node in figures), default=1.0),
    )


def _oddities(nodes: dict[str, _Extremes], has_moved: bool) -> list[Oddity]:
    sloped = {name: node for name, node in nodes.items() if node.slope}
    if not sloped:  # the verdict tells of an objective that is flat everywhere
        return []
    median = _median(sloped.values())
    median_weighted = _median(node.weighted() for node in sloped.values())
    drowning = [name for name, node in sloped.items() if _drowns(node.weighted(), median_weighted)]
    if drowning:  # the model then goes anywhere, and the other nodes' figures say little
        return [Oddity(_noisy(name, nodes[name]), drowns_the_rest=True) for name in drowning]
    oddities = [Oddity(_constant(name)) for name in nodes if name not in sloped and has_moved]
    for name, node in sloped.items():
        scale = _odd_scale(node, median)
        # Weights may be meant to make up for a scale, or to set one.
        if scale and _odd_scale(node.weighted(), median_weighted):
            oddities.append(Oddity(_out_of_scale(name, scale)))
    return oddities


def _median(nodes: Iterable[_Extremes]) -> _Extremes:
    return _Extremes(*map(statistics.median_low, zip(*nodes, strict=True)))


def _drowns(node: _Extremes, median: _Extremes) -> bool:
    drowns_values = median.value > 0 and node.noise > _DROWNING * median.value
    drowns_slopes = node.slope > _NOISIER * median.slope and node.noise > _JITTER * node.value
    return node.noise > _NOISIER * median.noise and (drowns_values or drowns_slopes)


def _odd_scale(node: _Extremes, median: _Extremes) -> float | None:
    """The factor by which the node's objective seems to be multiplied, if that is far from 1.

    A factor changes the values and the gradient alike. A distance from the optimum, in which honest nodes
    differ, changes the values by its square.
    """
    slope_ratio = node.slope / median.slope
    value_ratio = node.value / median.value if node.value and median.value else slope_ratio
    began_at_its_optimum = _ALIKE * node.first_slope < node.slope  # which explains a small gradient
    is_far_larger = slope_ratio >= _OUT_OF_SCALE
    is_far_smaller = slope_ratio <= 1 / _OUT_OF_SCALE and not began_at_its_optimum
    if (is_far_larger or is_far_smaller) and _times_apart(value_ratio, slope_ratio) <= _ALIKE:
        return slope_ratio
    # Near its own optimum, or with an offset in its values, a node shows its scale only in its curvature.
    if median.slope_range > _LINEAR * median.slope and value_ratio <= _ALIKE * max(1.0, slope_ratio):
        curvature_ratio = node.slope_range / median.slope_range
        return curvature_ratio if curvature_ratio >= _MORE_CURVED else None
    return None


def _times_apart(one: float, other: float) -> float:
    return max(one / other, other / one)


def _noisy(name: str, node: _Extremes) -> str:
    return (
        f"node {name}'s noise drowns what the other nodes measure: its values for one point and sample "
        f"differ by about {two_digits(node.noise):,g}. Check its objective or its sensor, or leave it out."
    )


def _constant(name: str) -> str:
    return (
        f"node {name}'s values are constant: no probe has changed them, so that node has had no say in the "
        "result. Check its objective, its data or its sensor."
    )


def _out_of_scale(name: str, ratio: float) -> str:
    factor = two_digits(_times_apart(ratio, 1))
    size, effect = ("larger", "decides the result") if ratio > 1 else ("smaller", "has hardly any say")
    return (
        f"node {name}'s objective is on a scale about {factor:,g} times {size} than the other nodes', so "
        f"it {effect}. Check its units, its data or its sensor. problem.node_weights can make up for a scale."
    )
