"""One column of one partition, from the form that its source gives to the form that models use."""

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import as_strided

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.kernels.rounding import widen
from riskset.pipelines.readers.spelling import MISSING, parse_dates, parse_numbers

Raw = Any
"""A column as it is read: a NumPy array of numbers, or an Arrow array of anything."""


class Field(NamedTuple):
    """What a column holds, and how to read it.

    `kind` is "number", "text", "date", "duration", "empty" or "other". A column is `spelled` when
    it comes as untyped text, as in CSV, and `style` then says how its numbers or dates are written.
    It is `quoted` if the source marks its digits as text. `na` says what `NA` and its kin are in
    it: "missing", "text", or "unsure" where they are text unless the rest are numbers or dates.

    Categories are `declared`, and perhaps `ordered`. `codes` pairs each code with its value label.
    `single` numbers are stored as float32.
    """

    kind: str
    whole: bool = False
    declared: bool = False
    zoned: bool = False
    spelled: bool = False
    style: str = ""
    quoted: bool = False
    na: str = "missing"
    ordered: bool = False
    codes: tuple[tuple[Any, str], ...] = ()
    single: bool = False


SPELLED = Field("text", spelled=True)


class Labels(NamedTuple):
    """A column as positions among `values`, which may repeat or go unused; -1 is missing."""

    codes: Integers
    values: pa.Array


def field_of(dtype: pa.DataType, *, declared: bool = False) -> Field:
    """The field of an Arrow type. `declared` says that its owner made it categorical."""
    types = pa.types
    if types.is_dictionary(dtype):
        field = field_of(dtype.value_type, declared=declared or dtype.ordered)
        return field._replace(ordered=bool(dtype.ordered))
    if types.is_null(dtype):
        return Field("empty")
    if types.is_timestamp(dtype) or types.is_date(dtype):
        return Field("date", zoned=getattr(dtype, "tz", None) is not None)
    if types.is_duration(dtype):
        return Field("duration")
    whole = types.is_integer(dtype) or types.is_boolean(dtype) or getattr(dtype, "scale", 1) == 0
    if whole or types.is_floating(dtype) or types.is_decimal(dtype):
        return Field(
            "text" if declared else "number", whole, declared, single=dtype == pa.float32()
        )
    if _is_text(dtype):
        return Field("text", declared=declared)
    return Field("other")


def _is_text(dtype: pa.DataType) -> bool:
    texts = pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()
    return dtype in texts or dtype == pa.uuid()


def widened(values: Any) -> Floats:
    """Numbers as float64, with the 5.7 of a narrower float still equal to 5.7."""
    if values.dtype == np.float32:
        return widen(np.require(values, requirements=["C", "W"]))
    return (values.astype(str) if values.dtype == np.float16 else values).astype(float, copy=False)


def standard(array: pa.Array) -> pa.Array:
    """`array` in the one Arrow type that all arrays of its kind share."""
    dtype, types = array.type, pa.types
    if types.is_dictionary(dtype):
        values = standard(array.dictionary)
        return pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()), values, safe=False)
    if types.is_decimal(dtype) and dtype.scale:
        return array.cast(pa.string()).cast(pa.float64())  # The direct cast rounds differently.
    if dtype == pa.uuid():
        return pa.array([key and str(key) for key in array.to_pylist()], pa.large_string())
    if _is_text(dtype):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.large_string())
        escaped = [raw and raw.decode(errors="backslashreplace") for raw in array.to_pylist()]
        return pa.array(escaped, pa.large_string())
    if types.is_timestamp(dtype) or types.is_date(dtype):
        return array.cast(pa.timestamp("us"), safe=False)
    if types.is_duration(dtype):
        return array.cast(pa.duration("us"), safe=False)
    if types.is_floating(dtype) and dtype != pa.float64():
        return pa.array(widened(array.to_numpy(zero_copy_only=False)), from_pandas=True)
    if types.is_floating(dtype):
        return array
    if field_of(dtype).kind == "number" and dtype != pa.uint64():
        return array.cast(pa.int64())
    return array


def _chunks(raw: Raw) -> list[pa.Array]:
    if isinstance(raw, np.ndarray):
        return [pa.array(raw)]
    if isinstance(raw, pa.ChunkedArray):
        return raw.chunks or [pa.array([], raw.type)]
    return raw if isinstance(raw, list) else [raw]


def _flat(raw: Raw) -> pa.Array:
    """`raw`, whose chunks may come from files of different types, as one array."""
    chunks = [standard(chunk) for chunk in _chunks(raw)]
    chunks = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in chunks]
    types = {chunk.type for chunk in chunks if chunk.null_count < len(chunk)}
    if not types:
        return pa.nulls(sum(map(len, chunks)))
    if len(chunks) == 1:
        return chunks[0]
    if len(types) > 1:
        types = {pa.int64() if all(map(pa.types.is_integer, types)) else pa.float64()}
    dtype = types.pop()
    return pa.concat_arrays(
        c.cast(dtype, safe=False) if c.null_count < len(c) else pa.nulls(len(c), dtype)
        for c in chunks
    )


def _cleaned(values: pa.Array, field: Field) -> pa.Array:
    values = pc.utf8_trim_whitespace(values)
    words = MISSING if field.spelled and field.na == "missing" else ()
    blank = pc.is_in(values, pa.array(("", *words), values.type))
    return pc.if_else(blank, None, values) if blank.true_count else values


def texts(raw: Raw, field: Field) -> pa.Array:
    """Trimmed text, with nulls for blank cells and, where `field` says so, `NA` and its kin."""
    return _cleaned(_flat(raw).cast(pa.large_string()), field)


