"""The scores of an imputed cohort: each copy's, pooled by Rubin's rules."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence

import xarray as xr
from scipy.special import stdtrit

from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.errors import RisksetWarning
from riskset.pipelines.inference import rubin
from riskset.pipelines.results.pooled import pooled_notes
from riskset.pipelines.validation import subgroups
from riskset.pipelines.validation.measures import WITH_ERRORS, interval
from riskset.pipelines.validation.scoring import ScoreOptions, score_dataset
from riskset.pipelines.validation.sources import Source


def score_copies(
    model: str,
    copies: Iterator[Rows],
    sources: Mapping[str, Source],
    options: ScoreOptions,
    notes: Sequence[str],
) -> xr.Dataset:
    """`score_dataset` of one copy, or pooled over several."""
    first = score_dataset(model, next(copies), sources, options, notes)
    with warnings.catch_warnings(action="ignore", category=RisksetWarning):
        each = [first, *(score_dataset(model, rows, sources, options, notes) for rows in copies)]
    if len(each) == 1:
        return first
    across = [name for name in first.data_vars if str(name).startswith("pooled_")]
    found = rubin.pooled((own.drop_vars(across) for own in each), options.level)
    for name in (one for one in (*WITH_ERRORS, "net_benefit") if one in found):
        for own in (one for one in (name, f"subgroup_{name}") if one in found):
            critical = stdtrit(found[f"{own}_df"], 0.5 + options.level / 2)
            ends = interval(name, found[own], found[f"{own}_se"], critical)
            found[f"{own}_lower"].values, found[f"{own}_upper"].values = (
                end.values for end in ends
            )
        if across:  # Copies are pooled within each subgroup, and the subgroups after that.
            value, se = (found[f"subgroup_{name}{end}"].values for end in ("", "_se"))
            for end, values in subgroups.pooled(name, value, se, options.level).items():
                found[f"pooled_{name}{end}"] = first[f"pooled_{name}{end}"].copy(data=values)
    found["status_count"] = first.status_count
    return found.assign_attrs(
        notes=json.dumps(pooled_notes(each, json.loads(first.attrs["notes"])))
    )
