"""What nodes must pool about their files to read them alike, and what they then report of them."""

from collections.abc import Iterable
from typing import NamedTuple

from pydantic import BaseModel, NonNegativeInt

from zoma_node.data.categories import Categories, pooled
from zoma_node.data.columns import Candidate
from zoma_node.data.layout import Layout
from zoma_node.wording import counted

Labels = dict[str, int | float | str]
_MOST_LISTED = 8  # classes and doubts. More than two classes are an error, and a message lists only a few
_MOST_LAYOUTS = 3  # of any three layouts two conflict, so more are of no use


class Gaps(BaseModel, frozen=True):
    """What `problem.missing` has done."""

    dropped_rows: NonNegativeInt = 0
    filled_values: NonNegativeInt = 0

    @classmethod
    def of_all(cls, by_node: Iterable["Gaps | None"], file_per_node: bool) -> "Gaps | None":
        """Each node counts in its whole file, so a file that they share counts once."""
        files = [gaps for gaps in by_node if gaps]
        if not (files and file_per_node):
            return next(iter(files), None)
        return cls(
            dropped_rows=sum(gaps.dropped_rows for gaps in files),
            filled_values=sum(gaps.filled_values for gaps in files),
        )

    def __str__(self) -> str:
        return (
            f"{counted(self.dropped_rows, 'row')} dropped, {counted(self.filled_values, 'value')} filled in"
        )


class TableFacts(NamedTuple):
    """What one node has made of its table. It tells the launcher, and not its neighbours."""

    feature_names: list[str]  # none for a file without headings that is used as it is
    gaps: Gaps | None  # None without `problem.missing`


class DataInfo(BaseModel, frozen=True):
    features: NonNegativeInt = 0  # the highest index, which one node's sparse file may never use
    zero_based: bool = False
    classes: tuple[float | str, ...] = ()  # of the files whose label column is certain
    named: tuple[tuple[int, str], ...] = ()  # that column's position and heading
    candidates: tuple[Candidate, ...] | None = None  # of the files whose label column is not
    layouts: tuple[Layout, ...] = ()
    doubts: tuple[str, ...] = ()  # what was guessed in reading them
    largest: tuple[float, str] = (0.0, "")  # the typical size of the largest feature, and its name
    categories: Categories = ()
    # Of each feature, under `missing: mean`. They are not merged: the nodes add them once they have a pool.
    means: tuple[float, ...] = ()

    def without_means(self) -> "DataInfo":
        return self.model_copy(update={"means": ()})

    def merge(self, other: "DataInfo") -> "DataInfo":
        """What holds for the files of both together."""
        # Of the files that share a layout, the one whose name sorts first is kept.
        all_layouts = sorted({*self.layouts, *other.layouts}, reverse=True)
        layouts = {layout.digest: layout for layout in all_layouts}
        return DataInfo(
            features=max(self.features, other.features),
            zero_based=self.zero_based or other.zero_based,
            classes=in_order(self.classes + other.classes)[:_MOST_LISTED],
            named=tuple(sorted({*self.named, *other.named})[:1]),
            candidates=_common(self.candidates, other.candidates),
            layouts=tuple(sorted(layouts.values())[:_MOST_LAYOUTS]),
            doubts=tuple(sorted({*self.doubts, *other.doubts})[:_MOST_LISTED]),
            largest=max(self.largest, other.largest),
            categories=pooled(self.categories + other.categories),
        )


def in_order(labels: Iterable[float | str]) -> tuple[float | str, ...]:
    """The distinct labels, sorted with numbers before text."""
    return tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))


def _common(
    first: tuple[Candidate, ...] | None, second: tuple[Candidate, ...] | None
) -> tuple[Candidate, ...] | None:
    """The columns that have at most two values in all files together."""
    if first is None:
        return second
    if second is None:
        return first
    second_by_position = {candidate.position: candidate for candidate in second}
    common = []
    for candidate in first:
        other = second_by_position.get(candidate.position)
        if other is None:
            continue
        values = in_order(candidate.values + other.values)
        if len(values) <= 2:
            common.append(
                Candidate(
                    position=candidate.position,
                    rank=min(candidate.rank, other.rank),
                    varies=candidate.varies or other.varies,
                    heading=max(candidate.heading, other.heading),
                    values=values,
                )
            )
    return tuple(common)
