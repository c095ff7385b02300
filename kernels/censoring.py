"""The weights W of rows that are carried past a competing event, and their share of the variance.

The censoring table has a row for each jump of G or H, sorted by (censoring stratum, time), with G's
jump first where the two share a time. A time's rank falls between those two. Equations are those of
docs/methods/risk-sets.md.
"""

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers, kernel
from riskset.kernels.risk_sets import CARRIED, Layout
from riskset.kernels.scans import BEFORE, FIRST

LEAVING, JUMPING, COMPETING = range(3)


@kernel
def count_records(
    rows: Integers, rank: Integers, jump: Integers, layout: Layout, weight: Floats
) -> Floats:
    """At each of the table's `rows`: the weight that leaves, that jumps, and that competes."""
    out = np.zeros((rows.size, 3, weight.shape[1]))
    for i in range(rank.size):
        row, sign = rank[i], float(layout.sign[i])
        for b in range(weight.shape[1]):
            out[row, LEAVING, b] += sign * weight[i, b]
        if jump[i] >= 0:
            row += jump[i] - rows[row]
            for b in range(weight.shape[1]):
                out[row, JUMPING, b] += weight[i, b]
        elif layout.channel[i] >= CARRIED and sign > 0:
            row += layout.read[i] - rows[row]
            for b in range(weight.shape[1]):
                out[row, COMPETING, b] += weight[i, b]
    return out


@kernel
def product_limit(
    starts: Integers, is_entry: Flags, used: Flags, counts: Floats
) -> tuple[Floats, Floats]:
    """W just before each row, and the weight at risk there (equation 1).

    Only ratios of W matter, from the first competing event to the last row that is `used`. Where
    the risk set empties in between and fills again, W is NaN.
    """
    width = counts.shape[2]
    curve, at_risk = np.empty((len(counts), width)), np.empty((len(counts), width))
    for g in range(starts.size - 1):
        running, rounding = np.zeros(width), np.zeros(width)
        for j in range(starts[g + 1] - 1, starts[g] - 1, -1):
            for b in range(width):
                at_risk[j, b] = running[b]
                running[b] += counts[j, LEAVING, b]
                rounding[b] = max(rounding[b], 1e-12 * running[b])
        value, carried = np.ones(width), np.zeros(width)
        for j in range(starts[g], starts[g + 1]):
            for b in range(width):
                curve[j, b] = value[b]
                carried[b] += counts[j, COMPETING, b]
                if used[j] and carried[b] > 0.0 and counts[j, JUMPING, b] > 0.0:
                    left = at_risk[j, b] - counts[j, JUMPING, b]
                    if left <= rounding[b]:
                        value[b] = np.nan if is_entry[j] else 0.0
                    else:
                        value[b] *= at_risk[j, b] / left if is_entry[j] else left / at_risk[j, b]
    return curve, at_risk


@kernel
def add_record_terms(
    layout: Layout, rank: Integers, carried: Floats, exposure: Floats, out: Floats
) -> None:
    """A carried record adds to q, from its own time on, all that it meets later (equation 10).

    `carried` is its risk over W, and `rank` counts rows of `out`.
    """
    for i in range(rank.size):
        if layout.channel[i] >= CARRIED:
            j, channel, row, value = layout.step[i], layout.channel[i], rank[i], carried[i]
            for k in range(out.shape[1]):
                out[row, k] += value * exposure[j, channel, k]


@kernel
def add_covariate_terms(
    layout: Layout, rank: Integers, expected: Floats, x: Floats, out: Floats
) -> None:
    """The same for the score's other part: the record's own x, times its `expected` events."""
    for i in range(rank.size):
        if layout.channel[i] >= CARRIED:
            row, value = rank[i], expected[i]
            for k in range(out.shape[1]):
                out[row, k] += value * x[i, k]


@kernel
def add_step_terms(
    layout: Layout,
    rank: Integers,
    curve: Floats,
    tallied: tuple[Floats, Floats],
    jumps: Floats,
    out: Floats,
) -> None:
    """A step takes out of q, from its time on, its `jumps` times the risk that is carried into it.

    `tallied` is the tallies of risk with their carry, for a batch of one.
    """
    sums, carry = tallied
    stratum = layout.steps.stratum
    for lane in range(rank.shape[1]):
        running = carry[BEFORE, CARRIED + lane, 0]
        for j in range(stratum.size):
            if j > 0 and stratum[j] != stratum[j - 1]:
                running = 0.0
            row = rank[j, lane]
            weight = layout.steps.own[j] * curve[layout.step_read[j, lane], 0] * running
            for k in range(out.shape[1]):
                out[row, k] -= weight * jumps[j, k]
            # Earlier blocks may share the first step.
            running += sums[j, CARRIED + lane, 0] if j else carry[FIRST, CARRIED + lane, 0]


@kernel
def compensate(starts: Integers, factor: Floats, table: Floats) -> None:
    """Turn q's increments into C, the sum of q·`factor` over the earlier rows, in place."""
    for g in range(starts.size - 1):
        q, total = np.zeros(table.shape[1]), np.zeros(table.shape[1])
        for j in range(starts[g], starts[g + 1]):
            for k in range(table.shape[1]):
                q[k] += table[j, k]
                table[j, k] = total[k]
                total[k] += factor[j] * q[k]


@kernel
def add_censoring_integrals(
    rank: Integers, jump: Integers, signed: Floats, hazard: Floats, table: Floats, out: Floats
) -> None:
    """Add each record's ∫ q/π dM^c to `out`, from C in `table` and its `signed` weight."""
    for i in range(rank.size):
        row, own, weight = rank[i], jump[i], signed[i]
        for k in range(table.shape[1]):
            out[i, k] -= weight * table[row, k]
        if own >= 0:
            # q/π comes back out of C, which halves the table. The loss is one rounding of C.
            weight = abs(weight) / hazard[own]
            for k in range(table.shape[1]):
                out[i, k] += weight * (table[own + 1, k] - table[own, k])
