"""The result of scoring: each measure with its interval, and the differences between models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import select_rows
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.errors import OptionError, listing, warn
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import limits, normal_quantile
from riskset.pipelines.nonparametric.curves import ROUNDING
from riskset.pipelines.results.fit import Fit, checked_times, describe
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.validation.accuracy import MEASURES
from riskset.pipelines.validation.horizons import Scores, score_rows
from riskset.pipelines.validation.sources import Risk, Supplied, named_risks, source_of

_NO_RISKS = "A score judges risks and gives none. Use the fit that it scored."
_RANGES = {"brier": (0.0, 1.0), "ipa": (-np.inf, 1.0), "auc": (0.0, 1.0)}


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
        critical = normal_quantile(self._state["level"] if level is None else level)
        for name in MEASURES:
            value, se = data[name].to_series(), data[f"{name}_se"].to_series()
            lower, upper = _limits(value, se, critical, name)
            table = pd.DataFrame({"estimate": value, "se": se, "lower": lower, "upper": upper})
            if "reference" in data.dims:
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


def score_risks(
    cohort: Cohort,
    risk: Risk | Mapping[str, Risk],
    cause: str | int | float,
    times: float | Sequence[float],
    groups: int,
    level: float,
    extrapolate: bool,
) -> Score:
    """The work of `riskset.score`, whose options are checked."""
    critical, asked = normal_quantile(level), checked_times(times)
    horizons = tied(asked) if getattr(cohort, "tie_times", False) else asked
    named = named_risks(risk)
    sources = [source_of(each, cause, horizons, extrapolate) for each in named.values()]
    rows = select_rows(cohort, [column for source in sources for column in source.columns])
    for column in (c for source in sources if isinstance(source, Supplied) for c in source.columns):
        rows.check_numeric("risk", column)
    index = rows.cause_index(cause)
    with single_threaded_blas():
        found = score_rows(rows, sources, index, horizons, groups)
    axes = {"model": list(named), "time": asked, "risk_group": np.arange(1, groups + 1)}
    values = _estimates(found, critical)
    if len(named) > 1:
        values, axes["reference"] = values | _differences(found, critical), list(named)
    notes = [warn(gap) for gap in [*found.notes, *_gaps(found, list(named), horizons)]]
    if seen := [name for name, fit in named.items() if getattr(fit, "cohort", None) is cohort]:
        notes.append(f"Scored on the cohort that it was fitted to, so optimistic: {listing(seen)}.")
    state = {"cause": rows.causes[index - 1], "level": level}
    return Score(
        describe(labelled(values, **axes), Score.model, rows, notes=notes, **state), cohort
    )


def _limits(value: Any, se: Any, critical: float, name: str) -> tuple[Any, Any]:
    low, high = _RANGES.get(name, (-np.inf, np.inf))
    return np.maximum(value - critical * se, low), np.minimum(value + critical * se, high)


def _with_limits(name: str, value: Floats, se: Floats, ends: Any) -> dict[str, Floats]:
    return {name: value, f"{name}_se": se, f"{name}_lower": ends[0], f"{name}_upper": ends[1]}


def _estimates(found: Scores, critical: float) -> dict[str, Floats]:
    values: dict[str, Floats] = {}
    errors = np.sqrt(np.maximum(np.einsum("smmt->smt", found.covariance), 0.0))
    for name, value, se in zip(MEASURES, found.value, errors, strict=True):
        values |= _with_limits(name, value, se, _limits(value, se, critical, name))
    size, predicted, observed, se = found.calibration
    ends = limits(observed, se, critical, "loglog")
    values |= {"brier_null": found.null, "calibration_size": size}
    values |= {"calibration_predicted": predicted}
    return values | _with_limits("calibration_observed", observed, se, ends)


def _differences(found: Scores, critical: float) -> dict[str, Floats]:
    values: dict[str, Floats] = {}
    for measure, value, covariance in zip(MEASURES, found.value, found.covariance, strict=True):
        name, own = f"{measure}_difference", np.einsum("mmt->mt", covariance)
        difference, both = value[:, None] - value, own[:, None] + own
        variance = both - 2 * covariance
        se = np.sqrt(np.where(variance <= ROUNDING * np.abs(both), 0.0, variance))
        values |= _with_limits(name, difference, se, _limits(difference, se, critical, name))
        values[f"{name}_p"] = 2 * ndtr(-np.abs(difference) / np.where(se > 0, se, np.nan))
    return values


def _gaps(found: Scores, names: list[str], times: Floats) -> list[str]:
    """Why some results are NaN."""
    scored = ~np.isnan(found.null)
    size, _, observed, _ = found.calibration
    reasons = {
        "Everyone still followed has been censored by then, so nothing can be scored. Choose an "
        "earlier horizon.": ~scored,
        "There are no cases by then, or no controls, so IPA and AUC are NaN.": found.null == 0,
        "Some risk groups have nobody followed that long, so their observed risk is NaN. Use "
        "fewer `groups`.": ((size > 0) & np.isnan(observed)).any(axis=(0, 2)),
    }
    for name, unpredicted in zip(names, found.unpredicted, strict=True):
        reason = (
            f"Model {name!r} gives no risk for some rows, so its scores are NaN. Past a fit's last "
            "follow-up, `extrapolate=True` carries its last value forward."
        )
        reasons[reason] = unpredicted & scored
    return [
        f"At time {', '.join(f'{time:g}' for time in times[where])}: {reason}"
        for reason, where in reasons.items()
        if where.any()
    ]
