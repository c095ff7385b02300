"""How many patients and events stand behind each level of a fit, and behind each horizon.

Counts have a last axis of patients, and then the events of each cause. Sampling weights do not
count, and frequency weights do.
"""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.design.learning import tallied
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.execution.parts import share
from riskset.pipelines.inference.overlap import events_apart
from riskset.pipelines.inference.unit_choice import choose_unit

_MOST_CELLS = 20_000
_SAMPLED_ROWS = 1024


class Classes(NamedTuple):
    """How a factor sorts rows: by level, or as two common `values` and the rest.

    A function of the `time` column sorts them by where they end.
    """

    name: str
    size: int
    values: Sequence[float] = ()
    time: str | None = None

    @property
    def is_factor(self) -> bool:
        """Whether its classes are levels."""
        return self.size > 1 and not self.values

    def of(self, encoder: Encoder, columns: Any) -> Integers:
        """The class of each row."""
        found = encoder.factor_values(self.name, columns)
        return np.select([found == v for v in self.values], [0, 1], 2) if self.values else found


class Cells(NamedTuple):
    """The `counts` (…, period, count) of one part of a formula, by the `classes` of its factors.

    A row belongs to the period in which it ends.
    """

    classes: Sequence[Classes]
    counts: Floats

    def margin(self, j: int) -> Floats:
        """The patients in each class of one factor."""
        return self.counts[..., 0].sum(axis=tuple(np.delete(range(self.counts.ndim - 1), j)))

    def is_flag(self, j: int) -> bool:
        """Whether a factor is a number that is always 0 or 1."""
        return list(self.classes[j].values) == [0, 1] and not self.margin(j)[2]

    def at(self, cell: Sequence[int | None], period: int | None = None) -> Floats:
        """Of those with these levels. For None, a flag is 1 and any other number has any value."""
        index = [
            (1 if self.is_flag(j) else slice(None)) if own is None else own
            for j, own in enumerate(cell)
        ]
        found = self.counts[(*index, slice(None) if period is None else period)]
        return found.reshape(-1, found.shape[-1]).sum(axis=0)

    def thinnest(self, cell: Sequence[int | None]) -> float:
        """The patients of `at`. A contrast of all a factor's levels has those of the rarest."""
        choices = [
            range(own.size) if j is None and own.is_factor else [j]
            for j, own in zip(cell, self.classes, strict=True)
        ]
        return min(self.at(each)[0] for each in itertools.product(*choices))

    def behind(self, encoder: Encoder, values: Mapping[str, Any], n: int) -> Floats:
        """(profile, count): the thinnest cell that has these `values` of some of the columns."""
        counts, places = self.informative(), []
        for own, size in zip(self.classes, counts.shape, strict=False):
            given = size > 1 and set(columns_in(encoder.formula.factors[own.name])) <= set(values)
            places.append(own.of(encoder, values) if given else np.full(n, -1))
        found = []
        for cell in zip(*places, strict=True):
            # A number that is neither of its two values rests on both.
            index = [
                j if 0 <= j < size else slice(None)
                for j, size in zip(cell, counts.shape, strict=False)
            ]
            found.append(counts[tuple(index)].reshape(-1, counts.shape[-1]).min(axis=0))
        return np.array(found)

    def informative(self) -> Floats:
        """`counts` in the cells that a ratio compares. A number has those off its usual value."""
        counts = self.counts
        for j, own in enumerate(self.classes):
            if own.values and not (margin := self.margin(j))[2]:
                counts = counts.take([0, 1], axis=j)
            elif own.values:
                counts = np.delete(counts, margin[:2].argmax(), axis=j).sum(axis=j, keepdims=True)
        return counts


