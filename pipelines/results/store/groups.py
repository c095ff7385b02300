"""One analysis as a Zarr group: its fit's dataset and its cube side by side, and parted again."""

import json
import re
from collections.abc import Hashable
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from riskset.pipelines.errors import StoreError
from riskset.pipelines.results.store.location import Location

FORMAT_VERSION = 1
# Format 3 has no settled form for text or for consolidated metadata, and warns about both.
_ZARR_FORMAT: Final = 2


def join(dataset: xr.Dataset, cube: xr.Dataset | None = None, **attrs: Any) -> xr.Dataset:
    """A group that holds a fit's `dataset` and its `cube`, with a record of which is which.

    The cube's names win. Where the fit has the same name for something else, it gets `fit_` first.
    """
    cube = xr.Dataset() if cube is None else _with_safe_coordinates(cube, _names(dataset))
    shared = {name for name in cube.indexes if _same_labels(dataset, cube, name)}
    renamed = {name: f"fit_{name}" for name in (_names(dataset) & _names(cube)) - shared}
    layout = {
        "variables": [renamed.get(str(name), name) for name in dataset.variables],
        "renamed": {new: old for old, new in sorted(renamed.items())},
        "attrs": list(dataset.attrs),
    }
    group = xr.merge([dataset.rename(renamed), cube], join="exact", compat="override")
    group.attrs = {**cube.attrs, **attrs, **dataset.attrs, "fit_layout": json.dumps(layout)}
    return group


def fit_dataset(group: xr.Dataset) -> xr.Dataset:
    """The dataset that `join` was given, in memory."""
    layout = json.loads(group.attrs["fit_layout"])
    dataset = group.drop_vars(set(group.variables) - set(layout["variables"]))
    dataset = dataset[layout["variables"]].rename(layout["renamed"]).compute().drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "U":
            dataset[name] = variable.astype(object)
    dataset.attrs = {name: group.attrs[name] for name in layout["attrs"]}
    return dataset


def as_child(child: xr.Dataset, parent: xr.Dataset, prefix: str) -> xr.Dataset:
    """`child` with `prefix` on each dimension that its parent group uses for other labels."""
    child = _with_safe_coordinates(child, set())
    clashes = [d for d in child.dims if d in parent.dims and not _same_labels(child, parent, d)]
    return child.rename({name: f"{prefix}{name}" for name in clashes})


def write_group(dataset: xr.Dataset, target: Location) -> None:
    """Write `dataset`. The workers write its lazy variables, each task one whole chunk."""
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.chunks:
            # Picking times can cut the later dimensions unevenly.
            dataset[name] = variable.to_base_variable().chunk(dict.fromkeys(variable.dims[1:], -1))
        elif variable.dtype == object:
            dataset[name] = variable.to_base_variable().copy(data=_storable(variable.values))
    # Laid out in memory first, the many small files go to an object store all at once.
    staged: dict[str, Any] = {}
    options = {"zarr_format": _ZARR_FORMAT, "consolidated": True, "write_empty_chunks": True}
    dataset.to_zarr(MemoryStore(staged), compute=False, **options)  # type: ignore[call-overload]
    files = {name: content.to_bytes() for name, content in staged.items()}
    opening = {name: files.pop(name) for name in (".zgroup", ".zmetadata")}
    target.write_all(files)
    if lazy := {str(name): each.data for name, each in dataset.variables.items() if each.chunks}:
        _write_chunks(lazy, target)
    target.write_all(opening)


def _write_chunks(lazy: dict[str, Any], target: Location) -> None:
    import dask.array as da

    arrays = {
        name: zarr.open_array(
            target.zarr(), path=name, mode="r+", zarr_format=_ZARR_FORMAT
        ).with_config({"write_empty_chunks": True})
        for name in lazy
    }
    da.store(list(lazy.values()), list(arrays.values()), lock=False)  # type: ignore[arg-type]
    # A chunk that never arrived would read as NaN or 0, without a word.
    for name, array in arrays.items():
        if array.size and array.nchunks_initialized < array.nchunks:
            raise StoreError(
                f"Chunks of `{name}` did not arrive in {target}. "
                "Put the store where this machine and every worker see the same files."
            )


def seal(target: Location, attrs: dict[str, Any]) -> None:
    """Give the groups under `target` their root. Until then, xarray refuses to open them."""
    root = {
        ".zattrs": {"format_version": FORMAT_VERSION, **attrs},
        ".zgroup": {"zarr_format": _ZARR_FORMAT},
    }
    # Each group has gathered its own metadata, so the root's is their union.
    metadata = dict(root)
    for file in target.files():
        folder, _, name = file.rpartition("/")
        if name == ".zmetadata":
            entries = json.loads((target / file).read() or b"")["metadata"]
            metadata |= {f"{folder}/{key}": entry for key, entry in entries.items()}
    gathered = {".zmetadata": {"metadata": metadata, "zarr_consolidated_format": 1}}
    target.write_all({name: json.dumps(v).encode() for name, v in (gathered | root).items()})


def read_tree(source: Location) -> xr.DataTree:
    """A sealed tree. Values are read when they are used."""
    try:
        tree = xr.open_datatree(
            source.zarr(), engine="zarr", consolidated=True, zarr_format=_ZARR_FORMAT
        )
    except (FileNotFoundError, KeyError, ValueError) as error:
        raise StoreError(f"{source} is damaged, or was not written by riskset.") from error
    version = tree.attrs.get("format_version")
    if version != FORMAT_VERSION:
        raise StoreError(
            f"{source} has format version {version}, and this riskset reads {FORMAT_VERSION}. "
            "Upgrade riskset."
        )
    return tree


def read_group(source: Location) -> xr.Dataset:
    """One group of a run that is still being written."""
    return xr.open_dataset(
        source.zarr(), engine="zarr", consolidated=True, zarr_format=_ZARR_FORMAT
    )


def _names(dataset: xr.Dataset) -> set[str]:
    return {str(name) for name in (*dataset.variables, *dataset.dims)}


def _same_labels(left: xr.Dataset, right: xr.Dataset, name: Hashable) -> bool:
    both = name in left.indexes and name in right.indexes
    return both and left.indexes[name].equals(right.indexes[name])


def safe_name(column: str) -> str:
    """What a profile's column is stored as, with more _ after it if that name is taken."""
    return re.sub(r"[^\w.-]|^\.", "_", column)


def _with_safe_coordinates(cube: xr.Dataset, taken: set[str]) -> xr.Dataset:
    """Columns become folders, and xarray lists them with spaces between: rename what cannot be."""
    for name in [str(name) for name in cube.coords if name not in cube.dims]:
        safe = safe_name(name)
        while safe in taken or (safe != name and safe in _names(cube)):
            safe += "_"
        cube = cube.rename({name: safe})
    return cube


def _storable(values: np.ndarray) -> np.ndarray:
    """Python objects as numbers or flags if they all are, else as text."""
    inferred = pd.Series(values.ravel()).infer_objects()
    if inferred.dtype.kind in "biuf":
        return inferred.to_numpy().reshape(values.shape)
    return np.where(pd.isna(values), "", values).astype(str)
