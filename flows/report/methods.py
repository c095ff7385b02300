"""An analysis's methods in a paragraph, from the settings that it was run with."""

from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from riskset.pipelines.models import specification_of

_UNCERTAINTIES = {
    "influence": "pointwise confidence intervals on the {} scale",
    "bootstrap": "bootstrap intervals",
    "posterior": "credible intervals",
}


def methods(settings: Mapping[str, Any], group: xr.Dataset) -> str:
    """What was done, for a reader who has not seen the config."""
    specification = specification_of(settings["model"])
    sentences = [*specification.methods(specification.given(settings), group)]
    if count := group.attrs.get("imputations"):
        how = " by chained equations" * ("gap_pattern" in group)
        sentences.append(
            f"Missing covariates were imputed {count} times{how}, and the results were pooled by "
            "Rubin's rules."
        )
    sentences += _results(settings, group)
    if specification.traits.scores:
        sentences.append(_scored_rows(settings.get("validation") or {}))
    if earlier := group.attrs.get("judged_run"):
        sentences.append(f"The risks are those of the models that run {earlier} stored.")
    return " ".join(sentences)


def _results(settings: Mapping[str, Any], group: xr.Dataset) -> Iterator[str]:
    if "cif_lower" in group:
        kind = _UNCERTAINTIES.get(group.attrs["uncertainty"], "intervals")
        scale = group.attrs["transform"].replace("loglog", "log-log")
        scale = "complementary log-log" if "imputations" in group.attrs else scale
        band = ", and simultaneous bands" * ("cif_band_lower" in group)
        yield f"Risks have {100 * group.attrs['level']:g}% {kind.format(scale)}{band}."
    if isinstance(averaged := settings.get("standardize"), Mapping):
        whom = "a subgroup" if averaged.get("filters") else "the cohort"
        each = f", with everyone given each value of {averaged['by']}" if averaged.get("by") else ""
        yield f"Standardised risks are averages over {whom}{each}."


def _scored_rows(validation: Mapping[str, Any]) -> str:
    if "share" in validation:
        return (
            f"The scores are from a random {100 * validation['share']:g}% of the patients, and "
            "the models were refitted without them."
        )
    return f"The scores are from {'another' if 'cohort' in validation else 'this'} cohort."
