"""The forward-backward scan: from records to risk-set sums (equation 2), and back (equation 4).

Equations are those of docs/methods/risk-sets.md. Tables by step are (step, sum, column). A column
is a replicate in the kernels that take a batch, and else a covariate or an estimate. `rate` is
r = v·exp(η). `survival` and `inverse_survival` are W and 1/W, (row of the censoring table,
replicate). columns.py has S1.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.hashing import mix
from riskset.kernels.jit import Floats, Integers, kernel, reduction
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST, Steps
from riskset.kernels.vector_math import exp
from riskset.kernels.vectors import add_product, add_row, set_product, set_row

# The sums of equation 2: A, R, and from CARRIED on a C for each censoring stratum g of a stratum.
AT_RISK, EVENTS, CARRIED = range(3)
_SLOTS = 2**13


class Layout(NamedTuple):
    """Which sums of its `step` each of a block's records adds to, for one cause.

    It adds its rate to A times `at_risk`: 1 at an exit, and -1 at an entry. It adds its rate over
    W to `exit_sum` times `exit_sign`: an event to R, and a competing event to C, from which its
    administrative end takes it again. Any other record has an `exit_sign` of 0.
    """

    steps: Steps
    step: Integers
    at_risk: Integers
    exit_sum: Integers
    exit_sign: Integers
    table_row: Integers  # where W(T-) stands in the censoring table
    step_table_row: Integers  # (step, g): where W(t-) stands

    def only(self, records: Integers | slice) -> "Layout":
        """Some of the records, on the same steps."""
        steps, *by_record, step_table_row = self
        return Layout._make([steps, *(own[records] for own in by_record), step_table_row])


@kernel
def exponentiate(eta: Floats, weight: Floats) -> None:
    """Turn linear predictors into rates, v·exp(η), in place. Both arrays are flat."""
    for i in range(eta.size):
        eta[i] = weight[i] * exp(eta[i]) if weight[i] > 0.0 else 0.0


@kernel
def tally(layout: Layout, inverse_survival: Floats, rate: Floats) -> Floats:
    """Each step's own sums of a batch of `rate` (record, replicate)."""
    width = rate.shape[1]
    out = np.zeros((layout.steps.time.size, CARRIED + layout.step_table_row.shape[1], width))
    if width == 1:  # A loop of one costs more than its body.
        _, step, signs, exit_sum, exit_sign, table_row, _ = layout
        previous, at_risk, events, carried = np.uint32(0), 0.0, 0.0, 0.0
        last = min(CARRIED, out.shape[1] - 1)
        # The first three sums are chosen and not branched to, as a branch would often be wrong.
        for i in range(step.size):  # Unsigned positions need no test for counting from the end.
            j, into, value = np.uint32(step[i]), np.uint16(exit_sum[i]), rate[i, 0]
            on_exit = exit_sign[i] * value * inverse_survival[np.uint32(table_row[i]), 0]
            if j != previous:
                at_risk = events = carried = 0.0
            at_risk += signs[i] * value
            events += (into == EVENTS) * on_exit
            carried += (into == CARRIED) * on_exit
            out[j, last, 0] = carried
            out[j, AT_RISK, 0], out[j, EVENTS, 0], previous = at_risk, events, j
            if into > CARRIED:
                out[j, into, 0] += on_exit
        return out
    for i in range(layout.step.size):
        j, into, row = layout.step[i], layout.exit_sum[i], layout.table_row[i]
        add_row(out, (j, AT_RISK), layout.at_risk[i], rate, i)
        add_product(out, (j, into), layout.exit_sign[i], rate, i, inverse_survival, row)
    return out


@kernel
def tally_exactly(
    layout: Layout, inverse_survival: Floats, rate: Floats, rounder: Floats
) -> Floats:
    """`tally` in two halves, for when records leave the sums again.

    Adding and taking away `rounder`, which exceeds every sum, puts a value on a grid where sums are
    exact. The second half holds what is left over, which is too small for its rounding to matter.
    """
    width = rate.shape[1]
    out = np.zeros((2, layout.steps.time.size, CARRIED + layout.step_table_row.shape[1], width))
    for i in range(layout.step.size):
        j, into, row = layout.step[i], layout.exit_sum[i], layout.table_row[i]
        for b in range(width):
            high = (rate[i, b] + rounder[b]) - rounder[b]
            out[0, j, AT_RISK, b] += layout.at_risk[i] * high
            out[1, j, AT_RISK, b] += layout.at_risk[i] * (rate[i, b] - high)
            value = rate[i, b] * inverse_survival[row, b]
            high = (value + rounder[b]) - rounder[b]
            out[0, j, into, b] += layout.exit_sign[i] * high
            out[1, j, into, b] += layout.exit_sign[i] * (value - high)
    return out


