"""Rubin's rules. Equations are those of docs/imputation.md."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import fdtrc, ndtr, stdtr, stdtrit

from riskset.kernels.jit import Floats

COPY = "imputation"
_MOST_DF = 1e12


class _Scale(NamedTuple):
    there: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `back`, at the value that it gives


_PLAIN = _Scale(lambda v: v, lambda z: z, lambda v: 1 + 0 * v)
_LOG = _Scale(np.log, np.exp, lambda v: v)
_RISK = _Scale(
    lambda v: np.log(-np.log1p(-v)),
    lambda z: -np.expm1(-np.exp(z)),
    lambda v: (v - 1) * np.log1p(-v),
)
_FREE = _Scale(
    lambda v: -np.log(-np.log(v)), lambda z: np.exp(-np.exp(-z)), lambda v: -v * np.log(v)
)
_SCALES = {
    **dict.fromkeys(("cif", "cif_unadjusted", "average_cif", "calibration_observed"), _RISK),
    **dict.fromkeys(("cumhaz", "risk_ratio", "observed_expected"), _LOG),
    **dict.fromkeys(("time_lost", "average_time_lost"), _LOG),
    "event_free": _FREE,
}


class Spread(NamedTuple):
    """How uncertain a pooled estimate is, and how much of that comes from the imputation."""

    se: Any
    df: Any
    missing_information: Any
    monte_carlo_error: Any


def spread(estimates: xr.DataArray, errors: xr.DataArray) -> Spread:
    """Of the mean of `estimates` over the copies (equations 1 and 2)."""
    m = estimates.sizes[COPY]
    within, between = (
        (errors**2).mean(COPY, skipna=False),
        estimates.var(COPY, ddof=1, skipna=False),
    )
    added = (1 + 1 / m) * between
    share = xr.where(added == 0, 0.0, added / (within + added))
    df = np.minimum((m - 1) / np.maximum(share**2, 1e-300), _MOST_DF)
    missing = share + (1 - share) * 2 / (df + 3)
    return Spread(np.sqrt(within + added), df, missing, np.sqrt(between / m))


def two_sided(statistic: Any, df: Any = np.inf) -> Any:
    """The p-value of a t statistic."""
    return 2 * (ndtr(-abs(statistic)) if df is np.inf else stdtr(df, -abs(statistic)))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def pooled(copies: Iterable[xr.Dataset], level: float) -> xr.Dataset:
    """The copies' estimates as one, with the limits and p-values of those that have errors."""
    each = list(copies)
    whole = xr.concat(
        each, COPY, data_vars="all", coords="minimal", compat="override", join="exact"
    )
    found: dict[str, Any] = {}
    for name in map(str, whole.data_vars):
        stem, _, end = name.rpartition("_")
        if end in ("se", "lower", "upper", "p") and f"{stem}_se" in whole:
            continue
        own = _pooled_variable(whole, name, level)
        for suffix, values in own.items():
            like = each[0].get(name + suffix)
            found[name + suffix] = values.transpose(*each[0][name].dims)
            found[name + suffix].attrs = {} if like is None else like.attrs
    return xr.Dataset(found, each[0].coords, each[0].attrs).assign_attrs(imputations=len(each))


def _pooled_variable(whole: xr.Dataset, name: str, level: float) -> dict[str, Any]:
    values, scale = whole[name], _SCALES.get(name.removeprefix("subgroup_"), _PLAIN)
    # A risk of 0 or 1 in some copy has no place on its scale, so that cell is pooled as it is.
    inside = np.isfinite(scale.there(values)).all(COPY)

    def back(z: Any) -> Any:
        return xr.where(inside, scale.back(z), z)

    there = xr.where(inside, scale.there(values), values)
    centre = there.mean(COPY, skipna=False)
    found = {"": back(centre)}
    if f"{name}_se" not in whole:
        return found
    own = spread(there, whole[f"{name}_se"] / xr.where(inside, scale.slope(values), 1.0))
    slope = xr.where(inside, scale.slope(found[""]), 1.0)
    found |= {
        "_se": own.se * slope,
        "_df": own.df,
        "_missing_information": own.missing_information,
        "_monte_carlo_error": own.monte_carlo_error * slope,
    }
    for end, sign in ("_lower", -1), ("_upper", 1):
        limit = back(centre + sign * stdtrit(own.df, 0.5 + level / 2) * own.se)
        limit = limit if scale is _PLAIN else limit.clip(0, None if scale is _LOG else 1)
        found[end] = limit.where(whole[name + end].notnull().all(COPY))
    if f"{name}_p" in whole:
        found["_p"] = two_sided(centre / own.se.where(own.se > 0), own.df)
    return found


def joint_test(coef: Floats, covariance: Floats) -> tuple[float, float]:
    """The F statistic that all of `coef` (copy, term) are 0, and its p-value (equation 3)."""
    used = ~np.isnan(coef).any(axis=0)
    coef, within = coef[:, used], covariance.mean(axis=0)[np.ix_(used, used)]
    m, k = coef.shape
    if not (k and np.isfinite(within).all() and np.linalg.cond(within) < 1e15):
        return np.nan, np.nan
    mean, between = coef.mean(axis=0), np.atleast_2d(np.cov(coef.T))
    r = max((1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k, 1e-12)
    statistic, t = mean @ np.linalg.solve(within, mean) / (k * (1 + r)), k * (m - 1)
    df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if t > 4 and k > 1:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return statistic, fdtrc(k, min(df, 1e7), statistic)
