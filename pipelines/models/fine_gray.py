"""Fine-Gray regression of the cumulative incidence of one cause."""

from collections.abc import Sequence
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.semiparametric.fits import FineGrayFit
from riskset.pipelines.semiparametric.hazards import subdistribution_hazard
from riskset.pipelines.semiparametric.regression import Extras, regress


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
        bootstrap: The number of replicates, by cluster or else by subject.
        resampling: "poisson" or "multinomial" counts.
        seed: Of the replicates and of the test.
    """
    extras = Extras(proportionality_test, bootstrap, resampling, seed).checked()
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
    return FineGrayFit(regress(FineGrayFit.model, hazards, extras), cohort)
