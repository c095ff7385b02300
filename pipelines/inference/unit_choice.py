"""Which rows make one independent unit: a cluster, a matched set, a subject or a single row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.subjects import subject_keys
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver
from riskset.pipelines.execution.parts import itself

# A stratum's residuals sum to 0, so a variance by row is short by about one part in its size.
MOST_IN_A_SET = 25
# Sets that are fewer than this, or hold less of the cohort, change no variance that matters.
_FEWEST_SETS, _LEAST_SHARE = 5, 0.05
_ROWS_PER_PART = 2**21


class Unit(NamedTuple):
    """What the data make the independent unit, where no `cluster` is given.

    Attributes:
        sets: The strata columns, if small strata are units. Otherwise subjects are.
        large: The keys of the other strata, whose subjects remain units of their own.
        recurrent: Whether some subject has several events.
    """

    sets: Sequence[str] = ()
    large: Sequence[int] = ()
    recurrent: bool = False

    def keys(self, partition: Partition) -> Keys:
        """The key of each row's unit."""
        if partition.cluster is not None:
            return partition.cluster
        if not self.sets:
            return partition.subject
        keys = _stratum_keys(partition, self.sets)
        if not self.large:
            return keys
        # Scrambled again, or subject 5 and set 5 would be one unit.
        alone = mixed(~partition.subject)
        return np.where(np.isin(keys, np.array(self.large, np.uint64)), alone, keys)

    def name(self, rows: Rows, cluster: str | None) -> str:
        """The unit in words, for a fit's `independent_unit`."""
        if cluster is not None:
            return f"cluster ({cluster})"
        if self.sets:
            return f"stratum ({', '.join(self.sets)})"
        return f"subject ({rows.cohort.id})" if rows.start_stop else "row"

    def to_json(self) -> dict[str, Any]:
        """The keywords that make this unit again."""
        return {"sets": list(self.sets), "large": list(self.large), "recurrent": self.recurrent}


def small_strata(sizes: Floats) -> Flags:
    """Which strata of these `sizes` are matched sets. None is, unless they are enough to matter."""
    small = sizes <= min(MOST_IN_A_SET, sizes.size)
    several = sizes[small & (sizes > 1)]
    return small & (several.size >= _FEWEST_SETS and several.sum() >= _LEAST_SHARE * sizes.sum())


def choose_unit(rows: Rows, cluster: str | None, strata: Sequence[Grouping] = ()) -> Unit:
    """The unit of an analysis whose causes have these `strata`. It is added to `rows.notes`."""
    if cluster is not None:
        return Unit()
    possible = {tuple(each.columns): each.size for each in strata if _may_be_sets(each, rows)}
    unit = Unit()
    for columns in sorted(possible, key=possible.__getitem__) or [()] * rows.start_stop:
        census = _census(rows, columns)
        unit, small = Unit(recurrent=census.recurrent), small_strata(census.sizes)
        if small.any() and not census.crossing:
            unit = Unit(list(columns), census.keys[~small].tolist(), census.recurrent)
            rows.notes.append(
                f"{small.sum():,} strata are small, as matched sets are, so each is one unit in "
                "robust variances, tests, resampling and folds. Give `cluster` for another unit."
            )
            break
        if small.any() and census.sizes[small].sum() > census.sizes.sum() / 2:
            rows.notes.append(
                warn(
                    "The strata are small and subjects move between them, so neither is an "
                    "independent unit, and robust variances by subject may be too small. Give a "
                    "`cluster` that holds whole strata and whole subjects."
                )
            )
    if unit.recurrent:
        rows.notes.append(
            f"Some values of `{rows.cohort.id}` have several events, so variances are robust and "
            "keep each subject's rows together. Ratios are of event rates. Predicted risks hold "
            "only if an event leaves later rates unchanged: for risks, keep first events alone."
        )
    return unit


def _may_be_sets(strata: Grouping, rows: Rows) -> bool:
    room = strata.size * min(MOST_IN_A_SET, strata.size)
    return strata.size >= _FEWEST_SETS and (rows.start_stop or room >= _LEAST_SHARE * rows.n)


def _stratum_keys(partition: Partition, columns: Sequence[str]) -> Keys:
    """For one column these are its keys as a `cluster`, so both give the same replicates."""
    keys = np.zeros(partition.time.size, np.uint64)
    for j, name in enumerate(columns):
        values = partition.columns[name]
        if isinstance(values, pd.Categorical):
            used, index = np.unique(values.codes, return_inverse=True)
            own = subject_keys(values.categories.take(used).to_numpy())[index]
        else:
            own = subject_keys(values)
        keys = mixed(mixed(keys) ^ own) if j else own
    return keys


class _Census(NamedTuple):
    """The strata with their numbers of subjects."""

    keys: Keys
    sizes: Floats
    recurrent: bool = False
    crossing: bool = False  # some subject is in several strata


def _census(rows: Rows, columns: Sequence[str]) -> _Census:
    described = rows.partitions.then(_described, columns, rows.frequency)
    if not rows.start_stop:
        return described.then(_of_rows).reduce(_joined)
    count = -(-rows.n_rows // _ROWS_PER_PART)
    routed = described.then(_to_subject, count, not columns)
    return deliver([routed], count, _of_subjects).reduce(_joined, itself)


def _described(partition: Partition, columns: Sequence[str], frequency: bool) -> Arrays:
    return {
        "subject": partition.subject,
        "stratum": _stratum_keys(partition, columns),
        "copies": partition.weight if frequency else np.ones(partition.time.size),
        "event": partition.cause > 0,
    }


def _to_subject(rows: Arrays, count: int, events_only: bool) -> tuple[Arrays, Integers]:
    if events_only:
        rows = {name: values[rows["event"]] for name, values in rows.items()}
    return rows, by_key(rows["subject"], count)


def _counted(keys: Keys, sizes: Floats) -> tuple[Keys, Floats]:
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(index, sizes, distinct.size).astype(float)


def _of_rows(rows: Arrays) -> _Census:
    return _Census(*_counted(rows["stratum"], rows["copies"]))


def _of_subjects(rows: Arrays) -> _Census:
    order = np.lexsort((rows["copies"], rows["stratum"], rows["subject"]))
    subject, stratum, copies = (rows[name][order] for name in ("subject", "stratum", "copies"))
    same = subject[1:] == subject[:-1]
    moved = same & (stratum[1:] != stratum[:-1])
    first = np.append(True, ~same | moved)[: order.size]
    failing = subject[rows["event"][order]]
    recurrent = bool((failing[1:] == failing[:-1]).any())
    return _Census(*_counted(stratum[first], copies[first]), recurrent, bool(moved.any()))


def _joined(a: _Census, b: _Census) -> _Census:
    counted = _counted(np.append(a.keys, b.keys), np.append(a.sizes, b.sizes))
    return _Census(*counted, a.recurrent or b.recurrent, a.crossing or b.crossing)
