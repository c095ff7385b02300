"""Cumulative incidence without a model: Aalen-Johansen curves by group, and Gray's test."""

from collections.abc import Iterator, Sequence

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import column_list
from riskset.pipelines.models.specification import Given, Reads, Specification
from riskset.pipelines.models.wording import words
from riskset.pipelines.nonparametric.fit import AalenJohansenFit, estimate_curves
from riskset.pipelines.results.traits import Traits


def _reads(given: Given) -> Reads:
    return Reads(groupings=[column_list("by", given.by)])


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield "Cumulative incidence was estimated by the Aalen-Johansen method."
    if given.by:
        yield f"Curves were estimated by {words(given.by)}."
    if "gray_p" in data and data.gray_p.notnull().any():
        yield "Groups were compared by Gray's test."


@Specification(
    fit=AalenJohansenFit,
    unpoolable="Each copy would group other patients. Use `standardize` of a Cox model.",
    reads=_reads,
    methods=_methods,
    traits=Traits(start_stop=True, needs_profiles=False, observed_curves=True),
)
def aalen_johansen(cohort: Cohort, *, by: str | Sequence[str] | None = None) -> AalenJohansenFit:
    """Estimate the cumulative incidence of every cause, and compare groups with Gray's test.

    Args:
        cohort: One row a patient, or start-stop rows under an `id`. Weights and entry count.
        by: Columns whose combinations each get their own curves.
    """
    return estimate_curves(cohort, by)