def numbers(raw: Raw, field: Field) -> Floats:
    """Numbers, with NaN where they are missing. A view, where the source allows."""
    if isinstance(raw, np.ndarray):
        return widened(raw)
    if field.kind == "empty":
        return np.full(sum(map(len, _chunks(raw))), np.nan)
    if field.style == "point":
        with suppress(pa.ArrowInvalid):  # Most columns have no cell that needs cleaning.
            return _flat(raw).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if field.style:
        return parse_numbers(texts(raw, field), field.style)
    return _flat(raw).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def whole_numbers(raw: Raw) -> Any:
    """Flags or integers in the type that they are stored in; None if some are missing."""
    if isinstance(raw, np.ndarray):
        return raw if raw.dtype.kind in "biu" else None
    chunks = _chunks(raw)
    dtype = chunks[0].type
    if not (pa.types.is_integer(dtype) or pa.types.is_boolean(dtype)):
        return None
    if any(chunk.null_count or chunk.type != dtype for chunk in chunks):
        return None
    found = [_flags(c) if pa.types.is_boolean(dtype) else c.to_numpy() for c in chunks]
    return found[0] if len(found) == 1 else np.concatenate(found)


def _flags(array: pa.Array) -> Flags:
    # Several times quicker than Arrow's own conversion.
    bits = np.unpackbits(np.frombuffer(array.buffers()[1] or b"", np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def moments(raw: Raw, field: Field) -> Any:
    """Dates as datetime64 or durations as timedelta64, with NaT where they are missing."""
    if field.kind == "empty":
        return numbers(raw, field).astype("datetime64[us]")
    if field.style:
        return parse_dates(texts(raw, field), field.style)
    dtype = pa.timestamp("us") if field.kind == "date" else pa.duration("us")
    return _flat(raw).cast(dtype).to_numpy(zero_copy_only=False)


def labels(raw: Raw, field: Field) -> Labels:
    """A column of any kind as labels."""
    chunks = _chunks(raw)
    if pa.types.is_dictionary(chunks[0].type) and all(c.type == chunks[0].type for c in chunks):
        encoded = _one_dictionary([standard(chunk) for chunk in chunks])
    else:
        encoded = pc.dictionary_encode(_flat(chunks))
    if pa.types.is_null(encoded.dictionary.type):
        return Labels(np.full(len(encoded), -1), pa.array([], pa.large_string()))
    indices, values = encoded.indices, encoded.dictionary
    codes = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
    if _is_text(values.type):
        values = _cleaned(values, field)
    absent = values.is_null(nan_is_null=True)
    if absent.true_count:
        codes = np.where(np.append(absent.to_numpy(zero_copy_only=False), True)[codes], -1, codes)
    return Labels(codes, values)


def _one_dictionary(chunks: list[pa.Array]) -> pa.Array:
    if len(chunks) == 1:
        return chunks[0]
    if any(chunk.dictionary.null_count for chunk in chunks):  # Arrow cannot unify those.
        return pc.dictionary_encode(_flat(chunks))
    return pa.chunked_array(chunks).unify_dictionaries().combine_chunks()


def declared_orders(raw: Raw) -> set[tuple[Any, ...]]:
    """The lists of categories that the chunks of a column declare."""
    found = [standard(c.dictionary) for c in _chunks(raw) if pa.types.is_dictionary(c.type)]
    found = [_cleaned(order, Field("text")) if _is_text(order.type) else order for order in found]
    return {tuple(order.drop_null().to_pylist()) for order in found}


def merged_order(orders: set[tuple[Any, ...]]) -> list[Any] | None:
    """The one order of all the categories that agrees with each of `orders`, if there is one."""
    if len(orders) == 1:
        return list(dict.fromkeys(*orders))
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in (list(dict.fromkeys(order)) for order in orders):
        for i, level in enumerate(order):
            sorter.add(level, *order[max(i - 1, 0) : i])
    try:
        sorter.prepare()
    except CycleError:
        return None
    merged: list[Any] = []
    while len(ready := sorter.get_ready()) == 1:
        merged += ready
        sorter.done(*ready)
    return None if ready or not merged else merged


def identifiers(raw: Raw, field: Field) -> tuple[Any, Flags]:
    """Ids exactly as they are, which float64 could not promise, and where they are missing."""
    if isinstance(raw, np.ndarray):
        return raw, np.isnan(raw) if raw.dtype.kind == "f" else np.zeros(raw.size, bool)
    array = _flat(raw)
    if _is_text(array.type):
        array = _cleaned(array, field)
        if field.whole:
            array = pc.replace_substring(array, ".0", "").cast(pa.int64())
    absent = array.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if pa.types.is_integer(array.type):
        array = array.fill_null(0)
    return array.to_numpy(zero_copy_only=False), absent


def side_by_side(columns: Sequence[Any]) -> Floats | None:
    """`columns` as one matrix without a copy, if they are evenly spaced views of one array.

    A table made from a row-major matrix has strided columns, which are slow to read one by one.
    """
    if len(columns) < 2 or not all(isinstance(column, np.ndarray) for column in columns):
        return None
    first = columns[0]
    if first.base is None or first.dtype != np.float64:
        return None
    if any(c.base is not first.base or c.strides != first.strides for c in columns):
        return None
    steps = np.diff([column.__array_interface__["data"][0] for column in columns])
    if (steps != steps[0]).any():
        return None
    shape, strides = (first.size, len(columns)), (first.strides[0], int(steps[0]))
    return as_strided(first, shape, strides, writeable=False)
