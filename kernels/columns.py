"""The scan of equation 2 over covariates, which gives S1 and E.

Equations are those of docs/methods/risk-sets.md. The kernels take a batch of one. They keep no
tally by step and sum, which with many covariates would not fit the cache. `carry` is that
of `totals_with_exits`, (4, sum, covariate).
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.risk_sets import AT_RISK, CARRIED, EVENTS, Layout
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST
from riskset.kernels.vectors import AHEAD, add_row, fetch_row, set_row


class Exits(NamedTuple):
    """The `records` that add to R or to a C, each with its rate over W and its row of `x`."""

    records: Integers
    weight: Floats
    x: Floats
    row: Integers


@kernel
def weigh_records(
    layout: Layout, inverse_survival: Floats, rate: Floats
) -> tuple[Floats, Integers, Floats]:
    """Each record's factor in A; and the records and weights of `Exits`."""
    at_risk, records, count = np.empty(len(rate)), np.empty(len(rate) + 1, np.int64), 0
    for i in range(len(rate)):
        at_risk[i] = layout.at_risk[i] * rate[i, 0]
        records[count] = i
        count += layout.exit_sign[i] != 0
    weight = np.empty(count)
    for e in range(count):
        i = records[e]
        weight[e] = layout.exit_sign[i] * rate[i, 0] * inverse_survival[layout.table_row[i], 0]
    return at_risk, records[:count], weight


@kernel
def totals_with_exits(layout: Layout, at_risk: Floats, exits: Exits) -> Floats:
    """A block's four totals of rate·x in each sum, given those of A by span in `at_risk`."""
    out = np.zeros((INSIDE + 1, CARRIED + layout.step_table_row.shape[1], at_risk.shape[1]))
    for span in range(INSIDE):
        set_row(out, (span, AT_RISK), 1.0, at_risk, span)
    for e in range(exits.records.size):
        i = exits.records[e]
        fetch_row(exits.x, exits.row[min(e + AHEAD, exits.row.size - 1)])
        span, into = layout.steps.span[layout.step[i]], layout.exit_sum[i]
        add_row(out, (span, into), exits.weight[e], exits.x, exits.row[e])
    return out[:INSIDE]


@kernel
def accumulate_at_risk(stratum: Integers, carry: Floats, factor: Floats, sums: Floats) -> None:
    """Turn each step's own sum of rate·x into `factor` times equation 2's first sum, in place."""
    count = len(sums)
    set_row(sums, count - 1, 1.0, carry, (LAST, AT_RISK))  # Neighbouring blocks may share these.
    set_row(sums, 0, 1.0, carry, (FIRST, AT_RISK))
    running = carry[AFTER].copy()
    for j in range(count - 1, -1, -1):
        if j + 1 < count and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        add_row(running, AT_RISK, 1.0, sums, j)
        set_row(sums, j, factor[j], running, AT_RISK)


@kernel
def event_sums(layout: Layout, exits: Exits) -> Floats:
    """R1 at each step: the sum of rate·x over the block's own events."""
    out = np.zeros((layout.steps.time.size, exits.x.shape[1]))
    for e in range(exits.records.size):
        i = exits.records[e]
        fetch_row(exits.x, exits.row[min(e + AHEAD, exits.row.size - 1)])
        if layout.exit_sum[i] == EVENTS:
            add_row(out, layout.step[i], exits.weight[e], exits.x, exits.row[e])
    return out


@kernel
def add_carried_sums(
    layout: Layout, exits: Exits, carry: Floats, factor: Floats, rows: Integers, out: Floats
) -> None:
    """out[rows] += `factor` times the sum carried into each step, by a scan forward.

    `factor` and `rows` are (step, g). With W(t-) as `factor`, this is equation 2's second sum.
    """
    records, stratum, groups = exits.records, layout.steps.stratum, factor.shape[1]
    running = carry[BEFORE].copy()
    e = 0
    for j in range(stratum.size if groups else 0):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        for g in range(groups):
            add_row(out, rows[j, g], factor[j, g], running, CARRIED + g)
            if j == 0:  # Earlier blocks may share this step.
                add_row(running, CARRIED + g, 1.0, carry, (FIRST, CARRIED + g))
        while e < records.size and layout.step[records[e]] == j:
            into = layout.exit_sum[records[e]]
            ahead = min(e + AHEAD, records.size - 1)
            if layout.exit_sum[records[ahead]] >= CARRIED:
                fetch_row(exits.x, exits.row[ahead])
            if j > 0 and into >= CARRIED:
                add_row(running, into, exits.weight[e], exits.x, exits.row[e])
            e += 1


@kernel
def weighted_squares(weight: Floats, x: Floats) -> Floats:
    """Σ weight·x² of each column."""
    out = np.zeros(x.shape[1])
    for i in range(weight.size):
        for k in range(out.size):
            out[k] += weight[i] * x[i, k] * x[i, k]
    return out


@kernel
def largest_sizes(x: Floats) -> Floats:
    """The largest |x| of each column. NumPy is slow at this on short rows."""
    out = np.zeros(x.shape[1])
    for i in range(len(x)):
        for k in range(out.size):
            out[k] = max(out[k], abs(x[i, k]))
    return out
