"""The scan of equation 2 over covariates, which gives S1 and E.

Equations are those of docs/methods/risk-sets.md. The kernels take a batch of one. They keep no
tally by step and channel, which with many covariates would not fit the cache. `carry` is that
of `column_edges`, (4, channel, covariate).
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.risk_sets import AT_RISK, CARRIED, TIED, Layout
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST


class Weighted(NamedTuple):
    """The columns `x`, and each record's factors in the AT_RISK channel and in its own."""

    x: Floats
    first: Floats
    second: Floats


@kernel
def weighted(layout: Layout, inverse: Floats, risk: Floats, x: Floats) -> Weighted:
    """`x` as it counts under the risks `risk`, and 1/W in `inverse`."""
    first, second = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        first[i] = layout.sign[i] * risk[i, 0]
        second[i] = layout.second[i] * risk[i, 0] * inverse[layout.read[i], 0]
    return Weighted(x, first, second)


@kernel
def column_edges(layout: Layout, columns: Weighted) -> Floats:
    """A block's four totals of risk·x in each channel."""
    x = columns.x
    out = np.zeros((INSIDE + 1, CARRIED + layout.step_read.shape[1], x.shape[1]))
    for i in range(len(x)):
        edge, channel = layout.steps.edge[layout.step[i]], layout.channel[i]
        first, second = columns.first[i], columns.second[i]
        for k in range(x.shape[1]):
            out[edge, AT_RISK, k] += first * x[i, k]
        if second != 0.0:
            for k in range(x.shape[1]):
                out[edge, channel, k] += second * x[i, k]
    return out[:INSIDE]


@kernel
def at_risk_sums(layout: Layout, columns: Weighted, carry: Floats, tied: Floats) -> Floats:
    """The first sum of equation 2 at each step. The events' part goes to `tied`, unless empty."""
    x, stratum = columns.x, layout.steps.stratum
    count, width = stratum.size, x.shape[1]
    out = np.zeros((count, width))
    for i in range(len(x)):  # Forward, as memory is read faster that way.
        j, first, second = layout.step[i], columns.first[i], columns.second[i]
        for k in range(width):
            out[j, k] += first * x[i, k]
        if tied.size and second != 0.0 and layout.channel[i] == TIED:
            for k in range(width):
                tied[j, k] += second * x[i, k]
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

    `factor` and `rows` are (step, lane). With W(t-) as `factor`, this is equation 2's second sum.
    """
    x, stratum = columns.x, layout.steps.stratum
    running = carry[BEFORE, CARRIED:].copy()
    lanes, width = running.shape
    i = 0
    for j in range(stratum.size if lanes else 0):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        for lane in range(lanes):
            row, weight = rows[j, lane], factor[j, lane]
            for k in range(width):
                out[row, k] += weight * running[lane, k]
            if j == 0:  # Earlier blocks may share this step.
                for k in range(width):
                    running[lane, k] += carry[FIRST, CARRIED + lane, k]
        while i < len(x) and layout.step[i] == j:
            if j > 0 and layout.channel[i] >= CARRIED:
                lane, weight = layout.channel[i] - CARRIED, columns.second[i]
                for k in range(width):
                    running[lane, k] += weight * x[i, k]
            i += 1
