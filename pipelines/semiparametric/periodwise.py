"""A hazard whose coefficients step in time (equation 18).

Its likelihood is a sum over windows. Each is the usual one on the same risk sets, with only that
window's events and that window's coefficients, so no row is copied. Most hazards have one window.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import EVENTS, Layout
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.information import Curvature, Evaluation, Objective, point_of
from riskset.pipelines.semiparametric.likelihood import Scan, evaluate
from riskset.pipelines.semiparametric.records import EXIT, Records, Terms
from riskset.pipelines.semiparametric.weights import Events, Weights
from riskset.pipelines.solvers.newton import Point


@dataclass
class Periodwise:
    """A batch of one, evaluated in each window. `places` (window, term) are its coefficients."""

    windows: list[Evaluation]
    places: Integers

    @classmethod
    def whole(cls, here: Evaluation) -> "Periodwise":
        """A hazard with one window."""
        return cls([here], np.arange(len(here.curvature.information))[None])

    @property
    def weights(self) -> Weights:
        """What all the windows share is here, such as the blocks and the weight of all events."""
        return self.windows[0].scan.weights

    @property
    def blocks(self) -> Blocks:
        """The sorted records and the design."""
        return self.weights.sets.blocks

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return int(self.places.max(initial=-1)) + 1

    @cached_property
    def curvature(self) -> Curvature:
        """In the coefficients, and without the totals, which are each window's own."""
        information, moments = np.zeros((self.width, self.width)), np.zeros(self.width)
        for here, own in zip(self.windows, self.places, strict=True):
            information[np.ix_(own, own)] += here.curvature.information
            moments[own] += here.curvature.second_moments
        lost = np.fmax.reduce([here.curvature.cancellation for here in self.windows])
        return Curvature(information, moments, float(lost), [])

    def added(self, by_window: Iterable[Deferred[Floats]]) -> Deferred[Floats]:
        """Each window's values (record, term), added up as (record, coefficient)."""
        total: Any = None
        for values, own in zip(by_window, self.places, strict=True):
            total = values.then(_add_at, own, self.width, total) if len(self.places) > 1 else values
        return total


def _add_at(values: Floats, places: Integers, width: int, total: Floats | None) -> Floats:
    total = np.zeros((len(values), width)) if total is None else total
    total[:, places] += values
    return total


@dataclass(frozen=True)
class Windowed:
    """Weights with each window's events, as an objective whose points are `Periodwise`."""

    weights: list[Weights]
    places: Integers

    @classmethod
    def of(cls, weights: Weights, edges: Floats, places: Integers) -> "Windowed":
        """`weights`, cut at the `edges`."""
        if len(places) == 1:
            return cls([weights], places)
        sets, found = weights.sets, []
        for start, stop in pairwise(edges):
            cut = sets.layouts.map(_within, weights.events, start, stop)
            found.append(
                replace(weights, sets=replace(sets, layouts=cut.pick(0)), events=cut.pick(1))
            )
        return cls(found, places)

    def scans(self, coef: Floats) -> list[Scan]:
        """Each window's scan at `coef` (coefficient, batch)."""
        pairs = zip(self.weights, self.places, strict=True)
        return [evaluate(each, each.sets.blocks.x, coef[own]) for each, own in pairs]

    def at(self, coef: Floats) -> Periodwise:
        """The evaluation of a batch of one."""
        x = self.weights[0].sets.blocks.x
        return Periodwise([Evaluation(scan, x) for scan in self.scans(coef[:, None])], self.places)

    def score(self, coef: Floats) -> tuple[Floats, list[Scan]]:
        """The score of a batch, and its scans."""
        total, scans = np.zeros(coef.shape), self.scans(coef)
        for scan, own in zip(scans, self.places, strict=True):
            total[own] += scan.score(scan.sets.blocks.x)
        return total, scans

    @cached_property
    def _objectives(self) -> list[Objective]:
        blocks = self.weights[0].sets.blocks
        return [Objective(each, blocks.x, blocks.cheap_information) for each in self.weights]

    def __call__(self, coef: Floats) -> Point:
        """The value and the score at `coef`."""
        score, points = np.zeros(coef.size), []
        for objective, own in zip(self._objectives, self.places, strict=True):
            points.append(objective(coef[own]))
            score[own] += points[-1].score
        here = Periodwise([point.evaluation for point in points], self.places)
        loglik = sum(point.loglik for point in points)
        return point_of(here, coef, loglik, score)


def _within(layout: Layout, events: Events, start: float, stop: float) -> tuple[Layout, Events]:
    inside = (start < layout.steps.time) & (layout.steps.time <= stop)
    counted = inside[layout.step] | (layout.exit_sum != EVENTS)
    return (
        layout._replace(exit_sign=layout.exit_sign * counted),
        Events(*(each * inside[:, None] for each in events)),
    )


def check_periods(blocks: Blocks, terms: Terms, cause: int, label: Any) -> None:
    """Refuse a period without events, which says nothing about its coefficient."""
    periods = terms.periods
    counts = blocks.records.sum(_events_by_window, terms, cause)
    for key, cuts in periods.cuts.items():
        own = np.bincount(np.searchsorted(cuts, periods.edges[1:]), counts)
        if not own.all():
            raise DataError(
                f"Cause {label!r} has no event in the period {periods.labels(key)[own.argmin()]} "
                f"of {key!r}, so that period has no effect to estimate. Take a time out of "
                "`periods`, and check that they are in the unit of follow-up."
            )


def _events_by_window(records: Records, terms: Terms, cause: int) -> Integers:
    time = records.time[(records.cause == cause) & (records.kind == EXIT)]
    return np.bincount(terms.periods.window(time), minlength=len(terms.places))
