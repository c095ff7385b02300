"""Case-base sampling and its likelihood. Equation numbers refer to docs/methods/case-base.md."""

import numpy as np

from riskset.kernels.hashing import uniform
from riskset.kernels.jit import Floats, Integers, Keys, kernel, reduction
from riskset.kernels.vector_math import exp

# Moments whose columns stay in the cache from the linear predictor to the score.
_TILE = 512


@kernel
def arrivals(
    keys: Keys, person_time: Floats, streams: Keys, low: float, high: float
) -> tuple[Integers, Integers, Floats, Floats]:
    """Each row's Poisson process of marks, whose rate is its `person_time` (equation 1).

    Gives how many marks each row has up to `low`. For those from there to `high`, it gives the
    row, the mark, and a uniform position in the row's follow-up.
    """
    below = np.zeros(keys.size, np.int64)
    rows, marks, positions = [0], [0.0], [0.0]
    for i in range(keys.size):
        key, waited = keys[i], 0.0
        while True:
            waited -= np.log(uniform(key, streams[0]))
            if waited > high * person_time[i]:
                break
            if waited > low * person_time[i]:
                rows.append(i)
                marks.append(waited / person_time[i])
                positions.append(uniform(key, streams[1]))
            else:
                below[i] += 1
            key += np.uint64(1)
    return below, np.array(rows)[1:], np.array(marks)[1:], np.array(positions)[1:]


@kernel
def _odds(eta: Floats, start: int, stop: int, top: Floats, total: Floats) -> None:
    """exp(η − `top`) in place, and its sum over the series. `exp` must not be reordered."""
    for i in range(stop - start):
        total[i] = exp(-top[i])
    for k in range(eta.shape[0]):
        odds = eta[k, start:stop]
        for i in range(odds.size):
            odds[i] = exp(odds[i] - top[i])
            total[i] += odds[i]


@reduction
def multinomial(
    x: Floats, coef: Floats, offset: Floats, weight: Floats, cause: Integers, scored: Integers
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, the score of the terms `scored`, and the probabilities (equation 2).

    `x` is (term, moment), and `coef` is (cause, term). The probabilities are (cause, moment).
    """
    causes, n = coef.shape[0], x.shape[1]
    score, probability = np.zeros((causes, scored.size)), np.empty((causes, n))
    top, total, residual = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    loglik = 0.0
    for start in range(0, n, _TILE):
        size = min(_TILE, n - start)
        stop = start + size
        v, series, shift = weight[start:stop], cause[start:stop], offset[start:stop]
        top[:] = 0.0
        observed = 0.0
        for k in range(causes):
            eta = probability[k, start:stop]
            for i in range(size):
                eta[i] = shift[i]
            for j in range(x.shape[0]):
                if coef[k, j] != 0:
                    beta, column = coef[k, j], x[j, start:stop]
                    for i in range(size):
                        eta[i] += beta * column[i]
            for i in range(size):
                top[i] = max(top[i], eta[i])
                observed += v[i] * eta[i] * (series[i] == k + 1)
        _odds(probability, start, stop, top, total)
        for i in range(size):
            observed -= v[i] * (top[i] + np.log(total[i]))
        loglik += observed
        for k in range(causes):
            p = probability[k, start:stop]
            for i in range(size):
                p[i] /= total[i]
                residual[i] = v[i] * ((series[i] == k + 1) - p[i])
            for m in range(scored.size):
                column, slope = x[scored[m], start:stop], 0.0
                for i in range(size):
                    slope += residual[i] * column[i]
                score[k, m] += slope
    return loglik, score, probability
