"""Sparse codes from a long table or a SciPy matrix, joined to the rows that they belong to."""

import hashlib
from collections.abc import Hashable, Sequence
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.jit import Integers, Keys
from riskset.pipelines.cohort.code_column import CodeColumn
from riskset.pipelines.cohort.subjects import same_kind, subject_keys
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, by_key, deliver
from riskset.pipelines.execution.parts import Parts, itself, share
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.columns import Field, Labels, Raw
from riskset.pipelines.readers.labels import Faults, absent_column, find_column, rows_of
from riskset.pipelines.readers.opening import form_of, open_source
from riskset.pipelines.readers.source import RawPartition, ReadOptions, Source
from riskset.pipelines.readers.untyped import settle

_NAMES = {
    "id": ("id", "subject_id", "person_id", "rowId"),
    "code": ("code", "covariateId", "concept_id"),
    "value": ("value", "covariateValue"),
}
_PAIRS_A_TARGET, _PAIRS_A_PARTITION = 2**21, 2**20


class Joined(NamedTuple):
    """The codes of each partition's rows, what their columns are called, and notes."""

    matrices: Parts[Ragged]
    names: Any
    notes: list[str]
    warnings: Sequence[str] = ()

    def used_names(self) -> Any:
        """The codes that some row has."""
        return self.names[self.matrices.sum(Ragged.counts) > 0]


class CodeSource:
    """What a user gave as `codes`. A long table's column of ids may be called `id`, too."""

    def __init__(self, given: Any, id: str | None, encoding: str | None = None) -> None:
        self.given, self.id, self.options = given, id, ReadOptions(encoding)
        self.is_matrix = type(given).__module__.startswith("scipy.sparse")
        self._opened: Source | None = None
        if self.is_matrix:
            return
        try:
            form_of(given)
        except OptionError:
            raise OptionError(
                "`codes` must be a long table with a row for each id and code, a path to one, or "
                f"a SciPy sparse matrix, not {type(given).__name__}."
            ) from None
        if id is None:
            raise OptionError("A table of `codes` needs `id`, the column that names the subject.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_opened": None}

    def _open(self) -> Source:
        self._opened = open_source(self.given, self._opened, self.options)
        return self._opened

    def fingerprint(self) -> str:
        """A digest of the codes as they are now."""
        if not self.is_matrix:
            return self._open().fingerprint()
        matrix, digest = self.given.tocsr(), hashlib.sha256(repr(self.given.shape).encode())
        for array in matrix.indptr, matrix.indices, matrix.data:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def state(self) -> Hashable | None:
        """A value that changes whenever the codes do, or None if that is costly to know."""
        if self.is_matrix:
            return self.fingerprint()
        source = self._open()
        return source.state(list(self._columns(source).values()))

    def _columns(self, source: Source) -> dict[str, str]:
        usual = _NAMES | {"id": (str(self.id), *_NAMES["id"])}
        found = {
            role: next(filter(None, (find_column(name, source.names) for name in names)), None)
            for role, names in usual.items()
        }
        if faults := [
            absent_column(usual[role][0], source.names, "table of codes")
            for role in ("id", "code")
            if not found[role]
        ]:
            raise Faults(faults)
        return {role: name for role, name in found.items() if name}

    def by_place(self, places: Parts[Integers], spans: Sequence[range], total: int) -> Joined:
        """A matrix's rows at the `places` of each partition, which lie in its one of `spans`."""
        if self.given.ndim != 2 or self.given.shape[0] != total:
            raise DataError(
                f"The matrix of `codes` has {rows_of(self.given.shape[0])}, and the cohort's table "
                f"has {total:,}. They must match row for row, before any filter."
            )
        matrix = self.given.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        if bad := np.count_nonzero(~np.isfinite(matrix.data)):
            raise DataError(f"The matrix of `codes` has {bad:,} missing or infinite values.")
        values = None if (matrix.data == 1).all() else matrix.data
        whole = Ragged.of(matrix.indptr, matrix.indices, values, matrix.shape[1])
        own = Parts((whole[span.start : span.stop], span.start) for span in spans)
        return Joined(places.map(_at_places, own), np.arange(whole.width).astype(str), [])

    def by_id(self, subjects: Parts[Keys], ids: Field, partial_cohort: bool) -> Joined:
        """A long table's codes for the `subjects` of each partition, whose field is `ids`.

        A `partial_cohort` has left rows out, so pairs without a patient are no surprise.
        """
        source = self._open()
        names = self._columns(source)
        fields, faults = settle(
            source, {r: names[r] for r in names if r != "code"}, measures=["value"], keys=["id"]
        )
        if faults:
            raise DataError(f"In the table of `codes`: {Faults(faults).public}")
        if "value" in fields and fields["value"].kind not in ("number", "empty"):
            raise DataError(f"`{names['value']}` in the table of `codes` must hold numbers.")
        fields["id"] = same_kind(fields["id"], ids, "the table of `codes`", "the cohort")
        fields["code"] = code_field(source, names["code"])
        partitions = source.partitions(names, _PAIRS_A_PARTITION)
        if not partitions:
            raise DataError("The table of `codes` has no rows.")
        read = Parts(partitions).map(_read_pairs, fields)
        census = read.pick(0).reduce(_together, itself)
        found, pairs, valued, *flaws = census
        for count, flaw in zip(flaws, ("no id or no code", "an infinite value"), strict=True):
            if count:
                raise DataError(f"The table of `codes` has {flaw} in {rows_of(count)}.")
        known = sorted_names(found)
        matrices, clashes, matched, patients = _join(
            read.pick(1), subjects, known, pairs, valued > 0
        )
        if clashes:
            raise DataError(
                f"The table of `codes` repeats an id and a code with a value, in {rows_of(clashes)}"
                ". Give one value for each pair, such as the last or the sum, or leave values out."
            )
        if not matched:
            raise DataError(f"No id in the table of `codes` is a `{self.id}` of the cohort.")
        notes = [f"{patients:,} rows have no code."] * bool(patients)
        if matched < pairs and not partial_cohort:
            notes.append(
                f"Ignored {rows_of(pairs - matched)} of `codes`, whose ids are not in the cohort."
            )
        return Joined(matrices, np.array(known.to_pylist(), str), notes, _doubts(census))


