"""The weights W of rows that are carried past a competing event, and their share of the variance.

The censoring table has a row for each jump of G or H, sorted by (censoring stratum, time), with G's
jump first where the two share a time. A time's rank falls between those two. Equations are those of
docs/methods/risk-sets.md.
"""

import numpy as np

from riskset.kernels.columns import Exits
from riskset.kernels.jit import Flags, Floats, Integers, kernel
from riskset.kernels.risk_sets import CARRIED, Layout
from riskset.kernels.scans import BEFORE, FIRST
from riskset.kernels.vectors import AHEAD, add_row, fetch_row

LEAVING, JUMPING, COMPETING = range(3)


@kernel
def count_records(
    size: int, rank: Integers, jump: Integers, layout: Layout, weight: Floats
) -> Floats:
    """At each of a block's `size` rows: the weight that leaves, that jumps, and that competes."""
    out = np.zeros((size, 3, weight.shape[1]))
    for i in range(rank.size):
        add_row(out, (rank[i], LEAVING), layout.at_risk[i], weight, i)
        if jump[i] >= 0:
            add_row(out, (jump[i], JUMPING), 1.0, weight, i)
        elif layout.exit_sum[i] >= CARRIED and layout.at_risk[i] > 0:
            add_row(out, (layout.table_row[i] - 1, COMPETING), 1.0, weight, i)
    return out


@kernel
def weight_at_risk(starts: Integers, counts: Floats, later: Floats) -> tuple[Floats, Floats]:
    """The weight at risk at each row, and by censoring stratum the most that it ever is.

    `later` is both of them just after the last row.
    """
    width = counts.shape[2]
    at_risk, most = np.empty((len(counts), width)), np.zeros((starts.size - 1, width))
    running = later[0].copy()
    for b in range(width):
        most[-1, b] = later[1, b]
    for g in range(starts.size - 2, -1, -1):
        for j in range(starts[g + 1] - 1, starts[g] - 1, -1):
            for b in range(width):
                at_risk[j, b] = running[b]
                running[b] += counts[j, LEAVING, b]
                most[g, b] = max(most[g, b], running[b])
        running[:] = 0.0
    return at_risk, most


@kernel
def product_limit(
    starts: Integers,
    flags: tuple[Flags, Flags],
    counts: Floats,
    weights: tuple[Floats, Floats],
    earlier: Floats,
) -> tuple[Floats, Floats]:
    """W just before each row (equation 1), and after the last. `weights` is `weight_at_risk`.

    `flags` says which rows are entries, and which have an event after them. `earlier` is W and the
    weight of competing events before the first row. Only ratios of W matter, from the first
    competing event to the last event. Where the risk set empties in between and fills again, W is
    NaN.
    """
    (is_entry, used), (at_risk, most) = flags, weights
    survival = np.empty(at_risk.shape)
    value, carried = earlier[0].copy(), earlier[1].copy()
    for g in range(starts.size - 1):
        if g:
            value[:], carried[:] = 1.0, 0.0
        for j in range(starts[g], starts[g + 1]):
            for b in range(value.size):
                survival[j, b] = value[b]
                carried[b] += counts[j, COMPETING, b]
                if used[j] and carried[b] > 0.0 and counts[j, JUMPING, b] > 0.0:
                    left = at_risk[j, b] - counts[j, JUMPING, b]
                    if left <= 1e-12 * most[g, b]:
                        value[b] = np.nan if is_entry[j] else 0.0
                    else:
                        value[b] *= at_risk[j, b] / left if is_entry[j] else left / at_risk[j, b]
    return survival, value


@kernel
def add_covariate_terms(
    layout: Layout, rank: Integers, exits: Exits, cumulative: Floats, out: Floats
) -> None:
    """A carried record adds to q, from its own time on, its x times its expected events."""
    for e in range(exits.records.size):
        i = exits.records[e]
        fetch_row(exits.x, exits.row[min(e + AHEAD, exits.row.size - 1)])
        if layout.exit_sum[i] >= CARRIED:
            expected = exits.weight[e] * cumulative[layout.step[i], layout.exit_sum[i], 0]
            add_row(out, rank[i], expected, exits.x, exits.row[e])


@kernel
def add_step_terms(
    layout: Layout,
    rank: Integers,
    tallied: tuple[Floats, Floats],
    jumps: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """A step takes out of q, from its time on, its `jumps` times the rate that is carried into it.

    `tallied` is the tallies of rate with their carry, for a batch of one. `jumps` is as in
    `add_later_jumps`.
    """
    (sums, carry), (value, factor) = tallied, jumps
    stratum = layout.steps.stratum
    for g in range(rank.shape[1]):
        running = carry[BEFORE, CARRIED + g, 0]
        for j in range(stratum.size):
            if j > 0 and stratum[j] != stratum[j - 1]:
                running = 0.0
            add_row(out, rank[j, g], -layout.steps.own[j] * factor[j, g] * running, value, j)
            # Earlier blocks may share the first step.
            running += sums[j, CARRIED + g, 0] if j else carry[FIRST, CARRIED + g, 0]


@kernel
def compensate(starts: Integers, factor: Floats, earlier: Floats, table: Floats) -> Floats:
    """Turn q's increments into Q, the sum of q·`factor` over the earlier rows, in place.

    `earlier` is q and Q before the first row, and the result is both after the last.
    """
    running = earlier.copy()
    q, total = running[0], running[1]
    for g in range(starts.size - 1):
        if g:
            running[:] = 0.0
        for j in range(starts[g], starts[g + 1]):
            for k in range(table.shape[1]):
                q[k] += table[j, k]
                table[j, k] = total[k]
                total[k] += factor[j] * q[k]
    return running


@kernel
def add_censoring_integrals(
    rank: Integers, jump: Integers, signed: Floats, hazard: Floats, table: Floats, out: Floats
) -> None:
    """Add each record's ∫ q/π dM^c to `out`, from Q in `table` and its `signed` weight."""
    for i in range(rank.size):
        own, weight = jump[i], signed[i]
        add_row(out, i, -weight, table, rank[i])
        if own >= 0:
            # q/π comes back out of Q, which halves the table. The loss is one rounding of Q.
            weight = abs(weight) / hazard[own]
            for k in range(table.shape[1]):
                out[i, k] += weight * (table[own + 1, k] - table[own, k])
