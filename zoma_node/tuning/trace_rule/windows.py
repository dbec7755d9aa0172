"""How long a window is, and what is measured at its end. `directions` are those of all nodes in a round."""

from zoma_node.method.draws import ceil_divide
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.trace_rule.probes import MOST_WATCHED, Plan
from zoma_node.tuning.trace_rule.state import TraceTuning

_SHORTEST = 64  # directions, and at least two rounds
_SHARE_OF_RUN = 0.6  # of the rounds so far
_LONGEST = 100  # rounds
_LONGEST_WITH_OPTIMISM = 16  # so that a look-ahead that is too long cannot do much harm
_FEWEST_WATCHED = 8  # samples of all nodes together
_FEWEST_TRIALS = 4  # likewise. The first window has twice as many
_DIRECTIONS_A_WATCHED = 40  # so that measuring takes under a tenth of the calls
_WATCHED_A_TRIAL = 4


def next_rounds(tuning: TraceTuning, directions: int) -> int:
    if tuning.is_afresh and tuning.value_noise:  # trials were drowned, so the steps are far too short
        return 1
    longest = _LONGEST_WITH_OPTIMISM if tuning.optimism else _LONGEST
    return max(2, ceil_divide(_SHORTEST, directions), min(longest, int(_SHARE_OF_RUN * tuning.rounds)))


def plan(tuning: TraceTuning, reaches: Vector, directions: int, node_count: int) -> Plan:
    """For the end of the present window."""
    own_directions = (tuning.due - tuning.began) * directions // node_count
    wanted = max(ceil_divide(_FEWEST_WATCHED, node_count), own_directions // _DIRECTIONS_A_WATCHED)
    watched = min(MOST_WATCHED, max(wanted, tuning.gains.watched))
    fewest_trials = ceil_divide(_FEWEST_TRIALS, node_count)
    trials = max(fewest_trials, watched // _WATCHED_A_TRIAL)
    if not tuning.rounds:
        trials = min(watched, 2 * trials)
    return Plan(
        key=tuning.due,
        reaches=reaches,
        watched=watched,
        watched_before=tuning.gains.watched,
        trials=trials,
        noise_trials=fewest_trials if tuning.is_afresh else 1,
        checks_repeat=not tuning.rounds,
    )
