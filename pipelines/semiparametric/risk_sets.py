"""Who is at risk when, for one cause: each block's layout, and the times at which W jumps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.kernels.risk_sets import CARRIED, EVENTS, Layout, alike_records
from riskset.kernels.scans import FIRST, LAST, make_steps, number_steps
from riskset.kernels.sorting import compact, distinct_pairs
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.censoring_table import (
    CensoringTable,
    Index,
    JumpTimes,
    SplitTable,
    Times,
    WholeTable,
    few_jumps,
    joined_times,
    most_whole,
)
from riskset.pipelines.semiparametric.records import END, ENTRY, EXIT, Records

# With fewer, summing by kind saves nothing.
_RECORDS_PER_KIND = 8


class Outcome(NamedTuple):
    """The cause of interest (from 1), and how it is modelled.

    Cox is Fine-Gray with nothing `carried` past a competing event.
    """

    cause: int
    carried: bool
    efron: bool = False
    logit: bool = False


class TablePlaces(NamedTuple):
    """The `rows` of the censoring table that a block reads, and its places among them."""

    rows: Integers
    record: Integers  # the first row after the record's time, G's jump there being before it
    jump: Integers  # where a record makes W jump, or -1
    step: Integers  # (step, g): as for a record


class Kinds(NamedTuple):
    """Records that end alike: each one's `kind`, and the first record of each kind."""

    kind: Integers
    firsts: Integers


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of one outcome. They depend on neither weights nor coefficients.

    `table` is None where no row is carried, and a block has `kinds` only if its ties are many.
    """

    blocks: Blocks
    outcome: Outcome
    layouts: Parts[Layout]
    places: Parts[TablePlaces]
    kinds: Parts[Kinds | None]
    table: CensoringTable | None


def risk_sets(blocks: Blocks, outcome: Outcome) -> RiskSets:
    """Lay out the risk sets of `outcome` on `blocks`, whose design plays no part."""
    place, cause = blocks.links.place, outcome.cause
    shares_first = Parts(np.append(False, place[1:, FIRST] == place[:-1, LAST]))
    laid = Deferred(_lay_out, blocks.records, shares_first, cause)
    census = _whole_census(blocks, cause) if outcome.carried else None
    if census is None or not census.carried[0].size:
        return _kept(blocks, outcome, laid.then(_uncarried), None)
    table: CensoringTable
    if census.jumps is None:
        jumps = Deferred(_jump_times, blocks.records)
        table = SplitTable(blocks.records, blocks.sizes, jumps, census.groups, census.last_event)
    else:
        table = WholeTable(census.jumps, census.groups, census.last_event)
    groups = _carried_groups(census)
    index = table.index(laid.then(_asked, blocks.records, groups))
    found = laid.then(_with_carried, blocks.records, cause, groups, index, table.size)
    return _kept(blocks, outcome, found, table)


def _kept(
    blocks: Blocks, outcome: Outcome, laid: Deferred[Any], table: CensoringTable | None
) -> RiskSets:
    found = laid.then(_with_kinds).keep()
    return RiskSets(blocks, outcome, found.pick(0), found.pick(1), found.pick(2), table)


def _with_kinds(laid: tuple[Layout, TablePlaces | None]) -> tuple[Any, ...]:
    layout, places = laid
    most = layout.step.size // _RECORDS_PER_KIND
    if layout.steps.time.size > most or (places and places.rows.size > most):
        return *laid, None
    table = (layout.step,) * 2 if places is None else (places.record, places.jump)
    kind, firsts = alike_records(layout, *table)
    return *laid, Kinds(kind, firsts.copy()) if firsts.size <= most else None


def _event(records: Records, cause: int) -> Flags:
    return (records.cause == cause) & (records.kind == EXIT)


def _competing(records: Records, cause: int) -> Flags:
    return (records.cause > 0) & (records.cause != cause) & (records.kind != ENTRY)


def _censored(records: Records) -> Flags:
    return (records.cause == 0) & (records.kind == EXIT)


class _Census(NamedTuple):
    """What the censoring table needs from some blocks."""

    jumps: JumpTimes | None  # None where they are too many to bring together
    carried: tuple[Integers, Floats]  # distinct (stratum, censoring stratum) of competing events
    strata: int
    groups: int
    last_event: float


def _whole_census(blocks: Blocks, cause: int) -> _Census:
    if not active_client():
        return _joined(np.inf, *blocks.records.collect(_census, cause))
    return blocks.records.reduce(partial(_joined, most_whole(blocks.sizes)), _census, cause)


def _jump_times(records: Records) -> JumpTimes:
    group = records.groups()
    return JumpTimes(
        *(
            distinct_pairs(group[own], records.time[own])
            for own in (_censored(records), records.kind == ENTRY)
        )
    )


def _census(records: Records, cause: int) -> _Census:
    group, competing = records.groups(), np.flatnonzero(_competing(records, cause))
    return _Census(
        _jump_times(records),
        distinct_pairs(records.stratum[competing], group[competing].astype(float)),
        int(records.stratum[-1]) + 1,
        int(group.max()) + 1,
        float(records.time[_event(records, cause)].max(initial=0)),
    )


def _joined(most: float, *several: _Census) -> _Census:
    found, carried, *largest = zip(*several, strict=True)
    return _Census(few_jumps(most, *found), joined_times(*carried), *map(max, largest))


def _carried_groups(census: _Census) -> Integers:
    """(stratum, g): the censoring strata that have competing events in each stratum, in order."""
    stratum, group = census.carried
    g = np.arange(stratum.size) - np.searchsorted(stratum, stratum)
    groups = np.full((census.strata, g.max() + 1), census.groups - 1, np.int32)
    groups[stratum, g] = group
    return groups


def _lay_out(records: Records, shares_first: bool, cause: int) -> Layout:
    """The layout of a Cox model, in which no row is carried."""
    event = _event(records, cause)
    step, firsts = number_steps(records.stratum, records.time, event)
    return Layout(
        make_steps(records.stratum[firsts], records.time[firsts], shares_first),
        step,
        at_risk=(records.kind == EXIT).view(np.int8) - (records.kind == ENTRY).view(np.int8),
        exit_sum=np.full(step.size, EVENTS, np.int16),
        exit_sign=event.view(np.int8),
        table_row=np.zeros_like(step),
        step_table_row=np.empty((firsts.size, 0), np.int32),
    )


def _uncarried(layout: Layout) -> tuple[Layout, None]:
    return layout, None


def _times_read(layout: Layout, records: Records, groups: Integers) -> list[Times]:
    """Where W is read: by the records, and by the steps for each of their censoring strata."""
    time, steps = records.time, layout.steps
    if records.exit is not None:  # An END record undoes its row's weight, so reads W where it did.
        time = np.where(records.kind == END, records.exit, time)
    return [(records.groups(), time), *((own[steps.stratum], steps.time) for own in groups.T)]


def _asked(layout: Layout, records: Records, groups: Integers) -> Times:
    return joined_times(*_times_read(layout, records, groups))


def _with_carried(
    layout: Layout, records: Records, cause: int, groups: Integers, index: Index, size: int
) -> tuple[Layout, TablePlaces]:
    located = [index.locate(*times) for times in _times_read(layout, records, groups)]
    row, censored_there = map(np.concatenate, zip(*located, strict=True))
    rows, after = compact(row + censored_there, size)
    # A block's censoring curve has a first row of 1, for the records that are not carried.
    own, count = after + ~censored_there, records.time.size
    competing, group = _competing(records, cause), records.groups()
    exit_sum = layout.exit_sum + competing * np.int16(CARRIED - EVENTS)
    for earlier in groups.T[:-1]:
        exit_sum += competing & (earlier[records.stratum] < group)
    ending = (records.kind == END).view(np.int8)
    layout = layout._replace(
        exit_sum=exit_sum,
        exit_sign=layout.exit_sign + competing * (1 - 2 * ending),
        table_row=own[:count] * competing,
        step_table_row=own[count:].reshape(groups.shape[1], -1).T.copy(),
    )
    record, step = after[:count], after[count:].reshape(groups.shape[1], -1).T.copy()
    jump = (record + (records.kind == ENTRY)) * (_censored(records) | (records.kind == ENTRY)) - 1
    return layout, TablePlaces(rows, record, jump, step)
