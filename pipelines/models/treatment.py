"""The effect of a treatment, by weighting or doubly robustly."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError, check_choice, check_count, is_number
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import normal_quantile
from riskset.pipelines.models.cox import cause_specific_cox
from riskset.pipelines.models.specification import Given, Reads, Specification
from riskset.pipelines.models.wording import if_set, words
from riskset.pipelines.results.fit import checked_times
from riskset.pipelines.results.refits import Refits
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.results.variables import Variable, labelled
from riskset.pipelines.semiparametric.fits import CoxFit
from riskset.pipelines.treatment.effects import (
    RESULTS,
    Study,
    TreatmentEffect,
    estimate_effect,
    resampler,
)
from riskset.pipelines.treatment.estimators import ESTIMANDS

_ARM, _BY_ARM = ("setting",), ("setting", "cause", "time")
_WHOM = {"ate": "the whole cohort", "att": "the treated", "overlap": "the overlap population"}


def _check(given: Given) -> None:
    if not isinstance(given.treatment, str):
        raise OptionError("`treatment` must name one column.")
    checked_times(given.times)
    check_choice("estimand", given.estimand, ESTIMANDS)
    if given.trim is not None and not (is_number(given.trim) and 0 <= given.trim < 0.5):
        raise OptionError("`trim` must be a propensity below 0.5, such as 0.05.")
    if given.outcome is not None and given.estimand != "ate":
        raise OptionError(
            '`outcome` is for `estimand="ate"`. The others are found by weighting alone.'
        )
    check_count("bootstrap", given.bootstrap, 2 * bool(given.bootstrap))
    check_count("seed", given.seed)
    normal_quantile(given.level)


def _study(given: Given) -> Study:
    propensity = Formula(given.propensity, given.cohort, [given.treatment, given.cluster])
    if given.treatment in propensity.columns or propensity.offsets:
        raise OptionError("`propensity` must hold neither the treatment itself nor an offset.")
    outcome = None
    if given.outcome is not None:
        outcome = Formula(given.outcome, given.cohort, [given.cluster]).dense_only()
        if given.treatment not in outcome.columns:
            raise OptionError(f"`outcome` must hold the treatment. Add `{given.treatment}` to it.")
    chosen = given.estimand, float(given.trim or 0), given.cluster, float(given.level), given.seed
    return Study(given.treatment, checked_times(given.times), propensity, outcome, *chosen)


def _reads(given: Given) -> Reads:
    study = _study(given)
    formulas = [each for each in (study.propensity, study.outcome) if each]
    return Reads(formulas, [[study.treatment]], cluster=study.cluster)


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        f"The effect of {words(given.treatment)} in {_WHOM[given.estimand]} was estimated with "
        f"weights from a logistic model of the treatment on {words(given.propensity)}."
    )
    if given.outcome:
        yield f"It was made doubly robust by cause-specific Cox models of {words(given.outcome)}."
    if given.trim:
        yield f"Patients whose propensity was within {given.trim:g} of 0 or 1 were left out."
        yield "The effect is that in the others."
    yield from if_set(given, "cluster")


@Specification(
    fit=TreatmentEffect,
    unpoolable=None,
    check=_check,
    reads=_reads,
    methods=_methods,
    traits=Traits(effects=True),
    variables={
        "risk_difference_p": Variable(_BY_ARM, "P-value of the risk difference"),
        "time_lost_difference_p": Variable(_BY_ARM, "P-value of the difference in time lost"),
        **{
            f"{n}_se_bootstrap": Variable(_BY_ARM, "Standard deviation of the replicates")
            for n in RESULTS
        },
        "propensity_coef": Variable(("propensity_term",), "Log odds ratio; terms are centred"),
        "imbalance_before": Variable(("term",), "Standardised difference between the arms"),
        "imbalance_after": Variable(("term",), "That difference after weighting"),
        "propensity_rows": Variable((*_ARM, "propensity"), "Patients with about that propensity"),
        "effective_size": Variable(_ARM, "Effective sample size of the weighted arm"),
        "largest_weight": Variable(_ARM, "Largest share of the arm's weight that one patient has"),
        "trimmed": Variable(_ARM, "Patients whom `trim` left out"),
    },
)
def treatment_effect(
    cohort: Cohort,
    treatment: str,
    times: float | Sequence[float],
    propensity: str,
    outcome: str | None = None,
    estimand: str = "ate",
    trim: float | None = None,
    cluster: str | None = None,
    *,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 0,
) -> TreatmentEffect:
    """Each cause's incidence and time lost in two arms, adjusted for who was treated.

    Args:
        cohort: One row a patient, followed from the time at which the treatment was decided.
        treatment: A column with two values. The second in order is the treated arm.
        times: The horizons.
        propensity: The formula of the confounders. With `codes()`, the codes are chosen by a lasso.
        outcome: A formula with the treatment, for Cox models that make the estimate doubly robust.
        estimand: Whom to average over: "ate" for all, "att" for the treated, or "overlap".
        trim: Leave out the patients whose propensity is this close to 0 or 1.
        cluster: A column whose rows are correlated, for the standard errors.
        level: The confidence level of the intervals.
        bootstrap: The number of replicates, each of which fits every model again.
        seed: Of the replicates, and of the lasso's folds.
    """
    options = dict(locals())
    study = _study(Given(**options))

    def cox() -> CoxFit:
        return cause_specific_cox(cohort._complete_in(study.columns), str(outcome), cluster=cluster)

    with single_threaded_blas():
        fit = estimate_effect(cohort, study, cox)
    if not bootstrap:
        return fit
    options = {
        name: value for name, value in options.items() if name not in ("cohort", "bootstrap")
    }
    refits = Refits(treatment_effect, options, resampler(cohort, study), "In replicate {}")
    each = refits.datasets(range(bootstrap), fit, cohort, "Replicates")
    spread = {
        f"{n}_se_bootstrap": np.std([own[n].values for own in each], axis=0, ddof=1)
        for n in RESULTS
    }
    return TreatmentEffect(fit.dataset.assign(labelled(spread)), cohort)
