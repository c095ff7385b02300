"""The calibration intercept and slope: least squares of pseudo-values on the risks (equation 6)."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.solvers.newton import Point, aliased, inverse, newton
from riskset.pipelines.validation.censoring import Observed

# Risks of 0 and 1 have no log-log, and are moved this far inside.
EDGE = 1e-9


def log_log(risk: Floats) -> Floats:
    """z = log(−log(1 − p))."""
    return np.log(-np.log1p(-np.clip(risk, EDGE, 1 - EDGE)))


def risk_at(z: Floats) -> Floats:
    """The inverse of `log_log`."""
    return -np.expm1(-np.exp(np.minimum(z, 50)))


class Line(NamedTuple):
    """a and b of the risks 1 − exp(−exp(a + b·z)), or a alone with b = 1. NaN if there are none."""

    coef: Floats
    bread: Floats

    def influence(self, z: Floats, pseudo: Floats) -> Floats:
        """Each row's influence on `coef`, (row, coefficient), with the pseudo-values held."""
        if np.isnan(self.coef).any():
            return np.zeros((z.size, self.coef.size))
        residual, slopes = _residuals(z, pseudo, self.coef)
        return (slopes * residual).T @ self.bread


def _residuals(z: Floats, pseudo: Floats, coef: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(np.minimum(coef[0] + (coef[1] * z if coef.size > 1 else z), 50))
    free = np.exp(-hazard)
    slope = hazard * free
    return pseudo - (1 - free), np.array([slope, slope * z] if coef.size > 1 else [slope])


def _sums(z: Floats, pseudo: Floats, rows: Observed, coef: Floats) -> tuple[float, Floats, Floats]:
    residual, slopes = _residuals(z, pseudo, coef)
    weight = rows.weights()
    weighted = slopes * weight
    return -np.dot(weight, residual**2) / 2, np.dot(weighted, residual), np.dot(weighted, slopes.T)


def fit_line(
    z: Parts[Floats], pseudo: Parts[Floats], rows: Parts[Observed], start: Floats, weight: float
) -> Line:
    """By Gauss-Newton steps from `start`. `weight` is the mean case weight."""

    def objective(coef: Floats) -> Point:
        value, score, information = z.sum(_sums, pseudo, rows, coef)
        return Point(coef, value, score, lambda: information)

    unknown = Line(np.full(start.size, np.nan), np.eye(start.size))
    if np.isnan(start).any() or aliased((first := objective(start)).information()):
        return unknown
    with watching(None):
        found = newton(objective, first, tolerance=1e-14 * weight, weight=weight)
    # Separated risks send a coefficient off to where nothing more is gained.
    if not found.converged or found.infinite.any() or aliased(found.information):
        return unknown
    bread = inverse(found.information)
    return Line(found.point.coef, bread) if bread.max() * weight < 1e8 else unknown
