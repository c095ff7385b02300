"""Predictions for profiles that start at different times, made one start at a time."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.results.variables import labelled


def each_start(
    risks: Callable[[pd.DataFrame, Floats, Floats], Any],
    profiles: pd.DataFrame,
    starts: Floats,
    times: Floats,
) -> xr.Dataset:
    """`risks(profiles, starts, times)` of those who share each start, as one cube."""
    order, cubes = np.argsort(starts, kind="stable"), []
    for own in np.split(order, np.flatnonzero(np.diff(starts[order])) + 1):
        found = risks(profiles.iloc[own].reset_index(drop=True), starts[own], times[own])
        cubes.append(found if isinstance(found, xr.Dataset) else labelled(found))
    notes = {note: None for each in cubes for note in json.loads(each.attrs.get("notes", "[]"))}
    cube = xr.concat(cubes, "profile", combine_attrs="override").isel(profile=np.argsort(order))
    return cube.assign_attrs({"notes": json.dumps(list(notes))} if notes else {})
