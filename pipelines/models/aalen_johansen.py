"""Cumulative incidence without a model: Aalen-Johansen curves by group, and Gray's test."""

from collections.abc import Sequence

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.nonparametric.fit import AalenJohansenFit, estimate_curves


def aalen_johansen(cohort: Cohort, *, by: str | Sequence[str] | None = None) -> AalenJohansenFit:
    """Estimate the cumulative incidence of every cause, and compare groups with Gray's test.

    Args:
        cohort: One row a patient, with weights and delayed entry if it has them.
        by: Columns whose combinations each get their own curves.
    """
    return estimate_curves(cohort, by)
