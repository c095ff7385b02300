"""How well predicted risks match what happened: in a cohort as it is, or by cross-validation."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import as_recorded, copies_of
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.subjects import Fold
from riskset.pipelines.errors import OptionError, check_count, listing, warn
from riskset.pipelines.models import specification_of
from riskset.pipelines.models.specification import Given, Reads, Specification
from riskset.pipelines.models.wording import if_set, words
from riskset.pipelines.results.access import function_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.options import options_for_refit
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.validation.folds import Folding, HeldOut, fold_sizes, refits
from riskset.pipelines.validation.imputed import score_copies
from riskset.pipelines.validation.scores import CrossValidation, Score
from riskset.pipelines.validation.scoring import ScoreOptions
from riskset.pipelines.validation.sources import (
    Predicted,
    Risk,
    check_entry,
    columns_of,
    named_risks,
    source_of,
)

_SENTENCES = {
    "c_index": "Discrimination was also measured by Wolbers's C-index.",
    "observed_expected": "The Aalen-Johansen incidence was set against the mean predicted risk.",
    "calibration_slope": "The calibration intercept and slope were fitted to pseudo-values.",
    "ici": "The smooth calibration curve came from a Fine-Gray model of a spline of the risks.",
    "net_benefit": "Net benefit was found at each risk threshold.",
}


def judged_reads(given: Given, option: str) -> Reads:
    """The columns of a model that judges the risks in its `option`."""
    judged = getattr(given, option)
    risks = judged.values() if isinstance(judged, Mapping) else [judged]
    columns = [column for risk in risks for column in columns_of(risk)]
    if not hasattr(given, "by"):
        return Reads(others=columns)
    options = ScoreOptions.of(given)
    return Reads(others=[*columns, *options.by, *options.censoring_strata], cluster=given.cluster)


def _check(given: Given) -> None:
    ScoreOptions.of(given)
    named_risks(given.risk)


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        f"Predicted risks of {given.cause} were judged by the Brier score, the index of prediction "
        "accuracy and the time-dependent AUC, all weighted for censoring, and by calibration in up "
        f"to {given.groups} risk groups."
    )
    yield from (text for name, text in _SENTENCES.items() if name in data)
    yield from if_set(given, "censoring_strata", "cluster")
    if given.by:
        yield f"Scores by {words(given.by)} were pooled by random-effects meta-analysis."


@Specification(
    fit=Score,
    check=_check,
    reads=lambda given: judged_reads(given, "risk"),
    methods=_methods,
    traits=Traits(scores=True),
    judged="risk",
)
def score(
    cohort: Cohort,
    risk: Risk | Mapping[str, Risk],
    cause: str | int | float,
    times: float | Sequence[float],
    *,
    groups: int = 10,
    level: float = 0.95,
    extrapolate: bool = False,
    measures: str | Sequence[str] | None = None,
    thresholds: float | Sequence[float] | None = None,
    by: str | Sequence[str] | None = None,
    cluster: str | None = None,
    censoring_strata: str | Sequence[str] | None = None,
) -> Score:
    """Score predicted risks against the outcomes of a cohort, allowing for censoring.

    Args:
        cohort: One row a patient. All models are scored on the same rows. With delayed entry, a
            horizon counts from each row's entry, and a fit's risks start there.
        risk: A fit, a column of predicted risks, a list with a column for each of `times`, or a
            dict of these to compare.
        cause: The status code whose risk is predicted.
        times: The horizons.
        groups: The number of risk groups for calibration.
        level: The confidence level of intervals.
        extrapolate: Carry a fit's step function past its last follow-up, instead of NaN.
        measures: What to add to the Brier score, IPA and AUC: "all", or some of "c_index",
            "observed_expected", "calibration_slope", "ici" and "net_benefit".
        thresholds: The risks above which a patient is treated, for net benefit.
        by: Columns whose subgroups are each scored alone, and then pooled.
        cluster: A column whose rows are correlated, for the standard errors.
        censoring_strata: Columns whose combinations each have their own censoring curve.
    """
    options, named = ScoreOptions.of(Given(**locals())), named_risks(risk)
    columns = [column for each in named.values() for column in columns_of(each)]
    rows = options.each_copy(cohort, columns)
    sources = {
        name: source_of(each, cohort, cause, options.horizons(cohort), extrapolate)
        for name, each in named.items()
    }
    notes = []
    if seen := [name for name, fit in named.items() if getattr(fit, "cohort", None) is cohort]:
        notes.append(f"Scored on the cohort that it was fitted to, so optimistic: {listing(seen)}.")
    return Score(score_copies(Score.model, rows, sources, options, notes), cohort)


def _check_folds(given: Given) -> None:
    if len(ScoreOptions.of(given).by) > 1:
        raise OptionError("`by` must name one column, whose values are the folds.")
    check_count("folds", given.folds, 2)
    check_count("seed", given.seed)


def _fold_methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    fold = f"value of {words(given.by)}" if given.by else f"of {given.folds} random folds"
    yield f"The model was fitted again without each {fold}, and predicted the rows left out."
    yield from _methods(given, data)


def _recipe(fit: Any) -> dict[str, Any]:
    """The options that make `fit` again, without those that change no risk."""
    if not isinstance(fit, Fit) or specification_of(fit.model).judged:
        raise OptionError("`fit` must be a model's fit, or a dict of fits to compare.")
    idle = specification_of(fit.model).not_for_risks
    options = options_for_refit(fit.dataset, function_of(type(fit)))
    return {name: value for name, value in options.items() if name not in idle}


@Specification(
    fit=CrossValidation,
    check=_check_folds,
    reads=lambda given: judged_reads(given, "fit"),
    methods=_fold_methods,
    traits=Traits(scores=True),
    judged="fit",
)
def cross_validate(
    cohort: Cohort,
    fit: Fit | Mapping[str, Fit],
    cause: str | int | float,
    times: float | Sequence[float],
    *,
    folds: int = 10,
    by: str | None = None,
    seed: int = 0,
    groups: int = 10,
    level: float = 0.95,
    extrapolate: bool = False,
    measures: str | Sequence[str] | None = None,
    thresholds: float | Sequence[float] | None = None,
    cluster: str | None = None,
    censoring_strata: str | Sequence[str] | None = None,
) -> CrossValidation:
    """Score each patient's risk from a fit that was made without the patient's fold.

    All that the data decided is decided again in each fold, such as knots and the choice of λ. The
    arguments that are not described here are those of `score`.

    Args:
        cohort: The patients.
        fit: A fit, or a dict of fits to compare. Only its model and its options are used.
        folds: The number of random folds. A cluster, of `cluster` or of the fit, stays in one.
        by: In place of random folds, a column such as the site. Each of its values is a fold, and
            a subgroup of the scores.
        seed: Of the random folds.
    """
    options = ScoreOptions.of(Given(**locals()))
    fits = dict(fit) if isinstance(fit, Mapping) else {getattr(fit, "model", ""): fit}
    recipes = {str(name): (each, _recipe(each)) for name, each in fits.items()}
    named_risks(fits)
    clusters = {cluster, *(recipe.get("cluster") for _, recipe in recipes.values())} - {None}
    if not by and len(clusters) > 1:
        raise OptionError(
            f"Folds can keep only one kind of cluster whole, not {listing(clusters)}."
        )
    options = options._replace(cluster=cluster or (None if by else next(iter(clusters), None)))
    columns = [column for each in fits.values() for column in columns_of(each)]
    if cohort.imputation is not None:
        if copies_of(cohort).varying(columns):
            raise OptionError(
                "Copies that were imputed elsewhere have learned from every fold. Give `impute` "
                "the original rows, and each fold is imputed apart."
            )
        cohort = as_recorded(cohort, columns)
    every = options.each_copy(cohort, columns)
    rows = next(every)
    rows.cause_index(cause)
    folding = Folding(Grouping.fit(options.by, rows), Fold(int(folds), int(seed), options.cluster))
    used = np.flatnonzero(rows.sum(fold_sizes, folding)).tolist()
    if len(used) < 2:
        raise OptionError("All the rows fall in one fold, so none is left to fit the model to.")
    sources, notes, horizons = {}, [], options.horizons(cohort)
    for i, (name, (each, recipe)) in enumerate(recipes.items(), 1):
        check_entry(each, cohort)
        fitted = refits(cohort, each, recipe, folding, used, f"Folds of model {i}")
        own = {k: Predicted(one, cause, horizons, extrapolate) for k, one in fitted.items()}
        sources[name] = HeldOut(own, folding)
        notes += _fold_notes(name, each, list(fitted.values()))
    return CrossValidation(
        score_copies(CrossValidation.model, chain([rows], every), sources, options, notes), cohort
    )


def _fold_notes(name: str, whole: Fit, fitted: Sequence[Fit]) -> list[str]:
    """The warnings on a cause that only the fits without a fold gave, each once."""
    found = [
        note for each in fitted for note in each.notes if note.startswith(("For cause", "The fit"))
    ]
    return [
        warn(f"In {found.count(note)} of the {len(fitted)} refits of {name!r}: {note}")
        for note in dict.fromkeys(found)
        if note not in whole.notes
    ]
