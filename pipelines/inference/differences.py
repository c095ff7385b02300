"""Standardised differences between groups. With more than two, it is the largest of any pair."""

from itertools import combinations

import numpy as np

from riskset.kernels.jit import Floats


@np.errstate(divide="ignore", invalid="ignore")
def of_means(mean: Floats, sd: Floats) -> float:
    """The gap between two means, over the root of the mean of their variances."""
    gaps = np.abs(mean[:, None] - mean)
    found = np.where(gaps == 0, 0.0, gaps / np.sqrt((sd[:, None] ** 2 + sd**2) / 2))
    return float(found.max()) if mean.size > 1 else np.nan


@np.errstate(divide="ignore", invalid="ignore")
def of_levels(weights: Floats) -> float:
    """The same for `weights` (group, level), as the Mahalanobis distance between their shares."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    if len(shares) < 2 or not shares.size or not np.isfinite(shares).all():
        return np.nan
    largest = 0.0
    for a, b in combinations(shares, 2):
        if not (a * b).any():
            return np.inf
        spread = (np.diag(a + b) - np.outer(a, a) - np.outer(b, b)) / 2
        largest = max(largest, (a - b) @ np.linalg.pinv(spread, 1e-12, hermitian=True) @ (a - b))
    return float(np.sqrt(largest))
