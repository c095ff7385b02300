"""Cumulative incidence of the built-in families, many integrals to a vector instruction.

Each lane of a tile marches through log time with its own steps, so no integral depends on its
neighbours. Equation numbers refer to docs/methods/parametric.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.families import WEIBULL, fall, standard
from riskset.kernels.jit import Floats, Integers, borrowing, inline, kernel
from riskset.kernels.vector_math import exp

_LANES = 64
_MOST_STEPS = 5_000
_TINY = 1e-290
# Survival is 0 long before this z, and sums of such hazards stay finite.
_HIGHEST_Z = 300.0

# The four-point Lobatto rule on [0, 1] and its seven-point Kronrod extension.
_NODES = 0.5 + 0.5 * np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_GAP = _KRONROD - np.array([1, 0, 5, 0, 5, 0, 1]) / 12


class Incidence(NamedTuple):
    """Many integrals, as (cause, time, integral). `event_free` is (time, integral)."""

    cif: Floats
    error: Floats
    unadjusted: Floats
    event_free: Floats


# A tile is one array (field, cause, lane). Fields that no cause owns use the first cause's row.
_INTERCEPT, _SLOPE = 0, 1
# Where each lane stands: log time, H_k, Σ H_k, exp(−Σ H_k) and dH_k / dz.
# These two are not literals, for each of which numba would compile a function again.
_HERE: Any = np.int64(2)
# The same five at the node in hand, which ends up as the far end of the step.
_THERE: Any = np.int64(7)
_AT, _CUMHAZ, _TOTAL, _FREE, _HAZARD = range(5)
_CIF, _ERROR, _FLOOR, _GAIN, _DOUBT, _STEP, _WIDTH, _SUM, _DROP, _BLUR, _EXCESS = range(12, 23)
_FIELDS = 23


@kernel
def integrate(
    families: Integers, intercept: Floats, slope: Floats, times: Floats, rtol: float, out: Incidence
) -> None:
    """Fill `out` at sorted `times`. `intercept` and `slope` are (cause, integral)."""
    causes, count = intercept.shape
    tile = np.zeros((_FIELDS, causes, _LANES))
    for first in range(0, count, _LANES):
        used = min(_LANES, count - first)
        for k in range(causes):
            for i in range(_LANES):
                tile[_INTERCEPT, k, i] = intercept[k, first + min(i, used - 1)]
                tile[_SLOPE, k, i] = slope[k, first + min(i, used - 1)]
                tile[_CIF, k, i] = tile[_ERROR, k, i] = tile[_HERE + _CUMHAZ, k, i] = 0.0
                tile[_HERE + _FREE, k, i] = 1.0
        for m in range(times.size):
            if times[m] > 0:
                if m == 0 or times[m - 1] == 0:
                    _start(families, tile, math.log(times[m]), rtol)
                _march(families, tile, math.log(times[m]), rtol)
            _write(tile, out, m, first, first + used)


@borrowing
def _write(tile: Floats, out: Incidence, m: int, first: int, stop: int) -> None:
    """Give where the lanes stand to the integrals from `first` to `stop`, at time `m`."""
    for k in range(tile.shape[1]):
        _copy(tile[_CIF, k], out.cif[k, m, first:stop])
        _copy(tile[_ERROR, k], out.error[k, m, first:stop])
        cumhaz, into = tile[_HERE + _CUMHAZ, k], out.unadjusted[k, m, first:stop]
        for i in range(into.size):
            into[i] = fall(cumhaz[i])
    _copy(tile[_HERE + _FREE, 0], out.event_free[m, first:stop])


@inline
def _copy(source: Floats, into: Floats) -> None:
    for i in range(into.size):
        into[i] = source[i]


@borrowing
def _evaluate(families: Integers, tile: Floats, point: int) -> None:
    """Fill the fields of `point` from its log time."""
    at, total, free = tile[point + _AT, 0], tile[point + _TOTAL, 0], tile[point + _FREE, 0]
    for i in range(tile.shape[2]):
        total[i] = 0.0
    for k in range(families.size):
        intercept, slope = tile[_INTERCEPT, k], tile[_SLOPE, k]
        cumhaz, hazard = tile[point + _CUMHAZ, k], tile[point + _HAZARD, k]
        if families[k] == WEIBULL:
            for i in range(tile.shape[2]):
                value = exp(min(intercept[i] + slope[i] * at[i], _HIGHEST_Z))
                cumhaz[i], hazard[i], total[i] = value, value, total[i] + value
        else:
            for i in range(tile.shape[2]):
                cumhaz[i], hazard[i] = standard(families[k], intercept[i] + slope[i] * at[i])
                total[i] += cumhaz[i]
    for i in range(tile.shape[2]):
        free[i] = exp(-total[i])


@borrowing
def _start(families: Integers, tile: Floats, first: float, rtol: float) -> None:
    """Place each lane so early that the incidence before it needs no quadrature (equation 4)."""
    causes, at = families.size, tile[_HERE + _AT, 0]
    total, free = tile[_HERE + _TOTAL, 0], tile[_HERE + _FREE, 0]
    slowest, second = tile[_SUM, 0], tile[_DROP, 0]  # Neither field is in use yet.
    for i in range(tile.shape[2]):
        at[i], slowest[i], second[i] = first, np.inf, np.inf
    for k in range(causes):
        intercept, slope = tile[_INTERCEPT, k], tile[_SLOPE, k]
        for i in range(tile.shape[2]):
            at[i] = min(at[i], -intercept[i] / slope[i])
    _evaluate(families, tile, _HERE)
    for k in range(causes):
        cumhaz, hazard = tile[_HERE + _CUMHAZ, k], tile[_HERE + _HAZARD, k]
        slope, floor = tile[_SLOPE, k], tile[_FLOOR, k]
        for i in range(tile.shape[2]):
            floor[i] = fall(cumhaz[i]) * exp(cumhaz[i] - total[i])
        for i in range(tile.shape[2]):
            decay = slope[i] * hazard[i] * free[i] / floor[i] if floor[i] > _TINY else np.inf
            second[i] = min(second[i], max(slowest[i], decay))
            slowest[i] = min(slowest[i], decay)
    for i in range(tile.shape[2]):
        distance = max(math.log(8 * total[i] / rtol) + total[i], 0.0) / (slowest[i] + second[i])
        at[i] -= distance
        tile[_STEP, 0, i] = 0.3 * distance if distance > 0 else 1.0
    _evaluate(families, tile, _HERE)
    for k in range(causes):
        cumhaz, cif, error = tile[_HERE + _CUMHAZ, k], tile[_CIF, k], tile[_ERROR, k]
        for i in range(tile.shape[2]):
            cif[i] = fall(total[i]) * (cumhaz[i] / (total[i] + _TINY))
            error[i] = fall(cumhaz[i]) * fall(total[i] - cumhaz[i])


@borrowing
def _march(families: Integers, tile: Floats, end: float, rtol: float) -> None:
    """Bring every lane to log time `end`."""
    at, step, width = tile[_HERE + _AT, 0], tile[_STEP, 0], tile[_WIDTH, 0]
    for steps in range(_MOST_STEPS + 1):
        # The last step allowed goes all the way, and its error stands in the result.
        forced = steps == _MOST_STEPS
        behind = 0
        for i in range(tile.shape[2]):
            width[i] = end - at[i] if forced else min(end - at[i], step[i])
            behind += at[i] < end
        if behind == 0:
            return
        _panel(families, tile, end)
        _judge(tile, rtol)
        _advance(tile, np.inf if forced else 1.0)


@borrowing
def _panel(families: Integers, tile: Floats, end: float) -> None:
    """The Kronrod mean of each dF_k / dz over the step, and its gap to Lobatto's (equation 3)."""
    here, there, width = tile[_HERE + _AT, 0], tile[_THERE + _AT, 0], tile[_WIDTH, 0]
    for j in range(_NODES.size):
        node, kronrod, gap, point = _NODES[j], _KRONROD[j], _GAP[j], _THERE if j else _HERE
        if j:
            for i in range(tile.shape[2]):
                reach = node * width[i]
                there[i] = end if reach >= end - here[i] else here[i] + reach
            _evaluate(families, tile, point)
        free = tile[point + _FREE, 0]
        for k in range(families.size):
            hazard, gain, doubt = tile[point + _HAZARD, k], tile[_GAIN, k], tile[_DOUBT, k]
            for i in range(tile.shape[2]):
                density = hazard[i] * free[i]
                gain[i] = kronrod * density + (gain[i] if j else 0.0)
                doubt[i] = gap * density + (doubt[i] if j else 0.0)


