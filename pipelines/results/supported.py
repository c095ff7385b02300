"""A cube of predictions that is missing wherever the data cannot tell."""

import json
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.threads import in_task
from riskset.pipelines.inference.support import Doubts
from riskset.pipelines.results.variables import labelled

_PAST_FOLLOW_UP = (
    "Some times lie past the last follow-up of a profile's stratum, where a step function is "
    "unknown. They are NaN; `extrapolate=True` carries the last value forward."
)


def supported_cube(values: dict[str, Floats], doubts: Doubts, observed: Any = True) -> xr.Dataset:
    """`values` less what is doubted or not `observed` (profile, time), with notes that say why."""
    notes = doubts.apply(values)
    if not np.all(observed):
        notes.append(_PAST_FOLLOW_UP if in_task() else warn(_PAST_FOLLOW_UP))
        values = {
            name: np.where(observed if array.ndim == 2 else observed[:, None], array, np.nan)
            for name, array in values.items()
        }
    return labelled(values).assign_attrs({"notes": json.dumps(notes)} if notes else {})
