"""Checkpoints that releases up to 0.7 have written under `step_x: auto`.

They hold the tuner's state under plain names, which today's `records.py` does not look for.
"""

import numpy as np

from zoma_node.method.storing import Stored

_DESCENDING = 1  # values of their key `rule`
_PACING = 2
# The trace rule's fields, by the names that they had.
_TRACE_FIELDS = {
    "earlier_y": "earlier_y",
    "probes": "probes",
    "reaches": "reaches",
    "slopes": "moments.squared_slopes",
    "bends": "moments.traces",
    "bends_squared": "moments.squared_traces",
    "across": "moments.squared_coupling",
    "value_noise": "value_noise",
    "signal": "signal_share",
    "evidence": "signal_weight",
    "looked": "watched_samples",
    "looked_at": "watched_value",
    "began": "began",
    "due": "due",
}


def at_result(checkpoint: Stored, dim_x: int) -> Stored:
    """With that release's result as the model, from which the run begins anew by today's rules."""
    if "rule" not in checkpoint:
        return checkpoint
    z = checkpoint["z"]
    result = checkpoint["result"]
    if checkpoint["rule"] == _PACING and checkpoint["jumps"]:  # only x was averaged then
        z = np.r_[result[:dim_x], z[dim_x:]]
    elif (checkpoint["rule"] == _PACING and not checkpoint["steady"]) or (
        checkpoint["rule"] == _DESCENDING and checkpoint["descents"]
    ):
        z = result
    return {**checkpoint, "z": z}


def with_trace_fields(checkpoint: Stored) -> Stored:
    """With the trace rule's state under today's names. The run then goes on to the bit."""
    if "earlier_y" not in checkpoint:
        return checkpoint
    return {**checkpoint, **{f"tuning.{name}": checkpoint[old] for old, name in _TRACE_FIELDS.items()}}
