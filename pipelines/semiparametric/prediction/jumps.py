"""The jumps of several baselines, side by side on their joint times."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from riskset.kernels.absolute_risk import Runs, merged_jumps, single_jumps
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.semiparametric.baseline import Baseline

# Up to this many event times in a stratum (22 years of days), every jump is taken singly.
_MOST_SINGLE_JUMPS = 2**13
_TILE_VALUES = 2**19


class JointJumps(NamedTuple):
    """The jumps of all pieces that one combination of strata meets."""

    time: Floats
    jumps: Floats  # (time, piece)
    rows: list[slice]  # by piece: its jumps in its baseline
    places: list[Integers]  # by piece: its jumps in this table

    def runs(self, times: Floats) -> tuple[Runs, Integers]:
        """The runs, and how many of them are over at each of `times`."""
        stops = np.searchsorted(self.time, times, "right")
        if self.time.size <= _MOST_SINGLE_JUMPS:
            return single_jumps(self.jumps), stops
        runs = merged_jumps(self.jumps, stops)
        return runs, np.searchsorted(runs.stop, stops, "right")

    def mean_times(self, runs: Runs) -> Floats:
        """(run, piece): the mean time of its hazard there, or else the run's last time."""
        when = np.repeat(self.time[runs.stop - 1, None], self.jumps.shape[1], axis=1)
        if len(when) < self.time.size:
            sums = np.add.reduceat(self.jumps * self.time[:, None], np.append(0, runs.stop[:-1]))
            np.divide(sums, runs.hazard, where=runs.hazard > 0, out=when)
        return when


def joint_jumps(
    baselines: Sequence[Baseline],
    starts: Sequence[Integers],
    stratum: Integers,
    start: float,
    last: float,
) -> Iterator[tuple[Integers, JointJumps]]:
    """The profiles with the same `stratum` (profile, piece), and their jumps in (start, last]."""
    order = np.lexsort(stratum.T)
    changes = np.flatnonzero(np.diff(stratum[order], axis=0).any(axis=1)) + 1
    for profiles in np.split(order, changes) if order.size else ():
        pairs = zip(starts, stratum[profiles[0]], strict=True)
        rows = [slice(firsts[s], firsts[s + 1]) for firsts, s in pairs]
        for k, cut in enumerate(rows):
            ends = start if start > 0 else -1.0, max(start, last)
            rows[k] = slice(*(cut.start + np.searchsorted(baselines[k].time[cut], ends, "right")))
        own = [baseline.time[cut] for baseline, cut in zip(baselines, rows, strict=True)]
        time = reduce(np.union1d, own)
        places: list[Integers] = [np.searchsorted(time, times) for times in own]
        jumps = np.zeros((time.size, len(rows)))
        for k, baseline in enumerate(baselines):
            jumps[places[k], k] = baseline.jump[rows[k]]
        yield profiles, JointJumps(time, jumps, rows, places)


def tiles(profiles: Integers, runs: Runs) -> list[Integers]:
    """`profiles`, in groups whose values at every run stay in the cache."""
    size = max(1, _TILE_VALUES // max(len(runs.stop), 1))
    return np.split(profiles, range(size, profiles.size, size))
