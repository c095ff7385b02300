"""Which profiles and times the risk sets of a Cox or Fine-Gray fit cover."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.kernels.sorting import group_sums
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.late_entry import FEW_AT_RISK, Turnover
from riskset.pipelines.inference.redundancy import Redundancy, redundancy
from riskset.pipelines.inference.separation import SEPARATED, escape
from riskset.pipelines.inference.support import Directions
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.records import ENTRY, EXIT, Records, Terms
from riskset.pipelines.solvers.newton import Solution, aliased


def redundant_terms(here: Evaluation, terms: Terms, label: Any) -> Redundancy | None:
    """The terms to drop, if any. Those that the formula itself makes collinear are refused."""
    blocks, (information, second_moments, *_) = here.scan.sets.blocks, here.curvature
    absorbed = set(aliased(information, second_moments))
    if not absorbed:
        return None
    if terms.strata.columns:
        absorbed -= set(aliased_in_design(blocks))
    found = redundancy(
        terms.encoder,
        information,
        second_moments,
        here.scan.weights.event_total(),
        absorbed=absorbed if terms.strata.columns else (),
        cause=label,
    )
    return found and found._replace(directions=_at_events(found.directions, here, terms))


def aliased_in_design(blocks: Blocks) -> list[int]:
    """The terms that earlier ones determine in all the rows, whatever their strata."""
    count, sums, gram = blocks.x.sum(_moments)
    return list(aliased(gram - np.outer(sums, sums) / count, np.diagonal(gram)))


def separated(solution: Solution, terms: Terms) -> Directions | None:
    """The direction of the infinite coefficients, if there are any."""
    if not solution.infinite.any():
        return None
    here, encoder = solution.point.evaluation, terms.encoder
    steps, kept, levels = escape(solution)[here.places.T], np.array(encoder.kept), []
    for window, step in zip(here.windows, steps.T[..., None], strict=True):
        own = Directions(kept, step, (encoder.centre @ step)[None], SEPARATED)
        levels.append(_at_events(own, window, terms).levels)
    since = terms.periods.edges[:-1].clip(-1) if len(levels) > 1 else np.empty(0)
    return Directions(kept, steps, np.hstack(levels), SEPARATED, since)


def _moments(x: DesignBlock) -> tuple[int, Floats, Floats]:
    ones = np.ones(x.shape[0])
    return ones.size, x.transposed_times(ones[:, None])[:, 0], x.gram(ones)


def _at_events(directions: Directions, here: Evaluation, terms: Terms) -> Directions:
    """With each stratum's level: a baseline takes the place of an intercept."""
    sets = here.scan.sets
    weights = np.zeros((sets.blocks.width, directions.weights.shape[1]))
    weights[np.searchsorted(terms.encoder.kept, directions.terms)] = directions.weights
    sums = np.zeros((terms.strata.size, 1 + weights.shape[1]))
    for first, own in sets.blocks.records.stream(_event_sums, sets.layouts, here.x, weights):
        sums[first : first + len(own)] += own
    means = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
    return directions._replace(levels=directions.levels + means)


def _event_sums(
    records: Records, layout: Layout, x: DesignBlock, weights: Floats
) -> tuple[int, Floats]:
    first, last = records.stratum[[0, -1]]
    events = np.flatnonzero(layout.exit_sign * (layout.exit_sum == EVENTS))
    values = np.column_stack([np.ones(events.size), x.rows(events).times(weights)])
    return int(first), group_sums(records.stratum[events] - first, values, last - first + 1)


def review_entry(blocks: Blocks) -> tuple[dict[str, Floats], list[str]]:
    """`Turnover.review` of a cohort with late entry."""
    net = np.cumsum([0.0, *blocks.records.collect(_net_entries, blocks.frequency)])
    found = blocks.records.collect(_turnover, blocks.frequency, Parts(net[:-1]))
    stratum, time, at_risk, *counts = map(np.concatenate, zip(*found, strict=True))
    # A time can span blocks.
    starts, sums = _by_time(stratum, time, counts)
    return Turnover(stratum[starts], time[starts], at_risk[starts], *sums).review()


def _counts(records: Records, frequency: bool) -> tuple[Floats, Floats, Floats]:
    copies = records.weights() if frequency else np.ones(records.time.size)
    exits = copies * (records.kind == EXIT)
    return exits, exits * (records.cause > 0), copies * (records.kind == ENTRY)


def _net_entries(records: Records, frequency: bool) -> float:
    exits, _, entries = _counts(records, frequency)
    return float(entries.sum() - exits.sum())


def _by_time(
    stratum: Integers, time: Floats, counts: Sequence[Floats]
) -> tuple[Integers, list[Floats]]:
    new = np.append(True, (stratum[1:] != stratum[:-1]) | (time[1:] != time[:-1]))
    starts = np.flatnonzero(new)
    return starts, [np.add.reduceat(each, starts) for each in counts]


def _turnover(records: Records, frequency: bool, earlier: float) -> tuple[Any, ...]:
    """A block's times that `Turnover` needs, and those at its edges."""
    own = np.flatnonzero(records.kind <= ENTRY)
    stratum, time = records.stratum[own], records.time[own]
    if not own.size:
        return stratum, time, time, time, time, time
    starts, counts = _by_time(stratum, time, [each[own] for each in _counts(records, frequency)])
    stratum, time, (exits, _, entries) = stratum[starts], time[starts], counts
    at_risk = earlier + np.cumsum(entries - exits) - (entries - exits)
    kept = at_risk - exits <= FEW_AT_RISK
    kept[[0, -1]] = True
    # The first time's count is not whole if that time began in the block before.
    whole, new = np.append(-1.0, at_risk[1:]), np.diff(stratum, prepend=-1) != 0
    peaks = np.flatnonzero(
        whole == np.maximum.reduceat(whole, np.flatnonzero(new))[new.cumsum() - 1]
    )
    kept[peaks[np.diff(stratum[peaks], prepend=-1) != 0]] = True
    return tuple(each[kept] for each in (stratum, time, at_risk, *counts))
