"""The rounds at which something recurs, such as a record."""

from typing import NamedTuple


class Cadence(NamedTuple):
    """Every so many rounds.

    Where a run's length is not known, the gaps start at one round and grow towards `every`, so that each
    doubling of the rounds has `per_doubling` of them. That is a power of two, or 0 for even gaps.
    """

    every: int
    per_doubling: int = 0

    def is_due(self, done: int) -> bool:
        if not self.per_doubling:
            return done % self.every == 0
        latest_power_of_two = 1 << (done.bit_length() - 1)
        return done % min(self.every, max(1, latest_power_of_two // self.per_doubling)) == 0

    def most_in(self, rounds: int) -> int:
        return -(-rounds // self.every) + min(rounds, self.per_doubling * rounds.bit_length())
