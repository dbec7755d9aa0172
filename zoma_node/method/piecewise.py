"""Differences along random directions for a large model: no direction or probe is ever written out whole.

The values stay on the node's device until all are there, so that an accelerator is waited for only once.
"""

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.differences import FiniteDifferences, RandomQuery
from zoma_node.method.directions import Probe
from zoma_node.method.oracle_log import ValuePair

_HOST = Arrays()


def coefficients_in_pieces(differences: FiniteDifferences, query: RandomQuery) -> HostArray:
    """What `differences.coefficients` gives."""
    assert query.control is None, "a control variate would need whole directions"
    oracle = differences.oracle
    stencil = differences.stencil
    directions = differences.directions
    sizes = np.array([block.size for block in differences.blocks], float)
    smoothings = np.array([block.smoothing for block in differences.blocks])
    points = [query.earlier, query.z] if query.keep and query.earlier is not None else [query.z]
    scales = []  # that turn each block's raw entries into its offset μu
    values: list[Array] = []
    for index in range(len(query.samples)):
        sample = query.samples[index : index + 1]
        for _ in range(stencil.per_sample):
            codes = directions.draw(query.stream, 1)
            scales.append(smoothings / directions.kind.lengths(codes, directions.blocks, oracle.arrays))
            for z in points:
                values += _values_along(differences, z, codes, scales[-1], sample)

    table = oracle.arrays.xp.concatenate(values).reshape((len(scales), len(points), -1, len(sizes)))
    ahead = table[:, :, 0]  # by direction, point and block
    behind = stencil.sample_means(ahead, oracle.arrays) if stencil.is_grouped else table[:, :, 1]
    # The estimator reads the objective's value from these, and whether it is flat.
    oracle.oracle_log.last_pair = ValuePair(ahead[:, -1, 0], behind[:, -1, 0])
    changes = oracle.arrays.fetch(ahead - behind) * stencil.factor
    if np.isfinite(changes).all():  # then so are the values, which need no wait of their own
        oracle.oracle_log.discard_unchecked()

    at_z = changes[:, -1]
    differences.note_changes(at_z)
    innovations = at_z - (query.keep * changes[:, 0] if len(points) > 1 else 0.0)
    if differences.tempering:
        slopes = differences.probing.weight * at_z * np.sqrt(sizes) / smoothings
        innovations[:, 0] *= _HOST.get(differences.tempering.weights(list(slopes.T), _HOST))
    # u is scale · raw entries / μ, which with the 1/μ of the difference makes μ².
    return np.asarray(differences.probing.factor * innovations * sizes / smoothings**2 / len(scales) * scales)


def _values_along(
    differences: FiniteDifferences, z: Array, codes: Array, scales: HostArray, sample: Array
) -> list[Array]:
    """Q as each block in turn moves along one direction, and then what each of those is compared with."""

    def value(moves: HostArray) -> Array:
        probe = Probe(z, differences.directions, codes, moves.tolist(), differences.probing.box)
        return differences.oracle.probed(probe, sample)

    one_block_each = np.diag(scales)
    ahead = [value(moves) for moves in one_block_each]
    if differences.stencil.is_grouped:
        return ahead
    if differences.stencil.is_two_sided:
        return ahead + [value(-moves) for moves in one_block_each]
    return ahead + [value(0 * scales)] * len(ahead)
