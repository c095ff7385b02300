"""Posterior draws that were made elsewhere, such as in PyMC or Stan."""

from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any

import fsspec
import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.readers.files import redacted
from riskset.pipelines.readers.labels import positions

_LAYOUT = {"coef": ("chain", "draw", "cause", "term"), "shape": ("chain", "draw", "cause")}


def read_draws(
    posterior: Any, causes: Sequence[Any], terms: Sequence[str]
) -> tuple[Floats, Floats]:
    """`coef` and `shape`, with their axes and labels in the model's order."""
    if isinstance(posterior, str | PathLike):
        posterior = _opened(fspath(posterior))
    # ArviZ keeps the draws in a group, both as InferenceData and as a DataTree.
    dataset = getattr(posterior, "posterior", posterior)
    if isinstance(dataset, xr.DataTree):
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset):
        raise OptionError(
            "`posterior` must be an xarray Dataset, ArviZ data, or the path of a NetCDF file or a "
            f"Zarr store, not {type(posterior).__name__}."
        )
    labels = {"cause": list(causes), "term": list(terms)}
    coef, shape = (_variable(dataset, name, labels) for name in _LAYOUT)
    if coef.shape[:2] != shape.shape[:2] or not shape.size:
        raise DataError("`coef` and `shape` of `posterior` must have the same chains and draws.")
    if not (np.isfinite(coef).all() and np.isfinite(shape).all() and (shape > 0).all()):
        raise DataError("In `posterior`, `coef` must be finite, and `shape` finite and positive.")
    return coef, shape


def _opened(path: str) -> xr.DataTree | xr.Dataset:
    try:
        system, inner = fsspec.core.url_to_fs(path)
        if not system.exists(inner):
            raise DataError(f"`posterior` names {redacted(path)}, which does not exist.")
        if system.isdir(inner):
            return xr.open_datatree(path, engine="zarr", consolidated=False)
        with system.open(inner) as file:
            classic = file.read(3) == b"CDF"
            file.seek(0)
            if classic:
                return xr.load_dataset(file, engine="scipy")
            return xr.open_datatree(file, engine="h5netcdf").load()
    except (ImportError, OSError, ValueError) as error:
        raise DataError(
            f"`posterior` names {redacted(path)}, which could not be read as Zarr or NetCDF. "
            "NetCDF-4 needs an extra: pip install 'riskset[files]'."
        ) from error


def _variable(dataset: xr.Dataset, name: str, labels: dict[str, list[Any]]) -> Floats:
    dims = _LAYOUT[name]
    if name not in dataset.data_vars:
        raise DataError(
            f"`posterior` has no variable `{name}`. It needs `coef`, the coefficients of the log "
            f"rate, and `shape`. It has {listing(dataset.data_vars)}."
        )
    array = dataset[name]
    single = ["chain", *(dim for dim in dims[2:] if len(labels[dim]) == 1)]
    array = array.expand_dims([dim for dim in single if dim not in array.dims])
    if set(array.dims) != set(dims):
        raise DataError(
            f"`{name}` of `posterior` must have the dimensions {listing(dims)}, not "
            f"{listing(dataset[name].dims)}. Rename them."
        )
    order = {dim: _order(array[dim].values.tolist(), dim, labels[dim]) for dim in dims[2:]}
    return array.isel(order).transpose(*dims).values.astype(float)


def _order(given: list[Any], dim: str, wanted: list[Any]) -> Any:
    """Where each of the `wanted` labels is. An axis without labels is taken in order."""
    found = positions(wanted, given)
    if len(given) == len(wanted) and (found >= 0).all():
        return found
    if given == list(range(len(wanted))):
        return given
    raise DataError(
        f"The labels of `{dim}` in `posterior` are not the model's {len(wanted)}. Relabel them.",
        f"It has {listing(given)}, and the model has {listing(wanted)}.",
    )
