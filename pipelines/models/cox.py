"""Cox regression of every cause's hazard, and the absolute risks that follow."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.semiparametric.fits import CoxFit
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards
from riskset.pipelines.semiparametric.regression import Extras, regress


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
) -> CoxFit:
    """Fit a Cox model to the hazard of each cause.

    Args:
        cohort: One row a patient, or start-stop rows under an `id`.
        formula: The right-hand side for all causes, or a dict with one for each cause.
        strata: Columns whose combinations each have their own baseline, or a dict by cause.
        cluster: A column whose rows are correlated, such as the centre.
        ties: "efron" or "breslow".
        proportionality_test: Test that each effect is constant in time.
        bootstrap: The number of replicates, by cluster or else by subject.
        resampling: "poisson" or "multinomial" counts.
        seed: Of the replicates and of the test.
    """
    extras = Extras(proportionality_test, bootstrap, resampling, seed).checked()
    hazards = cause_specific_hazards(cohort, formula, strata=strata, cluster=cluster, ties=ties)
    return CoxFit(regress(CoxFit.model, hazards, extras), cohort)
