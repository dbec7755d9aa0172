"""How finely an objective's values are rounded, as the values themselves show.

Their type does not tell. A Hugging Face loss is float32 even in a float64 run, and `.item()` then makes it
a Python float. A value that has been through a narrow type ends in zero bits, whatever type it has now.
"""

import numpy as np

from zoma_node.method.arrays import HostArray

_MANTISSA_BITS = (7, 10, 23)  # of bfloat16, float16 and float32


def rounding_of(values: HostArray, eps: float) -> float:
    """The relative rounding error of the narrowest type that holds all the values, and at least `eps`."""
    fractions, _ = np.frexp(values[np.isfinite(values) & (values != 0)].astype(float))
    for bits in _MANTISSA_BITS if fractions.size else ():
        if not (np.ldexp(fractions, bits + 1) % 1).any():
            return max(eps, 2.0**-bits)
    return eps
