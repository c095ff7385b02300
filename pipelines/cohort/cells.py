"""The cells that an imputation filled, and their way into a partition."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskset.kernels.jit import Integers
from riskset.pipelines.readers.columns import Labels


class Cells(NamedTuple):
    """One column's gaps: their sorted places in the source, and each one's place among `values`."""

    place: Integers
    codes: Integers
    values: Any  # Numbers, or an Arrow array of labels.

    def fill(self, column: Any, first: int) -> Any:
        """`column`, whose first row has the place `first`, with its gaps filled."""
        size = len(column.codes if isinstance(column, Labels) else column)
        own = slice(*self.place.searchsorted([first, first + size]))
        rows, codes = self.place[own] - first, self.codes[own]
        if not rows.size:
            return column
        if not isinstance(column, Labels):
            column = np.array(column, float)
            column[rows] = self.values[codes]
            return column
        filled = column.codes.astype(np.int32)
        filled[rows] = codes.astype(np.int32) + len(column.values)
        return Labels(filled, pa.concat_arrays([column.values.cast(self.values.type), self.values]))