class LevelCounts(NamedTuple):
    """The counts of a fit's rows.

    Attributes:
        causes: Those of the last axis.
        total: Of all rows.
        cells: By part of the formula, and by sparse code that the fit uses.
        times: Horizons, in order.
        by_time: (group, time + 1, count): the rows that end up to each horizon, and later.
        followed: (group, time): those still at risk after each horizon.
        distinct: Whether each event is another patient's.
        apart: For a part of the formula that others nearly repeat, about how many events of each
            cause tell it from them.
    """

    causes: list[Any]
    total: Floats
    cells: Mapping[str, Cells]
    times: Floats
    by_time: Floats
    followed: Floats
    distinct: bool
    apart: Mapping[str, Sequence[float]] = {}

    def telling(self, source: str) -> Floats:
        """As a count: what `apart` says of a part of the formula, which may be no limit."""
        return np.append(np.inf, self.apart.get(source, [np.inf] * len(self.causes)))

    def column(self, cause: Any) -> int:
        """Where the events of `cause` are on the last axis."""
        return 1 + list(map(str, self.causes)).index(str(cause))

    def by_events(self) -> "LevelCounts":
        """With only those who had an event as the patients. Many rows can be one patient's."""

        def fewer(counts: Floats) -> Floats:
            return np.concatenate(
                [counts[..., 1:].sum(axis=-1, keepdims=True), counts[..., 1:]], -1
            )

        cells = {name: own._replace(counts=fewer(own.counts)) for name, own in self.cells.items()}
        return self._replace(total=fewer(self.total), cells=cells, by_time=fewer(self.by_time))

    def vouched_by(self, known: "LevelCounts", least: int) -> "LevelCounts":
        """With the `known` counts, of rows without a gap, wherever those are under `least`."""

        def lower(own: Floats, sure: Floats) -> Floats:
            return np.where(sure < least, sure, own)

        def vouched(own: Cells, sure: Cells) -> Cells:
            if own.classes != sure.classes:
                return sure
            # A measurement's two commonest values may be rare, and yet say nothing of its ratio.
            ample = sure.informative().reshape(-1, own.counts.shape[-1]).min(axis=0) >= least
            return own._replace(counts=np.where(ample, own.counts, lower(own.counts, sure.counts)))

        cells = {
            name: vouched(own, sure)
            for name, own in self.cells.items()
            if (sure := known.cells.get(name))
        }
        arrays = {
            name: lower(getattr(self, name), getattr(known, name))
            for name in ("by_time", "followed")
        }
        return self._replace(cells=cells, **arrays)  # type: ignore[arg-type]

    def to_json(self) -> str:
        """As text."""
        return json.dumps(self._asdict(), default=lambda array: array.tolist())

    @classmethod
    def from_json(cls, text: str) -> "LevelCounts":
        """The inverse of `to_json`."""
        saved = json.loads(text)
        saved["cells"] = {
            name: Cells([Classes(*each) for each in classes], np.array(counts))
            for name, (classes, counts) in saved["cells"].items()
        }
        arrays = "total", "times", "by_time", "followed"
        return cls(**saved | {name: np.array(saved[name]) for name in arrays})


class _Part(NamedTuple):
    encoder: Encoder
    classes: list[Classes]
    cuts: Sequence[float]


class Horizons(NamedTuple):
    """The `times` to count by, in each of some `groups`, perhaps `from_entry`.

    Where an analysis leaves out some of its rows, `kept` marks the others in a partition.
    """

    times: Floats
    groups: Grouping
    from_entry: bool
    kept: Callable[[Partition], Flags] | None = None


def count_levels(
    rows: Rows,
    encoders: Sequence[Encoder],
    periods: Periods,
    used: Sequence[str],
    horizons: Horizons,
    like: LevelCounts | None = None,
) -> LevelCounts:
    """Only the sparse codes that are `used` are counted. The classes can be `like` other rows'."""
    parts, wanted = dict[str, _Part](), set(used)
    for encoder in encoders:
        if like:
            known = {own.name: own for cells in like.cells.values() for own in cells.classes}
        else:
            known = _classes(encoder, rows)
        for source, terms in encoder.term_parts().items():
            factors = next(own for own in encoder.formula.terms if ":".join(own) == source)
            classes = [known[name] for name in factors if name in known]
            key, *others = [*{periods.keys[t] for t in terms if t in periods.keys}] or [""]
            few = math.prod(own.size for own in classes) <= _MOST_CELLS
            if few and len(classes) == len(factors) and not others:
                parts.setdefault(source, _Part(encoder, classes, periods.cuts[key] if key else []))
    coded = [
        each.keeping(
            j for j, term in enumerate(each.terms) if term in wanted and term[:6] == "codes["
        )
        for each in encoders
        if each.n_codes
    ]
    coded = [each for each in coded if each.terms]
    shared = share((list(parts.values()), coded, horizons))
    by_time, unentered, *found = (
        rows.filled_partitions().then(_count, shared, len(rows.causes), rows.frequency).sum()
    )
    total = by_time.sum(axis=(0, 1))
    cells = {
        name: Cells(part.classes, own)
        for (name, part), own in zip(parts.items(), found, strict=False)
    }
    for encoder, having in zip(coded, found[len(parts) :], strict=True):
        for term, own in zip(encoder.terms, having, strict=True):
            cells[term] = Cells(
                [Classes(term, 3, [0, 1])], np.array([total - own, own, 0 * own])[:, None]
            )
    distinct = not (rows.start_stop and choose_unit(rows, None).recurrent)
    later = (by_time - unentered)[:, ::-1, 0].cumsum(axis=1)[:, ::-1][:, 1:]
    alone = {
        name: (part.encoder, own)
        for name, part in parts.items()
        for own in part.classes
        if len(part.classes) == 1 and not own.time
    }
    apart = {} if like else events_apart(rows, alone, coded)
    return LevelCounts(rows.causes, total, cells, horizons.times, by_time, later, distinct, apart)


