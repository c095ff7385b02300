"""A baseline hazard as a table of jumps, and the way between that table and the blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.risk_sets import Layout
from riskset.kernels.scans import sum_before
from riskset.kernels.sorting import group_starts, group_sums, search
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.semiparametric.likelihood import Scan, StepHazard
from riskset.pipelines.semiparametric.periodwise import Periodwise
from riskset.pipelines.semiparametric.records import EXIT, Records
from riskset.pipelines.semiparametric.risk_sets import RiskSets
from riskset.pipelines.semiparametric.weights import Events

# Values that a fit may store for the baselines of all its replicates, or of all its λ.
_MOST_STORED = 2**24


class Baseline(NamedTuple):
    """dΛ at the covariates' centre, sorted by (stratum, time); and each stratum's follow-up."""

    stratum: Integers
    time: Floats
    jump: Floats
    follow_up: Floats

    def starts(self) -> Integers:
        """Where each stratum's jumps start."""
        return group_starts(self.stratum, self.follow_up.size)

    def cumulative(self) -> Floats:
        """Λ at each jump."""
        return sum_before(self.stratum, self.jump[:, None], np.zeros(1))[:, 0] + self.jump

    def at(self, strata: Integers, times: Floats) -> Floats:
        """Λ (stratum, time) in the given `strata`."""
        distinct, index = np.unique(strata, return_inverse=True)
        group, starts = np.repeat(distinct, times.size).astype(np.int32), self.starts()
        stop = search(starts, self.time, group, np.tile(times, distinct.size), True)
        values = np.where(stop > starts[group], np.append(0.0, self.cumulative())[stop], 0.0)
        return values.reshape(distinct.size, times.size)[index]

    def stretches(self, copies: int) -> Integers:
        """Number runs of neighbouring jumps, so that `copies` of their sums can be stored.

        Unless that limit bites, each jump is a stretch of its own.
        """
        length = -(-copies * self.time.size // _MOST_STORED)
        if length <= 1:
            return np.arange(self.time.size)
        within = np.arange(self.time.size) - self.starts()[self.stratum]
        return np.cumsum(within % length == 0) - 1

    def stretch_times(self, stretch: Integers) -> Floats:
        """When each stretch begins."""
        return self.time[np.diff(stretch, prepend=-1) > 0]

    def only(self, which: Any) -> "Baseline":
        """Some of the jumps."""
        return Baseline(self.stratum[which], self.time[which], self.jump[which], self.follow_up)

    def rescaled(self, stretch: Integers, totals: Floats) -> "Baseline":
        """The baseline whose stretches sum to `totals`, shaped like this one within each."""
        ratio = totals[: stretch[-1] + 1] / np.bincount(stretch, self.jump)
        return self._replace(jump=self.jump * ratio[stretch])


def baseline_of(scan: Scan, strata: int) -> Baseline:
    """The baseline of a batch of one."""
    sets = scan.sets
    each = sets.layouts, scan.weights.events, scan.step_hazards, sets.blocks.records
    found = Deferred(_jumps, *each).collect()
    stratum, time, jump, ended, last = (np.concatenate(field) for field in zip(*found, strict=True))
    follow_up = np.zeros(strata)
    np.maximum.at(follow_up, ended, last)
    return Baseline(stratum, time, jump, follow_up)


def joined_baseline(here: Periodwise, strata: int) -> Baseline:
    """The same with the jumps of every window."""
    first, *later = each = [baseline_of(window.scan, strata) for window in here.windows]
    if not later:
        return first
    stratum, time, jump, _ = map(np.concatenate, zip(*each, strict=True))
    return Baseline(stratum, time, jump, first.follow_up).only(np.argsort(stratum, kind="stable"))


def _jumps(layout: Layout, events: Events, hazard: StepHazard, records: Records) -> tuple[Any, ...]:
    steps = layout.steps
    own = np.flatnonzero(events.weight[:, 0] * steps.own)
    exits = np.flatnonzero(records.kind == EXIT) if records.kind.any() else slice(None)
    stratum, time = records.stratum[exits], records.time[exits]
    last = np.flatnonzero(np.append(stratum[1:] != stratum[:-1], stratum.size > 0))
    return steps.stratum[own], steps.time[own], hazard.jump[own, 0], stratum[last], time[last]


def jump_index(sets: RiskSets, baseline: Baseline) -> Parts[Integers]:
    """The jump of `baseline` at each step. A step without events has a neighbour's."""
    layouts = sets.layouts
    ends = layouts.collect(_ends)
    starts = baseline.starts()
    spans = [search(starts, baseline.time, stratum, time, False) for stratum, time in ends]
    cuts = [slice(min(first, baseline.time.size - 1), last + 1) for first, last in spans]
    pieces = Parts((cut.start, baseline.stratum[cut], baseline.time[cut]) for cut in cuts)
    return layouts.map(_jump_index, pieces)


def _ends(layout: Layout) -> tuple[Integers, Floats]:
    return layout.steps.stratum[[0, -1]], layout.steps.time[[0, -1]]


def _jump_index(layout: Layout, piece: tuple[int, Integers, Floats]) -> Integers:
    first, stratum, time = piece
    steps = layout.steps
    lowest = steps.stratum[0]
    starts = np.searchsorted(stratum, np.arange(lowest, steps.stratum[-1] + 2))
    found = search(starts, time, steps.stratum - lowest, steps.time, False)
    return first + np.minimum(found, time.size - 1)


class Stretches:
    """Sums the jumps of any batch on the same risk sets over the stretches of `baseline`."""

    def __init__(self, sets: RiskSets, baseline: Baseline, stretch: Integers) -> None:
        self.layouts = sets.layouts
        self.bins = Parts(stretch[jumps] for jumps in jump_index(sets, baseline).gather())
        self.size = int(stretch[-1]) + 1

    def sums(self, hazards: Parts[StepHazard], batch: int = 1) -> Floats:
        """The sums (batch, stretch)."""
        totals = np.zeros((self.size, batch))
        for first, sums in hazards.stream(_stretch_sums, self.layouts, self.bins):
            totals[first : first + len(sums)] += sums
        return totals.T


def _stretch_sums(hazard: StepHazard, layout: Layout, bins: Integers) -> tuple[int, Floats]:
    own = slice(0 if layout.steps.own[0] else 1, None)
    return bins[0], group_sums(bins[own] - bins[0], hazard.jump[own], bins[-1] - bins[0] + 1)


def padded(arrays: Sequence[Floats], axis: int, least: int = 0) -> Floats:
    """Arrays that differ in their last length, stacked along `axis` and filled up with NaN."""
    longest = max(least, *(array.shape[-1] for array in arrays))
    if len(arrays) == 1 and arrays[0].shape[-1] == longest:
        return np.expand_dims(arrays[0], axis)
    out = np.full((len(arrays), *arrays[0].shape[:-1], longest), np.nan)
    for row, array in zip(out, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return np.moveaxis(out, 0, axis)