def code_field(source: Source, name: str) -> Field:
    """How to read a column of codes: as they are written, where NA may be sodium."""
    field = source.field(name)
    if field.kind not in ("number", "text", "empty"):
        raise DataError(f"`{name}` must hold codes, as text or whole numbers.")
    return field._replace(na="text")


def read_codes(raw: Raw, field: Field) -> Labels:
    """A column of codes, whose labels are text."""
    codes, labels = decode.labels(raw, field)
    return Labels(codes, labels.cast(pa.large_string()))


def vocabulary(*several: pa.Array) -> pa.Array:
    """The distinct names among `several`."""
    return pc.unique(pa.chunked_array(several, pa.large_string())).drop_null()


def loosely(names: pa.Array) -> pa.Array:
    """What the spellings I63.9, i639 and "I63 9" share."""
    return pc.utf8_upper(pc.replace_substring_regex(pc.utf8_normalize(names, "NFKC"), "[. ]", ""))


def sorted_names(names: pa.Array) -> pa.Array:
    """Distinct codes, sorted as numbers if they are all whole numbers, and else as text."""
    found = sorted(names.to_pylist())
    if all(name.removeprefix("-").isdecimal() for name in found):
        found.sort(key=int)
    return pa.array(found, pa.large_string())


def among(codes: Ragged, names: pa.Array, known: pa.Array) -> Ragged:
    """`codes`, whose columns have these `names`, with a column for each of the `known`."""
    return codes.renumbered(pc.index_in(names, known).fill_null(-1).to_numpy(), len(known))


def by_subject(ids: Any, columns: Integers, values: Any, width: int) -> tuple[Keys, Ragged]:
    """Entries as a row for each run of one id, with that id's key."""
    starts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1])[: ids.size])
    return subject_keys(ids[starts]), Ragged.of(np.append(starts, ids.size), columns, values, width)


def _at_places(places: Integers, own: tuple[Ragged, int]) -> Ragged:
    return own[0][places - own[1]]


class _Census(NamedTuple):
    """The codes of some pairs, and counts."""

    names: pa.Array
    pairs: int
    valued: int
    lacking: int
    infinite: int


def _read_pairs(partition: RawPartition, fields: dict[str, Field]) -> tuple[_Census, Any]:
    raw = partition.read()
    ids, absent = decode.identifiers(raw["id"], fields["id"])
    columns, names = read_codes(raw["code"], fields["code"])
    values = decode.numbers(raw["value"], fields["value"]) if "value" in raw else np.empty(0)
    flags = ~np.isnan(values), absent | (columns < 0), np.isinf(values)
    census = _Census(vocabulary(names), partition.rows, *(int(each.sum()) for each in flags))
    return census, (*by_subject(ids, columns, values if census.valued else None, len(names)), names)


