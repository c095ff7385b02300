"""A block of the centred design matrix, held dense, narrow or sparse behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from typing_extensions import override

from riskset.kernels import coded, products
from riskset.kernels.coded import CodeBook
from riskset.kernels.columns import largest_sizes, weighted_squares
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import scale_rows, sums_by, take_columns
from riskset.kernels.vectors import WIDTH

# A tile stays in the cache between its two uses.
_TILE_ROWS = 1024


class DesignBlock(ABC):
    """Some rows of a design matrix X, less its centre. Models know only these methods."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of terms."""

    @abstractmethod
    def times(self, coef: Floats) -> Floats:
        """X·coef, (row, batch), for `coef` (term, batch)."""

    @abstractmethod
    def transposed_times(self, values: Floats) -> Floats:
        """Xᵀ·values, (term, batch), for `values` (row, batch)."""

    @abstractmethod
    def dense(self) -> Floats:
        """X in full, which must not be changed. Of a wide design, take some `columns` first."""

    @abstractmethod
    def columns(self, which: Integers) -> "DesignBlock":
        """The terms at these positions, in that order."""

    @abstractmethod
    def rows(self, which: Integers | slice) -> Self:
        """The rows at these positions."""

    @abstractmethod
    def above(self, others: Sequence[Self]) -> Self:
        """These rows, followed by those of other blocks of the same design."""

    def gram(self, weight: Floats) -> Floats:
        """Xᵀ diag(weight) X."""
        count, width = self.shape
        # The symmetric product does half the work, but BLAS is quick at it only on many columns.
        symmetric = width > 32 and not (weight < 0).any()
        factor, gram = np.sqrt(weight) if symmetric else weight, np.zeros((width, width))
        for start in range(0, count, _TILE_ROWS):
            rows = slice(start, start + _TILE_ROWS)
            tile = self.rows(rows).dense()
            scaled = scale_rows(tile, factor[rows])
            gram += np.dot(scaled.T, scaled if symmetric else tile)
        return (gram + gram.T) / 2

    def squares(self, weight: Floats) -> Floats:
        """The diagonal of `gram`."""
        return weighted_squares(weight, self.dense())

    def sums_by(self, index: Integers, weight: Floats, size: int) -> Floats:
        """The sums (`size`, term) of weight·x over the rows that share each `index`."""
        return sums_by(self.dense(), index, weight, size)

    def _column_sums(self, values: Floats) -> Floats:
        """`transposed_times` for a batch of one."""
        return self.sums_by(np.zeros(len(values), np.int32), _plain(values).ravel(), 1).T

    def largest(self) -> Floats:
        """The largest size of each column's values, or a bound close to it."""
        return largest_sizes(self.dense())

    def holding(self, which: Integers) -> tuple[Floats, Integers]:
        """A dense matrix that holds these rows, and their places in it."""
        return self.rows(which).dense(), np.arange(which.size)


def _rows(array: Any, which: Integers | slice) -> Any:
    return array[which] if isinstance(which, slice) else array.take(which, axis=0)


def _plain(values: Floats) -> Floats:
    return np.require(values, np.float64, ["C", "W"])


@dataclass(frozen=True)
class DenseBlock(DesignBlock):
    """A design held in full, row by row."""

    x: Floats

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return len(self.x), self.x.shape[1]

    @override
    def times(self, coef: Floats) -> Floats:
        if not (coef.size and products.suits(self.x)):
            return self.x @ coef
        product = products.times_one if coef.shape[1] == 1 else products.times
        return product(self.x, _plain(coef))

    @override
    def transposed_times(self, values: Floats) -> Floats:
        if not (values.size and products.suits(self.x)):
            # Not `@`, which holds the GIL when its result is small, however long the sum.
            return np.dot(values.T, self.x).T
        if values.shape[1] == 1:
            return self._column_sums(values)
        return products.transposed_times(self.x, _plain(values))

    @override
    def gram(self, weight: Floats) -> Floats:
        if products.suits(self.x):
            return products.gram(self.x, _plain(weight))
        return super().gram(weight)

    @override
    def dense(self) -> Floats:
        return self.x

    @override
    def holding(self, which: Integers) -> tuple[Floats, Integers]:
        return self.x, which

    @override
    def columns(self, which: Integers) -> DesignBlock:
        return DenseBlock(take_columns(self.x, which))

    @override
    def rows(self, which: Integers | slice) -> Self:
        return replace(self, x=_rows(self.x, which))

    @override
    def above(self, others: Sequence[Self]) -> Self:
        return replace(self, x=np.concatenate([each.x for each in (self, *others)]))


