"""Absolute risk from cause-specific hazards that are step functions (equation 14).

Equations are those of docs/methods/risk-sets.md.
"""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers, kernel
from riskset.kernels.vector_math import exp

_TILE = 128
# A run of jumps is merged while it adds less than this share to each cumulative hazard.
_RUN_SHARE = 0.003


class Runs(NamedTuple):
    """Consecutive jumps taken together (equation 15). A run of one jump is exact."""

    stop: Integers  # the jump after each run
    hazard: Floats  # (run, cause)
    earlier: (
        Floats  # (run, cause, cause): the run's hazard of each cause before a jump of the first
    )


def single_jumps(jumps: Floats) -> Runs:
    """Every jump (jump, cause) as a run of its own."""
    return Runs(np.arange(1, len(jumps) + 1), jumps, np.empty((0, 0, 0)))


@kernel
def merged_jumps(jumps: Floats, stops: Integers) -> Runs:
    """Runs that end at every one of the sorted `stops`. Their number grows as log(jumps)."""
    count, causes = jumps.shape
    ends = np.empty(count, np.int64)
    before, within = np.zeros(causes), np.zeros(causes)
    runs, next_stop = 0, 0
    for s in range(count):
        while next_stop < stops.size and stops[next_stop] < s:
            next_stop += 1
        fits = s > 0 and not (next_stop < stops.size and stops[next_stop] == s)
        for k in range(causes):
            fits &= within[k] + jumps[s, k] <= _RUN_SHARE * before[k]
        if not fits:
            runs += 1
            for k in range(causes):
                before[k] += within[k]
                within[k] = 0.0
        ends[runs - 1] = s + 1
        for k in range(causes):
            within[k] += jumps[s, k]
    hazard, earlier = np.zeros((runs, causes)), np.zeros((runs, causes, causes))
    for run in range(runs):
        for s in range(ends[run - 1] if run else 0, ends[run]):
            for k in range(causes):
                for other in range(causes):
                    earlier[run, k, other] += jumps[s, k] * hazard[run, other]
            for k in range(causes):
                hazard[run, k] += jumps[s, k]
        for k in range(causes):
            for other in range(causes):
                earlier[run, k, other] /= max(hazard[run, k], 1e-300)
    return Runs(ends[:runs].copy(), hazard, earlier)


@kernel
def absolute_risk(runs: Runs, risk: Floats, stops: Integers, product_limit: bool) -> Floats:
    """Each cause's risk, and then event-free survival, after each of the sorted `stops` of runs.

    `risk` is exp(η), (profile, cause). The result is (profile, cause + 1, stop). The loops run over
    a tile of profiles, so that they vectorise. No step takes more than is left, which keeps the
    risks of an extreme profile monotone and within [0, 1].
    """
    profiles, causes = risk.shape
    out = np.empty((profiles, causes + 1, stops.size))
    r = np.empty((causes, _TILE))
    for first in range(0, profiles, _TILE):
        n, state = min(_TILE, profiles - first), _untouched(risk[first : first + _TILE])
        for i in range(n):
            for k in range(causes):
                r[k, i] = risk[first + i, k]
        for t in range(stops.size):
            _advance(runs, stops[t - 1] if t else 0, stops[t], r, n, product_limit, state)
            _read(state, out[first : first + n], t)
    return out


@kernel
def risk_areas(
    runs: Runs, when: Floats, risk: Floats, stops: Integers, times: Floats, product_limit: bool
) -> Floats:
    """The area under each cause's risk up to the `times` of the `stops` (equation 19).

    What a cause gains in a run counts from `when` (run, cause).
    """
    profiles, causes = risk.shape
    out = np.empty((profiles, causes, stops.size))
    r = np.empty((causes, _TILE))
    for first in range(0, profiles, _TILE):
        n, state = min(_TILE, profiles - first), _untouched(risk[first : first + _TILE])
        area, now = np.zeros((causes, _TILE)), np.zeros(causes)
        for i in range(n):
            for k in range(causes):
                r[k, i] = risk[first + i, k]
        for t in range(stops.size):
            for run in range(stops[t - 1] if t else 0, stops[t]):
                for k in range(causes):
                    width, now[k] = when[run, k] - now[k], when[run, k]
                    for i in range(n):
                        area[k, i] += width * state.cif[k, i]
                _advance(runs, run, run + 1, r, n, product_limit, state)
            for i in range(n):
                for k in range(causes):
                    out[first + i, k, t] = area[k, i] + (times[t] - now[k]) * state.cif[k, i]
    return out


