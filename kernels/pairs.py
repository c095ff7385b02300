"""Sums over the pairs of a concordance index, in O(n log n), with a Fenwick tree over the risks."""

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers, kernel


@kernel
def earlier_sums(time: Floats, rank: Integers, case: Flags, weight: Floats) -> Floats:
    """For each record, two sums of `weight` over the earlier records of the other kind.

    The first takes those of a lower `rank`, and half of those of the same. The second takes all.
    Records with the same `time` are neighbours, and none of them is earlier than another.
    """
    size = rank.max() + 1 if rank.size else 0
    tree, at_rank, totals = np.zeros((2, size + 1)), np.zeros((2, size)), np.zeros(2)
    out, start = np.empty((time.size, 2)), 0
    while start < time.size:
        stop = start
        while stop < time.size and time[stop] == time[start]:
            other, node = 0 if case[stop] else 1, rank[stop]
            lower = at_rank[other, node] / 2
            while node > 0:
                lower += tree[other, node]
                node &= node - 1
            out[stop, 0], out[stop, 1] = lower, totals[other]
            stop += 1
        for i in range(start, stop):
            if weight[i] != 0.0:
                own, node = 1 if case[i] else 0, rank[i] + 1
                at_rank[own, rank[i]] += weight[i]
                totals[own] += weight[i]
                while node <= size:
                    tree[own, node] += weight[i]
                    node += node & -node
        start = stop
    return out
