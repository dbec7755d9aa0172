"""Agreement among all nodes, by talking to neighbours alone."""

from collections.abc import Iterable
from typing import Generic, TypeVar

from zoma_node.net.messages import Answers, Barrier

Polled = TypeVar("Polled", Answers, Barrier)


class Poll(Generic[Polled]):
    """At level L, a node's answers include those of every node within L hops.

    A node is one level above its lowest neighbour. At the graph's diameter it has heard from everyone,
    so all nodes end with the same answers. It may skip there once a neighbour has, but not before all its
    neighbours have answered: rounds that began over a link that is not up would send messages twice.
    """

    def __init__(self, neighbours: Iterable[int], diameter: int) -> None:
        self.levels = dict.fromkeys(neighbours, -1)
        self.level = -1
        self.diameter = diameter
        self._answers: Polled | None = None

    @property
    def answers(self) -> Polled:
        assert self._answers is not None
        return self._answers

    @property
    def has_offer(self) -> bool:
        return self.level >= 0

    @property
    def complete(self) -> bool:
        return self.level == self.diameter

    def interests(self, neighbour: int) -> bool:
        return self.level >= 0 and self.levels.get(neighbour, self.diameter) < self.diameter

    def lagging(self) -> list[int]:
        """The neighbours that keep our level from rising."""
        return [neighbour for neighbour, level in self.levels.items() if level < self.level]

    def offer(self, answers: Polled) -> None:
        self.level = 0
        self._absorb(answers)

    def hear(self, neighbour: int, level: int, answers: Polled) -> bool:
        """Returns whether our level rose."""
        before = self.level
        self.levels[neighbour] = max(self.levels[neighbour], level)
        if not self.complete:
            self._absorb(answers)
        return self.level > before

    def _absorb(self, answers: Polled) -> None:
        self._answers = answers if self._answers is None else self._answers.merge(answers)
        if self.level >= 0:
            known = self.levels.values() or [self.diameter]
            may_skip = min(known) >= 0 and max(known) >= self.diameter
            self.level = self.diameter if may_skip else min(known) + 1
