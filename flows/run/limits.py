"""The limits that a config sets on its results, and which of them a run breaks."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.flows.config.load import Config
from riskset.flows.config.schema import SHIFTS


class Breach(NamedTuple):
    """A broken limit. `rule` may be logged, and `found`, which is from the data, may not."""

    rule: str
    found: str


def breaches(
    config: Config, results: Mapping[str, xr.Dataset], changes: Mapping[str, Any] | None
) -> Iterator[Breach]:
    """Every limit that `results` break. A result that is missing or NaN breaks its limit."""
    moved = changes["analyses"] if changes else {}
    for name, analysis in config.analyses.items():
        for key, limit in (analysis.limits or {}).items():
            if key not in SHIFTS:
                rule, found = _range_text(*limit), _outside(results[name].get(key), *limit)
            elif name in moved:
                rule, found = f"at most {limit:g}", _shifted(moved[name], key, limit)
            else:
                continue
            if found:
                yield Breach(f"{name}: `{key}` should be {rule}.", found)


def _range_text(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return f"at most {high:g}" if low is None else f"at least {low:g}"
    return f"from {low:g} to {high:g}"


def _outside(array: xr.DataArray | None, low: float | None, high: float | None) -> str:
    if array is None or array.dtype.kind not in "fiu":
        return "The analysis does not give that number."
    if array.ndim:
        array = array.chunk(array.encoding.get("preferred_chunks", {}))
    least, most = float(array.min(skipna=False)), float(array.max(skipna=False))
    if np.isnan(least):
        return "Some of its values are NaN."
    if low is not None and least < low:
        return f"It is as low as {least:.4g}."
    return f"It is as high as {most:.4g}." if high is not None and most > high else ""


def _shifted(moved: Mapping[str, Any], key: str, limit: float) -> str:
    if not (terms := moved.get("coefficients")):
        return "There are no coefficients to compare."
    for each in terms:
        if each["before"] is None or each["after"] is None:
            if not each["term"].startswith("codes["):
                return f"Only one of the two fits has the term {each['term']}."
            each = each | {side: each[side] or 0.0 for side in ("before", "after")}
        shift = each["shift_se"] if key == "coef_shift_se" else each["after"] - each["before"]
        if shift is None:
            return f"The term {each['term']} had no standard error."
        if abs(shift) > limit:
            return f"The term {each['term']} of cause {each['cause']} moved by {shift:+.3g}."
    return ""
