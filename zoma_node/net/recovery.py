"""Where a run goes on from, and which checkpoints it no longer needs. No I/O.

A checkpoint is named by its round and by the epoch that computed it. An epoch is the time between two
restarts of any node. Checkpoints of one name on all nodes come from one history, even if the oracle gives
other values when it is asked again.

1. The run goes on from the newest checkpoint that every node can read.
2. If there is none, it goes back to its start only if some node has yet to save one. Otherwise a node
   has lost its own, and the run refuses to go on.
3. Nothing is deleted until every node is known to hold a newer checkpoint of the present epoch.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoma_node.errors import InputError


class Mark(NamedTuple):
    """The name of a checkpoint."""

    round: int
    epoch: int


class Holdings(NamedTuple):
    """The checkpoints of one node or, merged, of several. It goes on the wire as plain tuples."""

    marks: tuple[tuple[int, int], ...] = ()
    """The round and the epoch of each checkpoint that all these nodes can read."""
    all_saved: bool = False
    """Whether each of them has saved a checkpoint since the run was last at its start."""
    poorest: tuple[int, int, int] = (0, 0, 0)
    """For the node that holds least: how many checkpoints it has, the round of its newest, and its index."""

    def merge(self, other: "Holdings") -> "Holdings":
        return Holdings(
            marks=tuple(sorted(set(self.marks) & set(other.marks))),
            all_saved=self.all_saved and other.all_saved,
            poorest=min(self.poorest, other.poorest),
        )


def holdings(node: int, intact: Iterable[Mark], saved: bool) -> Holdings:
    """Return one node's holdings. `saved` is whether it has saved any since the run was last at its start."""
    marks = sorted(intact)
    newest_round = marks[-1].round if marks else 0
    return Holdings(
        marks=tuple((mark.round, mark.epoch) for mark in marks),
        all_saved=saved,
        poorest=(len(marks), newest_round, node),
    )


def common_marks(of_all: Holdings, names: Sequence[str]) -> list[Mark]:
    """Return the checkpoints that the run can go on from, the best last. With none, it starts again."""
    if of_all.all_saved and not of_all.marks:
        _, _, poorest_node = of_all.poorest
        name = names[poorest_node % len(names)]  # The index comes from the wire, and may be out of range.
        raise InputError(
            f"cannot resume: the checkpoints of node {name} are missing or unreadable, so the nodes have "
            f"none in common. No result was changed. Restore nodes/{name}/checkpoints from a copy, "
            "or start anew with another --out."
        )
    marks = [Mark(round_, epoch) for round_, epoch in of_all.marks]
    return sorted(marks, key=lambda mark: (mark.epoch, mark.round))


def lost_folder(name: str) -> str:
    """Return the error for a resume in which this node has lost its folder."""
    return (
        f"cannot resume: node {name} has lost its folder, or has that of another run. No result was changed. "
        f"Restore nodes/{name} from a copy, or start anew with another --out."
    )


def outdated(
    held: Iterable[Mark], common: Sequence[Mark], newest: Mark, lag: int, spares: int = 1
) -> set[Mark]:
    """Return the checkpoints among `held` that a node may delete as it saves `newest` (rule 3).

    It keeps the last one that every node is known to hold, `spares` more before that, and all after it.
    `common` are those that all nodes held when the epoch began. No node can be more than `lag` rounds
    behind another, so all have saved the checkpoints that lie that far back.
    """
    of_this_epoch = sorted(mark for mark in held if mark.epoch == newest.epoch)
    saved_by_all = [mark for mark in of_this_epoch if mark.round <= newest.round - lag]
    if not saved_by_all:
        return set()
    fallbacks = [*common, *saved_by_all][-1 - spares :]
    too_recent = of_this_epoch[len(saved_by_all) :]
    return set(held) - {*fallbacks, *too_recent}
