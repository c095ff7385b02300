"""The forward-backward scan: from records to risk-set sums (equation 2), and back (equation 4).

Equations are those of docs/methods/risk-sets.md. Tables by step are (step, sum, column). A column
is a replicate in the kernels that take a batch, and else a covariate or an estimate. `rate` is
r = v·exp(η). `survival` and `inverse_survival` are W and 1/W, (row of the censoring table,
replicate). columns.py has S1. A batch of one keeps its sums in numbers and not in rows, since a
loop of one costs more than its body.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.hashing import mix
from riskset.kernels.jit import Floats, Integers, inline, kernel, reduction
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST, Steps
from riskset.kernels.vector_math import exp
from riskset.kernels.vectors import add_product, add_row, set_product, set_row

# The sums of equation 2: A, R, and from CARRIED on a C for each censoring stratum g of a stratum.
AT_RISK, EVENTS, CARRIED = range(3)
_SLOTS = 2**13
# The product of so many of Efron's factors cannot underflow, with up to 10¹⁰ ties.
_TIES_PER_LOG = 32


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

    def by_span(self) -> "Layout":
        """The same records with spans for steps, so that their `tally` is the block's totals."""
        spans = self.steps._replace(time=np.empty(INSIDE + 1))
        return self._replace(steps=spans, step=self.steps.span.take(self.step))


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
    if width == 1:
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
    stratum, rows = layout.steps.stratum, layout.step_table_row
    count, width = len(sums), sums.shape[2]
    out = np.empty((count, width))
    running = carry[AFTER].copy()
    total = running[AT_RISK, 0]
    for j in range(count - 1, -1, -1):
        if j + 1 < count and stratum[j] != stratum[j + 1]:
            running[:] = total = 0.0
        inside, end = 0 < j < count - 1, LAST if j else FIRST  # Other blocks may share the ends.
        if width == 1:
            total += sums[j, AT_RISK, 0] if inside else carry[end, AT_RISK, 0]
            out[j, 0] = total
            continue
        if inside:
            add_row(running, AT_RISK, 1.0, sums, (j, AT_RISK))
        else:
            add_row(running, AT_RISK, 1.0, carry, (end, AT_RISK))
        set_row(out, j, 1.0, running, AT_RISK)
    running = carry[BEFORE].copy()
    for into in range(CARRIED, sums.shape[1]):
        total = running[into, 0]
        for j in range(count):
            if j > 0 and stratum[j] != stratum[j - 1]:
                running[into] = total = 0.0
            row = np.uint32(rows[j, into - CARRIED])
            if width == 1:
                out[j, 0] += survival[row, 0] * total
                total += sums[j, into, 0] if j else carry[FIRST, into, 0]
                continue
            add_product(out, j, 1.0, survival, row, running, into)
            if j > 0:
                add_row(running, into, 1.0, sums, (j, into))
            else:
                add_row(running, into, 1.0, carry, (FIRST, into))
    return out


@kernel
def breslow_jumps(events: Floats, total: Floats) -> tuple[Floats, Floats]:
    """1/S0 and dΛ (equation 3). Without events they are 0, and the `total` S0 is set to 1."""
    inverse, jump = np.empty(total.size), np.empty(total.size)
    weight, at_risk = events.ravel(), total.ravel()
    for j in range(total.size):
        at_risk[j] = at_risk[j] if weight[j] > 0.0 else 1.0
        inverse[j] = 1.0 / at_risk[j] if weight[j] > 0.0 else 0.0
        jump[j] = weight[j] * inverse[j]
    return inverse.reshape(total.shape), jump.reshape(total.shape)


@kernel
def jump_totals(layout: Layout, survival: Floats, jumps: Floats, factor: Floats) -> Floats:
    """The totals that `hazard_met` needs, of `jumps` (step, column) times each step's `factor`."""
    spans, rows = layout.steps.span, layout.step_table_row
    out = np.zeros((INSIDE + 1, CARRIED + rows.shape[1], jumps.shape[1]))
    first = 0 if layout.steps.own[0] else 1
    if jumps.shape[1] == 1:
        for g in range(-1, rows.shape[1]):
            into, total = AT_RISK if g < 0 else CARRIED + g, 0.0
            for j in range(first, len(jumps)):
                total += (
                    jumps[j, 0] * factor[j] * (1 if g < 0 else survival[np.uint32(rows[j, g]), 0])
                )
                if j + 1 == len(jumps) or spans[j + 1] != spans[j]:
                    out[spans[j], into, 0], total = total, 0.0
        return out[:INSIDE]
    for j in range(first, len(jumps)):
        add_row(out, (spans[j], AT_RISK), factor[j], jumps, j)
        for g in range(rows.shape[1]):
            place = spans[j], CARRIED + g
            if survival.shape[1] == 1:
                add_row(out, place, factor[j] * survival[rows[j, g], 0], jumps, j)
            else:
                add_product(out, place, factor[j], survival, rows[j, g], jumps, j)
    return out[:INSIDE]


