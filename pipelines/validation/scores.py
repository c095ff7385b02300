"""The result of scoring: each measure with its interval, and the differences between models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, stdtrit

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import OptionError
from riskset.pipelines.inference.intervals import limits, normal_quantile
from riskset.pipelines.nonparametric.curves import ROUNDING
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.validation.horizons import Found
from riskset.pipelines.validation.measures import GAPS, WITH_ERRORS, interval
from riskset.pipelines.validation.subgroups import pooled

_NO_RISKS = "A score judges risks and gives none. Use the fit that it scored."
_ENDS = ("", "_se", "_lower", "_upper")

Values = dict[str, Floats]


class Score(Fit):
    """The accuracy of one or more models' risks of one cause, at some horizons."""

    model = "score"

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Scores for cause {self._state['cause']}"

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        """Each score with its standard error and interval, by model and time.

        With several models, each also has its difference from the first, and the p-value of that.
        `level` defaults to the one that `score` was given.
        """
        data, tables = self.dataset, {}
        level = self._state["level"] if level is None else level
        for name in (each for each in (*WITH_ERRORS, *GAPS) if each in data):
            value = data[name].to_series()
            se = data[f"{name}_se"].to_series() if name in WITH_ERRORS else value * np.nan
            critical = normal_quantile(level)
            if f"{name}_df" in data:
                critical = stdtrit(data[f"{name}_df"].to_series(), 0.5 + level / 2)
            lower, upper = interval(name, value, se, critical)
            table = pd.DataFrame({"estimate": value, "se": se, "lower": lower, "upper": upper})
            if f"{name}_difference" in data:
                for suffix, column in (("", "difference"), ("_se", "difference_se"), ("_p", "p")):
                    against_first = data[f"{name}_difference{suffix}"].isel(reference=0)
                    table[column] = against_first.to_series()
            tables[name] = table
        return pd.concat(tables, names=["score"])

    def predict(self, *arguments: Any, **options: Any) -> xr.Dataset:
        """Refused: a score has no risks to give."""
        raise OptionError(_NO_RISKS)

    @property
    def _columns(self) -> list[str]:
        raise OptionError(_NO_RISKS)


class CrossValidation(Score):
    """The scores of risks that were each predicted without the patient's own fold."""

    model = "cross_validate"

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Cross-validated scores for cause {self._state['cause']}"


def _four(name: str, value: Floats, se: Floats, ends: Any) -> Values:
    return {name + suffix: own for suffix, own in zip(_ENDS, (value, se, *ends), strict=True)}


def _by_time(values: Floats, models: int = 1) -> Floats:
    """With the horizon straight after the axes of the `models`."""
    return np.moveaxis(values, -1, models)


def _measures(found: Found, thresholds: Floats, critical: float) -> Values:
    """Those that a subgroup has too."""
    values: Values = {}
    for name in (each for each in (*WITH_ERRORS, "net_benefit") if each in found):
        variance = np.einsum("mm...->m...", found[f"{name}_covariance"])
        value, se = _by_time(found[name]), _by_time(np.sqrt(np.maximum(variance, 0.0)))
        values |= _four(name, value, se, interval(name, value, se, critical))
    if "gaps" in found:
        values |= dict(zip(GAPS, found["gaps"].swapaxes(0, 1), strict=True))
    if "net_benefit" in found:
        value = (found["incidence"][:, None] - thresholds) / (1 - thresholds)
        se = found["incidence_se"][:, None] / (1 - thresholds)
        values |= _four("net_benefit_all", value, se, interval("", value, se, critical))
    return values


def variables_of(found: Found, thresholds: Floats, critical: float) -> Values:
    """The variables of the whole cohort's scores."""
    values, incidence = _measures(found, thresholds, critical), found["incidence"]
    size, predicted, observed, se = _by_time(found["calibration"]).transpose(2, 0, 1, 3)
    values |= {"brier_null": incidence * (1 - incidence), "calibration_size": size}
    values |= {"calibration_predicted": predicted}
    values |= _four("calibration_observed", observed, se, limits(observed, se, critical, "loglog"))
    if "curve" in found:
        curve = _by_time(found["curve"]).transpose(2, 0, 1, 3)
        values |= dict(
            zip(("smooth_predicted", "smooth_observed", "smooth_share"), curve, strict=True)
        )
        values["smooth_knots"] = found["knots"]
    return values | (_differences(found, critical) if len(size) > 1 else {})


def _differences(found: Found, critical: float) -> Values:
    values: Values = {}
    for measure in (each for each in (*WITH_ERRORS, "net_benefit") if each in found):
        value, covariance = _by_time(found[measure]), _by_time(found[f"{measure}_covariance"], 2)
        name, own = f"{measure}_difference", np.einsum("mm...->m...", covariance)
        difference, both = value[:, None] - value, own[:, None] + own
        variance = both - 2 * covariance
        se = np.sqrt(np.where(variance <= ROUNDING * np.abs(both), 0.0, variance))
        values |= _four(name, difference, se, interval(name, difference, se, critical))
        values[f"{name}_p"] = 2 * ndtr(-np.abs(difference) / np.where(se > 0, se, np.nan))
    return values


def subgroup_variables(each: Sequence[Found], thresholds: Floats, level: float) -> Values:
    """The variables along `subgroup`, and the pooled ones."""
    own = [_measures(found, thresholds, normal_quantile(level)) for found in each]
    stacked = {name: np.stack([one[name] for one in own], axis=-1) for name in own[0]}
    values = {f"subgroup_{name}": array for name, array in stacked.items()}
    values["subgroup_size"] = np.array([found["rows"] for found in each])
    for name in (one for one in (*WITH_ERRORS, "net_benefit") if one in stacked):
        summary = pooled(name, stacked[name], stacked[f"{name}_se"], level)
        values |= {f"pooled_{name}{suffix}": array for suffix, array in summary.items()}
    return values
