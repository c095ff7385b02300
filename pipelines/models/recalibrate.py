"""A fit's risks, moved to agree with another cohort."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, OptionError, listing, warn
from riskset.pipelines.inference.intervals import Request, normal_quantile
from riskset.pipelines.models.score import judged_reads
from riskset.pipelines.models.specification import Given, Specification
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.results.access import profile_columns
from riskset.pipelines.results.fit import Fit, checked_times, describe
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.results.variables import Variable, labelled
from riskset.pipelines.validation.measures import Wanted
from riskset.pipelines.validation.scoring import ScoreOptions, scored
from riskset.pipelines.validation.slopes import log_log, risk_at
from riskset.pipelines.validation.sources import Predicted, check_entry

_BASE = "base_"
_LINE = ("horizon", "coefficient")


class RecalibratedFit(Fit):
    """Another fit's risks p, as 1 − exp(−exp(a + b·log(−log(1 − p)))), at some horizons.

    It holds that fit, and so can be saved. Its risks have no intervals.
    """

    _title = "Recalibration"

    @cached_property
    def _base(self) -> Fit:
        data = self.dataset
        inner = data.drop_vars([name for name in data.variables if not str(name).startswith(_BASE)])
        inner = inner.rename({name: str(name).removeprefix(_BASE) for name in _names(inner)})
        inner.attrs = self._state["base"]
        return rebuild(inner)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The intercept a and the slope b at each horizon, with their intervals."""
        value, se = (
            self.dataset.recalibration.to_series(),
            self.dataset.recalibration_se.to_series(),
        )
        margin = normal_quantile(level) * se
        return pd.DataFrame(
            {"coef": value, "se": se, "lower": value - margin, "upper": value + margin}
        )

    @property
    def _columns(self) -> list[str]:
        return profile_columns(self._base)

    @property
    def _predicts_from_later(self) -> bool:
        return self._base._predicts_from_later

    def _knows_code(self, code: str) -> bool:
        return self._base._knows_code(code)

    def _mend(self, uncertainty: str) -> str:
        return "Recalibrated risks have no intervals."

    def _risks(self, profiles: pd.DataFrame, times: Floats, request: Request) -> Any:  # type: ignore[override]
        _check_request(request)
        return self._moved(self._base._cube(profiles, times, request, {}).cif, times)

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        _check_request(request)
        cif = self._base._risks_from(profiles, starts, times, request).cif
        return labelled(self._moved(cif, times - starts[:, None]))

    def _moved(self, cif: xr.DataArray, spans: Floats) -> dict[str, Floats]:
        horizons = self.dataset.horizon.values
        fits = np.isclose(spans[..., None], horizons, rtol=1e-7, atol=0)
        if not fits.any(axis=-1).all():
            raise OptionError(
                f"This fit gives risks only at the horizons that it was recalibrated for: "
                f"{listing(horizons)}."
            )
        a, b = np.moveaxis(self.dataset.recalibration.values[fits.argmax(axis=-1)], -1, 0)
        risk = cif.transpose("profile", "cause", "time").values[:, self._state["place"]]
        return {"cif": risk_at(a + b * log_log(risk))[:, None]}


def _check_request(request: Request) -> None:
    if request.time_lost:
        raise OptionError(
            "A recalibrated fit has risks only at its horizons, and so no curve to take the area "
            "of. Ask the original fit for `time_lost`."
        )


def _names(dataset: xr.Dataset) -> set[Any]:
    return {*dataset.variables, *dataset.dims}


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        f"Predicted risks of {given.cause} were recalibrated at each horizon, by an intercept and "
        "a slope on the complementary log-log scale that were fitted to pseudo-values."
    )


@Specification(
    fit=RecalibratedFit,
    check=lambda given: checked_times(given.times),
    reads=lambda given: judged_reads(given, "fit"),
    methods=_methods,
    traits=Traits(one_cause=True),
    variables={
        "recalibration": Variable(_LINE, "Intercept and slope that move a fit's risks"),
        "recalibration_se": Variable(_LINE, "Standard errors of that intercept and slope"),
    },
    judged="fit",
)
def recalibrate(
    cohort: Cohort, fit: Fit, cause: str | int | float, times: float | Sequence[float]
) -> RecalibratedFit:
    """Give `fit` the calibration intercept and slope that it has in `cohort`.

    Args:
        cohort: The patients whom the risks should suit. With delayed entry, horizons count from it.
        fit: Any fit that predicts `cause`.
        cause: The status code whose risk is predicted.
        times: The horizons. The new fit predicts only at these.
    """
    if not isinstance(fit, Fit):
        raise OptionError("`fit` must be one model's fit.")
    wanted = Wanted.of("calibration_slope", None, 1)
    options = ScoreOptions(cause, np.unique(checked_times(times)), wanted)
    rows = options.rows(cohort, profile_columns(fit))
    check_entry(fit, cohort)
    source = Predicted(fit, cause, options.horizons(cohort), extrapolate=False)
    result = scored(rows, {fit.model: source}, options)
    line, se = (result.found[name][0].T for name in ("line", "line_se"))
    if np.isnan(line).any():
        raise DataError(
            "The risks cannot be recalibrated at every horizon.", " ".join(result.notes)
        )
    notes = list(result.notes)
    if (line[:, 1] <= 0).any():
        notes.append("A slope is not positive, so the order of the risks is reversed or lost.")
    own = labelled(
        {"recalibration": line, "recalibration_se": se},
        horizon=options.times,
        coefficient=["intercept", "slope"],
        cause=[result.cause],
    )
    base = fit.dataset.rename({name: f"{_BASE}{name}" for name in _names(fit.dataset)})
    state = {"base": fit.dataset.attrs, "place": int(source.cause)}
    dataset = own.merge(base.drop_attrs(deep=False))
    dataset = describe(dataset, "recalibrate", rows, notes=map(warn, notes), **state)
    # Profiles are read as the first fit read them.
    reading = json.loads(dataset.attrs["reading"])
    reading["codes"] |= fit._reading.get("codes", {})
    return RecalibratedFit(dataset.assign_attrs(reading=json.dumps(reading)), cohort)
