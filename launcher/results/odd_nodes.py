"""Telling a node whose objective looks like a mistake: one that is constant, out of scale, or mostly noise.

Honest nodes differ too. One may start at its own optimum, and another end there. So a node is measured by the
greatest value and gradient that it has had in the whole run, and is compared with the median node.
"""

import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from launcher.results.models import ByNode, Row

_OUT_OF_SCALE = 30.0  # times the median node's values and gradient. Shards of unlike data stay well below it
_STEEP_ALONE = 100.0  # for the gradient alone, since an offset in the values may hide their scale
_NOISIER = 10.0  # times the median node's noise
_DROWNING = 0.1  # of the median node's values
_MOST_NAMED = 4


class _Extremes(NamedTuple):
    """Of one node. A figure that it has never had is 0."""

    value: float
    slope: float
    noise: float
    weight: float

    def weighted(self) -> "_Extremes":
        return _Extremes(self.value * self.weight, self.slope * self.weight, self.noise * self.weight, 1.0)


class Oddity(NamedTuple):
    warning: str
    drowns_the_rest: bool = False


def odd_nodes(rows: Sequence[Row], names: Sequence[str]) -> list[Oddity]:
    figures = [row.nodes for row in rows if row.nodes and len(row.nodes.grad_estimate) == len(names)]
    by_name = {name: _extremes(figures, node) for node, name in enumerate(names)}
    measured = {name: extremes for name, extremes in by_name.items() if extremes}
    if len(measured) < 2:
        return []
    has_moved = any(row.drift for row in rows)
    oddities = list(_oddities(measured, has_moved))
    return sorted(oddities, key=lambda oddity: not oddity.drowns_the_rest)[:_MOST_NAMED]


def _extremes(figures: Sequence[ByNode], node: int) -> _Extremes | None:
    present = [own for own in figures if own.grad_estimate[node] is not None]
    if not present:
        return None

    def greatest(lists: Iterator[list[float | None]]) -> float:
        return max((abs(entries[node] or 0.0) for entries in lists if len(entries) > node), default=0.0)

    return _Extremes(
        value=greatest(own.objective for own in present),
        slope=greatest(own.grad_estimate for own in present),
        noise=greatest(own.noise for own in present),
        weight=greatest(own.weight for own in present) or 1.0,
    )


def _oddities(nodes: dict[str, _Extremes], has_moved: bool) -> Iterator[Oddity]:
    sloped = [extremes for extremes in nodes.values() if extremes.slope]
    if not sloped:  # the verdict tells of an objective that is flat everywhere
        return
    usual = _median(sloped)
    usual_weighted = _median([extremes.weighted() for extremes in sloped])
    for name, own in nodes.items():
        if _drowns(own.weighted(), usual_weighted):
            yield Oddity(_noisy(name, own, usual), drowns_the_rest=True)
        elif not own.slope and has_moved:
            yield Oddity(_constant(name))
        # Weights may be meant to make up for a scale, or to set one.
        elif own.slope and _is_out_of_scale(own, usual) and _is_out_of_scale(own.weighted(), usual_weighted):
            yield Oddity(_out_of_scale(name, own.slope / usual.slope))


def _median(nodes: Sequence[_Extremes]) -> _Extremes:
    return _Extremes(*map(statistics.median_low, zip(*nodes, strict=True)))


def _drowns(own: _Extremes, usual: _Extremes) -> bool:
    return own.noise > max(_NOISIER * usual.noise, _DROWNING * usual.value) and usual.value > 0


def _is_out_of_scale(own: _Extremes, usual: _Extremes) -> bool:
    in_slope = _times_apart(own.slope, usual.slope)
    has_values = own.value and usual.value
    in_value = _times_apart(own.value, usual.value) if has_values else in_slope
    return min(in_slope, in_value) >= _OUT_OF_SCALE or in_slope >= _STEEP_ALONE


def _times_apart(one: float, other: float) -> float:
    return max(one / other, other / one)


def _noisy(name: str, own: _Extremes, usual: _Extremes) -> str:
    return (
        f"node {name}'s noise drowns the other nodes: its values for one point scatter by about "
        f"{own.noise:.2g}, and theirs are only about {usual.value:.2g} in all. Check its objective or its "
        "sensor, or leave it out of the topology."
    )


def _constant(name: str) -> str:
    return (
        f"node {name}'s values are constant: no probe has changed them, so that node has had no say in the "
        "result. Check its objective, its data or its sensor."
    )


def _out_of_scale(name: str, ratio: float) -> str:
    factor = float(f"{max(ratio, 1 / ratio):.2g}")
    size, effect = ("larger", "decides the result") if ratio > 1 else ("smaller", "has hardly any say")
    return (
        f"node {name}'s objective is on a scale about {factor:,.0f} times {size} than the other nodes', so "
        f"it {effect}. Check its units, its data or its sensor. problem.node_weights can make up for a scale."
    )
