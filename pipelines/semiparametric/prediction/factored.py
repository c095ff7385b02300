"""Variances of Cox rates at all times from one integral a row, where rows are independent.

By equation 16 the weights at every time are mixes of a few factors, cut off at that time. A row
that has ended by then has its whole integral of each factor. A row that has not has -r times the
factor's running sum, the same for all such rows. So moments by interval between the times suffice.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskset.kernels.absolute_risk import grouped_grams
from riskset.kernels.jit import Floats
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.influence import BlockScan, blocks_of, integrals_of
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.integrands import Means
from riskset.pipelines.semiparametric.likelihood import Rates, jump_totals
from riskset.pipelines.semiparametric.prediction.model import Factors, JumpCovariances
from riskset.pipelines.semiparametric.records import Records


def factored_moments(
    evaluations: Sequence[Evaluation],
    coef_influence: Sequence[Parts[Floats] | Deferred[Floats]],
    tables: Sequence[Deferred[Floats]],
    factors: Factors,
) -> JumpCovariances:
    """The covariances of the sums of jumps that `factors` weight. `tables` has them by step."""
    blocks, times = evaluations[0].scan.sets.blocks, factors.times
    shape = (times.size, len(factors.mix), factors.mix.shape[-1])
    whole: Any = None
    running, slopes = [], []
    for here, table in zip(evaluations, tables, strict=True):
        block = blocks_of(here.scan)
        found = list(block.then(_by_step, table, here.means, factors.stratum, times).stream())
        totals, sums, slope = zip(*found, strict=True)
        running.append(np.cumsum(sum(sums), axis=0).reshape(shape))
        slopes.append(np.cumsum(sum(slope), axis=0).reshape(*shape, -1))
        integrand = table.then(
            integrands.baseline_integrand, here.scan.hazards, here.scan.weights.events
        )
        whole = block.then(integrals_of, integrand, blocks.carries(list(totals)), whole)
    rates = Deferred(_stacked_rates, *(here.scan.rates for here in evaluations))
    beside = Deferred(_side_by_side, rates, *coef_influence)
    by_record = whole.then(
        _by_record, beside, blocks.records, factors.stratum, times, shape, blocks.frequency
    )
    ended, ended_with, waiting, coef_cov = by_record.sum()

    causes, met = len(evaluations), np.stack(running, axis=-1)
    waiting = np.cumsum(waiting[::-1], axis=0)[-2::-1, None]  # over the intervals after each time
    within = np.cumsum(ended, axis=0) + met @ waiting[..., :causes, :causes] @ met.swapaxes(2, 3)
    across = np.cumsum(ended_with, axis=0)[..., causes:] - met @ waiting[..., :causes, causes:]
    mix = factors.mix.transpose(2, 0, 1, 3)  # (time, profile, quantity, factor)
    mixed = ((mix @ within) * mix).sum(axis=-1), mix @ across, mix @ np.concatenate(slopes, axis=-1)
    variance, across, slope = (
        np.moveaxis(each, 0, 2).reshape(mix[..., 0].size, -1) for each in mixed
    )
    return JumpCovariances(variance[:, 0], across, coef_cov[causes:, causes:], slope)


def _intervals(time: Floats, chosen: Any, times: Floats) -> list[slice]:
    """The `chosen` stretch of sorted `time`, cut after each of `times`, and then the rest."""
    first = int(np.argmax(chosen))
    stops = first + np.searchsorted(time[chosen], np.append(times, np.inf), "right")
    return list(map(slice, np.append(first, stops[:-1]), stops))


def _by_step(
    block: BlockScan, table: Floats, means: Means, stratum: int, times: Floats
) -> tuple[Floats, Floats, Floats]:
    steps = block.layout.steps
    unit = integrands.baseline_integrand(np.ones((1, 1)), block.hazard, block.events)
    totals = jump_totals(block.layout, block.curve, table * unit.at_risk)
    slopes = integrands.jump_slopes(means, block.hazard, block.events)
    by_step = np.hstack([unit.at_risk, slopes]) * steps.own[:, None]
    cuts = _intervals(steps.time, steps.stratum == stratum, times)
    sums = np.stack([table[cut].T @ by_step[cut] for cut in cuts[:-1]])
    return totals, sums[..., 0], sums[..., 1:]


def _stacked_rates(*rates: Rates) -> Floats:
    return np.hstack([each.value for each in rates])


def _side_by_side(*columns: Floats) -> Floats:
    return np.hstack(columns)


def _by_record(
    whole: Floats,
    beside: Floats,
    records: Records,
    stratum: int,
    times: Floats,
    shape: tuple[int, ...],
    frequency: bool,
) -> tuple[Floats, ...]:
    """By interval: the products of the integrals, theirs with `beside`, and those of `beside`."""
    if frequency:
        root = np.sqrt(records.weights())[:, None]
        whole, beside = whole / root, beside / root
    cuts = _intervals(records.time, records.stratum == stratum, times)
    ended = np.stack([grouped_grams(whole[cut], shape[2]) for cut in cuts[:-1]])
    ended_with = np.stack([whole[cut].T @ beside[cut] for cut in cuts[:-1]]).reshape(*shape, -1)
    return (
        ended,
        ended_with,
        np.stack([beside[cut].T @ beside[cut] for cut in cuts]),
        beside.T @ beside,
    )
