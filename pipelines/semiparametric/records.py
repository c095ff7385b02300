"""From checked rows to records: the points in time at which a row joins or leaves a risk set."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.hashing import mixed
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.errors import DataError
from riskset.pipelines.inference.unit_choice import Unit

EXIT, ENTRY, END = range(3)
# In place of a cause: censored at the administrative end, which is no jump of G.
ENDED = -1


class Terms(NamedTuple):
    """What a regression reads from each row."""

    encoder: Encoder
    strata: Grouping
    censoring_strata: Grouping
    administrative_end: str | None = None
    unit: Unit = Unit()
    periods: Periods = Periods()

    @property
    def names(self) -> list[str]:
        """The coefficients: one for each term of the design, or for each of its periods."""
        return self.periods.names(self.encoder.terms)

    @property
    def places(self) -> Integers:
        """(window, term): the coefficient that holds then."""
        return self.periods.places(self.encoder.terms)

    @property
    def columns(self) -> list[str]:
        """Every column that is read."""
        end = [self.administrative_end] if self.administrative_end else []
        groups = [*self.strata.columns, *self.censoring_strata.columns, *self.unit.sets]
        return list(dict.fromkeys([*self.encoder.columns, *groups, *end]))

    def to_json(self) -> dict[str, Any]:
        """The terms as plain data."""
        return {
            name: value if value is None or isinstance(value, str) else value.to_json()
            for name, value in self._asdict().items()
            if name != "periods" or value.cuts
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Terms":
        """The inverse of `to_json`."""
        return cls(
            Encoder.from_json(saved["encoder"]),
            Grouping.from_json(saved["strata"]),
            Grouping.from_json(saved["censoring_strata"]),
            saved["administrative_end"],
            Unit(**saved.get("unit", {})),
            Periods(**saved.get("periods", {})),
        )


class Records(NamedTuple):
    """A block's records, sorted by (stratum, time). A field that the analysis lacks is None.

    Every row has an EXIT record. With delayed entry it has an ENTRY record too, and with an
    administrative end a row that failed has an END record. The three share the row's other fields.
    """

    stratum: Integers
    time: Floats
    place: Integers
    cause: Integers
    kind: Integers
    weight: Floats | None = None
    offset: Floats | None = None
    group: Integers | None = None  # the censoring stratum
    exit: Floats | None = None
    unit: Keys | None = None

    def units(self) -> Keys:
        """The key of each record's independent unit: its cluster or set, else its subject."""
        return mixed(self.place.astype(np.uint64)) if self.unit is None else self.unit

    def weights(self) -> Floats:
        """The case weights."""
        return np.ones(self.time.size) if self.weight is None else self.weight

    def groups(self) -> Integers:
        """The censoring strata."""
        return np.zeros(self.time.size, np.int32) if self.group is None else self.group

    def fields(self) -> dict[str, Any]:
        """The fields that are there."""
        return {name: values for name, values in self._asdict().items() if values is not None}


def make_records(partition: Partition, terms: Terms) -> tuple[dict[str, Any], Integers]:
    """A partition's records, unsorted and without offsets, and the row that each comes from."""
    n = partition.time.size
    shared: dict[str, Any] = {
        "stratum": terms.strata.codes(partition.columns, n),
        "place": partition.place,
        "cause": partition.cause,
    }
    if partition.weight is not None:
        shared["weight"] = partition.weight
    if terms.censoring_strata.columns:
        shared["group"] = terms.censoring_strata.codes(partition.columns, n)
    if partition.cluster is not None or partition.id is not None or terms.unit.sets:
        shared["unit"] = terms.unit.keys(partition)
    streams = {EXIT: (np.arange(n), partition.time)}
    if partition.entry is not None:
        streams[ENTRY] = np.arange(n), partition.entry
    if terms.administrative_end:
        end = _ends(partition, terms.administrative_end)
        shared["cause"] = np.where(
            (partition.cause == 0) & (partition.time == end), ENDED, partition.cause
        )
        shared["exit"] = partition.time
        streams[END] = np.flatnonzero(partition.cause > 0), end[partition.cause > 0]
    sources, times = zip(*streams.values(), strict=True)
    source = np.concatenate(sources)
    if len(streams) > 1:
        shared = {name: values[source] for name, values in shared.items()}
    kind = np.repeat(np.array(list(streams), np.int8), [rows.size for rows in sources])
    time = np.concatenate(times) if len(streams) > 1 else partition.time
    return {**shared, "time": time, "kind": kind}, source


def _ends(partition: Partition, column: str) -> Floats:
    end = np.array(partition.columns[column], float)
    if early := np.count_nonzero(end < partition.time):
        raise DataError(
            f"The administrative end {column!r} comes before the end of follow-up in at least "
            f"{early:,} rows. Censor those rows at their end, or correct the column."
        )
    return end