def _classes(encoder: Encoder, rows: Rows) -> dict[str, Classes]:
    """Of every factor but those that change during follow-up, which a row does not have."""
    found, numbers, unknown = {}, dict[str, Any](), {}
    for name in dict.fromkeys(itertools.chain(*encoder.formula.terms)):
        node, clock = encoder.formula.factors[name], rows.cohort.time
        used = set(columns_in(node))
        time = clock if used == {clock} else None
        if not (time or used <= set(rows.request["columns"]) - {clock}):
            continue
        if "contrast" in encoder.learned(name):
            found[name] = Classes(name, len(encoder.learned(name)["levels"]), time=time)
        elif not time and (tally := tallied(node, rows)):
            with np.errstate(all="ignore"):
                numbers[name] = encoder.factor_values(name, tally[0]), tally[1]
        else:
            unknown[name] = time
    if unknown:
        sampled = rows.filled_partitions().then(_samples, share(encoder), unknown).collect()
        for name, each in zip(unknown, zip(*sampled, strict=True), strict=True):
            numbers[name] = tuple(map(np.concatenate, zip(*each, strict=True)))
    for name, (values, counts) in numbers.items():
        values, place = np.unique(values, return_inverse=True)
        common = values[np.argsort(-np.bincount(place, counts).astype(float))].tolist()
        pair = [0, 1] if np.isin(values, [0, 1]).all() else [*common[:2], np.inf][:2]
        found[name] = Classes(name, 3, pair, unknown.get(name))
    return found


def _columns(partition: Partition, time: str | None) -> Any:
    return {time: partition.time} if time else partition.columns


def _samples(partition: Partition, encoder: Encoder, clocks: Mapping[str, str | None]) -> list[Any]:
    return [_sampled(partition, name, encoder, time) for name, time in clocks.items()]


@np.errstate(all="ignore")
def _sampled(
    partition: Partition, name: str, encoder: Encoder, time: str | None
) -> tuple[Floats, Floats]:
    """A factor's commonest values in some of the rows, and about how many rows have each."""
    step = partition.time.size // _SAMPLED_ROWS + 1
    columns = {
        c: _columns(partition, time)[c][::step] for c in columns_in(encoder.formula.factors[name])
    }
    values, counts = np.unique(encoder.factor_values(name, columns), return_counts=True)
    most = np.argsort(-counts)[:3]
    most = most[counts[most] > 1]  # The classes are stored, and a lone value is one patient's.
    return values[most].astype(float), step * counts[most].astype(float)


@np.errstate(all="ignore")
def _count(
    partition: Partition,
    shared: tuple[list[_Part], list[Encoder], Horizons],
    causes: int,
    frequency: bool,
) -> tuple[Floats, ...]:
    (parts, coded, horizons), columns, n = shared, partition.columns, partition.time.size
    copies: Any = partition.weight if frequency else None
    if horizons.kept:
        copies = horizons.kept(partition) * (1.0 if copies is None else copies)

    def tally(axes: list[Integers], shape: list[int]) -> Floats:
        shape = [*shape, causes + 1]
        cell = np.ravel_multi_index((*axes, partition.cause), shape)
        found = np.bincount(cell, copies, math.prod(shape)).reshape(shape).astype(float)
        found[..., 0] = found.sum(axis=-1)
        return found

    late = partition.entry if horizons.from_entry and partition.entry is not None else 0.0
    stretch = np.searchsorted(horizons.times, partition.time - late)
    group = horizons.groups.codes(columns, n)
    shape = [horizons.groups.size, horizons.times.size + 1]
    entry = np.zeros(n) if partition.entry is None else partition.entry - late
    found = [tally([group, at], shape) for at in (stretch, np.searchsorted(horizons.times, entry))]
    for encoder, classes, cuts in parts:
        axes = [
            *(own.of(encoder, _columns(partition, own.time)) for own in classes),
            np.searchsorted(cuts, partition.time),
        ]
        found.append(tally(axes, [*(own.size for own in classes), len(cuts) + 1]))
    for encoder in coded:
        each = (partition.cause[:, None] == np.arange(causes + 1)) | (np.arange(causes + 1) == 0)
        matrix = encoder.sparse(columns)
        having = matrix.with_values(
            (matrix.entries.values != 0).astype(matrix.entries.values.dtype)
        )
        found.append(having.transposed_times(each * (1.0 if copies is None else copies[:, None])))
    return tuple(found)
