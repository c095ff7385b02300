"""The table of times at which W jumps, and the way between that table and the blocks.

The table is sorted by (censoring stratum, time). It is held whole where it is short, as with times
in days. On a cluster a long one is cut into sections that stay on the workers.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.kernels.sorting import (
    add_rows,
    count_not_after,
    distinct_pairs,
    group_sums,
    search,
    stable_order,
)
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, deliver
from riskset.pipelines.execution.parts import Parts, itself, share
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.execution.threads import as_task, zeros_here

Times = tuple[Integers, Floats]
"""Distinct (censoring stratum, time), sorted."""
ByRow = tuple[Integers, Floats]
"""Sorted rows of the table, and values (row, column) at them."""

_SAMPLES_PER_SECTION = 16


class JumpTimes(NamedTuple):
    """When rows are censored, and when they enter."""

    censored: Times
    entering: Times

    @property
    def size(self) -> int:
        """The number of jumps."""
        return self.censored[0].size + self.entering[0].size


def joined_times(*several: Times) -> Times:
    """The times that are in any of `several`."""
    return distinct_pairs(*map(np.concatenate, zip(*several, strict=True)))


def few_jumps(most: float, *several: JumpTimes | None) -> JumpTimes | None:
    """The jumps of all of `several`; None if they are over the `most` to bring together."""
    if None in several:
        return None
    jumps = JumpTimes(*(joined_times(*times) for times in zip(*several, strict=True)))
    return jumps if jumps.size <= most else None


def most_whole(sizes: Sequence[int]) -> float:
    """The most rows of a table that is held whole, beside blocks of these `sizes`."""
    return 2 * max(sizes) if active_client() else np.inf


class Section(NamedTuple):
    """Consecutive rows of the table. Each censoring stratum ends on a row at an infinite time."""

    starts: Integers  # of each censoring stratum from the first that it holds
    group: int  # that first one
    time: Floats
    is_entry: Flags
    used: Flags  # an event comes later


class Index(NamedTuple):
    """Where some times stand in the table: the row of W(t-), and whether G jumps there."""

    starts: Integers
    group: int
    time: Floats
    row: Integers
    censored: Flags

    def locate(self, group: Integers, time: Floats) -> tuple[Integers, Flags]:
        """The same for other times, each of which is this index's or has no row in between."""
        found = search(self.starts, self.time, group - np.int32(self.group), time, False)
        return self.row[found], (self.time[found] == time) & self.censored[found]


def _starts(group: Integers) -> Integers:
    return np.searchsorted(group, np.arange(group[0], group[-1] + 2))


def _section(jumps: JumpTimes, closed: Integers, last_event: float) -> Section:
    """The rows of `jumps`, and the last row of each of the `closed` censoring strata."""
    censored, entering = jumps
    group = np.concatenate([censored[0], entering[0], closed])
    time = np.concatenate([censored[1], entering[1], np.full(closed.size, np.inf)])
    mixed = group.any() or entering[0].size
    order = stable_order(group, time) if mixed else np.arange(time.size)
    group, time = group[order], time[order]
    is_entry = (order >= censored[0].size) & np.isfinite(time)
    return Section(_starts(group), int(group[0]), time, is_entry, time < last_event)


class CensoringTable:
    """The `sections` of the table, with the first and the last censoring stratum of each."""

    sections: Parts[Section]
    ends: Integers
    firsts: Integers  # the row at which each section starts, and the last one ends
    size: int

    def index(self, asked: Deferred[Times]) -> Any:
        """For each block, an `Index` that covers the times that it has `asked` for."""
        raise NotImplementedError

    def add_up(self, sent: Deferred[ByRow]) -> Deferred[Floats]:
        """The sums of what the blocks have `sent`, by section. They can be changed in place."""
        raise NotImplementedError

    def excerpts(self, values: Deferred[Floats], rows: Parts[Any]) -> Deferred[Floats]:
        """Each block's `rows` of `values`, which are by section. `rows` must never change."""
        raise NotImplementedError

    def working(self) -> AbstractContextManager[None]:
        """Within this, work on the sections runs where they are."""
        return nullcontext()

    def carries(
        self,
        totals: Callable[[], Sequence[Any]],
        step: Callable[..., Floats],
        start: Floats,
        *,
        backward: bool = False,
    ) -> Parts[Floats]:
        """Where a scan stands as it enters each section. Each censoring stratum is at `start`.

        `step` takes it across the last stratum of a section, given that section's `totals`.
        """
        if len(self.sections) == 1:
            return Parts([start])
        order = slice(None, None, -1 if backward else 1)
        found, carry, previous = [], start, -1
        for (first, last), own in zip(self.ends[order, order], totals()[order], strict=True):
            found.append(carry if first == previous else start)
            carry, previous = step(found[-1] if first == last else start, own), last
        return Parts(found[order])


