"""Records with a varying number of entries each, such as a patient's codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskset.kernels import sparse
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sparse import Entries


def _index_type(width: int) -> Any:
    return np.uint16 if width <= 2**16 else np.uint32


@dataclass(frozen=True, repr=False)
class Ragged:
    """A sparse matrix of `width` columns, which a shuffle can take apart and join like an array.

    Beside SciPy's CSR array, it stores no values if they are all 1, and two bytes for a column.
    """

    entries: Entries
    width: int

    @classmethod
    def of(cls, starts: Any, columns: Any, values: Any, width: int) -> "Ragged":
        """From the three arrays of the CSR format. `values` may be None."""
        kinds = np.uint64, _index_type(width), np.float64
        given = starts, columns, () if values is None else values
        arrays = (np.require(a, kind, ["C", "W"]) for a, kind in zip(given, kinds, strict=True))
        return cls(Entries(*arrays), width)

    @classmethod
    def empty(cls, rows: int, width: int) -> "Ragged":
        """So many `rows` without entries."""
        return cls.of(np.zeros(rows + 1), (), None, width)

    def __len__(self) -> int:
        return self.entries.starts.size - 1

    def __getitem__(self, which: Any) -> "Ragged":
        if not (isinstance(which, np.ndarray) and which.dtype.kind == "i"):
            which = np.arange(len(self))[which]
        return Ragged(
            sparse.take_rows(self.entries, which.astype(np.int64, copy=False)), self.width
        )

    def take(self, which: Integers, axis: int = 0) -> "Ragged":
        """The rows at these positions."""
        return self[which]

    @staticmethod
    def joined(several: Sequence["Ragged"]) -> "Ragged":
        """The rows of all of `several`, in order."""
        if len(several) == 1:
            return several[0]
        starts, columns, values = zip(*(each.entries for each in several), strict=True)
        firsts = np.cumsum([0, *map(len, columns)], dtype=np.uint64)
        moved = [own[:-1] + first for own, first in zip(starts, firsts, strict=False)]
        valued = any(map(len, values))
        return Ragged.of(
            np.concatenate([*moved, firsts[-1:]]),
            np.concatenate(columns),
            np.concatenate([each.values() for each in several]) if valued else None,
            several[0].width,
        )

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return sum(each.nbytes for each in self.entries)

    def values(self) -> Floats:
        """The value of every entry."""
        _, columns, values = self.entries
        return values if values.size else np.ones(columns.size)

    def lengths(self) -> Integers:
        """Each row's number of entries."""
        return np.diff(self.entries.starts).astype(np.int64)

    def renumbered(self, place: Integers, width: int) -> "Ragged":
        """With each column moved to its `place` among `width`, or left out where that is -1."""
        wide = Ragged.of(*self.entries, max(width, self.width))
        return Ragged.of(*sparse.renumbered(wide.entries, place.astype(np.int32)), width)

    def columns(self, which: Integers) -> "Ragged":
        """The columns at these distinct positions."""
        place = np.full(self.width, -1)
        place[which] = np.arange(which.size)
        return self.renumbered(place, which.size)

    def transposed(self) -> "Ragged":
        """Xᵀ."""
        _, columns, values = self.entries
        rows = np.empty(columns.size, _index_type(len(self)))
        out = Entries(np.zeros(self.width + 1, np.uint64), rows, np.empty(values.size))
        sparse.transpose(self.entries, out)
        return Ragged(out, len(self))

    def merged(self, group: Integers, size: int) -> tuple["Ragged", int]:
        """A row for each of `size` groups, as `first_of_each` gives. Group -1 is left out."""
        order = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]
        own = group[order].astype(np.int64)
        entries, clashes = sparse.first_of_each(self[order].entries, own, size, self.width)
        return Ragged(entries, self.width), clashes

    def times(self, coef: Floats) -> Floats:
        """X·coef, for coefficients (column, batch)."""
        return sparse.times(self.entries, np.ascontiguousarray(coef))

    def transposed_times(self, by_row: Floats) -> Floats:
        """Xᵀ·by_row, for values (row, batch)."""
        return sparse.transposed_times(self.entries, np.ascontiguousarray(by_row), self.width)

    def with_values(self, values: Floats | None) -> "Ragged":
        """The same entries with other values, or with 1."""
        return Ragged.of(*self.entries[:2], values, self.width)

    def counts(self) -> Floats:
        """Each column's number of entries."""
        return self.with_values(None).transposed_times(np.ones((len(self), 1)))[:, 0]

    def as_scipy(self) -> Any:
        """The same as a CSR array."""
        from scipy.sparse import csr_array

        starts, columns = (each.astype(np.int64) for each in self.entries[:2])
        return csr_array((self.values(), columns, starts), (len(self), self.width))

    def dense(self) -> Floats:
        """The matrix in full."""
        count = len(self)
        index = np.arange(count, dtype=np.int32)
        return sparse.sums_by(self.entries, index, np.ones(count), count, self.width)
