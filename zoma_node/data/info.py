"""What nodes must pool about their files to read them alike."""

from collections.abc import Iterable

from pydantic import BaseModel, NonNegativeInt

from zoma_node.data.columns import Candidate
from zoma_node.data.layout import Layout

Labels = dict[str, int | float | str]
_MOST = 8


class DataInfo(BaseModel, frozen=True):
    features: NonNegativeInt = 0  # the highest index, which one node's sparse file may never use
    zero_based: bool = False
    classes: tuple[float | str, ...] = ()  # of the files whose label column is certain
    named: tuple[tuple[int, str], ...] = ()  # that column's position and heading
    candidates: tuple[Candidate, ...] | None = None  # of the files whose label column is not
    layouts: tuple[Layout, ...] = ()
    doubts: tuple[str, ...] = ()  # what was guessed in reading them
    largest: tuple[float, str] = (0.0, "")  # feature: its typical size, and its name

    def merge(self, other: "DataInfo") -> "DataInfo":
        # Each layout under one of its sources. Of any three layouts two conflict, so more are of no use.
        layouts = {each.digest: each for each in sorted({*self.layouts, *other.layouts}, reverse=True)}
        return DataInfo(
            features=max(self.features, other.features),
            zero_based=self.zero_based or other.zero_based,
            classes=in_order(self.classes + other.classes)[:_MOST],
            named=tuple(sorted({*self.named, *other.named})[:1]),
            candidates=_common(self.candidates, other.candidates),
            layouts=tuple(sorted(layouts.values())[:3]),
            doubts=tuple(sorted({*self.doubts, *other.doubts})[:_MOST]),
            largest=max(self.largest, other.largest),
        )


def in_order(labels: Iterable[float | str]) -> tuple[float | str, ...]:
    return tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))


def _common(
    ours: tuple[Candidate, ...] | None, theirs: tuple[Candidate, ...] | None
) -> tuple[Candidate, ...] | None:
    """The columns that have at most two values in all files together."""
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    others = {each.position: each for each in theirs}
    return tuple(
        Candidate(at, min(rank, other.rank), varies or other.varies, max(heading, other.heading), both)
        for at, rank, varies, heading, values in ours
        if (other := others.get(at)) and len(both := in_order(values + other.values)) <= 2
    )
