"""Agreement among all nodes, by talking to neighbours alone."""

from collections.abc import Iterable
from typing import Generic, TypeVar

from zoma_node.net.messages import Answers, Barrier

Polled = TypeVar("Polled", Answers, Barrier)

_NO_ANSWER = -1  # the level of a node that has not put its answers in


class Poll(Generic[Polled]):
    """One node's view of a poll, in which every node offers answers and all end with their merger.

    Neighbours tell each other their level and the answers that they have merged so far. At level L, a
    node's answers include those of every node within L hops, so it is one level above its lowest neighbour.
    At the graph's diameter it has heard from everyone, and the poll is complete.

    It may skip there once a neighbour has, but not before all its neighbours have answered: rounds that
    began over a link that is not up would send messages twice.
    """

    def __init__(self, neighbours: Iterable[int], diameter: int) -> None:
        self.level = _NO_ANSWER
        self.diameter = diameter
        self._neighbour_levels = dict.fromkeys(neighbours, _NO_ANSWER)
        self._answers: Polled | None = None

    @property
    def answers(self) -> Polled:
        """The merger of all answers that this node has heard, and of its own."""
        assert self._answers is not None
        return self._answers

    @property
    def has_offer(self) -> bool:
        """Whether this node has put its own answers in."""
        return self.level != _NO_ANSWER

    @property
    def complete(self) -> bool:
        return self.level == self.diameter

    def has_news_for(self, neighbour: int) -> bool:
        """Whether we have answered, and the neighbour takes part but is not known to be complete."""
        return self.has_offer and self._neighbour_levels.get(neighbour, self.diameter) < self.diameter

    def lagging(self) -> list[int]:
        """Return the neighbours that keep our level from rising."""
        return [neighbour for neighbour, level in self._neighbour_levels.items() if level < self.level]

    def offer(self, answers: Polled) -> None:
        """Put this node's own answers in."""
        self.level = 0
        self._merge(answers)

    def hear(self, neighbour: int, level: int, answers: Polled) -> bool:
        """Take in a neighbour's level and answers. Returns whether our level rose."""
        level_before = self.level
        self._neighbour_levels[neighbour] = max(self._neighbour_levels[neighbour], level)
        if not self.complete:
            self._merge(answers)
        return self.level > level_before

    def complete_early(self) -> None:
        """Complete the poll, for a caller who knows that no node is further away than our level."""
        self.level = self.diameter

    def _merge(self, answers: Polled) -> None:
        self._answers = answers if self._answers is None else self._answers.merge(answers)
        if self.has_offer:
            self.level = self._level_reached()

    def _level_reached(self) -> int:
        levels = self._neighbour_levels.values()
        if not levels:
            return self.diameter
        may_skip = min(levels) != _NO_ANSWER and max(levels) >= self.diameter
        return self.diameter if may_skip else min(levels) + 1
