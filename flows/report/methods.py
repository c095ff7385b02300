"""An analysis's methods in a paragraph, from the settings that it was run with."""

from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

_MODELS = {
    "aalen_johansen": "Cumulative incidence was estimated by the Aalen-Johansen method.",
    "fine_gray": "The cumulative incidence of {cause} was modelled by Fine-Gray regression on "
    "{formula}, with all other causes competing and inverse-probability weights for censoring. "
    "Standard errors are sandwich estimates.",
    "cause_specific_cox": "Each cause's hazard was modelled by Cox regression on {formula}.",
    "fine_gray_path": "The cumulative incidence of {cause} was modelled by penalised Fine-Gray "
    "regression on {formula}, with all other causes competing.",
    "cox_path": "Each cause's hazard was modelled by penalised Cox regression on {formula}.",
    "parametric": "The time to each cause was modelled by accelerated failure time regression on "
    "{formula}, fitted by maximum likelihood. Distribution: {distribution}.",
    "bayesian_weibull": "Each cause's hazard was modelled by Bayesian Weibull regression on "
    "{formula}. Estimates are posterior means, with equal-tailed credible limits.",
    "case_base": "Each cause's log-hazard was modelled on {formula} by case-base sampling.",
    "score": "Predicted risks of {cause} were judged by the Brier score, the index of prediction "
    "accuracy and the time-dependent AUC, all weighted for censoring, and by calibration in up to "
    "{groups} risk groups.",
}
# A sentence for each option that is set.
_OPTIONS = {
    "by": "Curves were estimated by {}.",
    "strata": "Baselines were stratified by {}.",
    "censoring_strata": "Censoring was estimated by {}.",
    "administrative_end": "The planned end of follow-up was taken from {}.",
    "cluster": "Rows were clustered by {}.",
    "exposure": "Exposure was time-dependent, starting at {}.",
    "proportionality_test": "Constancy of each effect was tested by its cumulative score.",
    "bootstrap": "The fit was repeated on {} bootstrap replicates.",
    "posterior": "The draws were made elsewhere, and read from {}.",
    "moments": "The person-moments were read from {}.",
}
_FITTERS = {
    "glm": "logistic or multinomial regression",
    "path": "penalised regression",
    "gam": "penalised splines, with the smoothness chosen from the data",
    "boost": "boosted trees",
}
_RULES = {
    "aic": "AIC",
    "bic": "BIC",
    "cv": "{}-fold cross-validation",
    "cv_1se": "{}-fold cross-validation with the one-standard-error rule",
}
_UNCERTAINTIES = {
    "influence": "pointwise confidence intervals on the {} scale",
    "bootstrap": "bootstrap intervals",
    "posterior": "credible intervals",
}
_LONGEST = 400


def methods(settings: Mapping[str, Any], group: xr.Dataset) -> str:
    """What was done, for a reader who has not seen the config."""
    words = {key: _words(value) for key, value in settings.items()}
    opening = _MODELS.get(settings["model"], "The model was {model}.").format_map(words)
    if settings.get("link") == "logit":
        opening = opening.replace("Fine-Gray", "proportional-odds", 1)
    options = [text.format(words[key]) for key, text in _OPTIONS.items() if settings.get(key)]
    return " ".join([opening, *options, *_fitting(settings, group), *_results(settings, group)])


def _fitting(settings: Mapping[str, Any], group: xr.Dataset) -> Iterator[str]:
    if "gray_p" in group and group.gray_p.notnull().any():
        yield "Groups were compared by Gray's test."
    if "ties" in settings:
        yield f"Ties were handled by {settings['ties'].title()}'s method."
    if "n_base" in group.attrs:
        fitter = _FITTERS[settings["method"]]
        yield f"The fit was by {fitter}, against {group.attrs['n_base']:,} base moments."
    if "coef_path" in group:
        rule = _RULES[settings["select"]].format(settings["folds"])
        yield (
            f"The penalty was {settings['penalty'].replace('_', ' ')}, and λ was chosen among "
            f"{group.sizes['lambda_']} values by {rule}."
        )
    if "coef_draws" in group and not settings.get("posterior"):
        yield (
            f"There were {settings['draws']:,} draws in {settings['chains']} chains. "
            f"Prior: {_words(settings['prior'])}."
        )


def _results(settings: Mapping[str, Any], group: xr.Dataset) -> Iterator[str]:
    if "cif_lower" in group:
        kind = _UNCERTAINTIES.get(group.attrs["uncertainty"], "intervals")
        scale = group.attrs["transform"].replace("loglog", "log-log")
        band = ", and simultaneous bands" * ("cif_band_lower" in group)
        yield f"Risks have {100 * group.attrs['level']:g}% {kind.format(scale)}{band}."
    if isinstance(averaged := settings.get("standardize"), Mapping):
        whom = "a subgroup" if averaged.get("filters") else "the cohort"
        each = f", with everyone given each value of {averaged['by']}" if averaged.get("by") else ""
        yield f"Standardised risks are averages over {whom}{each}."
    if settings["model"] == "score":
        validation = settings.get("validation") or {}
        if "share" in validation:
            yield (
                f"The scores are from a random {100 * validation['share']:g}% of the patients, "
                "and the models were refitted without them."
            )
        else:
            yield f"The scores are from {'another' if 'cohort' in validation else 'this'} cohort."


def _words(value: Any) -> str:
    if isinstance(value, Mapping):
        text = "; ".join(
            f"{_words(each)} ({key})" for key, each in value.items() if each is not None
        )
    else:
        text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
