"""A block of a design whose last terms are sparse codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    """The terms of `left`, and then those of a sparse `matrix`, whose `centre` is implicit."""

    left: DesignBlock
    matrix: Ragged
    centre: Floats

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), self.left.shape[1] + self.centre.size

    @override
    def times(self, coef: Floats) -> Floats:
        split = self.left.shape[1]
        out = self.matrix.times(coef[split:])
        out -= self.centre @ coef[split:]
        return out + self.left.times(coef[:split]) if split else out

    @override
    def transposed_times(self, values: Floats) -> Floats:
        return np.vstack([self.left.transposed_times(values), self._own_sums(values)])

    def _own_sums(self, values: Floats) -> Floats:
        return self.matrix.transposed_times(values) - self.centre[:, None] * values.sum(axis=0)

    @override
    def dense(self) -> Floats:
        return np.hstack([self.left.dense(), self.matrix.dense() - self.centre])

    @override
    def gram(self, weight: Floats) -> Floats:
        across = self._own_sums(scale_rows(self.left.dense(), weight))
        sums = self.matrix.transposed_times(weight[:, None])[:, 0]
        half = np.outer(self.centre, sums - self.centre * weight.sum() / 2)
        own = sparse.gram(self.matrix.entries, weight, self.centre.size) - (half + half.T)
        return np.block([[self.left.gram(weight), across.T], [across, own]])

    @override
    def squares(self, weight: Floats) -> Floats:
        sums = own = self.matrix.transposed_times(weight[:, None])[:, 0]
        if (values := self.matrix.entries.values).size:
            own = self.matrix.with_values(values**2).transposed_times(weight[:, None])[:, 0]
        own = own + self.centre * (self.centre * weight.sum() - 2 * sums)
        return np.append(self.left.squares(weight), own)

    @override
    def sums_by(self, index: Integers, weight: Floats, size: int) -> Floats:
        places = index.astype(np.int32, copy=False)
        own = sparse.sums_by(self.matrix.entries, places, weight, size, self.centre.size)
        own -= np.outer(np.bincount(places, weight, size), self.centre)
        return np.hstack([self.left.sums_by(index, weight, size), own])

    @override
    def largest(self) -> Floats:
        own = np.zeros(self.centre.size)
        np.maximum.at(own, self.matrix.entries.columns, np.abs(self.matrix.values()))
        return np.append(self.left.largest(), np.maximum(own, np.abs(self.centre)))

    @override
    def columns(self, which: Integers) -> DesignBlock:
        split, order = self.left.shape[1], np.argsort(which, kind="stable")
        first, rest = np.split(which[order], [np.count_nonzero(which < split)])
        chosen = self.left.columns(first)
        if rest.size:
            chosen = SparseBlock(
                chosen, self.matrix.columns(rest - split), self.centre[rest - split]
            )
        if (np.diff(order) > 0).all():
            return chosen
        return DenseBlock(chosen.dense()).columns(np.argsort(order))

    @override
    def rows(self, which: Integers | slice) -> Self:
        return replace(self, left=self.left.rows(which), matrix=self.matrix[which])

    @override
    def above(self, others: Sequence[Self]) -> Self:
        matrix = Ragged.joined([each.matrix for each in (self, *others)])
        return replace(self, left=self.left.above([each.left for each in others]), matrix=matrix)
