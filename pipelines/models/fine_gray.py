"""Fine-Gray regression of the cumulative incidence of one cause."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import column_list
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.periods import checked_cuts
from riskset.pipelines.errors import OptionError, check_choice
from riskset.pipelines.models.specification import Given, Memory, Reads, Specification
from riskset.pipelines.models.wording import if_set, words
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.semiparametric.fits import FineGrayFit
from riskset.pipelines.semiparametric.hazards import subdistribution_hazard
from riskset.pipelines.semiparametric.regression import Extras, regress


def check_end(given: Given) -> None:
    """Refuse a wrong `administrative_end`."""
    if len(column_list("administrative_end", given.administrative_end)) > 1:
        raise OptionError("`administrative_end` must name one column.")


def _check(given: Given) -> None:
    Extras(given.proportionality_test, given.bootstrap, given.resampling, given.seed).checked()
    if checked_cuts(given.periods) and given.link == "logit":
        raise OptionError("`periods` changes a hazard, so it needs the default `link`.")
    check_choice("link", given.link, ("cloglog", "logit"))
    check_end(given)


def subdistribution_reads(given: Given) -> Reads:
    """The columns of a Fine-Gray model, penalised or not."""
    censoring = column_list("censoring_strata", given.censoring_strata)
    strata = column_list("strata", given.strata)
    end = column_list("administrative_end", given.administrative_end)
    return Reads(
        formulas=[Formula(given.formula, given.cohort, [*strata, *end, given.cluster])],
        groupings=[strata],
        others=[*censoring, *end],
        cluster=given.cluster,
        times=end,
    )


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    kind = "proportional-odds" if given.link == "logit" else "Fine-Gray"
    yield (
        f"The cumulative incidence of {given.cause} was modelled by {kind} regression on "
        f"{words(given.formula)}, with all other causes competing and inverse-probability weights "
        "for censoring. Standard errors are sandwich estimates."
    )
    yield from if_set(given, "strata", "censoring_strata", "administrative_end", "cluster")
    yield from if_set(given, "periods", "proportionality_test", "bootstrap")


@Specification(
    fit=FineGrayFit,
    unpoolable=None,
    check=_check,
    reads=subdistribution_reads,
    memory=lambda given: Memory(square_matrices=True, sorts_rows=True),
    methods=_methods,
    traits=Traits(one_cause=True, intervals_need_rows=True),
    not_for_risks=("bootstrap", "proportionality_test"),
)
def fine_gray(
    cohort: Cohort,
    formula: str,
    cause: Any,
    *,
    strata: str | Sequence[str] | None = None,
    censoring_strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    link: str = "cloglog",
    administrative_end: str | None = None,
    proportionality_test: bool = False,
    bootstrap: int = 0,
    resampling: str = "poisson",
    seed: int = 0,
    periods: Mapping[str, float | Sequence[float]] | None = None,
) -> FineGrayFit:
    """Regress the cumulative incidence of `cause` on covariates; all other causes compete.

    Args:
        cohort: One row a patient.
        formula: The right-hand side, such as "age + sex + bs(bmi, df=4)".
        cause: The status code of interest.
        strata: Columns whose combinations each have their own baseline.
        censoring_strata: Columns whose combinations each have their own censoring curve.
        cluster: A column whose rows are correlated, such as the centre.
        link: "cloglog" for Fine-Gray, or "logit" for proportional odds.
        administrative_end: A column with the time at which each row's follow-up was bound to end.
        proportionality_test: Test that each effect is constant in time.
        bootstrap: The number of replicates, by cluster, small stratum or subject.
        resampling: "poisson" or "multinomial" counts.
        seed: Of the replicates and of the test.
        periods: For a term, the times at which its coefficient steps. {"age": [12, 120]} gives one
            up to 12, one up to 120, and one beyond.
    """
    extras = Extras(proportionality_test, bootstrap, resampling, seed)
    hazards = subdistribution_hazard(
        cohort,
        formula,
        cause,
        strata=strata,
        censoring_strata=censoring_strata,
        cluster=cluster,
        administrative_end=administrative_end,
        link=link,
    )
    return FineGrayFit(
        regress(FineGrayFit.model, hazards.with_periods(checked_cuts(periods)), extras), cohort
    )
