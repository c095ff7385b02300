"""Predictions for every patient of a cohort, as a lazy cube in even chunks."""

import os
import socket
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from riskset.pipelines.cohort.rows import Partition, Rows, with_codes_of
from riskset.pipelines.errors import ResourceError, RisksetError, RisksetWarning
from riskset.pipelines.execution.parts import Span
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import as_task

# Uncertainty that needs the fitted rows costs passes over them for each batch of profiles.
_MOST_PROFILES_WITH_ROWS = 10_000
_BATCH_WITH_ROWS = 1_000

_CHUNK_BYTES = 16 * 2**20
_MOST_CHUNK_ROWS = 2**17
_PROBE_ROWS = 8
_LABEL = "\0label"


def cohort_cube(
    risks: Callable[[pd.DataFrame], xr.Dataset],
    rows: Rows,
    columns: Sequence[str],
    *,
    needs_fitted_rows: bool,
) -> xr.Dataset:
    """The `risks` of every one of `rows`, in source order, labelled by id or else row number.

    `risks` takes profiles with these `columns`. It goes to the workers, unless it needs the rows
    that were fitted.
    """
    cohort, predict = rows.cohort, _Predictor(risks, columns)
    cube = _from_driver(predict, rows) if needs_fitted_rows else _lazy(predict, rows)
    label = "row" if cohort.id is None else str(cohort.id)
    taken = label in cube.variables or label in cube.dims
    return cube.rename({_LABEL: f"{label}_" if taken else label})


def check_few_enough(n_profiles: int) -> None:
    """Refuse a cohort of profiles that is too large for uncertainty that needs the fitted rows."""
    if n_profiles > _MOST_PROFILES_WITH_ROWS:
        raise ResourceError(
            f"Influence-function uncertainty is limited to {_MOST_PROFILES_WITH_ROWS:,} profiles, "
            f"and this cohort has {n_profiles:,}. Fit with `bootstrap`, and predict with "
            "`uncertainty` set to 'bootstrap'."
        )


class _Predictor:
    """A fit with its request. As a plain object, it shows nothing of them in Dask's logs."""

    def __init__(self, risks: Callable[[pd.DataFrame], xr.Dataset], columns: Sequence[str]):
        self.risks, self.columns = risks, columns

    def __call__(self, table: pd.DataFrame) -> xr.Dataset:
        cube = self.risks(table.drop(columns=_LABEL))
        covariates = [name for name in cube.coords if cube[name].dims == ("profile",)]
        cube = cube.drop_vars(covariates)
        labels = table[_LABEL].to_numpy()
        labels = labels.astype(str) if labels.dtype == object else labels
        return cube.assign_coords({_LABEL: ("profile", labels)}).transpose("profile", ...)


def _profiles(
    partition: Partition, columns: Sequence[str], stop: int | None = None
) -> pd.DataFrame:
    values = {name: partition.columns[name] for name in columns}
    values[_LABEL] = partition.place if partition.id is None else partition.id
    return pd.DataFrame({name: column[:stop] for name, column in values.items()})


def _from_driver(predict: _Predictor, rows: Rows) -> xr.Dataset:
    check_few_enough(rows.n_rows)
    table = pd.concat(rows.collect(_profiles, predict.columns), ignore_index=True)
    cubes = []
    for start in range(0, len(table), _BATCH_WITH_ROWS):
        report("Profiles", start, len(table))
        cubes.append(predict(table[start : start + _BATCH_WITH_ROWS].reset_index(drop=True)))
    cube = xr.concat(cubes, "profile", data_vars="minimal", coords="minimal", compat="override")
    return cube.chunk(profile=_BATCH_WITH_ROWS)


