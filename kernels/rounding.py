"""Undoing rounding error, one value at a time, so that no result depends on the partitions."""

import numpy as np
from numpy.typing import NDArray

from riskset.kernels.jit import Floats, inline, kernel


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


# What a day is of a year or a month, of a plain year, and an hour or the like of a day or a week.
_CALENDAR = (1461.0, 365.0, 840.0)


@inline
def _scale(size: float) -> float:
    """The power of ten that leaves ten digits before the point: from three to nine decimals."""
    scale = 1e9
    while size * scale >= 1e10 and scale > 1e3:
        scale /= 10
    while size < 1e-4 and size * scale < 1e9:  # On so small a scale, only digits count.
        scale *= 10
    return scale


@inline
def _tied(time: float) -> float:
    size = abs(time)
    if not 1e-200 < size < 1e12:
        return time
    if size < 1e-10 and size * 2.0**60 == np.floor(size * 2.0**60):
        return 0.0  # What subtraction leaves of two equal numbers, with its few binary digits.
    scale = _scale(size)
    steps = np.rint(time * scale)
    rounded = steps / scale
    if 1e-4 <= size < 1e3:
        for parts in _CALENDAR:
            whole = np.rint(rounded * parts)
            if abs(steps * parts - whole * scale) <= parts and steps % 1000:
                return whole / parts
    return rounded


@kernel
def round_times(times: Floats) -> Floats:
    """Each time to ten digits, or the fraction of the calendar that is within one step of that.

    Whole days in years or months so keep their exact values, and never lie on the edge of a step.
    """
    rounded = np.empty(times.size)
    for i in range(times.size):
        rounded[i] = _tied(times[i])
    return rounded
