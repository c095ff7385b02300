"""How often each value occurs, in the columns that hold a few whole numbers."""

from collections.abc import Sequence

import numpy as np

from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.quantiles import Sample

_WIDEST = 2**12
Tallies = dict[str, Sample]


def tallies(rows: Rows, names: Sequence[str]) -> Tallies:
    """The distinct values of each of these columns that has few, with their counts."""
    numeric = [name for name in names if name not in rows.levels]
    return rows.map(_tallies, numeric).reduce(_joined, dict) if numeric else {}


def _tallies(partition: Partition, names: Sequence[str]) -> Tallies:
    found = {}
    for name in names:
        column = partition.columns[name]
        if not column.size:
            found[name] = Sample(np.empty(0), np.empty(0))
        elif (column[:32] % 1 == 0).all() and column.max() - (low := column.min()) < _WIDEST:
            offset = (column - low).astype(np.intp)
            if (offset + low == column).all():
                counts = np.bincount(offset)
                found[name] = Sample(low + np.flatnonzero(counts), counts[counts > 0].astype(float))
    return found


def _joined(left: Tallies, right: Tallies) -> Tallies:
    found = {}
    for name in left.keys() & right.keys():
        values, counts = map(np.concatenate, zip(left[name], right[name], strict=True))
        distinct, which = np.unique(values, return_inverse=True)
        if not distinct.size or distinct[-1] - distinct[0] < _WIDEST:
            found[name] = Sample(distinct, np.bincount(which, counts, distinct.size).astype(float))
    return found
