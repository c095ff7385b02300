"""Columns of a few whole numbers: how often each occurs, and each row's code."""

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel


@kernel
def count_offsets(offsets: Integers, size: int) -> Floats:
    """How often each number below `size` occurs."""
    # Four counters a number, so that a run of equal values does not wait on one.
    counts = np.zeros((4, size))
    for i in range(offsets.size):
        counts[i & 3, offsets[i]] += 1.0
    return counts.sum(axis=0)


@kernel
def look_up(table: Integers, index: Integers) -> Integers:
    """table[index]. NumPy would first widen a narrow `index`."""
    out = np.empty(index.size, table.dtype)
    for i in range(index.size):
        out[i] = table[index[i]]
    return out