@borrowing
def _judge(tile: Floats, rtol: float) -> None:
    """Scale the gains to the exact drop in survival, and weigh their errors (equation 5)."""
    width, summed, drop, excess = tile[_WIDTH, 0], tile[_SUM, 0], tile[_DROP, 0], tile[_EXCESS, 0]
    free, before, after = tile[_HERE + _FREE, 0], tile[_HERE + _TOTAL, 0], tile[_THERE + _TOTAL, 0]
    at, blur = tile[_HERE + _AT, 0], tile[_BLUR, 0]
    for i in range(tile.shape[2]):
        drop[i] = free[i] * fall(max(after[i] - before[i], 0.0))
        summed[i], blur[i], excess[i] = _TINY, 0.0, 0.0
    for k in range(tile.shape[1]):
        gain, doubt, slope = tile[_GAIN, k], tile[_DOUBT, k], tile[_SLOPE, k]
        for i in range(tile.shape[2]):
            gain[i] *= slope[i] * width[i]
            doubt[i] *= slope[i] * width[i]
            summed[i] += gain[i]
        # What the rounding of z does to the drop, however short the step.
        hazard = tile[_HERE + _HAZARD, k]
        for i in range(tile.shape[2]):
            blur[i] += 5e-16 * (abs(slope[i] * at[i]) + 10) * hazard[i] * free[i]
    for k in range(tile.shape[1]):
        gain, doubt, cumhaz = tile[_GAIN, k], tile[_DOUBT, k], tile[_THERE + _CUMHAZ, k]
        cif, error, floor = tile[_CIF, k], tile[_ERROR, k], tile[_FLOOR, k]
        for i in range(tile.shape[2]):
            # A steep cause can hide between the nodes, but not from the drop.
            unseen = max(abs(summed[i] - drop[i]) - blur[i], 0.0) * (cumhaz[i] / (after[i] + _TINY))
            doubt[i] = abs(doubt[i]) + unseen
            gain[i] = drop[i] * (gain[i] / summed[i])
        for i in range(tile.shape[2]):
            least = max(cif[i], floor[i])
            unspent = max(0.75 * rtol * least - error[i], 0.0)
            rounding = 4e-15 * least + 1e-40
            excess[i] = max(excess[i], doubt[i] / (0.25 * (rtol * gain[i] + unspent) + rounding))