class WholeTable(CensoringTable):
    """A table in one section, which is in this process."""

    def __init__(self, jumps: JumpTimes, groups: int, last_event: float) -> None:
        self.section = _section(jumps, np.arange(groups, dtype=np.int32), last_event)
        self.sections, self.ends = Parts([self.section]), np.array([[0, groups - 1]])
        self.size = self.section.time.size
        self.firsts = np.array([0, self.size])

    @override
    def index(self, asked: Deferred[Times]) -> Any:
        own = self.section
        return Index(own.starts, 0, own.time, np.arange(self.size, dtype=np.int32), ~own.is_entry)

    @override
    def add_up(self, sent: Deferred[ByRow]) -> Deferred[Floats]:
        sums = None
        for rows, values in [sent.reduce(_merged)] if active_client() else sent.stream():
            sums = zeros_here((self.size, values.shape[1])) if sums is None else sums
            add_rows(rows, values, sums)
        return Deferred(itself, Parts([sums]))

    @override
    def excerpts(self, values: Deferred[Floats], rows: Parts[Any]) -> Deferred[Floats]:
        with self.working():
            [whole] = values.collect()
        return Deferred(_excerpt, rows, share(whole) if whole.nbytes > 2**18 else whole)

    @override
    def working(self) -> AbstractContextManager[None]:
        return as_task()


def _merged(*several: ByRow) -> ByRow:
    rows, values = map(np.concatenate, zip(*several, strict=True))
    distinct, which = np.unique(rows, return_inverse=True)
    return distinct, group_sums(which, values, distinct.size)


