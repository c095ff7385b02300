"""The smooth calibration curve: a Fine-Gray model of a spline of the risks."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.risk_sets import AT_RISK
from riskset.kernels.scans import Links
from riskset.pipelines.design.blocks import DenseBlock, DesignBlock
from riskset.pipelines.design.expressions import parse_expression
from riskset.pipelines.design.quantiles import Sample, quantiles
from riskset.pipelines.design.transforms import basis, learn
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.execution.sorting import sort_parts
from riskset.pipelines.semiparametric.blocks import SortedRecords
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.weights import weigh
from riskset.pipelines.solvers.newton import aliased, newton
from riskset.pipelines.validation.censoring import CASE, Observed
from riskset.pipelines.validation.slopes import log_log, risk_at

POINTS = 100
_MOST_KNOTS, _CASES_A_TERM = 5, 10
# The curve is drawn between these quantiles, so that it shows no patient's own extreme risk.
_ENDS = np.array([0.005, 0.995])


class Smooth(NamedTuple):
    """ICI, E50 and E90; and the curve's predicted risks, observed risks and shares of the rows."""

    gaps: Floats
    curve: Floats
    knots: int


class _Curve(NamedTuple):
    """The observed risk is `risk_at`(level + spline·coef)."""

    spline: Any
    coef: Floats
    level: float


def smooth_calibration(
    rows: Parts[Observed],
    risk: Deferred[Floats],
    time: float,
    starts: Any,
    size: int,
    frequency: bool,
) -> Smooth:
    """The curve of one model's `risk`. `starts` numbers the first row of each partition."""
    fields = risk.then(_cut, rows, time, Parts(starts))
    found = sort_parts(fields, fields, size, _apart)
    empty = Links(np.empty(0, int), np.empty(0, int))
    records = SortedRecords(found.pick(0), empty, [], 1.0, frequency, *[False] * 4)
    records, risks = records.with_records(found.pick(0)), found.pick(1)
    # Sampling weights count as that share of the rows.
    scale = 1.0 if frequency else 1 / records.mean_weight
    samples = risks.map(_sample, records.records, scale)
    cases = records.records.sum(_cases, frequency)
    ends = np.array(samples.collect(_range))
    low, high = ends[:, 0].min(), ends[:, 1].max()
    curve, count = None, min(_MOST_KNOTS, int(cases // _CASES_A_TERM) - 1) if high > low else -1
    for knots in range(max(count, 0), -1, -1) if high > low else ():
        shares = np.append(_ENDS, np.arange(1, knots + 1) / (knots + 1))
        first, last, *inner = quantiles(samples, shares, low, high)
        inner = sorted({each for each in inner if low < each < high})
        call: Any = parse_expression(f"ns(z, knots={inner})")
        spline = learn(call, samples, None)
        if curve := _fitted(records, samples, spline):
            break
    else:
        (first, last), inner = (low, high), []
        curve = _fitted(records, samples, None) if high == low else None
    if curve is None:
        return Smooth(np.full(3, np.nan), np.full((3, POINTS), np.nan), 0)
    gaps = samples.map(_gaps, risks, curve)
    weight, total = gaps.sum(_weighted_sum)
    grid = np.linspace(risk_at(np.asarray(first)), risk_at(np.asarray(last)), POINTS)
    drawn = [
        grid,
        _observed(curve, log_log(grid).clip(low, high)),
        samples.sum(_shares, grid) / weight,
    ]
    found_gaps = [total / weight, *quantiles(gaps, np.array([0.5, 0.9]), 0, 1)]
    return Smooth(np.array(found_gaps), np.array(drawn), len(inner))


def _cut(risk: Floats, rows: Observed, time: float, start: int) -> Arrays:
    """The rows as records, with follow-up ending at `time`."""
    n = risk.size
    return {
        "stratum": np.zeros(n, np.int32),
        "time": np.minimum(rows.time, time),
        "place": np.arange(start, start + n),
        "cause": (rows.status * (rows.time <= time)).astype(np.int16),
        "kind": np.zeros(n, np.int8),
        "group": rows.group,
        "risk": risk,
    } | ({} if rows.weight is None else {"weight": rows.weight})


def _apart(fields: Arrays) -> tuple[Records, Floats]:
    risk = fields.pop("risk")
    return Records(**fields), risk


def _sample(risk: Floats, records: Records, scale: float) -> Sample:
    return Sample(log_log(risk), records.weights() * scale)


def _cases(records: Records, frequency: bool) -> float:
    case = records.cause == CASE
    return float(records.weights()[case].sum() if frequency else case.sum())


def _range(sample: Sample) -> tuple[float, float]:
    return sample.values.min(), sample.values.max()


def _columns(spline: Any, z: Floats) -> Floats:
    return np.empty((z.size, 0)) if spline is None else np.column_stack(basis("z", spline, z))


def _design(spline: Any, sample: Sample) -> DesignBlock:
    return DenseBlock(_columns(spline, sample.values))


def _fitted(records: SortedRecords, samples: Parts[Sample], spline: Any) -> _Curve | None:
    """The curve, unless the cases do not determine it."""
    width = len(spline["labels"]) if spline else 0
    blocks = records.with_design(samples.map(partial(_design, spline)), width, 8 * width)
    weights = weigh(risk_sets(blocks, Outcome(CASE, carried=True)))
    if not (weights.sound.all() and weights.event_total() > 0):
        return None
    objective = Objective(weights, blocks.x, blocks.cheap_information and width > 0)
    point = objective(np.zeros(width))
    if width:
        if aliased(*point.evaluation.curvature[:2]):
            return None
        with watching(None):
            weight = blocks.mean_weight
            solution = newton(objective, point, tolerance=1e-12 * weight, weight=weight)
        if not solution.converged or solution.infinite.any():
            return None
        point = solution.point
    hazard = np.sum(point.evaluation.scan.jump_totals, axis=(0, 1))[AT_RISK, 0]
    return _Curve(spline, point.coef, np.log(hazard))


def _observed(curve: _Curve, z: Floats) -> Floats:
    return risk_at(curve.level + _columns(curve.spline, z) @ curve.coef)


def _gaps(sample: Sample, risk: Floats, curve: _Curve) -> Sample:
    return Sample(np.abs(risk - _observed(curve, sample.values)), sample.counts)


def _weighted_sum(sample: Sample) -> tuple[float, float]:
    return sample.counts.sum(), np.dot(sample.values, sample.counts)


def _shares(sample: Sample, grid: Floats) -> Floats:
    nearest = np.searchsorted(log_log((grid[1:] + grid[:-1]) / 2), sample.values)
    return np.bincount(nearest, sample.counts, grid.size).astype(float)
