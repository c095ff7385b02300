"""Columns of a few whole numbers, held in a byte or two, and how often each value occurs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.tallies import count_offsets

_GLANCE = 32
_WIDEST, _WIDEST_TALLY = 2**16, 2**10


class Narrow(NamedTuple):
    """Whole numbers, as unsigned `offsets` from `low`, all below `span`."""

    offsets: Integers
    low: float
    span: int

    def widened(self) -> Floats:
        """The numbers."""
        return np.add(self.offsets, self.low, dtype=np.float64)


class ValueCounts(NamedTuple):
    """The distinct values of a column, sorted, and how many rows each stands for."""

    values: Floats
    counts: Floats


def narrowed(column: Any) -> Narrow | None:
    """`column`, if it holds only whole numbers that lie close together."""
    if column.dtype == bool:
        return Narrow(np.require(column, requirements=["C", "W"]).view(np.uint8), 0.0, 2)
    is_float = column.dtype.kind == "f"
    if not column.size or (is_float and (np.rint(column[:_GLANCE]) != column[:_GLANCE]).any()):
        return None
    low, high = column.min(), column.max()
    if not (-(2.0**52) < low <= high < 2.0**52 and float(high) - float(low) < _WIDEST):
        return None
    span = int(high) - int(low) + 1
    offsets = np.empty(column.size, np.uint8 if span <= 256 else np.uint16)
    np.subtract(column, low, out=offsets, casting="unsafe", dtype=None if is_float else np.int64)
    found = Narrow(offsets, float(low) + 0.0, span)
    return None if is_float and (found.widened() != column).any() else found


def tally_of(column: Narrow | None, counts: Floats | None) -> ValueCounts | None:
    """The tally of a partition's column, if it is short. A row stands for its `counts`."""
    if column is None or column.span > _WIDEST_TALLY:
        return None
    if counts is not None:
        found = np.bincount(column.offsets, counts, column.span).astype(float)
    elif column.span <= 2:
        ones = np.count_nonzero(column.offsets)
        found = np.array([column.offsets.size - ones, ones], float)
    else:
        found = count_offsets(column.offsets, column.span)
    return ValueCounts(np.flatnonzero(found).astype(float) + column.low, found[found != 0])


def joined_tally(tallies: Sequence[ValueCounts | None]) -> ValueCounts | None:
    """The tally of all the partitions, if each has one and it is still short."""
    if not tallies or any(each is None for each in tallies):
        return None
    values, counts = map(np.concatenate, zip(*tallies, strict=True))
    distinct, which = np.unique(values, return_inverse=True)
    if distinct[-1] - distinct[0] >= _WIDEST_TALLY:
        return None
    return ValueCounts(distinct, np.bincount(which, counts).astype(float))
