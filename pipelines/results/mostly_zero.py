"""A variable that holds only its entries other than 0, and fills in the rest when it is read."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from riskset.kernels.jit import Floats


class _Entries(BackendArray):
    def __init__(self, values: Floats) -> None:
        from scipy.sparse import csr_array

        self.shape, self.dtype = values.shape, values.dtype
        self.matrix = csr_array(values.reshape(len(values), -1))

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        rows = np.arange(self.shape[0])[key[0]]
        values = self.matrix[rows.ravel()].toarray().reshape(*rows.shape, *self.shape[1:])
        return values[(*[slice(None)] * rows.ndim, *key[1:])]


def held_sparse(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """`dataset`, in which the variable `name` works as before, like one that is read from disk."""
    variable = dataset[name].variable
    if not variable.size or 2 * np.count_nonzero(values := variable.values) > values.size:
        return dataset
    lazy = indexing.LazilyIndexedArray(_Entries(values))
    return dataset.assign({name: xr.Variable(variable.dims, lazy, variable.attrs)})