@kernel
def risk_set_sums(layout: Layout, survival: Floats, sums: Floats, carry: Floats) -> Floats:
    """S at each step, from the tallies: one scan backward, and one forward (equation 2)."""
    stratum = layout.steps.stratum
    count, width = len(sums), sums.shape[2]
    out = np.empty((count, width))
    running = carry[AFTER].copy()
    for j in range(count - 1, -1, -1):
        if j + 1 < count and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        if 0 < j < count - 1:
            add_row(running, AT_RISK, 1.0, sums, (j, AT_RISK))
        else:  # Neighbouring blocks may share this step.
            add_row(running, AT_RISK, 1.0, carry, (LAST if j else FIRST, AT_RISK))
        set_row(out, j, 1.0, running, AT_RISK)
    running = carry[BEFORE].copy()
    for into in range(CARRIED, sums.shape[1]):
        for j in range(count):
            if j > 0 and stratum[j] != stratum[j - 1]:
                running[into] = 0.0
            row = layout.step_table_row[j, into - CARRIED]
            add_product(out, j, 1.0, survival, row, running, into)
            if j > 0:
                add_row(running, into, 1.0, sums, (j, into))
            else:
                add_row(running, into, 1.0, carry, (FIRST, into))
    return out


@kernel
def breslow_jumps(events: Floats, total: Floats) -> tuple[Floats, Floats]:
    """1/S0 and dΛ (equation 3) where there are events, and 0 elsewhere."""
    inverse, jump = np.empty(total.size), np.empty(total.size)
    weight, at_risk = events.ravel(), total.ravel()
    for j in range(total.size):
        inverse[j] = 1.0 / at_risk[j] if weight[j] > 0.0 else 0.0
        jump[j] = weight[j] * inverse[j]
    return inverse.reshape(total.shape), jump.reshape(total.shape)


@kernel
def jump_totals(layout: Layout, survival: Floats, jumps: Floats, factor: Floats) -> Floats:
    """The totals that `hazard_met` needs, of `jumps` (step, column) times each step's `factor`."""
    groups = layout.step_table_row.shape[1]
    out = np.zeros((INSIDE + 1, CARRIED + groups, jumps.shape[1]))
    for j in range(0 if layout.steps.own[0] else 1, len(jumps)):
        span = layout.steps.span[j]
        add_row(out, (span, AT_RISK), factor[j], jumps, j)
        for g in range(groups):
            row = layout.step_table_row[j, g]
            if survival.shape[1] == 1:
                add_row(out, (span, CARRIED + g), factor[j] * survival[row, 0], jumps, j)
            else:
                add_product(out, (span, CARRIED + g), factor[j], survival, row, jumps, j)
    return out[:INSIDE]


@kernel
def hazard_met(
    layout: Layout, survival: Floats, jumps: Floats, factor: Floats, carry: Floats
) -> Floats:
    """The sum of `factor` times the `jumps` that a record of each step and sum meets (equation 4).

    Those at risk meet the jumps up to their step, and those carried meet the later ones, times W.
    The sum of EVENTS is 0.
    """
    stratum, count = layout.steps.stratum, len(jumps)
    out = np.empty((count, CARRIED + layout.step_table_row.shape[1], jumps.shape[1]))
    running = carry[BEFORE].copy()
    running[EVENTS] = 0.0
    for j in range(count):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        add_row(running, AT_RISK, factor[j], jumps, j)
        for into in range(CARRIED):
            set_row(out, (j, into), 1.0, running, into)
    running = carry[AFTER].copy()
    for into in range(CARRIED, out.shape[1]):
        for j in range(count - 1, -1, -1):
            if j + 1 < count and stratum[j] != stratum[j + 1]:
                running[into] = 0.0
            set_row(out, (j, into), 1.0, running, into)
            row = layout.step_table_row[j, into - CARRIED]
            if survival.shape[1] == 1:
                add_row(running, into, factor[j] * survival[row, 0], jumps, j)
            else:
                add_product(running, into, factor[j], survival, row, jumps, j)
    return out


