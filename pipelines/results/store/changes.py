"""What moved between two refits of one analysis."""

from typing import Any

import numpy as np
import xarray as xr

# Risks of a whole cohort are compared by their mean, which is taken a chunk at a time.
_MOST_PROFILES = 10_000


def changes(before: xr.Dataset, after: xr.Dataset) -> dict[str, Any]:
    """Rows, events, coefficients and risks of two groups, side by side, ready for JSON."""
    moved: dict[str, Any] = {"rows": [before.attrs["n_rows"], after.attrs["n_rows"]]}
    old, new = _counts(before), _counts(after)
    moved["status"] = {code: [old.get(code, 0), new.get(code, 0)] for code in {**old, **new}}
    if before.attrs["model"] == after.attrs["model"]:
        moved["coefficients"] = _coefficients(before, after)
        moved["risks"] = _risks(before, after)
    return moved


def _counts(group: xr.Dataset) -> dict[str, float]:
    if "status_count" not in group:
        return {}
    return {str(code): count for code, count in group.status_count.to_series().items()}


def _coefficients(before: xr.Dataset, after: xr.Dataset) -> list[dict[str, Any]]:
    """Every term of either fit, with its shift in the earlier fit's standard errors."""
    if "coef" not in before or "coef" not in after:
        return []
    old, new = before.coef.to_series().dropna(), after.coef.to_series().dropna()
    unused = {key for key, value in new.items() if value == 0 and not old.get(key)}
    unused |= {key for key, value in old.items() if value == 0 and key not in new.index}
    se = before.coef_se.to_series() if "coef_se" in before else {}
    rows = []
    for cause, term in dict.fromkeys([*new.index, *old.index]):
        if (cause, term) in unused and term.startswith("codes["):  # There may be thousands.
            continue
        was, now = old.get((cause, term), np.nan), new.get((cause, term), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.divide(now - was, se.get((cause, term), np.nan))
        figures = {"before": _plain(was), "after": _plain(now), "shift_se": _plain(shift)}
        rows.append({"cause": str(cause), "term": term, **figures})
    return rows


def _risks(before: xr.Dataset, after: xr.Dataset) -> list[dict[str, Any]]:
    """For each cause and time: the mean risk, and the largest move of any one profile."""
    if not all("cif" in group and "profile" in group.cif.dims for group in (before, after)):
        return []
    old, new = xr.align(
        before.cif.drop_duplicates("time"), after.cif.drop_duplicates("time"), exclude=["profile"]
    )
    if not old.size or not new.size:
        return []
    largest = xr.full_like(new.isel(profile=0, drop=True), np.nan)
    if _same_profiles(old, new):
        largest = abs(new - old).reduce(np.fmax.reduce, "profile")
    table = xr.Dataset({"before": _mean(old), "after": _mean(new), "largest_shift": largest})
    figures = table.reset_coords(drop=True).to_dataframe(["cause", "time"])
    return [
        {"cause": str(cause), "time": time, **{name: _plain(v) for name, v in row.items()}}
        for (cause, time), row in figures.iterrows()
    ]


def _same_profiles(old: xr.DataArray, new: xr.DataArray) -> bool:
    if not old.sizes["profile"] == new.sizes["profile"] <= _MOST_PROFILES:
        return False
    return old.profile.coords.to_dataset().equals(new.profile.coords.to_dataset())


def _mean(cif: xr.DataArray) -> xr.DataArray:
    cif = cif.reset_coords(drop=True)
    if cif.sizes["profile"] > _MOST_PROFILES:
        cif = cif.chunk(profile=cif.encoding.get("preferred_chunks", {}).get("profile", "auto"))
    return (cif.sum("profile") / cif.count("profile")).compute()


def _plain(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
