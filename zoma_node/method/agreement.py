"""Checking that all nodes hold one model, as they must under `strategy: scalars`.

No model is ever sent there, so nothing would bring two models together again once they had parted. The
nodes compare a checksum of each block: its length, and a few signed sums of its entries.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.sketch import length, sketch, sketch_of
from zoma_node.method.state import State

_EARLY_CHECKS = (1, 8)  # rounds. Each check waits as long as a round does, so there are few
_CHECK_EVERY = 64
_SUMS = 3
_CHECKSUM_SIZE = 1 + _SUMS
_ROUNDINGS = 256  # of a block's length, by which projections on unlike devices may differ
_ROUNDS_PER_ROUNDINGS = 100  # such errors add up like a random walk


@dataclass(frozen=True)
class Agreement:
    blocks: Blocks
    nodes: LocalNodes
    names: Sequence[str]  # of all nodes
    rounds: int  # in the run

    def is_due(self, state: State, done: int) -> bool:
        is_last = done == self.rounds or state.decisions.ending != 0
        return done in _EARLY_CHECKS or done % _CHECK_EVERY == 0 or is_last

    def check(self, state: State, done: int) -> State:
        """Raise if the models differ by more than rounding. The state notes the greatest lengths so far."""
        checksums = self._local_checksums(state)
        highest, lowest = self._extremes(checksums)
        # Rounding errors stay when the model shrinks again, so the greatest length ever sets the allowance.
        greatest = np.maximum(state.decisions.greatest, highest[:, 0])
        eps = np.finfo(self.blocks.arrays.host_dtype).eps
        allowed = _ROUNDINGS * eps * math.sqrt(1 + done / _ROUNDS_PER_ROUNDINGS) * greatest
        if ((highest - lowest).max(1) > allowed).any():
            raise _parted(self._outlier(checksums), done)
        return state.deciding(greatest=tuple(greatest.tolist()))

    def _local_checksums(self, state: State) -> HostArray:
        """By local node, by block, and then the checksum. Nodes that share one vector get a row each."""
        models = self.blocks.parts(state.position.z)
        checksums = np.array([[_checksum(block, self.blocks.arrays) for block in z] for z in models])
        return np.broadcast_to(checksums, (len(self.nodes.estimators), 2, _CHECKSUM_SIZE))

    def _extremes(self, checksums: HostArray) -> tuple[HostArray, HostArray]:
        """The highest and the lowest value of each entry over all nodes. A pool only knows maxima."""
        rows = np.hstack([checksums, -checksums]).reshape(len(checksums), -1)
        highest, negated_lowest = self.nodes.pool.total(rows, maxima=rows.shape[1]).reshape(2, 2, -1)
        return highest, -negated_lowest

    def _outlier(self, checksums: HostArray) -> str:
        """The name of the node whose checksums are furthest from the median. Of several, the last."""
        of_all = self.nodes.pool.gathered(checksums.reshape(len(checksums), -1))
        distances = np.abs(of_all - np.median(of_all, 0)).max(1)
        return self.names[-1 - int(distances[::-1].argmax())]


def _checksum(block: Array, arrays: Arrays) -> HostArray:
    sums = sketch_of(block, arrays)
    return np.resize([length(sums), *sketch(sums, _SUMS)], _CHECKSUM_SIZE)


def _parted(name: str, done: int) -> ZomaError:
    if not done:
        return InputError(
            f"strategy: scalars needs the same start on every node, and that of node {name} differs. Let the "
            "start depend on the run's seed alone, and load the same weights on every host. Or use ed."
        )
    return RunError(
        f"the nodes' models have drifted apart: that of node {name} differs by more than rounding, and "
        "strategy: scalars cannot mend that. Give all nodes the same constraints, keep the objective from "
        "changing its arguments, and check that node's memory and checkpoints. Or use strategy: ed."
    )
