"""The scan of equation 2 over covariates, which gives S1 and E.

Equations are those of docs/methods/risk-sets.md. The kernels take a batch of one. They keep no
tally by step and sum, which with many covariates would not fit the cache. `carry` is that
of `column_totals`, (4, sum, covariate).
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.risk_sets import AT_RISK, CARRIED, EVENTS, Layout
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST


class Weighted(NamedTuple):
    """The columns `x`, and each record's factors in the sum at risk and in its `exit_sum`."""

    x: Floats
    at_risk: Floats
    on_exit: Floats


@kernel
def weighted(layout: Layout, inverse_survival: Floats, rate: Floats, x: Floats) -> Weighted:
    """`x` as it counts under these rates and 1/W."""
    at_risk, on_exit = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        at_risk[i] = layout.at_risk[i] * rate[i, 0]
        on_exit[i] = layout.exit_sign[i] * rate[i, 0] * inverse_survival[layout.table_row[i], 0]
    return Weighted(x, at_risk, on_exit)


@kernel
def column_totals(layout: Layout, columns: Weighted) -> Floats:
    """A block's four totals of rate·x in each sum."""
    x = columns.x
    out = np.zeros((INSIDE + 1, CARRIED + layout.step_table_row.shape[1], x.shape[1]))
    for i in range(len(x)):
        span, into = layout.steps.span[layout.step[i]], layout.exit_sum[i]
        at_risk, on_exit = columns.at_risk[i], columns.on_exit[i]
        for k in range(x.shape[1]):
            out[span, AT_RISK, k] += at_risk * x[i, k]
        if on_exit != 0.0:
            for k in range(x.shape[1]):
                out[span, into, k] += on_exit * x[i, k]
    return out[:INSIDE]


@kernel
def at_risk_sums(layout: Layout, columns: Weighted, carry: Floats, tied: Floats) -> Floats:
    """The first sum of equation 2 at each step. The events' part goes to `tied`, unless empty."""
    x, stratum = columns.x, layout.steps.stratum
    count, width = stratum.size, x.shape[1]
    out = np.zeros((count, width))
    for i in range(len(x)):  # Forward, as memory is read faster that way.
        j, at_risk, on_exit = layout.step[i], columns.at_risk[i], columns.on_exit[i]
        for k in range(width):
            out[j, k] += at_risk * x[i, k]
        if tied.size and on_exit != 0.0 and layout.exit_sum[i] == EVENTS:
            for k in range(width):
                tied[j, k] += on_exit * x[i, k]
    for k in range(width):  # Neighbouring blocks may share these steps.
        out[-1, k], out[0, k] = carry[LAST, AT_RISK, k], carry[FIRST, AT_RISK, k]
    running = carry[AFTER, AT_RISK].copy()
    for j in range(count - 1, -1, -1):
        if j + 1 < count and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        for k in range(width):
            running[k] += out[j, k]
            out[j, k] = running[k]
    return out


@kernel
def add_carried_sums(
    layout: Layout, columns: Weighted, carry: Floats, factor: Floats, rows: Integers, out: Floats
) -> None:
    """out[rows] += `factor` times the sum carried into each step, by a scan forward.

    `factor` and `rows` are (step, g). With W(t-) as `factor`, this is equation 2's second sum.
    """
    x, stratum = columns.x, layout.steps.stratum
    running = carry[BEFORE, CARRIED:].copy()
    groups, width = running.shape
    i = 0
    for j in range(stratum.size if groups else 0):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        for g in range(groups):
            row, weight = rows[j, g], factor[j, g]
            for k in range(width):
                out[row, k] += weight * running[g, k]
            if j == 0:  # Earlier blocks may share this step.
                for k in range(width):
                    running[g, k] += carry[FIRST, CARRIED + g, k]
        while i < len(x) and layout.step[i] == j:
            if j > 0 and layout.exit_sum[i] >= CARRIED:
                g, weight = layout.exit_sum[i] - CARRIED, columns.on_exit[i]
                for k in range(width):
                    running[g, k] += weight * x[i, k]
            i += 1


@kernel
def weighted_squares(weight: Floats, x: Floats) -> Floats:
    """Σ weight·x² of each column."""
    out = np.zeros(x.shape[1])
    for i in range(weight.size):
        for k in range(out.size):
            out[k] += weight[i] * x[i, k] * x[i, k]
    return out
