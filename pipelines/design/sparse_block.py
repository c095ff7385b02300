"""A block of a design whose last terms are sparse codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from typing_extensions import override

from riskset.kernels import sparse
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import scale_rows
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock
from riskset.pipelines.execution.ragged import Ragged


@dataclass(frozen=True)
class SparseBlock(DesignBlock):
    """The terms of `left`, and then sparse ones, whose `centre` is implicit.

    They are held `by_term`. A patient has few codes, and short loops are several times slower.
    """

    left: DesignBlock
    by_term: Ragged
    centre: Floats

    @classmethod
    def of(cls, left: DesignBlock, by_row: Ragged, centre: Floats) -> Self:
        """From sparse terms that are held row by row."""
        return cls(left, by_row.transposed(), centre)

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return self.by_term.width, self.left.shape[1] + self.centre.size

    @override
    def times(self, coef: Floats) -> Floats:
        split = self.left.shape[1]
        out = self.by_term.transposed_times(coef[split:])
        out -= self.centre @ coef[split:]
        return out + self.left.times(coef[:split]) if split else out

    @override
    def transposed_times(self, values: Floats) -> Floats:
        return np.vstack([self.left.transposed_times(values), self._own_sums(values)])

    def _own_sums(self, values: Floats) -> Floats:
        return self.by_term.times(values) - self.centre[:, None] * values.sum(axis=0)

    @override
    def dense(self) -> Floats:
        return np.hstack([self.left.dense(), self.by_term.transposed().dense() - self.centre])

    @override
    def gram(self, weight: Floats) -> Floats:
        across = self._own_sums(scale_rows(self.left.dense(), weight))
        sums = self.by_term.times(weight[:, None])[:, 0]
        half = np.outer(self.centre, sums - self.centre * weight.sum() / 2)
        by_row = self.by_term.transposed().entries
        own = sparse.gram(by_row, weight, self.centre.size) - (half + half.T)
        return np.block([[self.left.gram(weight), across.T], [across, own]])

    @override
    def squares(self, weight: Floats) -> Floats:
        sums = own = self.by_term.times(weight[:, None])[:, 0]
        if (values := self.by_term.entries.values).size:
            own = self.by_term.with_values(values**2).times(weight[:, None])[:, 0]
        own = own + self.centre * (self.centre * weight.sum() - 2 * sums)
        return np.append(self.left.squares(weight), own)

    @override
    def sums_by(self, index: Integers, weight: Floats, size: int) -> Floats:
        places = index.astype(np.int32, copy=False)
        by_row = self.by_term.transposed().entries
        own = sparse.sums_by(by_row, places, weight, size, self.centre.size)
        own -= np.outer(np.bincount(places, weight, size), self.centre)
        return np.hstack([self.left.sums_by(index, weight, size), own])

    @override
    def largest(self) -> Floats:
        own, lengths = np.zeros(self.centre.size), self.by_term.lengths()
        np.maximum.at(own, np.repeat(np.arange(own.size), lengths), np.abs(self.by_term.values()))
        return np.append(self.left.largest(), np.maximum(own, np.abs(self.centre)))

    @override
    def columns(self, which: Integers) -> DesignBlock:
        split, order = self.left.shape[1], np.argsort(which, kind="stable")
        first, rest = np.split(which[order], [np.count_nonzero(which < split)])
        chosen = self.left.columns(first)
        if rest.size:
            chosen = SparseBlock(chosen, self.by_term[rest - split], self.centre[rest - split])
        if (np.diff(order) > 0).all():
            return chosen
        return DenseBlock(chosen.dense()).columns(np.argsort(order))

    @override
    def rows(self, which: Integers | slice) -> Self:
        return self.of(self.left.rows(which), self.by_term.transposed()[which], self.centre)

    @override
    def above(self, others: Sequence[Self]) -> Self:
        by_row = Ragged.joined([each.by_term.transposed() for each in (self, *others)])
        return self.of(self.left.above([each.left for each in others]), by_row, self.centre)
