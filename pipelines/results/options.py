"""A model's options as JSON, so that a fit can be made again from its dataset."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.errors import OptionError

WITHHELD = object()
"""In place of an option that is not recorded, such as a table or another fit."""

# JSON has no infinity, and its keys are text. A cause's code as a key may be a number.
_NUMBER, _PAIRS, _WITHHELD = "$number", "$pairs", "$withheld"


def to_json(options: Mapping[str, Any]) -> str:
    """Numbers, text, lists and dicts are kept. Of anything else, only its presence is."""
    recorded = {}
    for name, value in options.items():
        try:
            recorded[name] = _encoded(value)
        except TypeError:
            recorded[name] = {_WITHHELD: True}
    return json.dumps(recorded, allow_nan=False)


def from_json(text: str) -> dict[str, Any]:
    """The options that `to_json` was given, with `WITHHELD` for those that it did not keep."""
    return json.loads(text, object_hook=_decoded)


def options_for_refit(dataset: xr.Dataset, function: Callable[..., Any]) -> dict[str, Any]:
    """The options with which `function` made `dataset`, or an error that says what is missing."""
    mend = f"Call `riskset.{function.__name__}` on the new cohort."
    if "options" not in dataset.attrs:
        raise OptionError(f"This fit was stored by a riskset that did not record options. {mend}")
    options = from_json(dataset.attrs["options"])
    for name, value in options.items():
        if name not in inspect.signature(function).parameters:
            raise OptionError(f"This riskset does not have the fit's option `{name}`. Upgrade it.")
        if value is WITHHELD:
            raise OptionError(
                f"This fit cannot be made again, because its `{name}` was a table, a file or "
                f"another object, which a fit does not record. {mend}"
            )
    return options


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series | xr.DataArray):
        value = np.asarray(value).tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {_NUMBER: str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        return [_encoded(each) for each in value]
    if not isinstance(value, Mapping):
        raise TypeError
    if all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: _encoded(each) for key, each in value.items()}
    return {_PAIRS: _encoded(list(value.items()))}


def _decoded(found: dict[str, Any]) -> Any:
    if _NUMBER in found:
        return float(found[_NUMBER])
    if _PAIRS in found:
        return dict(found[_PAIRS])
    return WITHHELD if _WITHHELD in found else found
