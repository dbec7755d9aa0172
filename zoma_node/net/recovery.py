"""Where a run goes on from, and which checkpoints it no longer needs. No I/O.

A checkpoint is named by its round and by the epoch that computed it. Checkpoints of one name on all nodes
come from one history, even if the oracle gives other values when it is asked again.

1. The run goes on from the newest checkpoint that every node can read.
2. If there is none, it goes back to its start only if some node has yet to save one. Otherwise a node
   has lost its own, and the run refuses to go on.
3. Nothing is deleted until every node is known to hold a newer checkpoint of the present epoch.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoma_node.errors import InputError


class Mark(NamedTuple):
    round: int
    epoch: int


class Holdings(NamedTuple):
    """The checkpoints of one node or, merged, of several."""

    marks: tuple[tuple[int, int], ...] = ()
    all_saved: bool = False
    poorest: tuple[int, int, int] = (0, 0, 0)  # the count of its checkpoints, its newest round, the node

    def merge(self, other: "Holdings") -> "Holdings":
        marks = tuple(sorted({*self.marks} & {*other.marks}))
        return Holdings(marks, self.all_saved and other.all_saved, min(self.poorest, other.poorest))


def holdings(node: int, intact: Iterable[Mark], saved: bool) -> Holdings:
    """`saved` is whether the node has saved any since the run was last at its start."""
    marks = tuple(sorted((mark.round, mark.epoch) for mark in intact))
    return Holdings(marks, saved, (len(marks), marks[-1][0] if marks else 0, node))


def common_marks(of_all: Holdings, names: Sequence[str]) -> list[Mark]:
    """What the run can go on from, the best last. With none, it goes on from its start."""
    if of_all.all_saved and not of_all.marks:
        name = names[of_all.poorest[2] % len(names)]
        raise InputError(
            f"cannot resume: the checkpoints of node {name} are missing or unreadable, so the nodes have "
            f"none in common. No result was changed. Restore nodes/{name}/checkpoints from a copy, "
            "or start anew with another --out."
        )
    return sorted(map(Mark._make, of_all.marks), key=lambda mark: (mark.epoch, mark.round))


def lost_folder(name: str) -> str:
    return (
        f"cannot resume: node {name} has lost its folder, or has that of another run. No result was changed. "
        f"Restore nodes/{name} from a copy, or start anew with another --out."
    )


def outdated(
    held: Iterable[Mark], common: Sequence[Mark], newest: Mark, lag: int, spares: int = 1
) -> set[Mark]:
    """All but the newest that every node is known to hold, its `spares`, and those after it.

    No node can be more than `lag` rounds behind another.
    """
    own = sorted(mark for mark in held if mark.epoch == newest.epoch)
    settled = [mark for mark in own if mark.round <= newest.round - lag]
    return set(held) - {*[*common, *settled][-1 - spares :], *own[len(settled) :]} if settled else set()
