"""Cumulative sums within strata that run across blocks.

Records are sorted by (stratum, time) and cut into blocks anywhere, even inside a tie. In a block
they fall into steps: an event time, and the records up to the next one. A block's first and last
times start steps too, so that neighbours can share them. A scan has three parts:

1. each block condenses its steps to four totals (`block_totals`);
2. `carries` scans the totals of all blocks;
3. each block finishes alone, given its carry.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers, kernel
from riskset.kernels.sorting import group_sums

# The spans that a block totals: its first step, the rest of its first stratum, the rest of its last
# stratum, and its last step.
FIRST, LEADING, TRAILING, LAST, INSIDE = range(5)
# A carry holds the whole of the first and last steps, and the sums before and after those steps.
BEFORE, AFTER = LEADING, TRAILING


class Steps(NamedTuple):
    """A block's steps. `own` is 0 for a first step that an earlier block shares, and else 1.

    `span` says which of the block's totals a step adds to.
    """

    time: Floats
    stratum: Integers
    span: Integers
    own: Floats


class Links(NamedTuple):
    """For each span (block, 4), its place in the condensed sequence; and each place's stratum."""

    place: Integers
    stratum: Integers


@kernel
def number_steps(stratum: Integers, time: Floats, event: Flags) -> tuple[Integers, Integers]:
    """Each record's step, and each step's first record."""
    step = np.empty(time.size, np.int32)
    firsts = np.empty(time.size, np.int32)
    count, start = 0, 0
    while start < time.size:
        stop, has_event = start, False
        while stop < time.size and time[stop] == time[start] and stratum[stop] == stratum[start]:
            has_event |= event[stop]
            stop += 1
        if has_event or start == 0 or stop == time.size or stratum[start] != stratum[start - 1]:
            firsts[count] = start
            count += 1
        for i in range(start, stop):
            step[i] = count - 1
        start = stop
    return step, firsts[:count]


def make_steps(stratum: Integers, time: Floats, shares_first: bool) -> Steps:
    """Steps from their strata and times."""
    span = np.full(time.size, INSIDE, np.int32)
    span[stratum == stratum[-1]] = TRAILING
    span[stratum == stratum[0]] = LEADING
    span[-1], span[0] = LAST, FIRST
    own = np.ones(time.size)
    own[0] = not shares_first
    return Steps(time, stratum, span, own)


def make_links(stratum: Integers, time: Floats) -> Links:
    """Links from the stratum and time of each block's first and last record, both (block, 2)."""
    new = np.ones((len(time), 4), bool)
    new[1:, FIRST] = (stratum[1:, 0] != stratum[:-1, 1]) | (time[1:, 0] != time[:-1, 1])
    new[(stratum[:, 0] == stratum[:, 1]) & (time[:, 0] == time[:, 1]), 1:] = False
    place = (np.cumsum(new) - 1).reshape(new.shape)
    return Links(place, np.repeat(stratum, 2, axis=1)[new].astype(np.int32))


def block_totals(steps: Steps, values: Floats) -> Floats:
    """The four totals of `values` (step, …)."""
    totals = group_sums(steps.span, values.reshape(len(values), -1), INSIDE + 1)
    return totals[:INSIDE].reshape(INSIDE, *values.shape[1:])


def carries(links: Links, totals: Floats) -> Floats:
    """Every block's carry from every block's totals, both (block, 4, …), added in block order."""
    table = group_sums(
        links.place.ravel(), totals.reshape(links.place.size, -1), links.stratum.size
    )
    nothing = np.zeros(table.shape[1])
    carry = table[links.place]
    carry[:, BEFORE] = sum_before(links.stratum, table, nothing)[links.place[:, FIRST]]
    carry[:, AFTER] = sum_after(links.stratum, table, nothing)[links.place[:, LAST]]
    return carry.reshape(totals.shape)


def complete(values: Floats, carry: Floats) -> Floats:
    """`values` (step, …) with other blocks' shares of the first and last steps, in place."""
    values[0], values[-1] = carry[FIRST], carry[LAST]
    return values


@kernel
def scan_forward(stratum: Integers, values: Floats, start: Floats, out: Floats) -> None:
    """out[j] = the sum of values[:j] within the stratum. `out` may be `values`."""
    running = start.copy()
    for j in range(stratum.size):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        for k in range(running.size):
            value = values[j, k]
            out[j, k] = running[k]
            running[k] += value


def sum_before(stratum: Integers, values: Floats, start: Floats) -> Floats:
    """The sum over earlier rows of the same stratum; the first stratum begins at `start`."""
    out = np.empty(values.shape)
    scan_forward(stratum, np.ascontiguousarray(values), start, out)
    return out


@kernel
def sum_after(stratum: Integers, values: Floats, start: Floats) -> Floats:
    """The sum over later rows of the same stratum; the last stratum begins at `start`."""
    out = np.empty(values.shape)
    running = start.copy()
    for j in range(stratum.size - 1, -1, -1):
        if j + 1 < stratum.size and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        for k in range(running.size):
            out[j, k] = running[k]
            running[k] += values[j, k]
    return out
