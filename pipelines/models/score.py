"""How well predicted risks match what happened: Brier score, IPA, AUC and calibration."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import OptionError, check_choice, check_count
from riskset.pipelines.inference.intervals import normal_quantile
from riskset.pipelines.models.specification import Given, Reads, Specification
from riskset.pipelines.results.fit import checked_times
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.validation.scores import Score, score_risks
from riskset.pipelines.validation.sources import Risk, columns_of, named_risks


def _check(given: Given) -> None:
    normal_quantile(given.level)
    horizons = checked_times(given.times)
    check_count("groups", given.groups, 1)
    check_choice("extrapolate", given.extrapolate, (True, False))
    if np.unique(horizons).size < horizons.size:
        raise OptionError("`times` has a horizon twice. Give each once.")
    if getattr(given.cohort, "entry", None) is not None:
        raise OptionError(
            "`score` does not take delayed entry: patients who failed before they could enter are "
            "missing, and censoring weights do not stand in for them. Score those who are followed "
            "from time 0, in a cohort without `entry`."
        )
    named_risks(given.risk)


def _reads(given: Given) -> Reads:
    risks = given.risk.values() if isinstance(given.risk, Mapping) else [given.risk]
    return Reads(others=[column for risk in risks for column in columns_of(risk)])


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        f"Predicted risks of {given.cause} were judged by the Brier score, the index of prediction "
        "accuracy and the time-dependent AUC, all weighted for censoring, and by calibration in up "
        f"to {given.groups} risk groups."
    )


@Specification(fit=Score, check=_check, reads=_reads, methods=_methods, traits=Traits(scores=True))
def score(
    cohort: Cohort,
    risk: Risk | Mapping[str, Risk],
    cause: str | int | float,
    times: float | Sequence[float],
    *,
    groups: int = 10,
    level: float = 0.95,
    extrapolate: bool = False,
) -> Score:
    """Score predicted risks against the outcomes of a cohort, allowing for censoring.

    Args:
        cohort: One row a patient, followed from time 0. All models are scored on the same rows.
        risk: A fit, a column of predicted risks, a list with a column for each of `times`, or a
            dict of these to compare.
        cause: The status code whose risk is predicted.
        times: The horizons.
        groups: The number of risk groups for calibration.
        level: The confidence level of intervals.
        extrapolate: Carry a fit's step function past its last follow-up, instead of NaN.
    """
    return score_risks(cohort, risk, cause, times, groups, level, extrapolate)
