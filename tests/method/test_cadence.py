"""The rounds that the bookkeeper passes over must be ones in which nothing is due."""

import pytest

from zoma_node.method.cadence import Cadence


@pytest.mark.parametrize("per_doubling", [0, 1, 4, 16])
@pytest.mark.parametrize("every", [1, 3, 8, 50])
def test_nothing_recurs_before_the_earliest_due_round(every, per_doubling):
    cadence = Cadence(every, per_doubling)
    for done in range(1, 600):
        earliest = cadence.earliest_due(done)
        assert not any(cadence.is_due(round_) for round_ in range(done + 1, earliest))
        assert earliest > done and (cadence.is_due(earliest) or earliest.bit_count() == 1)
