"""Undoing rounding error, one value at a time, so that no result depends on the partitions."""

import numpy as np
from numpy.typing import NDArray

from riskset.kernels.jit import Floats, kernel


def _decimal_scales() -> Floats:
    """For each exponent of a float32, the finest power of ten that is 8 of its steps, or else 0."""
    places = np.floor(-np.log10(8 * 2.0 ** (np.arange(256) - 150)))
    return np.array([float(10 ** int(n)) if 0 <= n <= 22 else 0.0 for n in places])


_SCALES = _decimal_scales()


@kernel
def widen(values: NDArray[np.float32]) -> Floats:
    """Contiguous float32 as float64, with a decimal of up to six digits, such as 5.7, restored."""
    bits, wide = values.view(np.uint32), np.empty(values.size)
    for i in range(values.size):
        exact, scale = np.float64(values[i]), _SCALES[(bits[i] >> 23) & 255]
        decimal = np.rint(exact * scale) / scale
        wide[i] = decimal if np.float32(decimal) == values[i] else exact
    return wide
