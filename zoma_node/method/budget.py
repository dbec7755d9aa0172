"""`max_calls`: the run ends before any round that might take it over its budget of oracle calls.

Each node keeps the same upper bound on the calls of all nodes, which needs no message. Only when that bound
passes the budget do the nodes pool their true counts, and tighten it.
"""

from dataclasses import dataclass

import numpy as np

from zoma_node.errors import InputError
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import State


@dataclass(frozen=True)
class CallBudget:
    nodes: LocalNodes
    max_calls: int
    spent_before: int  # by earlier stages of a run under `min_nodes`

    @property
    def limit(self) -> int:
        """What this stage may spend."""
        return self.max_calls - self.spent_before

    def bound_at_start(self, state: State, done: int, tuning_calls: int) -> int:
        """`bound`, for a state that is new or restored. A restored one has its next round counted already."""
        return self._tightened(state.decisions.spent, state, done, tuning_calls)

    def bound(self, state: State, done: int, tuning_calls: int) -> int:
        """A bound on the calls of all nodes once the next round is over. It must be within `limit`.

        The tuner may add so many `tuning_calls` on each node.
        """
        round_calls = self.nodes.estimators[0].most_calls(done, on_any_node=True)
        loose = state.decisions.spent + self.nodes.pool.nodes * (round_calls + tuning_calls)
        return self._tightened(loose, state, done, tuning_calls)

    def _tightened(self, bound: int, state: State, done: int, tuning_calls: int) -> int:
        """The bound itself if it will do, and otherwise one from the true counts. A bound of 0 is unknown."""
        if 0 < bound <= self.limit:
            return bound
        coming = [node.most_calls(done, on_any_node=False) + tuning_calls for node in self.nodes.estimators]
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
