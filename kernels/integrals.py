"""Each record's ∫c dM (equation 8 of docs/methods/risk-sets.md), for a batch of one.

The kernels add to the first columns of `out`. They scan records and steps together, because a table
of what each step meets would not fit the cache. `carry` is that of `risk_sets.jump_totals`.
"""

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.risk_sets import AT_RISK, CARRIED, EVENTS, Layout
from riskset.kernels.scans import AFTER, BEFORE
from riskset.kernels.vectors import add_row


@kernel
def add_earlier_jumps(
    layout: Layout, weight: Floats, jumps: tuple[Floats, Floats], carry: Floats, out: Floats
) -> None:
    """Add each record's `weight` times the jumps up to its step.

    `jumps` is (step, column), with each step's factor.
    """
    (value, factor), stratum = jumps, layout.steps.stratum
    running, i = carry[BEFORE].copy(), 0
    for j in range(stratum.size):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        add_row(running, AT_RISK, factor[j], value, j)
        while i < weight.size and layout.step[i] == j:
            add_row(out, i, weight[i], running, AT_RISK)
            i += 1


@kernel
def add_later_jumps(
    layout: Layout,
    row: Integers,
    weight: Floats,
    jumps: tuple[Floats, Floats],
    carry: Floats,
    out: Floats,
) -> None:
    """Add to each carried record's `row` its `weight` times the jumps after its step.

    `jumps` is (step, column), with each step's factor (step, g), which includes W.
    """
    (value, factor), stratum = jumps, layout.steps.stratum
    running, i = carry[AFTER].copy(), row.size - 1
    for j in range(stratum.size - 1 if factor.size else -1, -1, -1):
        if j + 1 < stratum.size and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        while i >= 0 and layout.step[i] == j:
            if layout.exit_sum[i] >= CARRIED:
                add_row(out, row[i], weight[i], running, layout.exit_sum[i])
            i -= 1
        for g in range(factor.shape[1]):
            add_row(running, CARRIED + g, factor[j, g], value, j)


@kernel
def add_own_step(layout: Layout, weight: Floats, value: Floats, out: Floats) -> None:
    """Add each event's `weight` times the `value` (step, column) at its step."""
    for i in range(weight.size):
        if layout.exit_sign[i] and layout.exit_sum[i] == EVENTS:
            add_row(out, i, weight[i], value, layout.step[i])
