"""Every model's measures at every horizon, from rows that have their risks beside them."""

from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays
from riskset.pipelines.execution.memory import block_size
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.sandwich import FEW_UNITS
from riskset.pipelines.inference.units import RowUnits, gram, some_units, sum_over_units
from riskset.pipelines.validation import accuracy
from riskset.pipelines.validation.accuracy import Estimate
from riskset.pipelines.validation.benefit import net_benefit
from riskset.pipelines.validation.calibration import RiskGroups, calibration
from riskset.pipelines.validation.censoring import Censoring, CensoringTimes, Horizon, Observed
from riskset.pipelines.validation.concordance import pair_terms
from riskset.pipelines.validation.measures import WITH_ERRORS, Wanted
from riskset.pipelines.validation.ranks import rank_rows
from riskset.pipelines.validation.slopes import EDGE, Line, fit_line, log_log
from riskset.pipelines.validation.smooth import POINTS, smooth_calibration

Found = dict[str, Any]
"""Results with the horizon as their last axis, NaN where they cannot be had.

A measure is (model, …), and its `_covariance` (model, model, …).
"""

_PAIR_RANGE = 2**17


class Scoring(NamedTuple):
    """What is asked, and what all the rows share. `strata` counts the censoring strata."""

    wanted: Wanted
    times: Floats
    models: int
    strata: int
    frequency: bool
    clustered: bool
    block_rows: int | None


def score_rows(rows: Parts[Arrays], scoring: Scoring) -> Found:
    """Score `rows`, which are the fields of `Observed` and `risks` (row, time, model).

    No partition is empty. The horizons take turns, so one sort is held at a time.
    """
    split = rows.map(_apart)
    sizes, weights, unpredicted, at_edge = zip(*split.pick(2).gather(), strict=True)
    times = CensoringTimes(split.pick(0), sizes, scoring.strata, "c_index" in scoring.wanted.names)
    scorer = _Scorer(Censoring(times, split.pick(0)), np.array(sizes), sum(weights), scoring)
    each = []
    for t, time in enumerate(scoring.times):
        report("Scoring", t, scoring.times.size)
        horizon, own = scorer.censoring.horizon(time), _unknown(scoring)
        if horizon.survival.all():
            own |= scorer.at(Deferred(_at_horizon, split.pick(1), t), horizon)
        each.append(own)
    found: Found = {name: np.stack([own[name] for own in each], axis=-1) for name in each[0]}
    lacking = np.any(unpredicted, axis=0).T
    units = some_units(scorer.units, FEW_UNITS).size if scoring.clustered else FEW_UNITS
    for name, values in found.items():
        if name.endswith("_covariance"):
            lost = (lacking[:, None] | lacking | (units < 2)).reshape(
                *values.shape[:2], *[1] * (values.ndim - 3), -1
            )
            found[name] = np.where(lost, np.nan, values)
        elif not name.startswith("incidence"):
            found[name] = np.where(
                np.expand_dims(lacking, [*range(1, values.ndim - 1)]), np.nan, values
            )
    at_edge = np.sum(at_edge, axis=0).T
    return found | {"unpredicted": lacking, "at_edge": at_edge, "rows": sum(sizes), "units": units}


def _unknown(scoring: Scoring) -> Found:
    wanted, models = scoring.wanted, scoring.models
    shapes: dict[str, tuple[int, ...]] = {"incidence": (), "incidence_se": ()}
    shapes["calibration"] = models, 4, wanted.groups
    for name in wanted.names & set(WITH_ERRORS):
        shapes |= {name: (models,), f"{name}_covariance": (models, models)}
    if "calibration_slope" in wanted.names:
        shapes |= {"line": (models, 2), "line_se": (models, 2)}
    if "ici" in wanted.names:
        shapes |= {"gaps": (models, 3), "curve": (models, 3, POINTS), "knots": (models,)}
    if "net_benefit" in wanted.names:
        shapes["net_benefit"] = models, wanted.thresholds.size
        shapes["net_benefit_covariance"] = models, *shapes["net_benefit"]
    return {name: np.full(shape, np.nan) for name, shape in shapes.items()}


