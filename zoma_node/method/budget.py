"""`max_calls`: the run ends before any round that might take it over its budget of oracle calls.

Each node keeps the same upper bound on the calls of all nodes, which needs no message. Only when that bound
passes the budget do the nodes pool their true counts, and tighten it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zoma_node.errors import InputError
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.state import State

RoundCalls = Callable[[NodeEstimator, bool], int]
"""round_calls(node, on_any_node) bounds the calls of the next round on that node, or on any of the run."""


@dataclass(frozen=True)
class CallBudget:
    nodes: LocalNodes
    max_calls: int
    spent_before: int  # by earlier stages of a run under `min_nodes`

    @property
    def limit(self) -> int:
        """What this stage may spend."""
        return self.max_calls - self.spent_before

    def bound_at_start(self, state: State, done: int, round_calls: RoundCalls) -> int:
        """`bound`, for a state that is new or restored. A restored one has its next round counted already."""
        return self._tightened(state.decisions.spent, state, done, round_calls)

    def bound(self, state: State, done: int, round_calls: RoundCalls) -> int:
        """A bound on the calls of all nodes once the next round is over. It must be within `limit`."""
        loose = state.decisions.spent + self.nodes.pool.nodes * round_calls(self.nodes.estimators[0], True)
        return self._tightened(loose if state.decisions.spent else 0, state, done, round_calls)

    def _tightened(self, bound: int, state: State, done: int, round_calls: RoundCalls) -> int:
        """The bound itself if it will do, and otherwise one from the true counts. A bound of 0 is unknown."""
        if 0 < bound <= self.limit:
            return bound
        coming = [round_calls(node, False) for node in self.nodes.estimators]
        rows = np.array([[0, calls] for calls in coming])
        rows[0, 0] = state.calls  # those of all local nodes
        made_by_all, coming_on_all = map(int, self.nodes.pool.total(rows))
        bound = made_by_all + coming_on_all
        if self.spent_before:
            return bound
        if made_by_all > self.limit:
            raise InputError(
                f"max_calls is {self.limit:,}, but the run has made {made_by_all:,} already. Raise it."
            )
        if bound > self.limit and not done:
            raise InputError(
                f"max_calls is {self.limit:,}, but the first round may take {bound:,}. Raise it."
            )
        return bound
