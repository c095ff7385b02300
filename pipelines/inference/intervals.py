"""Confidence intervals and simultaneous bands for probabilities."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import OptionError, is_number

TRANSFORMS = ("loglog", "log", "plain")

_BAND_DRAWS = 10_000


class Request(NamedTuple):
    """What a caller asked of a prediction, checked, with the defaults filled in.

    `band` marks the times that a simultaneous band covers, and is None when there is no band.
    Risks are of those who are free of events at `start`, which may name a column of the profiles.
    """

    uncertainty: str = "none"
    level: float = 0.95
    transform: str = "loglog"
    band: Flags | None = None
    extrapolate: bool = False
    seed: int = 0
    start: float | str = 0.0
    time_lost: bool = False


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval at `level`."""
    if not (is_number(level) and 0 < level < 1):
        raise OptionError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri(0.5 + float(level) / 2))


def transformed(risk: Floats, transform: str) -> Floats:
    """A probability on the scale where its interval is symmetric; it rises with the probability."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if transform == "loglog":
            return -np.log(-np.log(risk))
        return np.log(risk) if transform == "log" else risk


def around(
    risk: Floats, half_width: Floats, transform: str, upper: float = 1.0
) -> tuple[Floats, Floats]:
    """The limits `half_width` either side of `risk` on the transformed scale, brought back."""
    centre = transformed(risk, transform)
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.stack([centre - half_width, centre + half_width])
        if transform != "plain":
            ends = np.exp(-np.exp(-ends) if transform == "loglog" else ends)
    low, high = np.clip(ends, 0.0, upper)
    return low, high


def standard_width(risk: Floats, se: Floats, transform: str) -> Floats:
    """`se` on the transformed scale, by the delta method; 0 where `risk` is at an end of it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = (
            -risk * np.log(risk) if transform == "loglog" else risk if transform == "log" else 1.0
        )
        return np.where(np.isinf(transformed(risk, transform)), 0.0, se / scale)


def limits(risk: Floats, se: Floats, critical: Any, transform: str) -> tuple[Floats, Floats]:
    """Delta-method limits, `critical` standard errors either side of `risk`."""
    return around(risk, critical * standard_width(risk, se, transform), transform)


def gaussian_draws(covariance: Floats, count: int, seed: int) -> Floats:
    """`count` draws (column) with this `covariance`, which may be singular.

    Gaussian multipliers on the influence functions give exactly this distribution.
    """
    se = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
    scale = np.where(se > 1e-10 * se.max(), se, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root is unique, so rounding cannot turn the draws.
    root = (vectors * np.sqrt(np.where(values > 1e-10, values, 0.0))) @ vectors.T
    return se[:, None] * root @ _standard_draws(se.size, count, seed)


@lru_cache(maxsize=1)
def _standard_draws(size: int, count: int, seed: int) -> Floats:
    return np.random.default_rng(seed).standard_normal((size, count))


def band_critical(covariance: Floats, request: Request) -> Floats:
    """The `level` quantile of max |Z_t| / se_t, for each matrix in `covariance` (…, time, time).

    Every matrix sees the same draws, so that a profile's band does not depend on its neighbours.
    """
    critical = np.full(covariance.shape[:-2], normal_quantile(request.level))
    for index in np.ndindex(critical.shape):
        variance = np.diagonal(covariance[index])
        used = np.flatnonzero((variance > 0) & np.isfinite(variance))
        if used.size > 1:
            se = np.sqrt(variance[used])
            correlation = covariance[index][np.ix_(used, used)] / np.outer(se, se)
            largest = np.abs(gaussian_draws(correlation, _BAND_DRAWS, request.seed)).max(axis=0)
            critical[index] = max(critical[index], np.quantile(largest, request.level))
    return critical


def with_limits(
    cif: Floats, variance: Floats, request: Request, critical: Floats | None = None
) -> dict[str, Floats]:
    """`cif` with its standard error and limits, and with a band given its `critical` values."""
    se = np.where(np.isnan(cif), np.nan, np.sqrt(np.maximum(variance, 0.0)))
    lower, upper = limits(cif, se, normal_quantile(request.level), request.transform)
    values = {"cif": cif, "cif_se": se, "cif_lower": lower, "cif_upper": upper}
    if request.band is not None and critical is not None:
        values |= band_variables(limits(cif, se, critical[..., None], request.transform), request)
    return values


def band_variables(band: tuple[Floats, Floats], request: Request) -> dict[str, Floats]:
    """A band under its names, missing at the times that it does not cover."""
    assert request.band is not None
    return {
        "cif_band_lower": np.where(request.band, band[0], np.nan),
        "cif_band_upper": np.where(request.band, band[1], np.nan),
    }


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def contrasts(average: Floats, covariance: Floats, z: float) -> dict[str, Floats]:
    """The variables of `average` (setting, …), given its `covariance` (setting, setting, …)."""
    variance, shared = np.einsum("aa...->a...", covariance), covariance[0]
    difference, ratio = average - average[0], average / average[0]
    relative = variance / average**2 + variance[0] / average[0] ** 2
    relative -= 2 * shared / (average * average[0])
    se, difference_se, log_ratio_se = (
        np.where(np.isnan(average), np.nan, np.sqrt(np.maximum(values, 0.0)))
        for values in (variance, variance + variance[0] - 2 * shared, relative)
    )
    found = {"average_cif": (average, se, *limits(average, se, z, "loglog"))}
    if len(average) > 1:
        margin, factor = z * difference_se, np.exp(z * log_ratio_se)
        found["risk_difference"] = (
            difference,
            difference_se,
            difference - margin,
            difference + margin,
        )
        found["risk_ratio"] = ratio, ratio * log_ratio_se, ratio / factor, ratio * factor
    suffixes = "", "_se", "_lower", "_upper"
    return {
        name + s: v for name, four in found.items() for s, v in zip(suffixes, four, strict=True)
    }


def time_lost(
    area: Floats, se: Floats | None, spans: Floats, request: Request
) -> dict[str, Floats]:
    """The variables of an `area` over `spans` of time. Its limits are those of the mean risk."""
    if se is None:
        return {"time_lost": area}
    span = np.maximum(spans, 1e-300)
    ends = limits(
        np.minimum(area / span, 1), se / span, normal_quantile(request.level), request.transform
    )
    lower, upper = np.multiply(ends, span)
    return {
        "time_lost": area,
        "time_lost_se": se,
        "time_lost_lower": lower,
        "time_lost_upper": upper,
    }


def lost_contrasts(
    average: Floats, covariance: Floats, times: Floats, z: float
) -> dict[str, Floats]:
    """`contrasts` for the time lost up to `times`, which has no ratio."""
    span, names = np.maximum(times, 1e-100), ("average_time_lost", "time_lost_difference")
    found = contrasts(np.minimum(average / span, 1), covariance / span**2, z)
    return {
        name.replace(of_risks, own): values * span
        for of_risks, own in zip(("average_cif", "risk_difference"), names, strict=True)
        for name, values in found.items()
        if name.startswith(of_risks)
    }
