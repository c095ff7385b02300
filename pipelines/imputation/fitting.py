"""A model of an imputed cohort: fitted to each copy, and pooled."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import Shared, as_recorded, copies_of
from riskset.pipelines.errors import OptionError, listing, warn
from riskset.pipelines.execution.progress import report, watching
from riskset.pipelines.inference import rubin
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.pooled import fit_of, pool_fits, pooled_notes
from riskset.pipelines.results.refits import Refits

_NO_RULE = {
    "bootstrap": "Replicates of a completed copy leave out the uncertainty of the imputation.",
    "proportionality_test": "Its p-values have no rule for pooling. Test the complete rows.",
    "moments": "Person-moments that were drawn beforehand belong to no one copy.",
    "method": "Penalised and boosted fits have no variance to pool.",
}


def refuse_unsound(options: Mapping[str, Any], reason: str | None, imputed: Sequence[str]) -> None:
    """Refuse the `options` that cannot be pooled, or a model that cannot for this `reason`."""
    for name, why in _NO_RULE.items():
        if reason is None and options.get(name) is not None and options[name] not in (0, "glm"):
            reason = f"Leave out `{name}`. {why}"
    if reason:
        raise OptionError(
            f"This analysis cannot be pooled over the imputed {listing(imputed)}. {reason}"
        )


def fit_copies(
    function: Callable[..., Fit],
    cohort: Cohort,
    options: Mapping[str, Any],
    columns: Sequence[str],
    covariates: Sequence[str],
    reason: str | None,
) -> Fit:
    """The pooled fit of a model that reads these `columns`, or a plain one if none is imputed."""
    copies = copies_of(cohort)._replace(shared=Shared())
    if not (imputed := copies.varying(columns)):
        return function(as_recorded(cohort, columns), **options)
    refuse_unsound(options, reason, imputed)
    if copies.predictors and (
        absent := [c for c in covariates if c not in copies.predictors and c in cohort.columns]
    ):
        note = warn(
            f"The imputation did not use {listing(absent)}, which biases related "
            "coefficients. Add every covariate of the model to `columns`."
        )
        copies = copies._replace(notes=[*copies.notes, note])
    report("Fitting the first copy")
    with watching(None), copies.one(0)._briefly() as own:
        first = function(own, **options)
    first = type(first)(first.dataset)
    refits = Refits(function, options, copies.one, "In copy {}")
    others = refits.datasets(range(1, copies.size), first, cohort, "Other copies", singly=True)
    each = [first.dataset, *others]
    if first._traits.effects:
        notes = json.dumps(pooled_notes(each, first.notes))
        dataset = rubin.pooled(each, options["level"]).assign_attrs(notes=notes)
    else:
        dataset = pool_fits(first, each)
    if copies.diagnostics is not None:
        dataset = dataset.merge(copies.diagnostics, combine_attrs="override")
    return fit_of(type(first), dataset, cohort)
