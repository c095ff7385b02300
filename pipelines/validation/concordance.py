"""The pairs of Wolbers's C-index, on blocks (equation 5 of docs/methods/scores.md).

A pair is a case and another row. Time and risk are cut into ranges of about a block, with every
cut a range of its own, so that no tie makes a range large. A pair in one range of time is summed
there, another in one range of risk is summed there, and the rest come from a small table of totals.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.pairs import earlier_sums
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, deliver, take
from riskset.pipelines.execution.parts import Parts, itself, share
from riskset.pipelines.validation.censoring import (
    CASE,
    COMPETING,
    Censoring,
    Horizon,
    Observed,
    Steps,
    just_after,
)

_SAMPLES_PER_RANGE, _MOST_RANGES = 32, 128
_RECORD_BYTES = 48

Terms = tuple[Floats, Floats]
"""As `Censoring.influence` takes them, for the weight of the concordant pairs and of all pairs."""


class _Cuts(NamedTuple):
    time: Floats
    risk: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.time.size + 1, 2 * self.risk.size + 1


def pair_terms(
    censoring: Censoring, risk: Deferred[Floats], horizon: Horizon, n: int, size: int
) -> Parts[Terms]:
    """The terms of one model's `risk`, among `n` rows in ranges of about `size`."""
    stride = max(1, max(size, n // _MOST_RANGES) // _SAMPLES_PER_RANGE)
    known, numbers = (
        (censoring.rows, censoring.steps, censoring.inverse),
        range(len(censoring.rows)),
    )
    terms: Parts[Terms] | None = None
    # The other row's weight depends on its censoring stratum, so the strata take turns.
    for stratum in range(censoring.times.groups):
        records = risk.then(_records, *known, horizon, stratum, Parts(numbers)).keep()
        sample = np.sort(np.hstack(records.collect(_sample, stride)))
        cuts = _Cuts(*map(np.unique, sample[:, _SAMPLES_PER_RANGE::_SAMPLES_PER_RANGE]))
        placed = records.map(_placed, cuts)
        within = [
            deliver(
                [Deferred(_to_range, placed, axis)],
                len(getattr(cuts, axis)) + 1,
                partial(_within, axis),
                nbytes=_RECORD_BYTES * n,
            )
            for axis in (("time", "risk") if cuts.time.size else ("time",))
        ]
        senders = [Deferred(_send_back, each) for each in within]
        near = deliver(senders, censoring.rows, itself, nbytes=_RECORD_BYTES * n)
        far = share(_across(placed.sum(_table, cuts.shape)))
        terms = placed.map(_terms, near, far, *known, horizon, stratum, terms)
    assert terms is not None
    return terms


def _rows_of(rows: Observed, horizon: Horizon, stratum: int) -> tuple[Integers, ...]:
    """The rows of `stratum`, the cases by the horizon, and those cases' places among all cases."""
    ever = np.flatnonzero(rows.status == CASE)
    in_time = np.flatnonzero(rows.time[ever] <= horizon.time)
    return np.flatnonzero(rows.group == stratum), ever[in_time], in_time


def _records(
    risk: Floats,
    rows: Observed,
    steps: Steps,
    inverse: Floats,
    horizon: Horizon,
    stratum: int,
    number: int,
) -> Arrays:
    """The stratum's rows, and then the cases, with their weights for later and earlier records."""
    others, cases, places = _rows_of(rows, horizon, stratum)
    both, weight = np.append(others, cases), rows.weights()
    time, inverse_own = rows.time[others], rows.inverse[others]
    competing = (rows.status[others] == COMPETING) & (time <= horizon.time)
    inverse_after = inverse[steps.after_case[stratum, places]]
    return {
        "time": np.append(
            np.where(time > horizon.time, np.inf, time), just_after(rows.time[cases])
        ),
        "risk": risk[both],
        "case": np.arange(both.size) >= others.size,
        "forward": weight[both]
        * np.append(inverse_own * competing, rows.inverse[cases] * inverse_after),
        "backward": weight[both] * np.append(np.ones(others.size), rows.inverse[cases]),
        "home": (number << 32) + np.arange(both.size),
    }


def _sample(records: Arrays, stride: int) -> Floats:
    return np.array([records["time"][::stride], records["risk"][::stride]])


def _placed(records: Arrays, cuts: _Cuts) -> Arrays:
    """With each record's ranges. An odd range is one of the cuts."""
    ranges = {
        f"{axis} range": (
            own.searchsorted(records[axis]) + own.searchsorted(records[axis], "right")
        )
        for axis, own in cuts._asdict().items()
    }
    return records | {name: values.astype(np.int16) for name, values in ranges.items()}


def _to_range(records: Arrays, axis: str) -> tuple[Arrays, Integers]:
    own = records[f"{axis} range"]
    sent = {name: values for name, values in records.items() if not name.endswith("range")}
    sent |= {"time": records["time range"]} if axis == "risk" else {}
    inside = np.flatnonzero(own % 2 == 0)
    return take(sent, inside), own[inside] // 2


def _within(axis: str, records: Arrays) -> Arrays:
    """Each record's sums (earlier or later, lower or all) over its range."""
    records = take(records, np.argsort(records["time"], kind="stable" if axis == "risk" else None))
    time, case = records["time"].astype(float), records["case"]
    rank = np.unique(records["risk"], return_inverse=True)[1]
    backward: Any = (each[::-1].copy() for each in (time, rank, case, records["backward"]))
    sums = earlier_sums(time, rank, case, records["forward"]), earlier_sums(*backward)[::-1]
    return {"home": records["home"], "sums": np.hstack(sums)}


def _send_back(found: Arrays) -> tuple[Arrays, Integers]:
    return found, found["home"] >> 32


def _cell(records: Arrays, shape: tuple[int, ...]) -> Integers:
    kind = records["case"].astype(np.int32)
    return (kind * shape[0] + records["time range"]) * shape[1] + records["risk range"]


def _table(records: Arrays, shape: tuple[int, int]) -> Floats:
    """The weights by (kind, range of time, range of risk, forward or backward)."""
    weights = np.column_stack([records["forward"], records["backward"]])
    return group_sums(_cell(records, shape), weights, 2 * shape[0] * shape[1]).reshape(2, *shape, 2)


def _across(table: Floats) -> Floats:
    """For a record in each cell of `table`, the sums of `_within` over the pairs that it lacks."""
    other, gap = table[::-1], np.zeros((2, 1, table.shape[2]))
    earlier = np.concatenate([gap, other[:, :-1, :, 0]], axis=1).cumsum(axis=1)
    later = np.concatenate([gap, other[:, :0:-1, :, 1]], axis=1).cumsum(axis=1)[:, ::-1]
    sums, is_cut = [], np.arange(table.shape[2]) % 2
    for own in earlier, later:
        below = own.cumsum(axis=2) - own
        sums += [below + is_cut * own / 2, own.sum(axis=2, keepdims=True) - (1 - is_cut) * own]
    return np.stack(sums, axis=-1)


def _terms(
    records: Arrays,
    near: Arrays,
    far: Floats,
    rows: Observed,
    steps: Steps,
    inverse: Floats,
    horizon: Horizon,
    stratum: int,
    so_far: Terms | None,
) -> Terms:
    others, cases, places = _rows_of(rows, horizon, stratum)
    sums = far.reshape(-1, 4)[_cell(records, far.shape[1:])]
    sums += group_sums(near["home"] & (2**32 - 1), near["sums"], len(sums))
    own, of_cases = np.split(sums, [others.size])
    own[:, ::2] = own[:, 1::2] - own[:, ::2]  # For the other row, a concordant case is higher.
    after = steps.after_case[stratum, places]
    weight, size = rows.weights()[:, None], steps.rows.size
    competing = (rows.status[others] == COMPETING) & (rows.time[others] <= horizon.time)
    outlived = of_cases[:, 2:] * (rows.inverse[cases] * inverse[after])[:, None]
    # The pairs in whose weight a row's own 1/G(T−) is a factor.
    slopes = np.zeros((rows.time.size, 2))
    slopes[others] = own[:, 2:] * (rows.inverse[others] * competing)[:, None]
    slopes[cases] += outlived + of_cases[:, :2] * rows.inverse[cases, None]
    by_step = group_sums(steps.own, slopes * weight, size)
    by_step += group_sums(after, outlived * weight[cases], size)
    slopes[others] += own[:, :2]
    return (slopes, by_step) if so_far is None else (slopes + so_far[0], by_step + so_far[1])
