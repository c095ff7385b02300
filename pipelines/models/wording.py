"""The sentences of a methods paragraph that several models share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from riskset.pipelines.models.specification import Given

_OF_OPTIONS = {
    "strata": "Baselines were stratified by {}.",
    "censoring_strata": "Censoring was estimated by {}.",
    "administrative_end": "The planned end of follow-up was taken from {}.",
    "cluster": "Rows were clustered by {}.",
    "periods": "Effects were allowed to change at the times {}, and compared by Wald tests.",
    "proportionality_test": "Constancy of each effect was tested by its cumulative score.",
    "bootstrap": "The fit was repeated on {} bootstrap replicates.",
    "ties": "Ties were handled by {}'s method.",
}
_RULES = {
    "aic": "AIC",
    "bic": "BIC",
    "cv": "{}-fold cross-validation",
    "cv_1se": "{}-fold cross-validation with the one-standard-error rule",
}
_LONGEST = 400


def words(value: Any) -> str:
    """An option's value as part of a sentence."""
    if isinstance(value, Mapping):
        text = "; ".join(f"{words(v)} ({key})" for key, v in value.items() if v is not None)
    else:
        text = in_series(value) if isinstance(value, list) else str(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def in_series(values: Sequence[Any]) -> str:
    """As in "age, sex and stage"."""
    texts = [f"{each:g}" if isinstance(each, float) else str(each) for each in values]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def if_set(given: Given, *options: str) -> Iterator[str]:
    """The usual sentence for each of these `options` that is set."""
    for name in options:
        if value := getattr(given, name):
            yield _OF_OPTIONS[name].format(value.title() if name == "ties" else words(value))


def of_penalty(given: Given, data: xr.Dataset) -> str:
    """A path's penalty, and how its λ was chosen."""
    return (
        f"The penalty was {given.penalty.replace('_', ' ')}, and λ was chosen among "
        f"{data.sizes['lambda_']} values by {_RULES[given.select].format(given.folds)}."
    )