def _lazy(predict: _Predictor, rows: Rows) -> xr.Dataset:
    columns = predict.columns
    # A few rows show the cube's layout, and raise the errors and warnings that all rows share.
    first = next(i for i, count in enumerate(rows.partition_rows) if count)
    wanted = rows.some_partitions([i == first for i in range(len(rows.loaders))])
    samples: Any = wanted.then(_probe, columns).collect()[first]
    probe = predict(samples)
    if probe[_LABEL].dtype.kind == "U":
        # xarray gathers text in one process to write it, unless its width is known.
        probe[_LABEL] = probe[_LABEL].astype(f"U{max(rows.collect(_widest_id))}")
    by_profile = {name: like for name, like in probe.variables.items() if "profile" in like.dims}
    widest = max(variable.nbytes for variable in by_profile.values()) // len(samples)
    size = int(np.clip(_CHUNK_BYTES // widest, 1, _MOST_CHUNK_ROWS))

    dtypes = {name: like.dtype for name, like in by_profile.items()}
    token = uuid.uuid4().hex
    shared = delayed(predict, name=f"fit-{token}", traverse=False)
    # Keys that differ only in a number form a group, which Dask loads no faster than it is used.
    read = delayed(_Step(_load, columns), name="load")
    tables = [
        read(load, *futures, dask_key_name=(f"load-{token}", i))
        for i, (load, futures) in enumerate(_loaders(rows))
    ]
    blocks: dict[Any, list[da.Array]] = {name: [] for name in by_profile}
    for j, pieces in enumerate(_even_chunks(rows.partition_rows, size)):
        task = delayed(_Step(_predict, [span for _, span in pieces], dtypes), name="predict")
        inputs = [tables[i] for i, _ in pieces]
        arrays = task(shared, *inputs, dask_key_name=(f"predict-{token}", j))
        length = sum(span.stop - span.start for _, span in pieces)
        for k, (name, like) in enumerate(by_profile.items()):
            shape = (length, *like.shape[1:])
            blocks[name].append(da.from_delayed(arrays[k], shape, meta=like.values[:0]))

    cube = probe.drop_dims("profile").assign(
        {
            name: (like.dims, da.concatenate(blocks[name]), like.attrs)
            for name, like in by_profile.items()
        }
    )
    return cube.set_coords([name for name in by_profile if name in probe.coords])


def _widest_id(partition: Partition) -> int:
    assert partition.id is not None
    return max(map(len, partition.id), default=1)


def _even_chunks(lengths: Sequence[int], size: int) -> Iterator[list[tuple[int, slice]]]:
    """Each chunk of `size` rows, as the slices that it takes from partitions of these `lengths`."""
    pieces: list[tuple[int, slice]] = []
    room = size
    for i, length in enumerate(lengths):
        start = 0
        while start < length:
            stop = min(length, start + room)
            pieces.append((i, slice(start, stop)))
            room, start = room - (stop - start), stop
            if not room:
                yield pieces
                pieces, room = [], size
    if pieces:
        yield pieces


def _probe(partition: Partition | None, columns: Sequence[str]) -> pd.DataFrame | None:
    return None if partition is None else _profiles(partition, columns, _PROBE_ROWS)


class _WithCodes:
    """Loads a partition, and takes its sparse codes from where the cohort joined them."""

    def __init__(self, load: Callable[[], Partition], codes: Span, names: Any) -> None:
        self.load, self.codes, self.names = load, codes, names

    def __call__(self, *shards: Any) -> Any:
        return with_codes_of(self.load(), next(self.codes.read(shards)), self.names)


def _loaders(rows: Rows) -> Iterator[tuple[Callable[..., Partition], dict[Any, int]]]:
    """Each partition's loader, and the futures that it takes."""
    for i, load in enumerate(rows.loaders):
        futures: dict[Any, int] = {}
        if rows.sparse:
            load = _WithCodes(load, rows.sparse.matrices.span(i, i + 1, futures), rows.sparse.names)
        yield load, futures


def _load(columns: Sequence[str], load: Callable[..., Partition], *shards: Any) -> pd.DataFrame:
    return _profiles(load(*shards), columns)


def _predict(
    spans: list[slice], dtypes: dict[Any, Any], predict: _Predictor, *tables: pd.DataFrame
) -> list[np.ndarray]:
    pieces = [table[span] for table, span in zip(tables, spans, strict=True)]
    cube = predict(pd.concat(pieces, ignore_index=True))
    return [np.asarray(cube[name], dtype) for name, dtype in dtypes.items()]


class _Step:
    """A step of the cube. On a worker, whose output is a log, it keeps labels to itself."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments
        self.caller = _process()

    def __call__(self, *inputs: Any) -> Any:
        on_worker = _process() != self.caller
        if on_worker:
            warnings.filterwarnings("ignore", category=RisksetWarning)
        try:
            with as_task():
                return self.function(*self.arguments, *inputs)
        except Exception as error:
            if not on_worker:
                raise
            sealed = _Sealed(error)
        raise sealed


class _Sealed(Exception):
    """An error that a worker can log, and that turns back into the original for the caller."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error.public if isinstance(error, RisksetError) else type(error).__name__)
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (self.error,)


def _opened(error: Exception) -> Exception:
    return error


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