@kernel
def later_risk(
    runs: Runs, singles: Runs, risk: Floats, marks: Integers, product_limit: bool
) -> Floats:
    """`absolute_risk` where each profile has its own start and times.

    `marks` (profile, 1 + time) count the jumps up to each. A profile takes a run whole if it spans
    it, and else by its `singles`. Profiles in the order of their starts share the most work.
    """
    profiles, causes = risk.shape
    out = np.empty((profiles, causes + 1, marks.shape[1] - 1))
    r, whole = np.empty((causes, _TILE)), np.empty(_TILE, np.bool_)
    for first in range(0, profiles, _TILE):
        n, state = min(_TILE, profiles - first), _untouched(risk[first : first + _TILE])
        own = risk[first : first + n]
        for t in range(out.shape[2]):
            since, until = marks[first : first + n, t], marks[first : first + n, t + 1]
            run = np.searchsorted(runs.stop, since.min(), "right")
            common, last = np.searchsorted(runs.stop, until.min(), "right"), until.max()
            latest = since.max()
            while run < runs.stop.size and (a := runs.stop[run - 1] if run else 0) < last:
                b = runs.stop[run]
                for i in range(n):
                    whole[i] = since[i] <= a and b <= until[i]
                    for k in range(causes):
                        r[k, i] = own[i, k] * whole[i]
                following = common if latest <= a and run < common else run + 1
                _advance(runs, run, following, r, n, product_limit, state)
                run = following
                if b - a > 1 and not whole[:n].all():
                    for jump in range(a, min(b, last)):
                        for i in range(n):
                            for k in range(causes):
                                r[k, i] = own[i, k] * (not whole[i] and since[i] <= jump < until[i])
                        _advance(singles, jump, jump + 1, r, n, product_limit, state)
            _read(state, out[first : first + n], t)
    return out


class _State(NamedTuple):
    """A tile of profiles on their way, with scratch space and each cause's `largest` rate."""

    cif: Floats
    free: Floats
    left: Floats
    part: Floats
    total: Floats
    scale: Floats
    largest: Floats


@kernel
def _untouched(risk: Floats) -> _State:
    causes = risk.shape[1]
    by_cause, rest, largest = np.zeros((2, causes, _TILE)), np.ones((4, _TILE)), np.zeros(causes)
    for i in range(len(risk)):
        for k in range(causes):
            largest[k] = max(largest[k], risk[i, k])
    return _State(by_cause[0], rest[0], rest[1], by_cause[1], rest[2], rest[3], largest)


@kernel
def _read(state: _State, out: Floats, t: int) -> None:
    for i in range(len(out)):
        out[i, -1, t] = state.free[i]
        for k in range(len(state.cif)):
            out[i, k, t] = min(state.cif[k, i], 1.0)


@kernel
def _advance(
    runs: Runs, first: int, stop: int, r: Floats, n: int, product_limit: bool, state: _State
) -> None:
    cif, free, left, part, total, scale, largest = state
    for run in range(first, stop):
        bound = 0.0
        for k in range(len(r)):
            bound += largest[k] * runs.hazard[run, k]
        # Where no step can take more than is left, none needs a division. The bits must be those
        # of the other branch, or equal profiles in two tiles would not tie.
        if bound < 1.0 and product_limit and runs.earlier.size == 0:
            total[:n] = 0.0
            for k in range(len(r)):
                hazard, own, gained = runs.hazard[run, k], r[k], cif[k]
                for i in range(n if hazard > 0.0 else 0):
                    share = own[i] * hazard
                    gained[i] += left[i] * share
                    total[i] += share
            for i in range(n):
                free[i] = left[i] = left[i] - left[i] * total[i]
            continue
        _run_shares(runs, run, r, n, part, total, scale)
        for i in range(n):
            scale[i] = min(free[i], left[i] / max(total[i], 1e-300))
            left[i] = max(left[i] - scale[i] * total[i], 0.0)
        for k in range(len(r)):
            for i in range(n):
                cif[k, i] += scale[i] * part[k, i]
        if product_limit:
            for i in range(n):
                free[i] = left[i]
        else:
            for k in range(len(r)):
                hazard = runs.hazard[run, k]
                for i in range(n):
                    free[i] *= exp(-r[k, i] * hazard)


@kernel
def _run_shares(
    runs: Runs, run: int, r: Floats, n: int, part: Floats, total: Floats, earlier: Floats
) -> None:
    """The share of those still free whom each cause takes in this run, and the total."""
    for i in range(n):
        total[i] = 0.0
    for k in range(len(r)):
        hazard = runs.hazard[run, k]
        if runs.earlier.size == 0:
            for i in range(n):
                part[k, i] = r[k, i] * hazard
                total[i] += part[k, i]
            continue
        for i in range(n):
            earlier[i] = 0.0
        for other in range(len(r)):
            before = runs.earlier[run, k, other]
            for i in range(n):
                earlier[i] += r[other, i] * before
        for i in range(n):
            y = earlier[i]
            part[k, i] = r[k, i] * hazard / (1.0 + y * (1.0 + y / 3.0))
            total[i] += part[k, i]


@kernel
def grouped_grams(values: Floats, size: int) -> Floats:
    """The sum of the rows' outer products within each group of `size` neighbouring columns."""
    columns = values.shape[1]
    by_lag = np.zeros((size, columns))
    for i in range(len(values)):
        for lag in range(size):
            for k in range(columns - lag):
                by_lag[lag, k] += values[i, k] * values[i, np.uint64(k + lag)]
    out = np.empty((columns // size, size, size))
    for group in range(len(out)):
        for a in range(size):
            for b in range(size):
                out[group, a, b] = by_lag[abs(a - b), group * size + min(a, b)]
    return out
