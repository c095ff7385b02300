"""Who is at risk when, for one cause: each block's layout, and the times at which W jumps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.kernels.risk_sets import CARRIED, TIED, Layout
from riskset.kernels.scans import FIRST, LAST, make_steps, number_steps
from riskset.kernels.sorting import compact, distinct_pairs, group_starts, search, stable_order
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.records import END, ENTRY, EXIT, Records


class Outcome(NamedTuple):
    """The cause of interest (from 1), and how it is modelled.

    Cox is Fine-Gray with nothing `carried` past a competing event.
    """

    cause: int
    carried: bool
    efron: bool = False
    logit: bool = False


class CensoringTable(NamedTuple):
    """The jumps of G and H. Each censoring stratum ends on a row at an infinite time."""

    starts: Integers
    time: Floats
    is_entry: Flags
    used: Flags  # an event comes later
    lane_group: Integers  # (stratum, lane): the censoring stratum of each lane


class TablePlaces(NamedTuple):
    """The `rows` of the censoring table that a block touches, and its places among them."""

    rows: Integers
    record: Integers
    jump: Integers  # the row of the whole table where a record makes W jump, or -1
    step: Integers  # (step, lane)


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of one outcome. They depend on neither weights nor coefficients.

    `table` is None where no row is carried.
    """

    blocks: Blocks
    outcome: Outcome
    layouts: Parts[Layout]
    ranks: Parts[TablePlaces]
    table: CensoringTable | None


def risk_sets(blocks: Blocks, outcome: Outcome) -> RiskSets:
    """Lay out the risk sets of `outcome` on `blocks`."""
    table = _censoring_table(blocks, outcome.cause) if outcome.carried else None
    place = blocks.links.place
    shares_first = np.append(False, place[1:, FIRST] == place[:-1, LAST])
    pairs = blocks.records.map(_lay_out, Parts(shares_first), outcome.cause, share(table))
    return RiskSets(blocks, outcome, pairs.pick(0), pairs.pick(1), table)


def _event(records: Records, cause: int) -> Flags:
    return (records.cause == cause) & (records.kind == EXIT)


def _competing(records: Records, cause: int) -> Flags:
    return (records.cause > 0) & (records.cause != cause) & (records.kind != ENTRY)


def _censored(records: Records) -> Flags:
    return (records.cause == 0) & (records.kind == EXIT)


class _Census(NamedTuple):
    """What the censoring table needs from a block."""

    censored: tuple[Integers, Floats]  # distinct (censoring stratum, time)
    entering: tuple[Integers, Floats]
    lanes: tuple[Integers, Floats]  # distinct (stratum, censoring stratum) of competing events
    strata: int
    groups: int
    last_event: float


def _census(records: Records, cause: int) -> _Census:
    group = records.groups()
    censored, entering = np.flatnonzero(_censored(records)), np.flatnonzero(records.kind == ENTRY)
    competing = np.flatnonzero(_competing(records, cause))
    return _Census(
        distinct_pairs(group[censored], records.time[censored]),
        distinct_pairs(group[entering], records.time[entering]),
        distinct_pairs(records.stratum[competing], group[competing].astype(float)),
        int(records.stratum[-1]) + 1,
        int(group.max()) + 1,
        float((records.time * _event(records, cause)).max()),
    )


def _censoring_table(blocks: Blocks, cause: int) -> CensoringTable | None:
    fields = list(zip(*blocks.records.collect(_census, cause), strict=True))
    censored, entering, (stratum, group) = (
        distinct_pairs(*map(np.concatenate, zip(*pairs, strict=True))) for pairs in fields[:3]
    )
    if not stratum.size:
        return None
    strata, groups, last_event = map(max, fields[3:])
    lane = np.arange(stratum.size) - np.searchsorted(stratum, stratum)
    lane_group = np.full((strata, lane.max() + 1), groups - 1, np.int32)
    lane_group[stratum, lane] = group
    owner = np.concatenate([censored[0], entering[0], np.arange(groups)])
    time = np.concatenate([censored[1], entering[1], np.full(groups, np.inf)])
    order = stable_order(owner, time) if groups > 1 or entering[0].size else np.arange(time.size)
    starts, time = group_starts(owner[order], groups), time[order]
    is_entry = (order >= censored[0].size) & np.isfinite(time)
    return CensoringTable(starts, time, is_entry, time < last_event, lane_group)


def _locate(table: CensoringTable, group: Integers, time: Floats) -> tuple[Integers, Integers]:
    """The row that holds W(time-), and the time's rank."""
    read = search(table.starts, table.time, group, time, False)
    return read, read + ((table.time[read] == time) & ~table.is_entry[read])


def _lay_out(
    records: Records, shares_first: bool, cause: int, table: CensoringTable | None
) -> tuple[Layout, TablePlaces | None]:
    event = _event(records, cause)
    step, firsts = number_steps(records.stratum, records.time, event)
    steps = make_steps(records.stratum[firsts], records.time[firsts], shares_first)
    sign = (records.kind == EXIT).view(np.int8) - (records.kind == ENTRY).view(np.int8)
    channel, second = np.full(step.size, TIED, np.int16), event.view(np.int8)
    if table is None:
        no_lanes = np.empty((firsts.size, 0), np.int32)
        return Layout(steps, step, sign, channel, second, np.zeros_like(step), no_lanes), None

    competing, group = _competing(records, cause), records.groups()
    read, rank = _locate(table, group, records.time if records.exit is None else _exits(records))
    channel += competing * np.int16(CARRIED - TIED)
    for lane_group in table.lane_group.T[:-1]:
        channel += competing & (lane_group[records.stratum] < group)
    second = second + competing * np.where(records.kind == END, np.int8(-1), np.int8(1))
    jump = np.where(_censored(records), rank - 1, np.where(records.kind == ENTRY, rank, -1))
    lanes = [_locate(table, lane[steps.stratum], steps.time) for lane in table.lane_group.T]
    step_read, step_rank = (np.stack(side, axis=1) for side in zip(*lanes, strict=True))
    # Records that are not carried read row 0, where W is 1.
    layout = Layout(steps, step, sign, channel, second, read * competing, step_read)
    rows, local = compact(np.append(rank, step_rank))
    return layout, TablePlaces(
        rows, local[: rank.size], jump, local[rank.size :].reshape(step_rank.shape)
    )


def _exits(records: Records) -> Floats:
    """An END record undoes its row's weight, so it reads W where the row did."""
    assert records.exit is not None
    return np.where(records.kind == END, records.exit, records.time)