def _excerpt(rows: Integers, values: Floats) -> Floats:
    return values[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < rows.size else values[rows]


class SplitTable(CensoringTable):
    """A table in sections about as long as a block. The driver holds a few numbers for each."""

    def __init__(
        self,
        blocks: Parts[Any],
        sizes: Sequence[int],
        jumps: Deferred[JumpTimes],
        groups: int,
        last_event: float,
    ) -> None:
        self.blocks = blocks
        self.records, self.numbers = sum(sizes), Parts(range(len(sizes)))
        keys = jumps.then(_keys, self.numbers, groups)
        stride = max(1, max(sizes) // _SAMPLES_PER_SECTION)
        sample = joined_times(*keys.then(_sample, stride).collect())
        every = slice(max(sizes) // stride, None, max(sizes) // stride)
        self.cuts = sample[0][every].copy(), sample[1][every].copy()
        finish, count = partial(_received_section, last_event), self.cuts[0].size + 1
        routed = keys.then(_by_time, self.cuts)
        self.sections = deliver([routed], count, finish, nbytes=16 * self.records)
        lengths, ends = zip(*self.sections.collect(_extent), strict=True)
        self.firsts, self.ends = np.cumsum([0, *lengths]), np.array(ends)
        self.size = int(self.firsts[-1])
        self.wanted: Parts[Arrays] | None = None  # by section: the rows that each block reads

    @override
    def index(self, asked: Deferred[Times]) -> Any:
        routed = asked.then(_signed, self.numbers).then(_by_time, self.cuts)
        questions = deliver([routed], self.sections, itself, nbytes=16 * self.records)
        answers = Deferred(_answers, self.sections, questions, Parts(self.firsts[:-1]))
        return deliver([answers], self.blocks, _received_index, nbytes=24 * self.records)

    @override
    def add_up(self, sent: Deferred[ByRow]) -> Deferred[Floats]:
        routed = sent.then(_nonzero_rows, self.firsts)
        received = deliver([routed], self.sections, _received_sums)
        return Deferred(_in_full, received, Parts(self.firsts[:-1]), Parts(np.diff(self.firsts)))

    @override
    def excerpts(self, values: Deferred[Floats], rows: Parts[Any]) -> Deferred[Floats]:
        if self.wanted is None:
            routed = Deferred(_wanted_rows, rows, self.numbers, self.firsts)
            self.wanted = deliver([routed], self.sections, itself, nbytes=12 * self.size)
        routed = values.then(_wanted_values, self.wanted, Parts(self.firsts[:-1]))
        return Deferred(itself, deliver([routed], self.blocks, _received_values))


def censoring_table(
    blocks: Parts[Any], sizes: Sequence[int], jumps: Deferred[JumpTimes], groups: int
) -> CensoringTable:
    """The table of so many censoring strata, from the `jumps` of each of some `blocks`."""
    found: JumpTimes | None
    if active_client():
        found = jumps.reduce(partial(few_jumps, most_whole(sizes)))  # type: ignore[arg-type]
    else:
        found = few_jumps(np.inf, *jumps.collect())
    return (
        WholeTable(found, groups, np.inf)
        if found
        else SplitTable(blocks, sizes, jumps, groups, np.inf)
    )


_CENSORED, _ENTERING, _CLOSING = range(3)


def _keys(jumps: JumpTimes, number: int, groups: int) -> Arrays:
    closed = np.arange(0 if number else groups, dtype=np.int32)
    group, time = zip(*jumps, (closed, np.full(closed.size, np.inf)), strict=True)
    kind = np.repeat(np.arange(3, dtype=np.int8), list(map(len, time)))
    return {"group": np.concatenate(group), "time": np.concatenate(time), "kind": kind}


def _sample(keys: Arrays, stride: int) -> Times:
    return keys["group"][::stride].copy(), keys["time"][::stride].copy()


def _by_time(keys: Arrays, cuts: Times) -> tuple[Arrays, Integers]:
    # Equal times go to one section, so no tie is broken.
    ours, theirs = np.zeros(cuts[0].size, np.int64), np.zeros(keys["time"].size, np.int64)
    return keys, count_not_after((*cuts, ours), (keys["group"], keys["time"], theirs))


def _received_section(last_event: float, keys: Arrays) -> Section:
    censored, entering, closing = (
        distinct_pairs(keys["group"][own], keys["time"][own])
        for own in (keys["kind"] == kind for kind in (_CENSORED, _ENTERING, _CLOSING))
    )
    return _section(JumpTimes(censored, entering), closing[0], last_event)


def _extent(section: Section) -> tuple[int, tuple[int, int]]:
    return section.time.size, (section.group, section.group + section.starts.size - 2)


def _signed(times: Times, number: int) -> Arrays:
    return {"group": times[0], "time": times[1], "block": np.full(times[0].size, number, np.int32)}


def _answers(section: Section, asked: Arrays, first: int) -> tuple[Arrays, Integers]:
    # A time can fall past a section's last row, even in the next censoring stratum. Its row is then
    # the next section's first.
    starts = np.append(section.starts, section.starts[-1])
    group = np.minimum(asked["group"] - section.group, starts.size - 2).astype(np.int32)
    row = search(starts, section.time, group, asked["time"], False)
    is_censoring = np.append(np.where(section.is_entry, np.nan, section.time), np.nan)[row]
    found = {"row": (first + row).astype(np.int32), "censored": is_censoring == asked["time"]}
    return {"group": asked["group"], "time": asked["time"], **found}, asked["block"]


def _received_index(answers: Arrays) -> Index:
    group = answers["group"]
    return Index(
        _starts(group), int(group[0]), answers["time"], answers["row"], answers["censored"]
    )


def _section_of(rows: Integers, firsts: Integers) -> Integers:
    return np.searchsorted(firsts, rows, "right") - 1


def _nonzero_rows(sent: ByRow, firsts: Integers) -> tuple[Arrays, Integers]:
    rows, values = sent
    kept = np.flatnonzero(values.any(axis=1))
    return {"row": rows[kept], "values": values[kept]}, _section_of(rows[kept], firsts)


def _received_sums(received: Arrays) -> ByRow:
    return _merged((received["row"], received["values"]))


def _in_full(sums: ByRow, first: int, length: int) -> Floats:
    return group_sums(sums[0] - first, sums[1], length)


def _wanted_rows(rows: Integers, number: int, firsts: Integers) -> tuple[Arrays, Integers]:
    return {"row": rows, "block": np.full(rows.size, number, np.int32)}, _section_of(rows, firsts)


def _wanted_values(values: Floats, wanted: Arrays, first: int) -> tuple[Arrays, Integers]:
    return {"values": values.take(wanted["row"] - first, axis=0)}, wanted["block"]


def _received_values(received: Arrays) -> Floats:
    return received["values"]
