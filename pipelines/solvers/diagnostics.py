"""How far Markov chains can be trusted: rank-normalised split R-hat and effective sample sizes.

Draws are (chain, draw, …), and each result has the trailing axes.
"""

import numpy as np
from scipy.special import ndtri

from riskset.kernels.jit import Floats


def diagnose(draws: Floats) -> dict[str, Floats]:
    """`r_hat`, `ess_bulk` and `ess_tail`; NaN where the draws are too few or never move."""
    half = draws.shape[1] // 2
    if half < 4:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(draws.shape[2:], np.nan))
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, median, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "r_hat": np.fmax(_r_hat(bulk), _r_hat(folded)),
            "ess_bulk": _effective_size(bulk),
            "ess_tail": np.fmin(_effective_size(split <= low), _effective_size(split < high)),
        }


def _normal_scores(draws: Floats) -> Floats:
    count = draws.shape[0] * draws.shape[1]
    columns = draws.reshape(count, -1)
    ranks = np.empty(columns.shape)
    for j, column in enumerate(columns.T):
        # A rejected proposal repeats a draw, so ties share their mean rank.
        _, which, ties = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, j] = (ties.cumsum() - (ties - 1) / 2)[which]
    return ndtri((ranks - 3 / 8) / (count + 1 / 4)).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and the estimate of the whole that adds that between them."""
    within = draws.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(0, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, whole = _variances(draws)
    return np.sqrt(whole / within)


def _effective_size(draws: Floats | np.ndarray) -> Floats:
    """From the autocorrelations, cut off by Geyer's initial monotone sequence."""
    chains, length = draws.shape[:2]
    within, whole = _variances(draws)
    power = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(0), axis=0)[: length // 2 * 2] / length
    correlation = 1 - (within - autocovariance) / whole
    correlation[0] = 1
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0))
    total = chains * length
    return total / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(total))
