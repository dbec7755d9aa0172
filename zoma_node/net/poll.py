"""Agreement among all nodes, by talking to neighbours alone."""

from collections.abc import Iterable

from zoma_node.net.messages import Answers


class Poll:
    """At level L, a node's answers include those of every node within L hops.

    A node is one level above its lowest neighbour. At the graph's diameter it has heard from everyone,
    so all nodes end with the same answers. It may skip there once a neighbour has, but not before all its
    neighbours have answered: rounds that began over a link that is not up would send messages twice.
    """

    def __init__(self, neighbours: Iterable[int], diameter: int) -> None:
        self.levels = dict.fromkeys(neighbours, -1)
        self.level = -1
        self.diameter = diameter
        self._answers: Answers | None = None

    @property
    def answers(self) -> Answers:
        assert self._answers is not None
        return self._answers

    @property
    def complete(self) -> bool:
        return self.level == self.diameter

    def interests(self, neighbour: int) -> bool:
        return self.level >= 0 and self.levels.get(neighbour, self.diameter) < self.diameter

    def offer(self, answers: Answers) -> None:
        self.level = 0
        self._absorb(answers)

    def hear(self, neighbour: int, level: int, answers: Answers) -> bool:
        """Returns whether our level rose."""
        before = self.level
        self.levels[neighbour] = max(self.levels[neighbour], level)
        if not self.complete:
            self._absorb(answers)
        return self.level > before

    def _absorb(self, answers: Answers) -> None:
        self._answers = answers if self._answers is None else self._answers.merge(answers)
        if self.level >= 0:
            known = self.levels.values() or [self.diameter]
            may_skip = min(known) >= 0 and max(known) >= self.diameter
            self.level = self.diameter if may_skip else min(known) + 1
