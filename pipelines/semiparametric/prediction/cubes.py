"""A cube of predictions from a risk model, with influence-function or bootstrap uncertainty."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.inference.intervals import (
    Request,
    around,
    normal_quantile,
    standard_width,
    time_lost,
    transformed,
)
from riskset.pipelines.results.supported import supported_cube
from riskset.pipelines.semiparametric.prediction.cause_specific import CauseSpecific
from riskset.pipelines.semiparametric.prediction.linearised import Linearised
from riskset.pipelines.semiparametric.prediction.model import Points, RiskModel, overflow_allowed
from riskset.pipelines.semiparametric.prediction.time_lost import TimeLost

_REPLICATE_VALUES = 2**24


def predict_cube(
    model: RiskModel,
    profiles: pd.DataFrame,
    times: Floats,
    request: Request,
    linearised: Callable[[RiskModel], Linearised] | None = None,
    replicates: Callable[[RiskModel], Iterable[RiskModel]] | None = None,
) -> xr.Dataset:
    """All that `model` predicts. The callables are used only if `request` needs them."""
    start = float(request.start)
    model = replace(model, start=start) if start else model
    points = model.points(profiles, len(profiles), fixed=request.uncertainty == "none")
    observed = model.observed(points, times) | request.extrapolate
    shared = linearised(model) if linearised and request.uncertainty == "influence" else None
    found = _variables(model, points, times, request, observed, shared, replicates)
    if request.time_lost:
        areas, own = TimeLost.of(model), request._replace(band=None, transform="plain")
        lost = _variables(areas, points, times, own, observed, shared, replicates)
        found |= time_lost(lost["time_lost"], lost.get("time_lost_se"), times - start, request)
    return supported_cube(found, model.doubts(profiles, len(profiles), times, start), observed)


def later_cube(
    model: RiskModel, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request
) -> xr.Dataset:
    """The same without uncertainty, from each profile's start to its own `times`."""
    assert isinstance(model, CauseSpecific)
    points = model.points(profiles, len(profiles), fixed=True)
    values = model.later_values(points.stratum, model.predictor(points), starts, times)
    return supported_cube(
        {name: values[:, place] for name, place in model.quantities().items()},
        model.doubts(profiles, len(profiles), times, starts),
        model.observed(points, times) | request.extrapolate,
    )


@overflow_allowed()
def _variables(
    model: RiskModel,
    points: Points,
    times: Floats,
    request: Request,
    observed: Any,
    linearised: Linearised | None,
    replicates: Callable[[RiskModel], Iterable[RiskModel]] | None,
) -> dict[str, Floats]:
    values = model.values(points.stratum, model.predictor(points), times)
    se = width = critical = None
    if linearised:
        variance, critical = linearised.of(model).spread(points, times, request, values.shape[1])
        se = np.sqrt(np.maximum(variance, 0.0))
    elif request.uncertainty == "bootstrap" and replicates:
        se, width, critical = _bootstrap(
            model, replicates, points, times, request, values, observed
        )
    found = {}
    for name, place in model.quantities().items():
        value = values[:, place]
        found[name] = value
        if se is not None:
            scale = _scale(name, request)
            spread = (
                standard_width(value, se[:, place], scale) if width is None else width[:, place]
            )
            pairs = {"": normal_quantile(request.level) * spread}
            if critical is not None and request.band is not None:
                pairs["_band"] = np.where(
                    request.band, critical[:, place][..., None] * spread, np.nan
                )
            found[f"{name}_se"] = se[:, place]
            for infix, half in pairs.items():
                ends = around(value, half, scale, upper=np.inf if name == "cumhaz" else 1.0)
                found |= {f"{name}{infix}_lower": ends[0], f"{name}{infix}_upper": ends[1]}
    return found


def _scale(name: str, request: Request) -> str:
    # The log of a cumulative hazard is the log-log of its survival curve.
    return "log" if name == "cumhaz" and request.transform == "loglog" else request.transform


def _bootstrap(
    model: RiskModel,
    replicates: Callable[[RiskModel], Iterable[RiskModel]],
    points: Points,
    times: Floats,
    request: Request,
    values: Floats,
    observed: Any,
) -> tuple[Floats, Floats, Floats | None]:
    """The replicates' spread, plain and transformed, and the critical values of equation 12."""
    se, width, critical = np.empty_like(values), np.empty_like(values), np.empty(values.shape[:2])
    size = max(1, _REPLICATE_VALUES // (values[:1].size * 200 + 1))
    for first in range(0, len(values), size):
        cut = slice(first, first + size)
        some = points.take(cut)
        draws = np.stack(
            [m.values(some.stratum, m.predictor(some), times) for m in replicates(model)]
        )
        se[cut] = draws.std(axis=0, ddof=1)
        for name, place in model.quantities().items():
            scale, value, drawn = _scale(name, request), values[cut, place], draws[:, :, place]
            with np.errstate(divide="ignore", invalid="ignore"):
                moved = transformed(drawn, scale) - transformed(value, scale)
                # Before a replicate's first event its risk is 0, which has no transformed value.
                linear = standard_width(value, drawn - value, scale)
                moved = np.where(np.isfinite(moved).all(axis=0), moved, linear)
                width[cut, place] = moved.std(axis=0)
                deviation = np.abs(moved) / width[cut, place]
            if request.band is not None:
                covered = request.band & observed[cut]
                covered = covered if value.ndim == 2 else covered[:, None]
                largest = np.where(covered & np.isfinite(deviation), deviation, 0.0).max(axis=-1)
                critical[cut, place] = np.quantile(largest, request.level, axis=0)
    pointwise = normal_quantile(request.level)
    return se, width, None if request.band is None else np.maximum(critical, pointwise)
