"""Whether the weights make the arms alike, and whether they rest on a few patients."""

from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, listing, warn
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.treatment.estimators import Weighed
from riskset.pipelines.treatment.propensity import Patients

BINS = 40
IMBALANCE = 0.1
# Overlap is poor if one patient has this share of an arm's weight, or if the weights leave an arm
# with this share of its size.
_HEAVY, _THIN = 0.05, 0.2


def _sums(rows: Patients, own: Weighed, frequency: bool) -> tuple[Any, ...]:
    before = np.array([1 - rows.treated, rows.treated]) * rows.weight
    after, bins = before * own.weight, np.minimum(own.chance * BINS, BINS - 1).astype(int)
    single = np.ones(own.weight.size) if frequency else rows.weight
    return (
        rows.x.T @ np.vstack([before, after]).T,
        (rows.x * rows.x).T @ before.T,
        np.array([before @ single, after @ (single * own.weight)]),
        np.array([np.bincount(bins, each, BINS) for each in before]),
        before @ (own.tilt == 0),
        [np.where(before > 0, single * own.weight, 0.0).max(axis=1)],
    )


def diagnostics(
    rows: Parts[Patients], weights: Parts[Weighed], terms: list[str], frequency: bool
) -> tuple[dict[str, Floats], list[str]]:
    """The variables, for the `terms` after the intercept, and the warnings."""
    sums, squares, weight_squares, counts, trimmed, heaviest = rows.sum(_sums, weights, frequency)
    if not sums[0].all():
        raise DataError("`trim` leaves nobody in one of the arms. Lower it.")
    total, means = sums[0], sums[1:] / sums[0]
    variance = np.maximum(squares[1:] / total[:2] - means[:, :2] ** 2, 0.0).mean(axis=1)
    before, after = (means[:, 1::2] - means[:, ::2]).T / np.sqrt(
        np.where(variance > 1e-20, variance, np.inf)
    )
    size, effective = total.reshape(2, 2) ** 2 / weight_squares
    largest = np.max(heaviest, axis=0) / total[2:]
    values = {
        "imbalance_before": before,
        "imbalance_after": after,
        "propensity_rows": counts,
        "effective_size": effective,
        "largest_weight": largest,
        "trimmed": trimmed,
    }
    notes = [f"Trimming left out {trimmed.sum():,.0f} patients."] * bool(trimmed.any())
    worst = np.argsort(-np.abs(after))[: np.count_nonzero(np.abs(after) > IMBALANCE)]
    if worst.size:
        notes.append(
            warn(
                f"After weighting, the arms still differ by over {IMBALANCE} standard deviations "
                f"in {listing(terms[j] for j in worst)}. Add splines or interactions to "
                '`propensity`, or use `estimand="overlap"`.'
            )
        )
    if ((largest > np.maximum(_HEAVY, 5 / size)) | (effective < _THIN * size)).any():
        notes.append(
            warn(
                f"The arms overlap poorly: their effective sizes are {effective[0]:,.0f} and "
                f"{effective[1]:,.0f}, and one patient has {largest.max():.0%} of an arm's weight. "
                'Intervals may be too narrow. Use `trim`, or `estimand="overlap"`.'
            )
        )
    return values, notes
