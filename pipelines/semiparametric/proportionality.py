"""The cumulative-score test that each term's effect is constant in time."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import EVENTS
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.intervals import gaussian_draws
from riskset.pipelines.inference.units import gram, sum_over_units
from riskset.pipelines.semiparametric import integrands
from riskset.pipelines.semiparametric.influence import BlockScan, blocks_of, integrals
from riskset.pipelines.semiparametric.information import Evaluation
from riskset.pipelines.semiparametric.integrands import Integrand, Means
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.solvers.newton import inverse

_GRID = 50
_DRAWS = 10_000
KEPT_DRAWS = 30


class Proportionality(NamedTuple):
    """By term: the largest cumulative score, its p-value, and its course beside some null draws."""

    statistic: Floats
    p: Floats
    time: Floats
    process: Floats  # (term, time)
    null: Floats  # (term, draw, time)


def proportionality(here: Periodwise, event_times: Floats, seed: int) -> Proportionality:
    """Test every term (equation 13). The p-value compares maxima on a grid of event times."""
    blocks, width = here.blocks, here.width
    times = np.unique(event_times)
    grid = times[np.unique(np.linspace(0, times.size - 1, _GRID).round().astype(int))]
    bread = inverse(here.curvature.information)
    whole = here.added(_contributions(own, np.array([np.inf]))[0] for own in here.windows).keep()
    found = []
    for j in range(width):
        report("Proportionality test", j, width)
        windows, columns = np.nonzero(here.places == j)
        x, shares = blocks.columns(columns[:1]).x, []
        increments, slope, inside = np.zeros(times.size), np.zeros((grid.size, width)), grid < 0
        for w in windows:
            term = Evaluation(here.windows[w].scan, x)
            for time, values in blocks_of(term.scan).then(_increments, term.means).stream():
                np.add.at(increments, np.searchsorted(times, time), values)
                inside |= np.isin(grid, time)
            own, slopes = _contributions(term, grid)
            slope[:, here.places[w]] += slopes.then(_slope, blocks.x).sum()
            shares.append(own)
        process = np.cumsum(increments)
        observed = process[np.searchsorted(times, grid)]
        contributions = reduce(partial(Deferred, np.add), shares)
        projection = slope @ bread
        # Estimating the coefficients pins the process to 0 at the end.
        pinned = contributions.then(_pin, whole, share(projection))
        covariance = sum_over_units([(blocks, pinned)], gram)
        draws = gaussian_draws(covariance, _DRAWS, seed)
        exceeding = np.count_nonzero(np.abs(draws).max(axis=0) >= np.abs(observed).max())
        p = (exceeding + 1) / (_DRAWS + 1) if inside.sum() > 1 else np.nan
        found.append((np.abs(process).max(), p, observed, draws[:, :KEPT_DRAWS].T))
    statistic, p_values, courses, null = (np.array(field) for field in zip(*found, strict=True))
    return Proportionality(statistic, p_values, grid, courses, null)


def _contributions(here: Evaluation, grid: Floats) -> tuple[Deferred[Floats], Deferred[Floats]]:
    """Each record's share of the score up to each time of `grid`, and that share's slope in η.

    Either the design or the grid has one column.
    """
    scan, block = here.scan, blocks_of(here.scan)
    window = block.then(_window, grid)
    centring = block.then(_centring, here.means, grid)
    centring = centring.then(
        integrands.with_feedback, scan.hazards, integrands.feedback(scan, centring)
    )
    both = [
        Deferred(_combine, here.x, *(integrals(scan, c, observed=seen) for c in (window, centring)))
        for seen in (True, False)
    ]
    return both[0], both[1]


def _open(block: BlockScan, grid: Floats) -> Floats:
    return (block.layout.steps.time[:, None] <= grid).astype(float)


def _window(block: BlockScan, grid: Floats) -> Integrand:
    hazard, window = block.hazard, _open(block, grid)
    spared = hazard.spared if hazard.before is None else hazard.before
    return Integrand(window, window * hazard.jump, None if spared is None else window * spared)


def _centring(block: BlockScan, means: Means, grid: Floats) -> Integrand:
    window = _open(block, grid)
    whole = integrands.score_integrand(means, block.hazard, block.events)
    tables = [None if part is None else part * window for part in whole[:-1]]
    return Integrand._make([*tables, whole.factor])


def _increments(block: BlockScan, means: Means) -> tuple[Floats, Floats]:
    """The score's jump at each of a block's event times, from the block's own events."""
    layout, hazard = block.layout, block.hazard
    event = np.flatnonzero(layout.exit_sign * (layout.exit_sum == EVENTS))
    step, mass = layout.step[event], block.case[event]
    if hazard.before is not None:
        mass = mass + block.rates.value[event] * hazard.before[step]
    centring = integrands.score_integrand(means, hazard, block.events).event
    return layout.steps.time[step], (mass * (means.x.rows(event).dense() + centring[step]))[:, 0]


def _combine(x: DesignBlock, window: Floats, centring: Floats) -> Floats:
    return x.dense() * window + centring


def _slope(slopes: Floats, x: DesignBlock) -> Floats:
    return x.transposed_times(slopes).T


def _pin(contributions: Floats, whole: Floats, projection: Floats) -> Floats:
    return contributions + whole @ projection.T
