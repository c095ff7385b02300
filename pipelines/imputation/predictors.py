"""From a cohort's rows to the blocks of its chained equations."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.errors import LIMITS, DataError, OptionError, listing
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver
from riskset.pipelines.execution.memory import check_blocks, check_by_time
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.imputation.chains import DONORS, Block, Target
from riskset.pipelines.nonparametric.curves import ratio
from riskset.pipelines.nonparametric.tally import row_spells, tally_spells

# Donors come from a row's own block, so this size must not depend on the machine or the source.
BLOCK_ROWS = 2**15
FEWEST_OF_LEVEL = 5


class _Hazard(NamedTuple):
    """Each cause's Nelson-Aalen hazard (cause, 1 + time), scaled to end at 1."""

    time: Floats
    values: Floats

    def at(self, times: Floats) -> Floats:
        return self.values[:, self.time.searchsorted(times, "right")]


def _hazard(rows: Rows) -> _Hazard:
    check_by_time(rows.cells(1, rows.n_records), 6 * (len(rows.causes) + 1), "The hazards")
    table = tally_spells(row_spells(rows, Grouping.fit([], rows)), rows)
    at_risk = table.remaining() + table.exits.sum(axis=1)
    values = np.array([np.append(0, ratio(own, at_risk).cumsum()) for own in table.exits.T[1:]])
    return _Hazard(table.time, values / np.maximum(values[:, -1:], 1e-300))


def _values(partition: Partition, name: str) -> Floats:
    column = partition.columns[name]
    return (
        column
        if isinstance(column, np.ndarray)
        else np.where(column.codes < 0, np.nan, column.codes)
    )


def _census(partition: Partition, names: Sequence[str]) -> tuple[Any, ...]:
    """For each column, the counts of its levels, or its count, sum, squares and 0s or 1s."""
    found = []
    for name in names:
        own, levels = _values(partition, name), getattr(partition.columns[name], "categories", None)
        own = own[~np.isnan(own)]
        if levels is None:
            found.append(
                np.array(
                    [own.size, own.sum(), own @ own, np.count_nonzero((own == 0) | (own == 1))]
                )
            )
        else:
            found.append(np.bincount(own.astype(int), minlength=len(levels)))
    return tuple(found)


def columns_of(rows: Rows, names: Sequence[str]) -> tuple[list[Target], list[Target]]:
    """The complete columns and those with gaps, or the reason why one cannot be modelled."""
    complete, targets = [], []
    for name, sums in zip(names, rows.sum(_census, names), strict=True):
        if name in rows.doubts:
            raise rows.doubts[name]
        known = sums.sum() if name in rows.levels else sums[0]
        if not known:
            raise DataError(
                f"`{name}` is missing in every row, so it cannot be imputed. Leave it out."
            )
        if name in rows.levels:
            own = Target(name, len(sums))
        else:
            # Rounding is all that is left of the variance of a constant.
            variance = sums[2] / known - (sums[1] / known) ** 2
            spread = np.sqrt(variance) if variance > 1e-14 * sums[2] / known else 1.0
            own = Target(name, 0, *(float(f"{v:.9g}") for v in (sums[1] / known, spread)))
        if known == rows.n_rows:
            complete.append(own if own.levels or sums[3] < known else Target(name, 2))
            continue
        if own.levels and (own.levels < 2 or sums.min() < FEWEST_OF_LEVEL):
            rare = [
                level
                for level, n in zip(rows.levels[name], sums, strict=True)
                if n < FEWEST_OF_LEVEL
            ]
            raise DataError(
                f"To be imputed, `{name}` needs two levels or more, each in at least "
                f"{FEWEST_OF_LEVEL} rows. Merge the rare ones with others.",
                f"Too rare: {listing(rare)}." if rare else "",
            )
        targets.append(own)
    width = sum(max(each.levels - 1, 1) for each in (*complete, *targets))
    widest = width * max((each.levels - 1 for each in targets), default=1)
    if max(width, widest) > LIMITS["predictors"]:
        raise OptionError(
            f"A model of the imputation would have {max(width, widest):,} coefficients, and may "
            f"have {LIMITS['predictors']:,}. Merge levels, or leave out a column that has many."
        )
    return complete, targets


def _routed(
    partition: Partition, given: tuple[Sequence[Target], Sequence[Target], _Hazard], count: int
) -> tuple[Arrays, Integers]:
    complete, targets, hazard = given
    numbers = [
        hazard.at(partition.time),
        *([] if partition.entry is None else [hazard.at(partition.entry)]),
        *([] if partition.weight is None else [np.log(partition.weight)[None]]),
        *(each.encoded(_values(partition, each.name)) for each in complete if not each.levels),
    ]
    flags = [
        np.ones((1, partition.time.size), bool),
        partition.cause == np.arange(1, len(hazard.values) + 1)[:, None],
        *(each.encoded(_values(partition, each.name)) > 0 for each in complete if each.levels),
    ]
    records = {
        "place": partition.place,
        "flags": np.vstack(flags).T,
        "numbers": np.vstack(numbers, dtype=np.float32).T,
        "values": np.column_stack([_values(partition, each.name) for each in targets]),
    }
    return records, by_key(mixed(~partition.place.astype(np.uint64)), count)


def _block(records: Arrays) -> Block:
    return Block(*(records[name].T.copy() for name in Block._fields))


def _fewest_known(block: Block) -> Integers:
    return np.count_nonzero(~np.isnan(block.values), axis=1)


def dealt(
    rows: Rows, complete: Sequence[Target], targets: Sequence[Target]
) -> tuple[Parts[Block], int]:
    """The rows in random blocks, and about how many bytes a chain on them holds."""
    width = sum(each.levels - 1 if each.levels else 4 for each in complete) + 9 * len(rows.causes)
    nbytes = rows.n_rows * (width + 24 * len(targets) + 16)
    check_blocks(2 * nbytes, f"The imputation of {rows.n_rows:,} rows")
    count = -(-rows.n_rows // BLOCK_ROWS)
    routed = rows.partitions.then(
        partial(_routed, count=count), share((complete, targets, _hazard(rows)))
    )
    blocks = deliver([routed], count, _block, nbytes=nbytes)
    for each, known in zip(targets, np.min(blocks.collect(_fewest_known), axis=0), strict=True):
        if known < DONORS:
            raise DataError(f"`{each.name}` is known in too few rows to be imputed. Leave it out.")
    return blocks, nbytes
