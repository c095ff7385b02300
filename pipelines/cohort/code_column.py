"""Each patient's sparse codes, as one column of a table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from riskset.kernels.jit import Integers
from riskset.pipelines.errors import DataError, is_number
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.readers.labels import plain

CODES = "codes()"
"""The column's name, which is also how a formula asks for it."""


class _CodesType(ExtensionDtype):
    name, type = "codes", dict

    @classmethod
    def construct_array_type(cls) -> Any:
        return CodeColumn


class CodeColumn(ExtensionArray):
    """A row of `matrix` for each patient, whose columns have these `names`."""

    dtype = _CodesType()

    def __init__(self, matrix: Ragged, names: Any) -> None:
        self.matrix, self.names = matrix, names

    @classmethod
    def _from_sequence(
        cls, scalars: Iterable[Any], *, dtype: Any = None, copy: bool = False
    ) -> Self:
        """From each patient's list of codes, or dict of values by code."""
        rows = list(map(_valued, scalars))
        columns, names = pd.factorize(np.array([code for row in rows for code in row], object))
        starts = np.cumsum([0, *map(len, rows)])
        values = [value for row in rows for value in row.values()]
        return cls(Ragged.of(starts, columns, values, len(names)), names.astype(str))

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[Self]) -> Self:
        return cls(Ragged.joined([each.matrix for each in to_concat]), to_concat[0].names)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, which: Any) -> Any:
        if not pd.api.types.is_integer(which):
            return type(self)(self.matrix[which], self.names)
        row = self.matrix[[which]]
        return dict(zip(self.names[row.entries.columns].tolist(), row.values(), strict=True))

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return self.matrix.nbytes

    def isna(self) -> Any:
        """A patient without codes lacks nothing."""
        return np.zeros(len(self), bool)

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Self:
        """The patients at these positions."""
        return type(self)(self.matrix[list(indices)], self.names)

    def copy(self) -> Self:
        """The same column, which is never changed."""
        return type(self)(self.matrix, self.names)

    def places_among(self, known: pd.Index) -> Integers:
        """The position of each of `names` among `known` codes, or -1."""
        return known.get_indexer(self.names)


def code_name(code: Any) -> str:
    """A code as text. 250 and 250.0 are one code, and "0250" is another."""
    return str(plain(code)).strip()


def _valued(given: Any) -> dict[str, float]:
    if isinstance(given, Mapping):
        if all(is_number(value) and np.isfinite(value) for value in given.values()):
            return {code_name(code): float(value) for code, value in given.items()}
    elif pd.api.types.is_list_like(given):
        return dict.fromkeys(map(code_name, given), 1.0)
    raise DataError(
        "A profile's `codes` must be a list of codes, or a dict with a finite number for each. "
        "Give [] for a patient who has none."
    )
