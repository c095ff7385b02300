"""The forward-backward scan: from records to risk-set sums (equation 2), and back (equation 4).

Equations are those of docs/methods/risk-sets.md. Tables per step are (step, channel, column). A
column is a replicate in the kernels that take a batch, and else a covariate or an estimate.
`curve` and `inverse` are W and 1/W, (row of the censoring table, replicate). columns.py has S1.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel, reduction
from riskset.kernels.scans import AFTER, BEFORE, FIRST, INSIDE, LAST, Steps
from riskset.kernels.vector_math import exp

# Channels. Each censoring stratum that a stratum holds has a lane of its own from CARRIED on.
AT_RISK, TIED, CARRIED = range(3)


class Layout(NamedTuple):
    """Where a block's records count, for one cause.

    A record adds to two channels of its `step`. To AT_RISK it adds with `sign`: 1 at an exit, and
    -1 at an entry. To `channel` it adds with `second`/W[read]: an event adds to TIED, and a
    competing event to its lane, from which its administrative end takes it again.
    """

    steps: Steps
    step: Integers
    sign: Integers
    channel: Integers
    second: Integers
    read: Integers
    step_read: Integers  # (step, lane): where W(t-) stands in the censoring table


@kernel
def exponentiate(eta: Floats, weight: Floats) -> None:
    """Turn linear predictors into risks, v·exp(η), in place. Both arrays are flat."""
    for i in range(eta.size):
        eta[i] = weight[i] * exp(eta[i]) if weight[i] > 0.0 else 0.0


@kernel
def tally(layout: Layout, inverse: Floats, risk: Floats) -> Floats:
    """Sum a batch of `risk` (record, replicate) by step and channel."""
    width = risk.shape[1]
    out = np.zeros((layout.steps.time.size, CARRIED + layout.step_read.shape[1], width))
    if width == 1:  # A loop of one costs more than its body.
        for i in range(layout.step.size):
            j, value = layout.step[i], risk[i, 0]
            out[j, AT_RISK, 0] += layout.sign[i] * value
            out[j, layout.channel[i], 0] += layout.second[i] * value * inverse[layout.read[i], 0]
        return out
    for i in range(layout.step.size):
        j, channel, read = layout.step[i], layout.channel[i], layout.read[i]
        sign, second = float(layout.sign[i]), float(layout.second[i])
        for b in range(width):
            out[j, AT_RISK, b] += sign * risk[i, b]
        if second != 0.0:
            for b in range(width):
                out[j, channel, b] += second * risk[i, b] * inverse[read, b]
    return out


@kernel
def tally_exactly(layout: Layout, inverse: Floats, risk: Floats, rounder: Floats) -> Floats:
    """`tally` in two pieces, for when records leave the sums again.

    Adding and taking away `rounder`, which exceeds every sum, puts a value on a grid where sums are
    exact. The second piece holds what is left over, which is too small for its rounding to matter.
    """
    width = risk.shape[1]
    out = np.zeros((2, layout.steps.time.size, CARRIED + layout.step_read.shape[1], width))
    for i in range(layout.step.size):
        j, channel, read = layout.step[i], layout.channel[i], layout.read[i]
        for b in range(width):
            high = (risk[i, b] + rounder[b]) - rounder[b]
            out[0, j, AT_RISK, b] += layout.sign[i] * high
            out[1, j, AT_RISK, b] += layout.sign[i] * (risk[i, b] - high)
            value = risk[i, b] * inverse[read, b]
            high = (value + rounder[b]) - rounder[b]
            out[0, j, channel, b] += layout.second[i] * high
            out[1, j, channel, b] += layout.second[i] * (value - high)
    return out


@kernel
def risk_set_sums(layout: Layout, curve: Floats, sums: Floats, carry: Floats) -> Floats:
    """S at each step, from the tallies: one scan backward, and one forward (equation 2)."""
    stratum = layout.steps.stratum
    count, channels, width = sums.shape
    out = np.empty((count, width))
    running = carry[AFTER, AT_RISK].copy()
    for j in range(count - 1, -1, -1):
        if j + 1 < count and stratum[j] != stratum[j + 1]:
            running[:] = 0.0
        if 0 < j < count - 1:
            for k in range(width):
                running[k] += sums[j, AT_RISK, k]
                out[j, k] = running[k]
        else:  # Neighbouring blocks may share this step.
            for k in range(width):
                running[k] += carry[LAST if j else FIRST, AT_RISK, k]
                out[j, k] = running[k]
    for channel in range(CARRIED, channels):
        running = carry[BEFORE, channel].copy()
        for j in range(count):
            if j > 0 and stratum[j] != stratum[j - 1]:
                running[:] = 0.0
            read = layout.step_read[j, channel - CARRIED]
            for k in range(width):
                out[j, k] += curve[read, k] * running[k]
                running[k] += sums[j, channel, k]
            if j == 0:
                for k in range(width):
                    running[k] = carry[BEFORE, channel, k] + carry[FIRST, channel, k]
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
def jump_edges(layout: Layout, curve: Floats, jumps: Floats) -> Floats:
    """The edges that `exposures` needs, of `jumps` (step, column)."""
    lanes, width = layout.step_read.shape[1], jumps.shape[1]
    out = np.zeros((INSIDE + 1, CARRIED + lanes, width))
    for j in range(0 if layout.steps.own[0] else 1, len(jumps)):
        edge = layout.steps.edge[j]
        for k in range(width):
            out[edge, AT_RISK, k] += jumps[j, k]
        for lane in range(lanes):
            read = layout.step_read[j, lane]
            if curve.shape[1] == 1:
                weight = curve[read, 0]
                for k in range(width):
                    out[edge, CARRIED + lane, k] += weight * jumps[j, k]
            else:
                for k in range(width):
                    out[edge, CARRIED + lane, k] += curve[read, k] * jumps[j, k]
    return out[:INSIDE]


@kernel
def exposures(layout: Layout, curve: Floats, jumps: Floats, carry: Floats) -> Floats:
    """The sum of the `jumps` that a record of each step and channel meets (equation 4).

    Those at risk meet the jumps up to their step, and those carried meet the later ones, times W.
    The caller fills the TIED channel.
    """
    stratum = layout.steps.stratum
    count, width = jumps.shape
    out = np.empty((count, CARRIED + layout.step_read.shape[1], width))
    running = carry[BEFORE, AT_RISK].copy()
    for j in range(count):
        if j > 0 and stratum[j] != stratum[j - 1]:
            running[:] = 0.0
        for k in range(width):
            running[k] += jumps[j, k]
            out[j, AT_RISK, k] = running[k]
    for channel in range(CARRIED, out.shape[1]):
        running = carry[AFTER, channel].copy()
        for j in range(count - 1, -1, -1):
            if j + 1 < count and stratum[j] != stratum[j + 1]:
                running[:] = 0.0
            for k in range(width):
                out[j, channel, k] = running[k]
            read = layout.step_read[j, channel - CARRIED]
            if curve.shape[1] == 1:
                weight = curve[read, 0]
                for k in range(width):
                    running[k] += weight * jumps[j, k]
            else:
                for k in range(width):
                    running[k] += curve[read, k] * jumps[j, k]
    return out


@kernel
def residuals(
    layout: Layout, inverse: Floats, risk: Floats, exposure: Floats, events: Floats
) -> Floats:
    """Observed less expected events, vδ - m, for a batch. `events` is v, or empty for -m alone."""
    out = np.empty(risk.shape)
    counted = events.size > 0
    if risk.shape[1] == 1:
        for i in range(layout.step.size):
            j, channel, second = layout.step[i], layout.channel[i], layout.second[i]
            met = layout.sign[i] * exposure[j, AT_RISK, 0]
            met += second * inverse[layout.read[i], 0] * exposure[j, channel, 0]
            observed = events[i, 0] * (second * (channel == TIED)) if counted else 0.0
            out[i, 0] = observed - risk[i, 0] * met
        return out
    for i in range(layout.step.size):
        j, channel, read = layout.step[i], layout.channel[i], layout.read[i]
        sign, second = float(layout.sign[i]), float(layout.second[i])
        for b in range(risk.shape[1]):
            met = (
                sign * exposure[j, AT_RISK, b] + second * inverse[read, b] * exposure[j, channel, b]
            )
            out[i, b] = -risk[i, b] * met
        if counted and second != 0.0 and channel == TIED:
            for b in range(risk.shape[1]):
                out[i, b] += events[i, b]
    return out


@kernel
def add_integrals(
    layout: Layout,
    inverse: Floats,
    risk: Floats,
    exposure: Floats,
    events: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """Add each record's ∫c dM to the first columns of `out`, as in equation 8.

    `events` is each record's mass of events, and the value of c at each step.
    """
    mass, value = events
    for i in range(layout.step.size):
        j, channel = layout.step[i], layout.channel[i]
        first = layout.sign[i] * risk[i, 0]
        second = layout.second[i] * risk[i, 0] * inverse[layout.read[i], 0]
        observed = mass[i]
        for k in range(value.shape[1]):
            met = first * exposure[j, AT_RISK, k] + second * exposure[j, channel, k]
            out[i, k] += observed * value[j, k] - met


@reduction
def event_sum(layout: Layout, weight: Floats, eta: Floats) -> float:
    """Σ v·η over the events, for a batch of one."""
    total = 0.0
    for i in range(layout.step.size):
        total += layout.second[i] * (layout.channel[i] == TIED) * weight[i, 0] * eta[i, 0]
    return total


@kernel
def efron_means(count: Floats, share: Floats) -> Floats:
    """Means over f = 0, 1/d, …, (d - 1)/d of 1/e, f/e, 1/e², f/e², f²/e² and log e (equation 6).

    Here e = 1 - f·share, d is `count`, and `share` is the tied events' part of S0.
    """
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
    return out


@kernel
def weighted_squares(weight: Floats, x: Floats) -> Floats:
    """Σ weight·x² of each column."""
    out = np.zeros(x.shape[1])
    for i in range(weight.size):
        for k in range(out.size):
            out[k] += weight[i] * x[i, k] * x[i, k]
    return out
