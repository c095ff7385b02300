"""What a run says of itself: the attributes of its root."""

import hashlib
import json
import platform
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import xarray as xr

from riskset import __version__
from riskset.flows.config.load import Analysis, Config
from riskset.flows.run.inputs import Inputs
from riskset.flows.run.limits import breaches
from riskset.pipelines.errors import StoreError, listing
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.changes import changes
from riskset.pipelines.results.store.draft import Draft
from riskset.pipelines.results.store.runs import open_run

_LIBRARIES = ("numpy", "numba", "scipy", "pandas", "pyarrow", "formulaic", "dask", "xarray", "zarr")


def root_attributes(inputs: Inputs, draft: Draft) -> dict[str, str]:
    """The attributes, all text, of a draft whose analyses are finished."""
    config, facts = inputs.config, draft.record.analyses
    results = {name: groups.read_group(draft.results / name) for name in config.analyses}
    tables: dict[str, Any] = {
        "analyses": list(config.analyses),
        "config": config.resolved(),
        "versions": {"riskset": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "seeds": {name: _seeds(analysis) for name, analysis in config.analyses.items()},
        "row_counts": {
            name: {"used": group.attrs["n_rows"], "dropped": group.attrs["n_dropped"]}
            for name, group in results.items()
        },
        "timings": {
            "total": round(time.time() - draft.record.started, 3),
            "analyses": {name: facts[name]["seconds"] for name in results},
            "reused": [name for name in results if facts[name].get("reused")],
        },
        "warnings": list(_sums_past_one(config, results)),
        "changes": _since_latest(config, results),
    }
    if held := list(breaches(config, results, tables["changes"])):
        tables["held"] = held
    if inputs.cohort.attrition is not None:
        tables["attrition"] = inputs.cohort.attrition.reset_index().to_dict("records")
    elif inputs.cohort.filters and not inputs.cohort.imputation:
        source = inputs.cohort._open()
        tables["source_rows"] = sum(p.rows for p in source.partitions({"": source.names[0]}, 2**30))
    return {
        "run": draft.name,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "fingerprint": inputs.fingerprint,
        **{name: json.dumps(table, default=str) for name, table in tables.items()},
    }


def _seeds(analysis: Analysis) -> dict[str, int]:
    steps = {
        "fit": analysis.arguments,
        "predict": analysis.predict,
        "standardize": analysis.standardize,
        "validation": analysis.validation,
    }
    return {step: keys["seed"] for step, keys in steps.items() if keys and "seed" in keys}


def _since_latest(config: Config, results: dict[str, xr.Dataset]) -> dict[str, Any] | None:
    try:
        previous = open_run(config.store)
    except StoreError:
        return None
    moved = {
        name: changes(previous[name].to_dataset(), group)
        for name, group in results.items()
        if name in previous.children
    }
    return {"since": previous.attrs["run"], "analyses": moved}


def _sums_past_one(config: Config, results: dict[str, xr.Dataset]) -> Iterator[str]:
    """Fine-Gray models each cause alone, so nothing holds the sum of their risks below 1."""
    rivals: dict[str, dict[str, xr.DataArray]] = {}
    for name, group in results.items():
        if config.analyses[name].specification.traits.one_cause and "cif" in group:
            cif = group.cif.reset_coords(drop=True).drop_duplicates("time")
            # With `missing: drop`, two analyses of one cohort can hold different patients.
            whom = json.dumps([config.analyses[name].profiles, _patients(group)], default=str)
            rivals.setdefault(whom, {})[name] = cif.chunk(cif.encoding["preferred_chunks"])
    for risks in rivals.values():
        largest: dict[str, xr.DataArray] = {}
        for cif in risks.values():
            cause, risk = str(cif.cause.item()), cif.squeeze("cause", drop=True)
            largest[cause] = xr.ufuncs.fmax(largest.get(cause, risk), risk)
        if len(largest) < 2:
            continue
        total: Any = sum(largest.values())
        if count := int((total > 1 + 1e-9).any("time").sum()):
            yield (
                f"The Fine-Gray risks of {listing(risks)} add up past 1 for {count:,} of "
                f"{total.sizes['profile']:,} profiles, to at most {float(total.max()):.3f}. "
                "`cause_specific_cox` gives risks that cannot."
            )


def _patients(group: xr.Dataset) -> str:
    """A digest of the ids of a whole cohort's cube, taken a chunk at a time."""
    if "profile" in group.indexes:
        return ""
    [labels] = [each.variable for each in group.cif.coords.values() if each.dims == ("profile",)]
    digest, step = hashlib.sha256(), 2**20
    for start in range(0, labels.size, step):
        digest.update(labels[start : start + step].values.tobytes())
    return digest.hexdigest()
