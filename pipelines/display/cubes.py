"""Any result over time, laid out as curves by series and cause."""

from typing import Any

import numpy as np
import xarray as xr

from riskset.pipelines.display.style import number, places
from riskset.pipelines.errors import OptionError

MOST_CURVES = 200
_SUFFIXES = ("", "_lower", "_upper", "_band_lower", "_band_upper", "_unadjusted")
_MOST_NAMED = 6


def laid_out(data: xr.Dataset, name: str, cause: Any = None, profile: Any = None) -> xr.Dataset:
    """`name` and its limits in memory, by `series`, `cause` and sorted `time`.

    The series are whatever other dimensions it has. Their coordinate holds their labels, and the
    attribute `shared` what they have in common. Too many to draw give way to their mean.
    """
    names = [name + suffix for suffix in _SUFFIXES] + ["at_risk"] * (name in ("cif", "event_free"))
    cube = data[[each for each in names if each in data]]
    # In a stored run, a child group's axes can have its name before theirs.
    cube = cube.rename({d: str(d).removeprefix("standardized_") for d in cube.dims})
    for dim in ("cause", "time"):
        if dim not in cube.dims:
            cube = cube.expand_dims(dim if dim in cube.coords else {dim: [""]})
    cube = cube.isel(cause=places("cause", cause, cube.cause.values))
    cube = cube.drop_duplicates("time").sortby("time")
    others = [dim for dim in cube[name].dims if dim not in ("cause", "time")]
    if len(others) > 1:
        cube = cube.stack(series=others).reset_index("series")
    elif others:
        cube = cube.rename_dims({others[0]: "series"}).drop_indexes(others, errors="ignore")
    else:
        cube = cube.expand_dims("series")
    count = cube.sizes["series"]
    if profile is not None:
        chosen = np.atleast_1d(profile)
        if chosen.dtype.kind not in "iu" or not ((chosen >= 0) & (chosen < count)).all():
            raise OptionError(f"`profile` must be one or more positions from 0 to {count - 1:,}.")
        cube, count = cube.isel(series=chosen), chosen.size
    if count > MOST_CURVES:
        cube = mean_over(cube[name], "series").expand_dims("series").to_dataset(name=name)
        labels, shared = [""], f"Mean of {count:,} profiles"
    else:
        cube = cube.compute()
        labels, shared = _labels(cube, data.attrs.get("by", ""))
    cube = cube.reset_coords(drop=True).assign_coords(series=labels)
    return cube.transpose("series", "cause", "time").assign_attrs(data.attrs, shared=shared)


def mean_over(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The mean, a chunk at a time. It is NaN where any value is, not a mean of the rest."""
    values = values.reset_coords(drop=True)
    if values.size > 2**20 and not values.chunks:
        values = values.chunk({dim: max(1, 2**20 * values.sizes[dim] // values.size)})
    return values.mean(dim, skipna=False).compute()


def _labels(cube: xr.Dataset, by: str) -> tuple[list[str], str]:
    """What tells each series from the others, and what they all share."""
    columns = {
        str(name): [number(value) for value in each.values]
        for name, each in cube.coords.items()
        if each.dims == ("series",)
    }
    numbers = columns.pop("profile", range(cube.sizes["series"]))
    if columns.get("setting") == ["observed"]:
        return [""], ""
    prefix = {"model": "", "setting": f"{by}=" if by else ""}
    named = [
        [prefix.get(name, f"{name}=") + value for value in values]
        for name, values in columns.items()
    ]
    varying = [each for each in named if len(set(each)) > 1]
    same = [each[0] for each in named if len(set(each)) == 1]
    labels = [", ".join(parts) for parts in zip(*varying, strict=True)]
    if len(set(labels)) < len(numbers) or len(varying) > _MOST_NAMED:
        labels = [f"Profile {each}" for each in numbers]
    return labels, ", ".join(same) if len(same) <= _MOST_NAMED else ""
