"""Central differences of a module's loss in each entry of one weight tensor.

The probes differ in that tensor alone. So under `vmap`, the layers before it are evaluated only once.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from zoma_node.method.oracle import Differences, Oracle
from zoma_node.method.oracle_log import ValuePair
from zoma_node.problems.module_parts.evaluator import Evaluator, Probes
from zoma_node.problems.module_parts.weight_layout import Weights


def weight_differences(
    oracle: Oracle,
    evaluator: Evaluator,
    name: str,
    weights: Weights,
    y: Tensor,
    samples: Tensor,
    steps: Tensor,
) -> Iterator[Differences]:
    """Q(entry + step) − Q(entry − step) for each entry of `weights[name]`, summed over the samples.

    They come in order, in chunks that fit in the oracle's memory budget. `steps` has the weight's shape.
    """
    shape = weights[name].shape
    entries = weights[name].flatten()
    steps = steps.flatten()
    probe_bytes = entries.nbytes + evaluator.dry_run(weights, oracle.dim_y).activation_bytes
    chunk_width = max(1, min(len(entries), oracle.memory_budget // (2 * probe_bytes)))
    # Each probe has a row of these copies, in which one entry is changed and later put back.
    copies = entries.repeat(2 * chunk_width, 1)
    for first in range(0, len(entries), chunk_width):
        width = min(chunk_width, len(entries) - first)
        moved = torch.arange(first, first + width, device=entries.device)
        # The first half of the rows steps ahead, and the second half steps back.
        rows = torch.arange(2 * width, device=entries.device)
        columns = moved.repeat(2)
        copies[rows, columns] = torch.cat([entries[moved] + steps[moved], entries[moved] - steps[moved]])
        probed_weights = weights | {name: copies[: 2 * width].view(-1, *shape)}
        total = entries.new_zeros(width)
        for index in range(len(samples)):
            probes = Probes(probed_weights, [name], y, samples[index : index + 1], 2 * width)
            values = evaluator.values(probes, oracle.oracle_log.caller)
            ahead, behind = values[:width], values[width:]
            oracle.oracle_log.last_pair = ValuePair(ahead[None], behind[None])
            total += ahead - behind
        yield Differences(total, level=values[0].clone())
        copies[rows, columns] = entries[columns]
