"""Cause-specific survival curves, for `cumulative_incidence`.

A parameter is a number, a DataArray, or a vector with a value per profile. The parameters of all
the curves broadcast against each other by dimension name.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.families import LOGLOGISTIC, LOGNORMAL, WEIBULL
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.quadrature.forms import KNOT, Curve, Family, Function, Table, check_aligned

__all__ = ["exponential", "function", "loglogistic", "lognormal", "tabulated", "weibull"]


def weibull(shape: Any, rate: Any) -> Curve:
    """S(t) = exp(−rate · t^shape)."""
    return Curve(Family(WEIBULL), (_log_rate(rate), _positive("shape", shape)))


def exponential(rate: Any) -> Curve:
    """S(t) = exp(−rate · t)."""
    return weibull(1.0, rate)


def loglogistic(shape: Any, rate: Any) -> Curve:
    """S(t) = 1 / (1 + rate · t^shape)."""
    return Curve(Family(LOGLOGISTIC), (_log_rate(rate), _positive("shape", shape)))


def lognormal(location: Any, scale: Any) -> Curve:
    """The curve of a time whose log is normal, with mean `location` and deviation `scale`."""
    slope = 1 / _positive("scale", scale)
    location = _checked("location", location, "finite", np.isfinite)
    check_aligned([location, slope])
    return Curve(Family(LOGNORMAL), (-location * slope, slope))


def function(survival: Callable[..., Any], *parameters: Any) -> Curve:
    """S(t) = `survival(t, *parameters)`, for any function that falls from 1 towards 0.

    A numba function is called on numbers, in a compiled loop. A Python function is called on
    vectors of equal length, or number by number if it cannot take them.
    """
    if not callable(survival):
        raise OptionError("`survival` must be a function of time and then of the parameters.")
    checked = (_checked("parameters", each, "present", lambda x: x == x) for each in parameters)
    return Curve(Function(survival), tuple(checked))


def tabulated(
    times: Any, survival: Any, *, interpolate: bool = False, extrapolate: bool = False
) -> Curve:
    """A curve known at `times`, such as a survival forest's or a Cox model's. It starts from 1.

    Args:
        times: Increasing times.
        survival: The values at those times: a vector, an array (profile, time), or a DataArray
            with a `time` dimension.
        interpolate: Join the values by straight lines, instead of stepping down at each time.
        extrapolate: Carry the last value forward, instead of giving NaN after the last time.
    """
    knots = np.asarray(times, dtype=float)
    if knots.ndim != 1 or not knots.size or not 0 <= knots[0] <= knots[-1] < np.inf:
        raise DataError("A tabulated curve's `times` must be a vector of finite times from 0 on.")
    if not (np.diff(knots) > 0).all():
        raise DataError("A tabulated curve's `times` must increase. Sort them and drop repeats.")
    if not isinstance(survival, xr.DataArray) and np.ndim(survival) in (1, 2):
        survival = xr.DataArray(
            np.asarray(survival), dims=("profile", "time")[-np.ndim(survival) :]
        )
    if not isinstance(survival, xr.DataArray) or survival.sizes.get("time") != knots.size:
        raise DataError(
            f"`survival` must have a value for each of the {knots.size:,} times, along its last "
            "axis or, in a DataArray, along `time`."
        )
    along = [name for name, labels in survival.coords.items() if "time" in labels.dims]
    values = survival.drop_vars(along).rename(time=KNOT)
    values = _checked("survival", values, "between 0 and 1", lambda x: (x >= 0) & (x <= 1))
    if rises := int((values.diff(KNOT) > 1e-12).sum()):
        raise DataError(
            f"`survival` rises with time in {rises:,} places. Pass S(t), not a risk or a hazard."
        )
    return Curve(Table(knots, interpolate, extrapolate), (values,))


def _positive(name: str, value: Any) -> xr.DataArray:
    return _checked(name, value, "positive and finite", lambda x: (x > 0) & (x < np.inf))


def _log_rate(rate: Any) -> Any:
    rate = _checked("rate", rate, "finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
    with np.errstate(divide="ignore"):
        return np.log(rate)


def _checked(name: str, value: Any, rule: str, holds: Callable[[Any], Any]) -> xr.DataArray:
    try:
        if not isinstance(value, xr.DataArray):
            value = xr.DataArray(np.asarray(value), dims=("profile",)[: np.ndim(value)])
        array = value.astype(float, copy=False)
    except (TypeError, ValueError):
        raise OptionError(
            f"`{name}` must be a number, a vector of numbers, or a DataArray that names its "
            "dimensions."
        ) from None
    if taken := {"cause", "time"}.intersection(array.dims):
        raise OptionError(f"`{name}` cannot have a `{taken.pop()}` dimension. Select or rename it.")
    if faults := int((~holds(array.data)).sum()):
        raise DataError(f"`{name}` must be {rule}, and {faults:,} of its values are not.")
    return array
