"""Subjects: their keys, their side of a split, and whether any of them has several rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.hashing import mixed, streams, uniforms
from riskset.kernels.jit import Flags, Integers, Keys
from riskset.pipelines.cohort.ties import slack
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver
from riskset.pipelines.readers.columns import Field

_ROWS_PER_PART = 2**21


def subject_keys(ids: Any) -> Keys:
    """A mixed key for each id. A whole number has the same one however it is stored."""
    if ids.dtype.kind == "O":
        return mixed(pd.util.hash_array(ids, categorize=False))
    if ids.dtype.kind == "f":
        ids = ids.astype(np.float64)
        whole = (ids == np.floor(ids)) & (np.abs(ids) < 2.0**63)
        ids = np.where(whole, np.where(whole, ids, 0).astype(np.int64), ids.view(np.int64))
    return mixed(ids.astype(np.int64).view(np.uint64))


def same_kind(field: Field, other: Field, where: str, elsewhere: str) -> Field:
    """How to read a column of ids so that they match `other` ids. Numbers never match text."""
    numeric = [own.kind == "number" or own.whole for own in (field, other)]
    if numeric[0] == numeric[1] or field.kind == "empty":
        return field
    if field.spelled and numeric[0]:  # Digits in a text file may as well be text.
        return field._replace(whole=False)
    kinds = ["numbers" if own else "text" for own in numeric]
    raise DataError(
        f"The ids are {kinds[0]} in {where}, and {kinds[1]} in {elsewhere}. Give them one type."
    )


class Side(NamedTuple):
    """One side of a random split of the subjects."""

    share: float
    seed: int
    held_out: bool

    def keeps(self, keys: Keys, depth: int) -> Flags:
        """Which subjects are on it, after `depth` earlier splits."""
        # A split of a split draws afresh, or the same seed would hold nobody out.
        draws = uniforms(keys, streams(self.seed, f"split {depth}", 1))[:, 0]
        return (draws < self.share) == self.held_out


class Fold(NamedTuple):
    """All but one of some random `folds`: of the subjects, or of the clusters in `column`."""

    folds: int
    seed: int
    column: str | None
    held_out: int = 0

    def of(self, keys: Any) -> Integers:
        """The fold of each key."""
        return (uniforms(keys, streams(self.seed, "validation", 1))[:, 0] * self.folds).astype(int)

    def keeps(self, keys: Keys, depth: int) -> Flags:
        """Which keys are outside the fold that is held out."""
        return self.of(keys) != self.held_out


class Repeats(NamedTuple):
    """The rows that repeat another's id, those that also overlap it in time, and the first such."""

    rows: int
    overlaps: int
    first: int


def count_repeats(partitions: Deferred[Any], n_rows: int, tie_times: bool) -> Repeats:
    """How the ids of the rows repeat. With `tie_times`, rounding error is no overlap."""
    count = -(-n_rows // _ROWS_PER_PART)
    routed = partitions.then(_route, count, tie_times)
    found = deliver([routed], count, _repeats, nbytes=36 * n_rows).gather()
    return Repeats(
        sum(part.rows for part in found),
        sum(part.overlaps for part in found),
        min((part.first for part in found if part.overlaps), default=0),
    )


def _route(partition: Any, count: int, tie_times: bool) -> tuple[Arrays, Integers]:
    time = partition.time
    intervals = {}
    if partition.entry is not None:
        intervals = {"entry": partition.entry, "time": time - slack(time) if tie_times else time}
    records = {"subject": partition.subject, "place": partition.place, **intervals}
    return records, by_key(partition.subject, count)


def _repeats(records: Arrays) -> Repeats:
    subjects = np.sort(records["subject"])
    overlapping = again = subjects[1:] == subjects[:-1]
    if not again.any():
        return Repeats(0, 0, 0)
    # The rows come in the order of the source, which a stable sort keeps among equals.
    order = np.lexsort((records["entry" if "entry" in records else "place"], records["subject"]))
    if "entry" in records:
        overlapping = again & (records["entry"][order[1:]] < records["time"][order[:-1]])
    places = records["place"][order[1:]][overlapping]
    return Repeats(int(again.sum()), places.size, int(places.min()) if places.size else 0)