@kernel
def hazard_met(layout: Layout, survival: Floats, jumps: Floats, carry: Floats) -> Floats:
    """The sum of a batch's `jumps` that a record of each step and sum meets (equation 4).

    Those at risk meet the jumps up to their step, and those carried meet the later ones, times W.
    The sum of EVENTS is 0.
    """
    stratum, rows, (count, width) = layout.steps.stratum, layout.step_table_row, jumps.shape
    out = np.empty((count, CARRIED + rows.shape[1], width))
    running = carry[BEFORE].copy()
    running[EVENTS], total = 0.0, running[AT_RISK, 0]
    for j in range(count):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = total = 0.0
        if width == 1:
            total += jumps[j, 0]
            out[j, AT_RISK, 0], out[j, EVENTS, 0] = total, 0.0
            continue
        add_row(running, AT_RISK, 1.0, jumps, j)
        for into in range(CARRIED):
            set_row(out, (j, into), 1.0, running, into)
    running = carry[AFTER].copy()
    for into in range(CARRIED, out.shape[1]):
        total = running[into, 0]
        for j in range(count - 1, -1, -1):
            if j + 1 < count and stratum[j] != stratum[j + 1]:
                running[into] = total = 0.0
            row = np.uint32(rows[j, into - CARRIED])
            if width == 1:
                out[j, into, 0] = total
                total += survival[row, 0] * jumps[j, 0]
                continue
            set_row(out, (j, into), 1.0, running, into)
            add_product(running, into, 1.0, survival, row, jumps, j)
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
        if counted and layout.exit_sign[i] and into == EVENTS:
            for b in range(events.shape[1]):
                out[i, b] += events[i, b]
    return out


@inline
def _paired(high: int, low: int) -> np.int64:
    return (np.int64(high) << 32) + low


@kernel
def alike_records(layout: Layout, row: Integers, jump: Integers) -> tuple[Integers, Integers]:
    """A number that only records with the same places in every table share, and a record of each.

    `row` and `jump` are their places in the censoring table.
    """
    kind, firsts, count = np.empty(row.size, np.int32), np.empty(row.size, np.int64), 0
    _, step, at_risk, exit_sum, exit_sign, table_row, _ = layout
    # A kind is looked up by a hash. One that loses its slot to another just comes again.
    slots = np.full((_SLOTS, 4), -1, np.int64)
    for i in range(row.size):
        ending = 9 * np.int64(exit_sum[i]) + 3 * at_risk[i] + exit_sign[i]
        a, b = _paired(step[i], row[i]), _paired(table_row[i], jump[i])
        slot = mix(np.uint64(a + 7919 * (b + 7919 * ending))) % np.uint64(_SLOTS)
        if (slots[slot, 0] != a) | (slots[slot, 1] != b) | (slots[slot, 2] != ending):
            slots[slot, 0], slots[slot, 1], slots[slot, 2], slots[slot, 3] = a, b, ending, count
            firsts[count] = i
            count += 1
        kind[i] = slots[slot, 3]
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


@reduction
def efron_means(count: Floats, share: Floats) -> EfronMeans:
    """The means at steps with `count` tied events, which hold a `share` of S0."""
    out = np.zeros((6, *count.shape))
    for j in range(count.shape[0]):
        for b in range(count.shape[1]):
            d = round(count[j, b])
            a0 = a1 = a00 = a01 = a11 = logs = 0.0
            for first in range(0, d, _TIES_PER_LOG):
                product = 1.0
                for tie in range(first, min(first + _TIES_PER_LOG, d)):
                    f = tie * (1.0 / d)
                    left = 1.0 - f * share[j, b]
                    inverse = 1.0 / left
                    a0 += inverse
                    a1 += f * inverse
                    a00 += inverse * inverse
                    a01 += f * inverse * inverse
                    a11 += f * f * inverse * inverse
                    product *= left
                logs += np.log(product)
            if d > 0:
                for k, total in enumerate((a0, a1, a00, a01, a11, logs)):
                    out[k, j, b] = total / d
    return EfronMeans(out[0], out[1], out[2], out[3], out[4], out[5])
