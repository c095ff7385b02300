"""The built-in survival families, as functions of z = intercept + slope · log t.

Equation numbers refer to docs/methods/parametric.md.
"""

import math

import numpy as np

from riskset.kernels.jit import Floats, inline, kernel
from riskset.kernels.vector_math import exp

WEIBULL, LOGLOGISTIC, LOGNORMAL = range(3)

_ROOT_HALF = math.sqrt(0.5)
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


@inline
def fall(cumhaz: float) -> float:
    """1 − exp(−cumhaz), accurate near 0, in a form that vectorises."""
    x = cumhaz
    tail = 1 / 120 - x * (1 / 720 - x * (1 / 5040 - x * (1 / 40320 - x * (1 / 362880))))
    series = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * tail))))
    return series if x < 0.08 else 1.0 - exp(-x)


@kernel
def standard(family: int, z: float) -> tuple[float, float]:
    """The cumulative hazard and its derivative in z (equation 2)."""
    if family == WEIBULL:
        cumhaz = math.exp(z)
        return cumhaz, cumhaz
    if family == LOGLOGISTIC:
        odds = math.exp(-abs(z))
        return max(z, 0.0) + math.log1p(odds), (1.0 if z > 0 else odds) / (1 + odds)
    log_density = -0.5 * z * z - _LOG_ROOT_TAU
    if z > 25:  # erfc is about to underflow, and Laplace's continued fraction is exact by now.
        hazard = z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + 5 / (z + 6 / z)))))
        return math.log(hazard) - log_density, hazard
    tail = 0.5 * math.erfc(abs(z) * _ROOT_HALF)
    if z > 0:
        return -math.log(tail), math.exp(log_density) / tail
    return -math.log1p(-tail), math.exp(log_density) / (1 - tail)


@kernel
def survival(family: int, z: Floats) -> Floats:
    """S at every z."""
    out = np.empty(z.size)
    for i in range(z.size):
        out[i] = math.exp(-standard(family, z[i])[0])
    return out


@kernel
def log_terms(family: int, z: Floats, event: Floats) -> Floats:
    """Each row's log density in z if `event` is 1, else its log S (equation 8).

    The result's three rows are the value, its derivative, and minus its second derivative.
    """
    out = np.empty((3, z.size))
    value, slope, curvature = out[0], out[1], out[2]
    if family == WEIBULL:
        for i in range(z.size):
            cumhaz = exp(z[i])
            value[i], slope[i], curvature[i] = event[i] * z[i] - cumhaz, event[i] - cumhaz, cumhaz
    elif family == LOGLOGISTIC:
        for i in range(z.size):
            cumhaz, hazard = standard(family, z[i])
            value[i] = event[i] * z[i] - (1 + event[i]) * cumhaz
            slope[i] = event[i] - (1 + event[i]) * hazard
            curvature[i] = (1 + event[i]) * hazard * (1 - hazard)
    else:
        for i in range(z.size):
            if event[i]:
                value[i], slope[i], curvature[i] = -0.5 * z[i] * z[i] - _LOG_ROOT_TAU, -z[i], 1.0
            else:
                cumhaz, hazard = standard(family, z[i])
                value[i], slope[i], curvature[i] = -cumhaz, -hazard, hazard * (hazard - z[i])
    return out


@kernel
def weibull_cumhaz(z: Floats, offset: Floats, weight: Floats) -> None:
    """Turn `z` (proposal, row) into weighted cumulative hazards, in place (equation 11)."""
    for b in range(z.shape[0]):
        row = z[b]
        for i in range(row.size):
            row[i] = weight[i] * exp(row[i] + offset[i])
