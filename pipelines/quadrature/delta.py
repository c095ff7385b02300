"""Intervals and bands on the cumulative incidence, from the covariance of a model's parameters."""

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.inference.intervals import Request, band_critical, with_limits


def delta_method(
    cif: Floats, gradient: Floats, covariance: Floats, request: Request
) -> dict[str, Floats]:
    """`cif` (…, time) with its standard error, limits and band, under their stored names.

    `gradient` is (…, time, parameter). `covariance` is (parameter, parameter), or a stack of such
    matrices that broadcasts against the leading axes.
    """
    spread = gradient @ covariance
    critical = None
    if request.band is not None:
        covered = np.swapaxes(gradient[..., request.band, :], -1, -2)
        critical = band_critical(spread[..., request.band, :] @ covered, request)
    return with_limits(cif, (spread * gradient).sum(-1), request, critical)
