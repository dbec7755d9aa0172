"""Checkpoints that earlier releases have written under `step_x: auto`.

Those up to 0.7 hold the tuner's state under plain names, which today's `records.py` does not look for.
"""

import numpy as np

from zoma_node.method.storing import Stored

_DESCENDING = 1  # values of their key `rule`
_PACING = 2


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


def without_old_trace_rule(checkpoint: Stored) -> Stored:
    """Without the state that the trace rule had up to 0.8. Today's rule then begins at the stored model."""
    if "tuning.recent_slopes" in checkpoint:
        return checkpoint
    return {name: array for name, array in checkpoint.items() if not name.startswith("tuning.")}
