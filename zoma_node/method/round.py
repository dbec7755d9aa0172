"""The rounds: the paper's Algorithm 1. Nodes, the simulator and the protocol's tests all run this loop.

In a round, the estimator updates the gradient estimate g, and the stepper moves the model along it, with
flows from the mixer. The steering then decides whatever all nodes must agree on. Under `step_x: auto` it may
take a round for a search instead. The paper's updates are numbered without those rounds.

A part has `init` and an update over a named state of its own, and changes nothing else. A part may wrap
another of its kind. Only `exchange`, `post` and the steering's pool reach the neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from zoma_node.method import storing
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.divergence import Guard
from zoma_node.method.mixer import Frame, Mixer
from zoma_node.method.node_estimator import Estimator
from zoma_node.method.state import State
from zoma_node.method.steering import Steering
from zoma_node.method.stepper import WHOLE, Stepper
from zoma_node.method.strategy import is_exchanging

Exchange = Callable[[int, bool, Frame], list[list[Frame]]]
"""exchange(round, refresh, payload) sends to every neighbour, and returns the pieces of each one's payload.

The round and its coin go along, so that nodes which are out of step notice it.
"""

EarlyExchange = Callable[[int, bool, Frame], Callable[[], list[list[Frame]]]]
"""The same in two steps: it sends, and what it returns waits for the neighbours' payloads."""

AfterRound = Callable[[int, State], bool | None]
"""Is given the number of rounds done, and the state. If it returns True, the rounds end there."""


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    mixer: Mixer
    guard: Guard
    steering: Steering

    @property
    def stepper(self) -> Stepper:
        return self.steering.stepper

    @property
    def arrays(self) -> Arrays:
        return self.stepper.blocks.arrays

    def init(self, start: Array) -> State:
        position = self.stepper.init(start)
        estimate = self.estimator.init(position.z)
        return State(estimate, position, self.mixer.init(), self.steering.init(position.z))

    def stored(self, state: State) -> dict[str, HostArray]:
        """What a checkpoint keeps of the state."""
        return storing.stored(state, self.arrays)

    def restored(self, fresh: State, checkpoint: storing.Stored) -> State:
        """The state that was `stored`, in the form of a `fresh` one from `init`."""
        return storing.restored(fresh, self.steering.tuner.upgraded(checkpoint), self.arrays)

    def begin(self, state: State, first: int) -> State:
        """What `run` goes on from at round `first`, for a state that is new or restored."""
        return self.steering.begin(state, first)

    def run(
        self,
        state: State,
        rounds: range,
        exchange: Exchange,
        after: AfterRound,
        post: EarlyExchange | None = None,
    ) -> State:
        """With `post`, a message that is known before the estimate travels while that is made."""
        estimator = self.estimator
        steering = self.steering
        is_steered = not steering.is_idle
        model_phase = self.stepper.model_phase
        early_span = self.stepper.early_span if post else None
        begun_flows: list[Callable[[], HostArray]] = []  # one at most
        rule = steering.step_rule(state)
        is_plain = rule is not None and rule.is_plain and not steering.tuner.is_adaptive  # which saves calls
        estimate, position, mixing, decisions = state
        del state  # a large model must not be held for longer than it is needed

        def send_early(z: Array, span: slice) -> None:
            if post and is_exchanging(round_, self.stepper.local_steps):
                v = self.arrays.get(z[span])
                self.guard.check(v)
                begun_flows.append(
                    self.mixer.begin_flow(mixing, v, round_, span, partial(post, round_, refresh))
                )

        def mix(v: HostArray, phase: int, span: slice = WHOLE) -> HostArray:
            if begun_flows:
                return begun_flows.pop()()
            self.guard.check(v, is_model=phase == model_phase)
            return self.mixer.flow(mixing, v, round_, phase, span, partial(exchange, round_, refresh))

        for done in range(rounds.start + 1, rounds.stop + 1):
            if decisions.ending:
                break
            if rule is None:
                state, rule = steering.search(State(estimate, position, mixing, decisions), done)
                estimate, position, mixing, decisions = state
                del state
            if rule is not None:
                round_ = done - 1 - decisions.searches
                refresh = estimator.is_refresh(round_)
                if early_span is not None:
                    send_early(position.z, early_span)
                if is_plain:
                    estimate = estimator.update(estimate, position.z, round_, refresh)
                    position = rule.stepper.update(position, estimate.g, round_, mix)
                else:
                    previous_g = estimate.g if rule.needs_previous_g(round_) else None
                    estimate = estimator.update(estimate, position.z, round_, refresh)
                    direction = rule.direction(estimate.g, previous_g, round_)
                    position = rule.stepper.update(position, direction, round_, mix)
                    del direction
            if is_steered:
                state, rule = steering.update(State(estimate, position, mixing, decisions), done, rule)
                estimate, position, mixing, decisions = state
                del state
            if after(done, State(estimate, position, mixing, decisions)):
                break
        steering.nodes.pool.complete_late_total()  # its bytes have been counted
        return State(estimate, position, mixing, decisions)
