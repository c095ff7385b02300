"""The narrow form of a design: which terms travel as one-byte codes, and which as numbers."""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.tallies import look_up
from riskset.pipelines.cohort.partitions import as_narrow
from riskset.pipelines.cohort.rows import Columns, Rows
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock, NarrowBlock, code_book
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.design.sparse_block import SparseBlock
from riskset.pipelines.execution.ragged import Ragged

_MOST_LEVELS = 256
# Codes are slower to multiply than numbers, so they must at least halve a row.
_WORTHWHILE = 0.5


class _Code(NamedTuple):
    """Neighbouring `terms` that depend on nothing but the values of a few `columns`."""

    columns: tuple[str, ...]
    terms: list[int]


class Packing:
    """How the rows of an encoder's design are held: as `codes` and `numbers`, both (row, …).

    A registry's row of 34 terms takes 20 bytes in place of 272. The terms of `codes()`, which are
    another thing than these codes, are held apart as a sparse matrix.
    """

    def __init__(self, encoder: Encoder, rows: Rows) -> None:
        self.whole, encoder = encoder, encoder.without_codes()
        self.width = width = len(encoder.terms)
        self.sparse_bytes = 0
        if self.whole.n_codes and rows.sparse:
            self.sparse_bytes = rows.sparse.matrices.sum(attrgetter("nbytes")) // rows.n_rows + 1
        self.values = _few_values(encoder, rows)
        self.codes = _codes(encoder, self.values)
        as_numbers = width - sum(len(code.terms) for code in self.codes)
        if len(self.codes) + 8 * as_numbers > _WORTHWHILE * 8 * width:
            self.codes = []
        tables = [
            (c, code.terms[0], self._table(encoder, code)) for c, code in enumerate(self.codes)
        ]
        self.book = code_book(tables, width)
        self.numbers = encoder.keeping(self.book.number_terms) if self.codes else encoder

    @property
    def row_bytes(self) -> int:
        """What one row takes."""
        return len(self.codes) + 8 * self.book.number_terms.size + self.sparse_bytes

    def encode(self, columns: Columns, n: int) -> tuple[Integers, Floats, Floats | None]:
        """The codes, the numbers before centring, and the offset of `n` rows."""
        codes = np.empty((n, len(self.codes)), np.uint8)
        for c, code in enumerate(self.codes):
            level = np.zeros(n, np.uint8)
            for name in code.columns:
                level *= np.uint8(len(self.values[name]) % _MOST_LEVELS)
                level += self._levels(columns, name)
            codes[:, c] = level
        if not self.numbers.columns:
            return codes, np.empty((n, 0)), None
        return codes, *self.numbers.encode(columns, n, writable=False)

    def block(self, codes: Integers, numbers: Floats, sparse: Ragged | None = None) -> DesignBlock:
        """The block with these codes, centred numbers and `sparse` terms."""
        left = NarrowBlock(self.book, codes, numbers) if self.codes else DenseBlock(numbers)
        return (
            left
            if sparse is None
            else SparseBlock.of(left, sparse, self.whole.centre[self.width :])
        )

    def _levels(self, columns: Columns, name: str) -> Integers:
        known = self.values[name]
        if isinstance(known, pd.Categorical):
            return columns[name].codes.astype(np.uint8)
        column = as_narrow(columns, name)
        levels = np.searchsorted(known, column.low + np.arange(column.span))
        if (levels == np.arange(column.span)).all():
            return column.offsets.astype(np.uint8, copy=False)
        return look_up(levels.astype(np.uint8), column.offsets)

    def _table(self, encoder: Encoder, code: _Code) -> Floats:
        """The centred terms at every combination of the code's columns."""
        sizes = [len(self.values[name]) for name in code.columns]
        levels = np.indices(sizes).reshape(len(sizes), -1)
        grid = {
            name: self.values[name][own] for name, own in zip(code.columns, levels, strict=True)
        }
        return encoder.terms_at(code.terms, grid) - encoder.centre[code.terms]


def _few_values(encoder: Encoder, rows: Rows) -> dict[str, Any]:
    """The values of each column that has few, in the form that a partition gives them."""
    found: dict[str, Any] = {
        name: tally.values for name, tally in rows.tallies.items() if name in encoder.columns
    }
    for name in rows.levels.keys() & encoder.columns:
        found[name] = pd.Categorical(rows.levels[name], rows.levels[name])
    return {name: values for name, values in found.items() if len(values) <= _MOST_LEVELS}


def _codes(encoder: Encoder, values: Mapping[str, Any]) -> list[_Code]:
    """Runs of terms, each as long as the combinations of its columns fit a byte."""

    def fits(columns: tuple[str, ...]) -> bool:
        return math.prod(len(values[name]) for name in columns) <= _MOST_LEVELS

    formula = encoder.formula
    reads = {}
    for term in formula.terms:
        factors = [set(columns_in(formula.factors[name])) for name in term]
        # A factor of two columns may have no value at a pair that no row has.
        if all(len(own) == 1 and own <= values.keys() for own in factors):
            reads[":".join(term)] = tuple(sorted(set().union(*factors)))
    codes: list[_Code] = []
    for j, source in enumerate(encoder.sources):
        if source not in reads or not fits(reads[source]):
            continue
        if codes and codes[-1].terms[-1] == j - 1:
            joined = tuple(dict.fromkeys((*codes[-1].columns, *reads[source])))
            if fits(joined):
                codes[-1] = _Code(joined, [*codes[-1].terms, j])
                continue
        codes.append(_Code(reads[source], [j]))
    return codes
