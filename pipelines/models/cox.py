"""Cox regression of every cause's hazard, and the absolute risks that follow."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import column_list
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.periods import checked_cuts
from riskset.pipelines.errors import check_choice
from riskset.pipelines.models.specification import Given, Memory, Reads, Specification, by_cause
from riskset.pipelines.models.wording import if_set, words
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.semiparametric.fits import CoxFit
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards
from riskset.pipelines.semiparametric.regression import Extras, regress


def check_ties(given: Given) -> None:
    """Refuse a wrong `ties`."""
    check_choice("ties", given.ties, ("efron", "breslow"))


def _check(given: Given) -> None:
    Extras(given.proportionality_test, given.bootstrap, given.resampling, given.seed).checked()
    checked_cuts(given.periods)
    check_ties(given)


def cause_specific_reads(given: Given) -> Reads:
    """The columns of the Cox models of all causes, penalised or not."""
    groupings = [column_list("strata", each) for each in by_cause(given.strata)]
    reserved = [given.cluster, *(column for each in groupings for column in each)]
    texts = dict.fromkeys(by_cause(given.formula))
    return Reads(
        formulas=[Formula(text, given.cohort, reserved) for text in texts],
        groupings=groupings,
        cluster=given.cluster,
    )


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield f"Each cause's hazard was modelled by Cox regression on {words(given.formula)}."
    yield from if_set(
        given, "strata", "cluster", "periods", "proportionality_test", "bootstrap", "ties"
    )


@Specification(
    fit=CoxFit,
    unpoolable=None,
    check=_check,
    reads=cause_specific_reads,
    memory=lambda given: Memory(square_matrices=True, sorts_rows=True),
    methods=_methods,
    traits=Traits(start_stop=True, intervals_need_rows=True),
    not_for_risks=("bootstrap", "proportionality_test"),
)
def cause_specific_cox(
    cohort: Cohort,
    formula: str | Mapping[Any, str],
    *,
    strata: str | Sequence[str] | Mapping[Any, str | Sequence[str] | None] | None = None,
    cluster: str | None = None,
    ties: str = "efron",
    proportionality_test: bool = False,
    bootstrap: int = 0,
    resampling: str = "poisson",
    seed: int = 0,
    periods: Mapping[str, float | Sequence[float]] | None = None,
) -> CoxFit:
    """Fit a Cox model to the hazard of each cause.

    Args:
        cohort: One row a patient, or start-stop rows under an `id`.
        formula: The right-hand side for all causes, or a dict with one for each cause.
        strata: Columns whose combinations each have their own baseline, or a dict by cause.
        cluster: A column whose rows are correlated, such as the centre.
        ties: "efron" or "breslow".
        proportionality_test: Test that each effect is constant in time.
        bootstrap: The number of replicates, by cluster, small stratum or subject.
        resampling: "poisson" or "multinomial" counts.
        seed: Of the replicates and of the test.
        periods: For a term, the times at which its coefficient steps. {"age": [12, 120]} gives one
            up to 12, one up to 120, and one beyond.
    """
    extras = Extras(proportionality_test, bootstrap, resampling, seed)
    hazards = cause_specific_hazards(cohort, formula, strata=strata, cluster=cluster, ties=ties)
    return CoxFit(
        regress(CoxFit.model, hazards.with_periods(checked_cuts(periods)), extras), cohort
    )
