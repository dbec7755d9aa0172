"""The rounds at which something recurs, such as a record."""

from typing import NamedTuple

from zoma_node.method.draws import ceil_divide


class Cadence(NamedTuple):
    """Something recurs after `every` rounds.

    Where a run's length is not known, the gaps start at one round and grow towards `every`, so that it
    recurs `per_doubling` times while the rounds double. That is a power of two, or 0 for even gaps.
    """

    every: int
    per_doubling: int = 0

    def is_due(self, done: int) -> bool:
        """Whether it recurs once so many rounds are done."""
        return done % self._gap_at(done) == 0

    def earliest_due(self, done: int) -> int:
        """A round after `done` before which it does not recur. It need not recur in that round either."""
        gap = self._gap_at(done)
        next_multiple = done - done % gap + gap
        if not self.per_doubling:
            return next_multiple
        return min(next_multiple, next_power_of_two(done))  # the gap may change there

    def most_in(self, rounds: int) -> int:
        """An upper bound on how often it recurs in so many rounds."""
        while_gaps_grow = min(rounds, self.per_doubling * rounds.bit_length())
        return ceil_divide(rounds, self.every) + while_gaps_grow

    def _gap_at(self, done: int) -> int:
        if not self.per_doubling:
            return self.every
        latest_power_of_two = 1 << (done.bit_length() - 1)
        return min(self.every, max(1, latest_power_of_two // self.per_doubling))


def next_power_of_two(number: int) -> int:
    """The least one that is greater than `number`."""
    return 1 << number.bit_length()
