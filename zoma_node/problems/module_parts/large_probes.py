"""Evaluating a large module at one probe, where possible without a copy of all its weights."""

from collections.abc import Callable

from zoma_node import log
from zoma_node.errors import ZomaError
from zoma_node.method.arrays import Array
from zoma_node.method.directions import Probe
from zoma_node.method.low_rank import LowRank
from zoma_node.method.oracle import Oracle
from zoma_node.method.pieces import is_large
from zoma_node.method.torch_arrays import as_tensor
from zoma_node.problems.module_parts.evaluator import Evaluator
from zoma_node.problems.module_parts.lazy_weights import lazy_weights
from zoma_node.problems.module_parts.weight_layout import WeightLayout

_LAZY_BYTES = 64 << 20  # a smaller copy of the weights costs less than what torch imports for lazy ones


class LargeProbes:
    """A probe that moves only y runs on the node's own weights, and one that moves x on lazy weights."""

    def __init__(self, layout: WeightLayout, evaluator: Evaluator) -> None:
        self._layout = layout
        self._evaluator = evaluator
        self._module_takes_lazy_weights = True  # until it fails on them, as when it calls `.numpy()`

    def evaluate(
        self, oracle: Oracle, probe: Probe, sample: Array, on_copy: Callable[[Probe, Array], Array]
    ) -> Array:
        """The value at the probe, in an array of one. `on_copy` gives the same from a copy of the point."""
        moves_x = bool(probe.moves[0])
        # Along directions of low rank they also save time, as no weight is written out.
        is_low_rank = isinstance(probe.directions.kind, LowRank) and is_large(oracle.dim_x)
        may_be_lazy = self._module_takes_lazy_weights and (is_low_rank or probe.z.nbytes >= _LAZY_BYTES)
        if moves_x and not may_be_lazy:
            return on_copy(probe, sample)

        oracle_log = oracle.oracle_log
        x = as_tensor(probe.z[: oracle.dim_x])
        y = as_tensor(probe.part(slice(oracle.dim_x, len(probe.z))))
        oracle_log.last_samples = sample
        weights = self._layout.unflatten(x)
        self._evaluator.dry_run(weights, oracle.dim_y)
        if moves_x:
            weights = lazy_weights(probe, self._layout)
        try:
            value = self._evaluator.value(weights, y, int(as_tensor(sample)[0]), oracle_log.caller)
        except Exception as error:
            may_be_due_to_laziness = moves_x and not isinstance(error, ZomaError)
            if not may_be_due_to_laziness:
                oracle_log.values_asked += 1
                raise
            failure = str(error)
        else:
            oracle_log.values_asked += 1
            return oracle.checked(oracle.arrays.numbers(value[None]), x)

        values = on_copy(probe, sample)  # a plain mistake in the loss is raised again here
        self._module_takes_lazy_weights = False
        log.warning(
            "each probe takes a copy of all the weights, because the module needs them so: %s", failure
        )
        return values