def code_book(tables: Sequence[tuple[int, int, Floats]], width: int) -> CodeBook:
    """The book of a design of `width` terms, from each (byte, first term, table of its terms)."""
    codes = [
        (byte, first + start, table[:, start : start + WIDTH])
        for byte, first, table in tables
        for start in range(0, table.shape[1], WIDTH)
    ]
    facts = [(byte, first, *table.shape) for byte, first, table in codes]
    byte, first, levels, widths = np.array(facts, np.uint64).reshape(-1, 4).T.copy()
    starts, is_number = np.append(np.uint64(0), np.cumsum(levels)), np.ones(width, bool)
    stacked = np.zeros((starts[-1], WIDTH))
    for c, (_, own, table) in enumerate(codes):
        stacked[starts[c] : starts[c + 1], : widths[c]] = table
        is_number[own : own + table.shape[1]] = False
    return CodeBook(
        byte, first, widths, starts, stacked, np.flatnonzero(is_number).astype(np.uint64)
    )


@dataclass(frozen=True)
class NarrowBlock(DesignBlock):
    """A design held as one-byte `codes`, each for several terms, and `numbers` for the rest."""

    book: CodeBook
    codes: Integers
    numbers: Floats

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return len(self.codes), int(self.book.width.sum()) + self.numbers.shape[1]

    @override
    def times(self, coef: Floats) -> Floats:
        return coded.times(self.book, self.codes, self.numbers, np.ascontiguousarray(coef))

    @override
    def transposed_times(self, values: Floats) -> Floats:
        if values.shape[1] == 1:
            return self._column_sums(values)
        return coded.transposed_times(self.book, self.codes, self.numbers, _plain(values))

    @override
    def dense(self) -> Floats:
        return coded.expand(self.book, self.codes, self.numbers)

    @override
    def gram(self, weight: Floats) -> Floats:
        if self.numbers.shape[1] > WIDTH:  # Products of many numbers are quicker in BLAS.
            return super().gram(weight)
        return coded.gram(self.book, self.codes, self.numbers, weight)

    @override
    def sums_by(self, index: Integers, weight: Floats, size: int) -> Floats:
        return coded.sums_by(self.book, self.codes, self.numbers, index, weight, size)

    @override
    def squares(self, weight: Floats) -> Floats:
        squared = NarrowBlock(
            self.book._replace(table=self.book.table**2), self.codes, self.numbers**2
        )
        return squared.transposed_times(weight[:, None])[:, 0]

    @override
    def largest(self) -> Floats:
        book = self.book
        ends = np.maximum.reduceat(np.abs(book.table), book.starts[:-1].astype(int))
        found = np.empty(self.shape[1])
        found[book.number_terms] = DenseBlock(self.numbers).largest()
        for first, width, own in zip(book.first.tolist(), book.width.tolist(), ends, strict=True):
            found[first : first + width] = own[:width]
        return found

    @override
    def columns(self, which: Integers) -> DesignBlock:
        if (np.diff(which) <= 0).any():  # A code's terms must stay neighbours.
            return DenseBlock(self.dense()).columns(which)
        book, tables = self.book, []
        for c, (first, width) in enumerate(
            zip(book.first.tolist(), book.width.tolist(), strict=True)
        ):
            start, stop = np.searchsorted(which, [first, first + width]).tolist()
            table = book.table[book.starts[c] : book.starts[c + 1], which[start:stop] - first]
            tables.append((int(book.byte[c]), start, table))
        numbers = take_columns(self.numbers, np.flatnonzero(np.isin(book.number_terms, which)))
        if numbers.shape[1] == which.size:
            return DenseBlock(numbers)
        return NarrowBlock(code_book(tables, which.size), self.codes, numbers)

    @override
    def rows(self, which: Integers | slice) -> Self:
        return replace(self, codes=_rows(self.codes, which), numbers=_rows(self.numbers, which))

    @override
    def above(self, others: Sequence[Self]) -> Self:
        codes = np.concatenate([each.codes for each in (self, *others)])
        numbers = np.concatenate([each.numbers for each in (self, *others)])
        return replace(self, codes=codes, numbers=numbers)