def _together(a: _Census, b: _Census) -> _Census:
    return _Census(vocabulary(a.names, b.names), *map(add, a[1:], b[1:]))


def _doubts(census: _Census) -> list[str]:
    """Warnings on what may be meant otherwise."""
    found, loose = [], loosely(census.names).to_numpy(zero_copy_only=False)
    if (alike := pd.Index(loose).duplicated(keep=False)).any():
        found.append(
            f"{alike.sum():,} codes differ from another only in case, dots or spaces, and were "
            f"kept apart: {listing(sorted(census.names.filter(alike).to_pylist()))}."
        )
    if 0 < census.valued < census.pairs:
        found.append(
            f"The table of `codes` has no value in {rows_of(census.pairs - census.valued)}, which "
            "count as 1. Leave out those that stand for a missing measurement."
        )
    return found


def _join(
    read: Parts[Any], subjects: Parts[Keys], known: pa.Array, pairs: int, valued: bool
) -> tuple[Parts[Ragged], int, int, int]:
    """Patients and pairs meet by the hash of the id, and the codes go back to the patients."""
    count, nbytes = -(-pairs // _PAIRS_A_TARGET), pairs * (4 + 8 * valued)
    senders = [
        Deferred(_send_patients, subjects, Parts(range(len(subjects))), len(known), count),
        Deferred(_send_pairs, read, share(known), valued, count),
    ]
    met = deliver(senders, count, _meet, nbytes=nbytes)
    clashes, matched, without = met.pick(0).sum(itself)
    back = deliver([Deferred(_send_back, met.pick(1))], subjects, _in_place, nbytes=nbytes)
    return back, clashes, matched, without


def _records(keys: Keys, codes: Ragged, partition: int, count: int) -> tuple[Arrays, Integers]:
    home = {"partition": np.full(keys.size, partition, np.int32)}
    records = {"key": keys, "codes": codes, "row": np.arange(keys.size, dtype=np.int32), **home}
    return records, by_key(keys, count)


def _send_patients(keys: Keys, partition: int, width: int, count: int) -> tuple[Arrays, Integers]:
    return _records(keys, Ragged.empty(keys.size, width), partition, count)


def _send_pairs(read: Any, known: pa.Array, valued: bool, count: int) -> tuple[Arrays, Integers]:
    keys, codes, names = read
    codes = among(codes, names, known)
    if valued and not codes.entries.values.size:
        codes = codes.with_values(np.full(codes.entries.columns.size, np.nan))
    return _records(keys, codes, -1, count)


def _meet(records: Arrays) -> tuple[tuple[int, int, int], Arrays]:
    patients, codes = np.flatnonzero(records["partition"] >= 0), records["codes"]
    subject, keys = pd.factorize(records["key"][patients])
    group = pd.Index(keys).get_indexer(records["key"])
    merged, clashes = codes.merged(group, keys.size)
    own = merged[subject]
    if (own.entries.values == 1).all():
        own = own.with_values(None)
    counts = clashes, int(codes.lengths()[group >= 0].sum()), int((own.lengths() == 0).sum())
    return counts, {
        "codes": own,
        **{name: records[name][patients] for name in ("partition", "row")},
    }


def _send_back(records: Arrays) -> tuple[Arrays, Integers]:
    return records, records["partition"]


def _in_place(records: Arrays) -> Ragged:
    return records["codes"][np.argsort(records["row"])]


def codes_of_profiles(given: Any, profiles: pd.DataFrame, id: str | None) -> CodeColumn:
    """The `codes` that come with a table of `profiles`."""
    column = next((name for name in (id, "id") if name in profiles), None)
    source = CodeSource(given, column or "id")
    if source.is_matrix:
        count = len(profiles)
        joined = source.by_place(Parts([np.arange(count)]), [range(count)], count)
    elif column is None:
        raise DataError(f"With a table of `codes`, the profiles need a column `{id or 'id'}`.")
    else:
        table = open_source(profiles[[column]].infer_objects())
        fields, _ = settle(table, {column: column}, keys=[column])
        [partition] = table.partitions({column: column}, len(profiles))
        ids, absent = decode.identifiers(partition.read()[column], fields[column])
        if absent.any():
            raise DataError(f"`{column}` is missing from some profiles, which then have no codes.")
        joined = source.by_id(Parts([subject_keys(ids)]), fields[column], True)
    return CodeColumn(joined.matrices.gather()[0], joined.names)