class _Scorer:
    """The rows under their censoring curve, in partitions of these `sizes`."""

    def __init__(self, censoring: Censoring, sizes: Any, weight: float, scoring: Scoring) -> None:
        self.censoring, self.rows, self.scoring = censoring, censoring.rows, scoring
        self.n, self.starts, self.weight = int(sizes.sum()), np.cumsum(sizes) - sizes, weight
        self.units = RowUnits(
            self.rows, scoring.clustered, scoring.frequency and not scoring.clustered
        )

    def covariance(self, slopes: Deferred[Floats]) -> Floats:
        """Of some totals, from each row's `slopes` in them."""
        return sum_over_units([(self.units, slopes.then(_times_weight, self.rows))], gram)

    def at(self, risks: Deferred[Floats], horizon: Horizon) -> Found:
        """Everything at one horizon, of `risks` (model, row)."""
        wanted, _, models, _, frequency, _, block_rows = self.scoring
        censoring, rows, names = self.censoring, self.rows, wanted.names
        size = block_rows or block_size(self.n * models, 0)
        ranks = rank_rows(rows, risks, horizon, self.starts, size)
        groups = RiskGroups(models, wanted.groups, self.weight, frequency)
        found: Found = {
            "calibration": calibration(rows, risks, ranks, horizon, groups).swapaxes(0, 1)
        }
        each: list[Deferred[Any]] = [risks.then(getitem, m) for m in range(models)]
        pairs = [
            pair_terms(censoring, risk, horizon, self.n, block_rows or _PAIR_RANGE)
            for risk in each * ("c_index" in names)
        ]
        terms = risks.then(accuracy.weighted_terms, rows, censoring.steps, ranks, horizon, *pairs)
        terms = Deferred(tuple, terms.keep())
        del ranks, pairs
        totals = terms.then(accuracy.total_of, rows).sum()
        found |= self._with_errors(censoring.influence(terms, horizon), totals, risks, each)
        if "ici" in names:
            size = block_rows or block_size(self.n, 6)
            curves = [
                smooth_calibration(rows, r, horizon.time, self.starts, size, frequency)
                for r in each
            ]
            found |= dict(
                zip(
                    ("gaps", "curve", "knots"),
                    map(np.array, zip(*curves, strict=True)),
                    strict=True,
                )
            )
        if "net_benefit" in names:
            found["net_benefit"], found["net_benefit_covariance"] = net_benefit(
                censoring, risks, horizon.time, wanted.thresholds, self.covariance
            )
        return found

    def _with_errors(
        self, slopes: Deferred[Floats], totals: Floats, risks: Deferred[Floats], each: list[Any]
    ) -> Found:
        """The measures whose covariance comes from one matrix of influence."""
        names, models, (cases, controls) = self.scoring.wanted.names, len(each), totals[:2]
        estimates, width = accuracy.accuracy(totals, models), totals.size
        incidence = Estimate(
            np.array([cases / self.weight]), np.array([[controls, -cases]]) / self.weight**2
        )
        columns, lines = [slopes], []
        if "observed_expected" in names:
            expected = risks.then(_weighted_sum, self.rows).sum()
            estimates["observed_expected"] = accuracy.observed_expected(cases, expected, width)
            columns.append(risks.then(np.transpose))
            width += models
        if "calibration_slope" in names:
            kept = slopes.keep()
            columns[0], pseudo = Deferred(np.asarray, kept), kept.map(_pseudo_values)
            start = np.array([0.0 if cases and controls else np.nan])
            for z in (risk.then(log_log).keep() for risk in each):
                level = fit_line(z, pseudo, self.rows, start, self.weight / self.n)
                line = fit_line(
                    z, pseudo, self.rows, np.append(level.coef, 1), self.weight / self.n
                )
                columns += [Deferred(Line.influence, own, z, pseudo) for own in (level, line)]
                lines.append(np.append(level.coef, line.coef))
        covariance = self.covariance(Deferred(_side_by_side, *columns))
        found = {
            "incidence": incidence.value[0],
            "incidence_se": np.sqrt(incidence.covariance(covariance)[0, 0]),
        }
        for name, estimate in estimates.items():
            found |= {name: estimate.value, f"{name}_covariance": estimate.covariance(covariance)}
        return found | (_of_lines(np.array(lines), covariance[width:, width:]) if lines else {})


def _of_lines(coef: Floats, covariance: Floats) -> Found:
    """From each model's intercept alone, and its intercept and slope together."""
    lost = np.isnan(coef).ravel()
    covariance = np.where(lost[:, None] | lost, np.nan, covariance)
    return {
        "calibration_intercept": coef[:, 0],
        "calibration_intercept_covariance": covariance[::3, ::3],
        "calibration_slope": coef[:, 2],
        "calibration_slope_covariance": covariance[2::3, 2::3],
        "line": coef[:, 1:],
        "line_se": np.sqrt(np.diagonal(covariance)).reshape(coef.shape)[:, 1:],
    }


def _apart(rows: Arrays) -> tuple[Observed, Floats, tuple[Any, ...]]:
    risks = np.ascontiguousarray(np.moveaxis(rows["risks"], 0, -1))
    own = Observed(**{name: rows[name] for name in Observed._fields if name in rows})
    at_edge = np.count_nonzero((risks < EDGE) | (risks > 1 - EDGE), axis=-1)
    return own, risks, (own.time.size, own.weights().sum(), np.isnan(risks).any(axis=-1), at_edge)


def _at_horizon(predictions: Floats, t: int) -> Floats:
    # A model with a missing risk is masked afterwards, and must not spoil the others meanwhile.
    return np.nan_to_num(predictions[t])


def _times_weight(slopes: Floats, rows: Observed) -> Floats:
    return slopes if rows.weight is None else slopes * rows.weight[:, None]


def _weighted_sum(risks: Floats, rows: Observed) -> Floats:
    return np.dot(risks, rows.weights())


def _pseudo_values(slopes: Floats) -> Floats:
    """F + n·∂F/∂w, which is the slope of N₁."""
    return slopes[:, 0].copy()


def _side_by_side(*columns: Floats) -> Floats:
    return np.hstack(columns) if columns[1:] else columns[0]
