"""How well predicted risks match what happened: Brier score, IPA, AUC and calibration."""

from collections.abc import Mapping, Sequence

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.validation.scores import Score, score_risks
from riskset.pipelines.validation.sources import Risk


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