@kernel
def residuals(
    layout: Layout, inverse_survival: Floats, rate: Floats, cumulative: Floats, events: Floats
) -> Floats:
    """Observed less expected events, vδ - m, for a batch. `events` is v, or empty for -m alone."""
    out = np.empty(rate.shape)
    counted = events.size > 0
    if rate.shape[1] == 1:
        _, step, signs, exit_sum, exit_sign, table_row, _ = layout
        for i in range(step.size):
            j, into, row = np.uint32(step[i]), np.uint16(exit_sum[i]), np.uint32(table_row[i])
            met = signs[i] * cumulative[j, AT_RISK, 0]
            met += exit_sign[i] * inverse_survival[row, 0] * cumulative[j, into, 0]
            observed = events[i, 0] * (exit_sign[i] * (into == EVENTS)) if counted else 0.0
            out[i, 0] = observed - rate[i, 0] * met
        return out
    for i in range(layout.step.size):
        j, into, row = layout.step[i], layout.exit_sum[i], layout.table_row[i]
        set_product(out, i, layout.exit_sign[i], inverse_survival, row, cumulative, (j, into))
        add_row(out, i, layout.at_risk[i], cumulative, (j, AT_RISK))
        set_product(out, i, -1.0, rate, i, out, i)
        if counted:
            add_row(out, i, layout.exit_sign[i] * (into == EVENTS), events, i)
    return out


@kernel
def add_integrals(
    layout: Layout,
    inverse_survival: Floats,
    rate: Floats,
    cumulative: Floats,
    events: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """Add each record's ∫c dM to the first columns of `out`, as in equation 8.

    `events` is each record's mass of events, and the value of c at each step.
    """
    mass, value = events
    for i in range(layout.step.size):
        j = layout.step[i]
        add_row(out, i, -layout.at_risk[i] * rate[i, 0], cumulative, (j, AT_RISK))
        if layout.exit_sign[i]:
            on_exit = layout.exit_sign[i] * rate[i, 0] * inverse_survival[layout.table_row[i], 0]
            add_row(out, i, -on_exit, cumulative, (j, layout.exit_sum[i]))
            if mass[i]:
                add_row(out, i, mass[i], value, j)


@kernel
def alike_records(layout: Layout, row: Integers, jump: Integers) -> tuple[Integers, Integers]:
    """A number that only records with the same places in every table share, and a record of each.

    `row` and `jump` are their places in the censoring table.
    """
    kind, firsts, count = np.empty(row.size, np.int32), np.empty(row.size, np.int64), 0
    _, step, at_risk, exit_sum, exit_sign, table_row, _ = layout
    # A kind is looked up by a hash. One that loses its slot to another just comes again.
    slots = np.full(_SLOTS, -1, np.int32)
    for i in range(row.size):
        ending = 9 * exit_sum[i] + 3 * at_risk[i] + exit_sign[i]
        key = row[i] + 7919 * (jump[i] + 7919 * (table_row[i] + 7919 * ending))
        slot = mix(np.uint64(key)) % np.uint64(_SLOTS)
        j = firsts[slots[slot]] if slots[slot] >= 0 else -1
        if j < 0 or not (
            (step[j] == step[i])
            & (row[j] == row[i])
            & (jump[j] == jump[i])
            & (table_row[j] == table_row[i])
            & (at_risk[j] == at_risk[i])
            & (exit_sum[j] == exit_sum[i])
            & (exit_sign[j] == exit_sign[i])
        ):
            slots[slot], firsts[count] = count, i
            count += 1
        kind[i] = slots[slot]
    return kind, firsts[:count]


@reduction
def event_sum(layout: Layout, weight: Floats, eta: Floats) -> float:
    """Σ v·η over the events, for a batch of one."""
    total = 0.0
    for i in range(layout.step.size):
        total += layout.exit_sign[i] * (layout.exit_sum[i] == EVENTS) * weight[i, 0] * eta[i, 0]
    return total


class EfronMeans(NamedTuple):
    """Means over f = 0, 1/d, …, (d - 1)/d for d tied events, where e = 1 - f·R0/S0 (equation 6)."""

    over_e: Floats
    f_over_e: Floats
    over_e2: Floats
    f_over_e2: Floats
    f2_over_e2: Floats
    log_e: Floats


@kernel
def efron_means(count: Floats, share: Floats) -> EfronMeans:
    """The means at steps with `count` tied events, which hold a `share` of S0."""
    out = np.zeros((6, *count.shape))
    for j in range(count.shape[0]):
        for b in range(count.shape[1]):
            d = round(count[j, b])
            a0 = a1 = a00 = a01 = a11 = logs = 0.0
            product = 1.0
            for tie in range(d):
                f = tie / d
                left = 1.0 - f * share[j, b]
                inverse = 1.0 / left
                a0 += inverse
                a1 += f * inverse
                a00 += inverse * inverse
                a01 += f * inverse * inverse
                a11 += f * f * inverse * inverse
                product *= left
                if product < 1e-250 or tie == d - 1:
                    logs += np.log(product)
                    product = 1.0
            if d > 0:
                for k, total in enumerate((a0, a1, a00, a01, a11, logs)):
                    out[k, j, b] = total / d
    return EfronMeans(out[0], out[1], out[2], out[3], out[4], out[5])
