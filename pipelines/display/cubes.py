"""Any result over time, laid out as curves by series and cause."""

from typing import Any

import numpy as np
import xarray as xr

from riskset.pipelines.display.style import number, places
from riskset.pipelines.display.words import Words, natural_order
from riskset.pipelines.errors import OptionError

MOST_CURVES = 200
_SUFFIXES = ("", "_lower", "_upper", "_band_lower", "_band_upper", "_unadjusted", "_p")
_COUNTS = ["at_risk", "events", "patients", "all_events"]
_MOST_NAMED = 6


def laid_out(
    data: xr.Dataset, name: str, cause: Any = None, profile: Any = None, bare: bool = False
) -> xr.Dataset:
    """`name` and its limits in memory, by `series`, `cause` and sorted `time`.

    The series are whatever other dimensions it has. Their coordinate holds their labels, and the
    attribute `shared` what they have in common. Too many to draw give way to their mean. Where
    one column tells them apart and has labels, or if they should be `bare`, it is their `heading`.
    They are in their natural order, in which `first` is the place of the first in `data`.
    """
    names = (
        [name + suffix for suffix in _SUFFIXES]
        + ["withheld"]
        + _COUNTS * (name in ("cif", "event_free"))
    )
    names = [
        each for each in names if each in data and set(data[each].dims) <= set(data[name].dims)
    ]
    cube = data[names]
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
        labels, shared, heading, order = [""], f"Mean of {count:,} profiles", "", [0]
    else:
        cube = cube.compute()
        labels, shared, heading = _labels(cube, data.attrs.get("by", ""), Words.of(data), bare)
        order = _order(cube) if profile is None else list(range(count))
    cube = cube.reset_coords(drop=True).assign_coords(series=labels)
    cube = cube.isel(series=order).transpose("series", "cause", "time")
    return cube.assign_attrs(data.attrs, shared=shared, heading=heading, first=order.index(0))


def mean_over(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The mean, a chunk at a time. It is NaN where any value is, not a mean of the rest."""
    values = values.reset_coords(drop=True)
    if values.size > 2**20 and not values.chunks:
        values = values.chunk({dim: max(1, 2**20 * values.sizes[dim] // values.size)})
    return values.mean(dim, skipna=False).compute()


def _columns(cube: xr.Dataset) -> dict[str, list[Any]]:
    coords = cube.coords.items()
    return {str(name): own.values.tolist() for name, own in coords if own.dims == ("series",)}


def _order(cube: xr.Dataset) -> list[int]:
    """The natural order of series that are in alphabetical order."""
    columns = [own for name, own in _columns(cube).items() if name not in ("profile", "model")]
    as_given, keys = list(range(cube.sizes["series"])), []
    if not all(isinstance(value, str | int | float) for own in columns for value in own):
        return as_given
    for own in columns:
        levels = sorted(set(own), key=lambda value: (isinstance(value, str), value))
        places = np.array([levels.index(value) for value in own])
        keys.append([places, np.argsort(natural_order(levels))[places]])
    if not keys or np.lexsort(np.array(keys)[::-1, 0]).tolist() != as_given:
        return as_given
    return np.lexsort(np.array(keys)[::-1, 1]).tolist()


def _labels(cube: xr.Dataset, by: str, words: Words, bare: bool) -> tuple[list[str], str, str]:
    """What tells each series from the others, what they all share, and a heading for them."""
    columns = _columns(cube)
    numbers = columns.pop("profile", range(cube.sizes["series"]))
    if columns.get("setting") == ["observed"]:
        return [""], "", ""
    columns = {{"setting": by, "model": ""}.get(name, name): own for name, own in columns.items()}
    named = {
        name: [words.pair(name, value) if name else number(value) for value in own]
        for name, own in columns.items()
    }
    varying = {name: own for name, own in named.items() if len(set(own)) > 1}
    same = [own[0] for name, own in named.items() if name not in varying]
    labels, heading = [", ".join(parts) for parts in zip(*varying.values(), strict=True)], ""
    if len(set(labels)) < len(numbers) or len(varying) > _MOST_NAMED:
        labels = [f"Profile {each}" for each in numbers]
    elif (
        len(varying) == 1
        and (name := next(iter(varying)))
        and (bare or not words.is_terse(name, columns[name]))
    ):
        labels, heading = [words.level(name, value) for value in columns[name]], words.column(name)
    return labels, ", ".join(same) if len(same) <= _MOST_NAMED else "", heading
