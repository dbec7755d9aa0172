"""What a record says of a state. Nodes and the simulator share this."""

from zoma_node.method.round import Method
from zoma_node.method.state import ENDINGS, State
from zoma_node.runtime.watching import FLAT
from zoma_node.store.models import Progress


def progress_of(method: Method, state: State, done: int, links: int, rounds: int) -> Progress:
    """`links` counts the neighbours of the nodes that `state` is of."""
    course, each, steering = state.course, state.estimate.each, method.steering
    if course.ending:
        rounds = done
    elif limit := steering.limits.max_calls:
        rounds = min(rounds, (done + 1) * limit // course.spent)
    return Progress(
        round=done,
        oracle_calls=state.calls,
        payload=done * method.strategy.phases * links * method.mixer.message_bytes + course.pooled_bytes,
        expected=rounds,
        ending=ENDINGS[course.ending],
        skipped=sum(own.failures.skipped for own in each),
        flat=all(own.flatness == FLAT for own in each),
        tuned=steering.tuner and steering.tuner.choices(course),
    )
