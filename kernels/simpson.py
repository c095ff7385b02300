"""The generalised Simpson rule: cumulative incidence from values of the survival curves alone.

The caller evaluates the curves, a whole round of panels at a time, so they can be any code.
Equation numbers refer to docs/methods/parametric.md.
"""

import math
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers, kernel

# Survival values near 1 carry about this much rounding.
_ROUNDING = 1e-15
ABSOLUTE_TOLERANCE = 1e-13
# On a curve with many small steps or bends, two rules can agree better than they deserve.
_CAUTION = 4


class Panels(NamedTuple):
    """Stretches of time that are not yet integrated, each with five points.

    `time` is (panel, point) and `survival` is (panel, point, cause). A panel belongs to one
    `integral`, and lies between output times `slot` − 1 and `slot`.
    """

    integral: Integers
    slot: Integers
    time: Floats
    survival: Floats


@kernel
def _others(survival: Floats, point: int, cause: int) -> float:
    product = 1.0
    for j in range(survival.shape[1]):
        if j != cause:
            product *= survival[point, j]
    return product


@kernel
def _jump(before: float, after: float) -> float:
    if after >= before:
        return 0.0
    return math.log1p((before - after) / after) if after > 1e-300 else 1e300


@kernel
def add_shares(before: Floats, after: Floats, gain: Floats) -> None:
    """Add the drop in Π S to `gain`, in proportion to the jumps in −log S (equation 7)."""
    free, drop, jumps = 1.0, 0.0, 0.0
    for k in range(gain.size):
        drop = drop * after[k] + free * max(before[k] - after[k], 0.0)
        free *= before[k]
        jumps += _jump(before[k], after[k])
    for k in range(gain.size if jumps > 0 else 0):
        gain[k] += drop * (_jump(before[k], after[k]) / jumps)


@kernel
def step_gains(survival: Floats, slot: Integers, gains: Floats) -> None:
    """Add to `gains` (integral, slot, cause) the jumps of step curves (integral, jump, cause)."""
    start = np.ones(survival.shape[2])
    for i in range(survival.shape[0]):
        for j in range(slot.size):
            add_shares(survival[i, j - 1] if j else start, survival[i, j], gains[i, slot[j]])


@kernel
def _simpson(survival: Floats, first: int, stride: int, cause: int) -> float:
    """Equation 6 on three points; NaN where they are too uneven for a parabola."""
    a, m, b = first, first + stride, first + 2 * stride
    drop = survival[a, cause] - survival[b, cause]
    if drop <= 0:
        return 0.0
    r = (survival[a, cause] - 2 * survival[m, cause] + survival[b, cause]) / drop
    if abs(r) > 0.6:
        return np.nan
    fa, fm, fb = (
        _others(survival, a, cause),
        _others(survival, m, cause),
        _others(survival, b, cause),
    )
    return drop * (fa + 4 * fm + fb + 2 * r * (fa - fb) - 3 * r * r * (fa + fb)) / (6 - 6 * r * r)


@kernel
def estimate(panels: Panels) -> tuple[Floats, Floats, Floats]:
    """Each panel's incidence by cause, the error of that, and a firm lower bound."""
    count, _, causes = panels.survival.shape
    gains, errors = np.zeros((count, causes)), np.zeros((count, causes))
    floors, gaps = np.zeros((count, causes)), np.empty(causes)
    for p in range(count):
        time, survival, gain = panels.time[p], panels.survival[p], gains[p]
        # Between neighbouring floats, whatever the curves do is one joint jump.
        atomic = not time[0] < time[2] < time[4]
        drop = summed = 0.0
        rough = atomic
        for k in range(causes):
            low = high = unknown = 0.0
            for q in range(4):
                fall = max(survival[q, k] - survival[q + 1, k], 0.0)
                least, most = fall * _others(survival, q + 1, k), fall * _others(survival, q, k)
                low, high = low + least, high + most
                # Just after 0, it is the floats that run out and not the curves that jump.
                if not atomic or 0 < time[q + 1] < 1e-300:
                    unknown += most - least
            floors[p, k], errors[p, k] = low, unknown
            halves = _simpson(survival, 0, 1, k) + _simpson(survival, 2, 1, k)
            gap = _CAUTION * abs(halves - _simpson(survival, 0, 2, k))
            # No parabola is trusted next to time 0, or on a curve that moves in fits and starts.
            rough |= not (time[0] > 0 and low <= halves <= high and gap >= 0) and high > low
            gain[k], gaps[k] = halves if high > low else low, gap if high > low else 0.0
            summed += gain[k]
        if rough:
            gain[:] = 0.0
            for q in range(4):
                add_shares(survival[q], survival[q + 1], gain)
            continue
        free = 1.0
        for k in range(causes):
            drop = drop * survival[4, k] + free * max(survival[0, k] - survival[4, k], 0.0)
            free *= survival[0, k]
        for k in range(causes):
            correction = gain[k] * (drop / summed - 1) if summed > 0 else 0.0
            gain[k] += correction
            errors[p, k] = min(errors[p, k], gaps[k]) + abs(correction)
    return gains, errors, floors


@kernel
def settle(panels: Panels, rtol: float, forced: Flags, gains: Floats, errors: Floats) -> Flags:
    """Add the panels that are good enough to `gains` and `errors`, and flag the rest.

    Both are (integral, slot, cause). Each slot has its own error budget, and the budgets up to any
    output time sum to less than its tolerance. Integrals that are `forced` keep all their panels.
    """
    gain, error, floor = estimate(panels)
    count, slots, causes = gains.shape
    budget, pending = gains.copy(), np.zeros((count, slots, causes))
    members = np.zeros((count, slots))
    for p in range(panels.slot.size):
        i, m = panels.integral[p], panels.slot[p]
        members[i, m] += 1
        for k in range(causes):
            budget[i, m, k] += floor[p, k]
            pending[i, m, k] += error[p, k]
    for i in range(count):
        for k in range(causes):
            cif = 0.0
            for m in range(slots):
                cif += budget[i, m, k]
                allowed = 0.5 * (
                    rtol * (budget[i, m, k] + cif / slots) + ABSOLUTE_TOLERANCE / slots
                )
                budget[i, m, k] = allowed - errors[i, m, k]
    split = np.zeros(panels.slot.size, np.bool_)
    for p in range(panels.slot.size):
        i, m = panels.integral[p], panels.slot[p]
        divisible = panels.time[p, 0] < panels.time[p, 2] < panels.time[p, 4] and not forced[i]
        for k in range(causes if divisible else 0):
            share = max(0.5 * budget[i, m, k] / members[i, m], _ROUNDING * gain[p, k])
            split[p] |= pending[i, m, k] > budget[i, m, k] and error[p, k] > share
        for k in range(0 if split[p] else causes):
            gains[i, m, k] += gain[p, k]
            errors[i, m, k] += error[p, k]
    return split
