"""Spells: unbroken stretches of one subject's follow-up in one group, up to a first event."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Integers
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.errors import DataError, warn
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver, take
from riskset.pipelines.execution.parts import itself
from riskset.pipelines.nonparametric.tally import Spells, row_spells

_ROWS_PER_PART = 2**19


class _Found(NamedTuple):
    """Counts of what joining met."""

    late: int
    dropped: int
    moved: int
    reweighted: int


def spells_of(rows: Rows, grouping: Grouping) -> tuple[Deferred[Spells], list[str]]:
    """The spells of a cohort, with warnings. All those of a subject are in one item."""
    spells = row_spells(rows, grouping)
    if not rows.start_stop:
        return spells, []
    count = -(-rows.n_rows // _ROWS_PER_PART)
    joined = deliver([spells.then(_to_subject, count)], count, _joined)
    found = joined.pick(1).sum(itself)
    if found.reweighted and rows.frequency:
        raise DataError(
            f"A frequency weight counts equal subjects, and `{rows.cohort.weight}` changes between "
            "a subject's rows. Give each subject one weight."
        )
    notes = []
    if found.dropped:
        notes.append(
            warn(
                f"The curves are of each subject's first event, so the {found.dropped:,} rows "
                "after one are left out."
            )
        )
    if found.moved:
        notes.append(
            warn(
                "Some subjects change group. Each curve uses the time spent in its group, so it is "
                "the incidence of someone who stays there, which no one group of patients has had."
            )
        )
    return Deferred(_entered, joined.pick(0), found.late > 0), notes


def _to_subject(spells: Spells, count: int) -> tuple[Arrays, Integers]:
    rows: Arrays = {name: each for name, each in spells._asdict().items() if each is not None}
    return rows, by_key(rows["subject"], count)


def _joined(rows: Arrays) -> tuple[Spells, _Found]:
    rows, size = take(rows, np.lexsort((rows["entry"], rows["subject"]))), rows["time"].size
    failed = np.cumsum(rows["cause"] > 0) - (rows["cause"] > 0)
    rows = take(rows, failed == failed[np.searchsorted(rows["subject"], rows["subject"])])
    same, kept = rows["subject"][1:] == rows["subject"][:-1], rows["time"].size
    moved = same & (np.diff(rows["group"]) != 0)
    reweighted = same & (np.diff(rows.get("weight", np.ones(kept))) != 0)
    broken = ~same | moved | reweighted | (rows["entry"][1:] > rows["time"][:-1])
    entry = rows["entry"][np.append(True, broken)[:kept]]
    spells = Spells(**take(rows, np.append(broken, True)[:kept]) | {"entry": entry})
    return spells, _Found(int((entry > 0).sum()), size - kept, moved.sum(), reweighted.sum())


def _entered(spells: Spells, late: bool) -> Spells:
    """Rows that all join up from time 0 are a plain cohort."""
    return spells if late else spells._replace(entry=None, subject=None)
