"""The values of rate·x that S1 and the score add up, merged by kind of record where ties are many.

Records of one kind meet the same hazard, so their sum can stand for them all. The score and the
risk-set means then need no further pass over the design.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels import products
from riskset.kernels import risk_sets as kernels
from riskset.kernels.columns import Exits, totals_with_exits, weigh_records
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.kernels.scans import INSIDE
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock
from riskset.pipelines.design.sparse_block import SparseBlock
from riskset.pipelines.semiparametric.censoring import CensoringCurve
from riskset.pipelines.semiparametric.risk_sets import Kinds


class Merged(NamedTuple):
    """The `sums` of rate·x by kind, with the first record of each kind, and their `layout`."""

    sums: Floats
    firsts: Integers
    layout: Layout


class Summands(NamedTuple):
    """Rows of `x`, each with its `step` and its factor in the sum `at_risk`; and the `exits`."""

    x: DesignBlock
    step: Integers
    at_risk: Floats
    exits: Exits


def _worth_merging(x: DesignBlock, kinds: Kinds) -> bool:
    # The sums are dense and are kept, so they should take no more memory than the rates.
    small = 0 < kinds.firsts.size * x.shape[1] <= kinds.kind.size
    return small and not isinstance(x, SparseBlock)


def merge(
    x: DesignBlock | None, layout: Layout, kinds: Kinds | None, rate: Floats
) -> Merged | None:
    """A block's sums by kind, for a batch of one, unless there would be too many."""
    if x is None or kinds is None or not _worth_merging(x, kinds):
        return None
    sums = x.sums_by(kinds.kind, rate[:, 0], kinds.firsts.size)
    return Merged(sums, kinds.firsts, layout.only(kinds.firsts))


def in_one_pass(
    x: DesignBlock | None,
    coef: Floats,
    offset: Floats | None,
    case: Floats,
    layout: Layout,
    kinds: Kinds | None,
) -> tuple[Floats, Merged, Floats, float] | None:
    """The rates, their `merge`, their sums by kind and the events' Σ v·η, if `x` allows it.

    Reading a large dense block takes longer than all that is done with it.
    """
    if not (kinds and isinstance(x, DenseBlock) and _worth_merging(x, kinds)):
        return None
    if not products.suits(x.x):
        return None
    rate = np.zeros(len(case)) if offset is None else offset.copy()
    sums, totals = products.rates_by_kind(
        x.x, coef.flatten(), case[:, 0], kinds.kind, kinds.firsts.size, rate
    )
    own = layout.only(kinds.firsts)
    linear = totals[own.exit_sign * (own.exit_sum == EVENTS) > 0, 1].sum()
    return rate[:, None], Merged(sums, kinds.firsts, own), totals[:, :1].copy(), float(linear)


def observed_sum(
    x: DesignBlock, layout: Layout, kinds: Kinds | None, case: Floats
) -> Floats | None:
    """Σ v·x over the events of a block that is merged. It is the same at any coefficients."""
    if kinds is None or not _worth_merging(x, kinds):
        return None
    return x.transposed_times(case * (layout.exit_sign * (layout.exit_sum == EVENTS))[:, None])


def expected_sum(merged: Merged, curve: CensoringCurve, cumulative: Floats) -> Floats:
    """Σ m·x, from the `cumulative` hazard that each step and sum meets."""
    ones, nothing = np.ones((merged.firsts.size, 1)), np.empty((0, 0))
    met = -kernels.residuals(merged.layout, curve.inverse_survival, ones, cumulative, nothing)
    return DenseBlock(merged.sums).transposed_times(met)


def summands(
    x: DesignBlock, layout: Layout, curve: CensoringCurve, rate: Floats, merged: Merged | None
) -> Summands:
    """What a block adds to each sum of rate·x, for a batch of one."""
    if merged is None:
        at_risk, records, weight = weigh_records(layout, curve.inverse_survival, rate)
        return Summands(x, layout.step, at_risk, Exits(records, weight, *x.holding(records)))
    sums, firsts, own = merged
    at_risk, kinds, weight = weigh_records(own, curve.inverse_survival, np.ones((firsts.size, 1)))
    return Summands(DenseBlock(sums), own.step, at_risk, Exits(firsts[kinds], weight, sums, kinds))


def column_totals(
    x: DesignBlock, layout: Layout, curve: CensoringCurve, rate: Floats, merged: Merged | None
) -> Floats:
    """A block's four totals of rate·x."""
    own = summands(x, layout, curve, rate, merged)
    by_span = own.x.sums_by(layout.steps.span.take(own.step), own.at_risk, INSIDE + 1)
    return totals_with_exits(layout, by_span, own.exits)