@borrowing
def _advance(tile: Floats, limit: float) -> None:
    """Take the steps whose excess is within `limit`, and choose the next ones."""
    step, width, excess = tile[_STEP, 0], tile[_WIDTH, 0], tile[_EXCESS, 0]
    for i in range(tile.shape[2]):
        factor = min(max(0.7 / math.sqrt(math.sqrt(math.sqrt(excess[i]))), 0.2), 4.0)
        cut_short = (width[i] < step[i]) & (excess[i] <= limit)
        step[i] = step[i] if cut_short else factor * width[i]
        # From here on, a width of 0 marks a lane that stays.
        width[i] = width[i] if excess[i] <= limit else 0.0
    for k in range(tile.shape[1]):
        cif, error, gain, doubt = tile[_CIF, k], tile[_ERROR, k], tile[_GAIN, k], tile[_DOUBT, k]
        for i in range(tile.shape[2]):
            cif[i] += gain[i] * (width[i] > 0)
            error[i] += doubt[i] * (width[i] > 0)
    for field in range(_THERE - _HERE):
        for k in range(tile.shape[1] if field in (_CUMHAZ, _HAZARD) else 1):
            here, there = tile[_HERE + field, k], tile[_THERE + field, k]
            for i in range(tile.shape[2]):
                stay, move = here[i], there[i]
                here[i] = move if width[i] > 0 else stay
