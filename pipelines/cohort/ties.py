"""The one rule by which times that differ only by rounding error are tied."""

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.rounding import round_times

_GLANCE = 16


def tied(times: Floats) -> Floats:
    """`times` rounded to ten significant digits, or to nine decimals from 0.0001 to 1.

    Each value is rounded alone, so partitions do not matter, and rounding twice changes nothing.
    Whole numbers, short decimals, and whole days in years, months or weeks stay as they are.
    """
    if _whole(times[:_GLANCE]) and _whole(times):
        return times
    return round_times(np.require(times, np.float64, ["C", "W"]))


def slack(times: Floats) -> Floats:
    """How far apart `tied` can leave two such times, when they fall on either side of a step."""
    return np.where(times < 1e-4, 2e-9 * times, np.clip(2e-9 * times, 2e-9, 2e-3))


def _whole(times: Floats) -> bool:
    return bool((np.rint(times) == times).all())
