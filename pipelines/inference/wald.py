"""Wald tests of several coefficients at once."""

import numpy as np
from scipy.special import chdtrc

from riskset.kernels.jit import Floats
from riskset.pipelines.inference import rubin
from riskset.pipelines.solvers.newton import aliased, inverse


def wald_test(contrast: Floats, coef: Floats, covariance: Floats, se: Floats) -> Floats:
    """The statistic, degrees of freedom and p-value that `contrast` @ `coef` is 0.

    With a first axis of imputed copies, it is their pooled test. Contrasts of absent coefficients
    are left out, and an infinite one allows no test.
    """
    coef, se = np.atleast_2d(coef, se)
    covariance = covariance.reshape(*coef.shape, coef.shape[1])
    contrast = contrast[~contrast[:, np.isnan(coef).any(axis=0)].any(axis=1)]
    used = contrast.any(axis=0)
    contrast, count = contrast[:, used], len(contrast)
    if not (count and np.isfinite(se[:, used]).all()):
        return np.array([np.nan, count, np.nan])
    values = coef[:, used] @ contrast.T
    spread = contrast @ covariance[:, used][..., used] @ contrast.T
    if aliased(spread.mean(axis=0)):  # As with fewer clusters than contrasts.
        return np.array([np.nan, count, np.nan])
    if len(coef) > 1:
        statistic, p = rubin.joint_test(values, spread)
        return np.array([count * statistic, count, p])
    statistic = values[0] @ inverse(spread[0]) @ values[0]
    return np.array([statistic, count, chdtrc(count, statistic)])
