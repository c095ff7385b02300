"""An analysis's methods in a paragraph, in words and with references."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr

from riskset.pipelines.design.formula import Formula
from riskset.pipelines.display.terms import encoders_in, in_words
from riskset.pipelines.display.words import Words
from riskset.pipelines.errors import RisksetError
from riskset.pipelines.models import specification_of
from riskset.pipelines.models.wording import in_series

_UNCERTAINTIES = {
    "influence": "pointwise confidence intervals on the {} scale",
    "bootstrap": "bootstrap intervals",
    "posterior": "credible intervals",
}
_FORMULAS = ("formula", "propensity", "outcome")
_COLUMNS = ("by", "strata", "censoring_strata", "cluster", "administrative_end", "treatment")
# What the first sentence with each phrase cites.
_REFERENCES = {
    "Aalen-Johansen method": "Aalen O (1978). Nonparametric estimation of partial transition "
    "probabilities in multiple decrement models. Annals of Statistics 6, 534–545.",
    "Gray's test": "Gray RJ (1988). A class of K-sample tests for comparing the cumulative "
    "incidence of a competing risk. Annals of Statistics 16, 1141–1154.",
    "Fine-Gray regression": "Fine JP, Gray RJ (1999). A proportional hazards model for the "
    "subdistribution of a competing risk. Journal of the American Statistical Association 94, "
    "496–509.",
    "Cox regression": "Cox DR (1972). Regression models and life-tables. Journal of the Royal "
    "Statistical Society, Series B 34, 187–202.",
    "Absolute risks": "Ozenne B, Sørensen AL, Scheike T, Torp-Pedersen C, Gerds TA (2017). "
    "riskRegression: predicting the risk of an event using Cox regression models. The R Journal 9, "
    "440–460.",
    "case-base sampling": "Hanley JA, Miettinen OS (2009). Fitting smooth-in-time prognostic risk "
    "functions via logistic regression. The International Journal of Biostatistics 5(1).",
    "Bayesian Weibull": "Mahani AS, Sharabiani MTA (2019). Bayesian, and non-Bayesian, "
    "cause-specific competing-risk analysis for parametric and nonparametric survival functions: "
    "the R package CFC. Journal of Statistical Software 89(9), 1–29.",
    "Brier score": "Graf E, Schmoor C, Sauerbrei W, Schumacher M (1999). Assessment and comparison "
    "of prognostic classification schemes for survival data. Statistics in Medicine 18, 2529–2545.",
}


def methods(
    settings: Mapping[str, Any], group: xr.Dataset, cited: list[str], *, public: bool = False
) -> str:
    """What was done, for a reader who has not seen the config. New references join `cited`.

    A formula can name a rare level, so a `public` paragraph names only its columns.
    """
    specification, words = specification_of(settings["model"]), Words.of(group)
    given = specification.given(settings)
    for name, value in vars(given).items():
        setattr(given, name, value and _spoken(name, value, group, words, public))
    sentences = [*specification.methods(given, group)]
    if count := group.attrs.get("imputations"):
        how = " by chained equations" * ("gap_pattern" in group)
        sentences.append(
            f"Missing covariates were imputed {count} times{how}, and the results were pooled by "
            "Rubin's rules."
        )
    sentences += _results(settings, group, words)
    if specification.traits.scores:
        sentences.append(_scored_rows(settings.get("validation") or {}))
    if earlier := group.attrs.get("judged_run"):
        sentences.append(f"The risks are those of the models that run {earlier} stored.")
    text = " ".join(sentences)
    for phrase, reference in sorted(_REFERENCES.items(), key=lambda pair: text.find(pair[0])):
        if phrase in text:
            cited += [reference] * (reference not in cited)
            text = text.replace(phrase, f"{phrase} [{cited.index(reference) + 1}]", 1)
    return text


def _spoken(name: str, value: Any, group: xr.Dataset, words: Words, public: bool) -> Any:
    """An option with words in place of the names of columns and causes."""
    if name == "cause":
        return words.cause(value)
    if isinstance(value, Mapping):
        if name == "periods":
            return {
                "a term" if public and not key.isidentifier() else words.column(key): v
                for key, v in value.items()
            }
        if name in ("formula", "strata") and not public:
            return {
                words.cause(k): v and _spoken(name, v, group, words, public)
                for k, v in value.items()
            }
        if name in ("formula", "strata", "distribution"):
            return "a choice that differs by cause" if public else value
    if name in _COLUMNS:
        return [words.column(each) for each in ([value] if isinstance(value, str) else value)]
    if name in ("moments", "posterior") and public:
        return "a file"
    if name not in _FORMULAS:
        return value
    formulas = [each.formula for each in encoders_in(group)[:1]]  # It has written out a dot.
    with suppress(RisksetError):
        formulas = [Formula(value)]
    if not formulas:
        return "its covariates"
    own = (
        [words.column(c).removesuffix("()") for c in formulas[0].columns]
        if public
        else in_words(formulas[0], words)
    )
    return in_series(own) or "no covariate"


def _results(settings: Mapping[str, Any], group: xr.Dataset, words: Words) -> Iterator[str]:
    if "cumhaz" in group:
        yield "Absolute risks combine the hazards of all causes."
    if "cif_lower" in group:
        kind = _UNCERTAINTIES.get(group.attrs["uncertainty"], "intervals")
        scale = group.attrs["transform"].replace("loglog", "log-log")
        scale = "complementary log-log" if "imputations" in group.attrs else scale
        band = ", and simultaneous bands" * ("cif_band_lower" in group)
        yield f"Risks have {100 * group.attrs['level']:g}% {kind.format(scale)}{band}."
    if isinstance(averaged := settings.get("standardize"), Mapping):
        whom, by = "a subgroup" if averaged.get("filters") else "the cohort", averaged.get("by")
        each = f", with everyone given each value of {words.column(by)}" if by else ""
        yield f"Standardised risks are averages over {whom}{each}."


def _scored_rows(validation: Mapping[str, Any]) -> str:
    if "share" in validation:
        return (
            f"The scores are from a random {100 * validation['share']:g}% of the patients, and "
            "the models were refitted without them."
        )
    return f"The scores are from {'another' if 'cohort' in validation else 'this'} cohort."
