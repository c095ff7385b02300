"""Coefficients and scores from run to run."""

import json
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.errors import StoreError
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import RESULTS, latest, records

_AXES = {("cause", "term"): ("coef", "coef_se"), ("model", "time"): None}


def history(store: str | os.PathLike[str]) -> xr.Dataset:
    """The coefficients and scores of every complete run, along `run` and `analysis`.

    Runs are oldest first. Each has its `created` time, whether it is the `latest`, and a `state`
    of "complete", "held" or "promoted". What a run or an analysis lacks is NaN.

    Args:
        store: The folder or URL that `riskset run` wrote to.
    """
    root = Location(store)
    if not (runs := complete_runs(root)):
        raise StoreError(f"{root} holds no complete run.")
    found = stacked(runs)
    return found.assign_coords(latest=("run", found.run.values == latest(root)))


def complete_runs(root: Location, most: int = 0) -> list[tuple[xr.DataTree, str]]:
    """Each run, or each of the newest `most`, with its state."""
    done = [record for record in records(root) if record.state == "complete"][-most:]
    return [(groups.read_tree(root / each.name / RESULTS), each.standing) for each in done]


def stacked(runs: Sequence[tuple[xr.DataTree, str]]) -> xr.Dataset:
    """The history of some runs, each with its state."""
    tables: dict[str, dict[tuple[str, str], pd.Series]] = {}
    for tree, _ in runs:
        for analysis in json.loads(tree.attrs["analyses"]):
            for name, values in _figures(tree[analysis].to_dataset()).items():
                tables.setdefault(name, {})[tree.attrs["run"], analysis] = values
    names = [tree.attrs["run"] for tree, _ in runs]
    arrays = {name: _array(each) for name, each in tables.items()}
    order: dict[str, dict[object, None]] = {"run": dict.fromkeys(names)}
    for array in arrays.values():
        for dim in array.dims:
            order.setdefault(str(dim), {}).update(dict.fromkeys(array[dim].values.tolist()))
    found = xr.Dataset(
        {
            name: array.reindex({dim: list(order[str(dim)]) for dim in array.dims})
            for name, array in arrays.items()
        }
    )
    created = [tree.attrs["created"].removesuffix("+00:00") for tree, _ in runs]
    return found.assign_coords(
        created=("run", np.array(created, "datetime64[ns]")),
        state=("run", [state for _, state in runs]),
    )


def _figures(group: xr.Dataset) -> dict[str, pd.Series]:
    found = {"n_rows": pd.Series([group.attrs["n_rows"]], pd.Index([0], name="_"))}
    for name, array in group.data_vars.items():
        if array.dims in _AXES and name in (_AXES[array.dims] or [name]):
            values = array.to_series()
            found[str(name)] = values[~values.index.duplicated()]
    if "coef" in found:
        # Of thousands of codes, most were never selected.
        coef = found["coef"]
        unused = coef.index.get_level_values("term").str.startswith("codes[") & (coef == 0)
        found["coef"] = coef[~unused]
    return found


def _array(tables: dict[tuple[str, str], pd.Series]) -> xr.DataArray:
    values = pd.concat(tables, names=["run", "analysis"]).astype(float)
    values = values.droplevel("_") if "_" in values.index.names else values
    # Labels stay in the order in which they came, and may be of several types.
    found = [values.index.get_level_values(name).factorize() for name in values.index.names]
    cube = np.full([len(labels) for _, labels in found], np.nan)
    cube[tuple(codes for codes, _ in found)] = values
    axes = zip(values.index.names, found, strict=True)
    return xr.DataArray(cube, [(name, np.array(labels)) for name, (_, labels) in axes])
