"""Dask DataFrames, whose partitions are computed by the tasks that use them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed
from dask.optimization import cull

from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.readers.columns import SPELLED, Field, Raw
from riskset.pipelines.readers.filters import Filters
from riskset.pipelines.readers.source import RawPartition, Source, cuts
from riskset.pipelines.readers.tables import check_single, column_digest, digest_of, from_pandas

_Frame = Callable[[], pd.DataFrame]


class DaskSource(Source):
    """A Dask DataFrame. Its graph may read files, so nothing about it is ever cached."""

    partition_values = 2**23
    partition_rows = 2**19

    def __init__(self, frame: Any) -> None:
        index = frame.index.name
        self.frame = frame.reset_index() if index and index not in frame.columns else frame
        self.names = [str(label) for label in self.frame.columns]
        self._labels = dict(zip(self.names, self.frame.columns, strict=True))
        self._sample = self.frame._meta_nonempty

    def field(self, name: str) -> Field:
        """What the column `name` holds. Only the cells can tell for a column of objects."""
        check_single(name, self.names.count(name))
        sample = self._sample[self._labels[name]]
        return SPELLED if sample.dtype == object else from_pandas(sample)[1]

    def _partitions(self, labels: Sequence[Any]) -> list[_Frame]:
        parts = self.frame[list(dict.fromkeys(labels))].to_delayed()
        graph = dict(parts[0].dask)
        own = [cull(graph, [part.key])[0] for part in parts]
        # Partitions that share work, as after a shuffle, or that are on the workers already, are
        # computed once and kept.
        shared = sum(map(len, own)) > 2 * len(graph)
        if client := active_client():
            from distributed import futures_of, wait

            if shared or futures_of(self.frame):
                wait(futures := client.compute(parts))
                return [_OnWorker(future.key, future) for future in futures]
        elif shared:
            return [partial(pd.DataFrame, p) for p in dask.compute(*parts, scheduler="threads")]
        return [
            partial(Delayed(part.key, tasks).compute, scheduler="sync")
            for part, tasks in zip(parts, own, strict=True)
        ]

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """The frame's own partitions, of which very large ones are cut."""
        labels = {ours: self._labels[name] for ours, name in names.items()}
        spelled = {ours for ours, name in names.items() if self.field(name).spelled}
        partitions = self._partitions(list(labels.values()))
        sizes = Parts(partitions).collect(_size)
        firsts = accumulate(sizes[:-1], initial=0)
        return [
            RawPartition(
                partial(_read, partition, size, slice(a, b), labels, spelled), first + a, b - a
            )
            for partition, size, first in zip(partitions, sizes, firsts, strict=True)
            for a, b in cuts(size, rows, costly=True)
        ]

    def fingerprint(self) -> str:
        """A digest of the content."""
        return digest_of(self.names, Parts(self._partitions(self.frame.columns)).collect(_digest))


class _OnWorker:
    """A partition that the cluster holds for as long as the original of this object lives."""

    def __init__(self, key: Any, future: Any = None) -> None:
        self.key, self.future = key, future

    def __call__(self) -> pd.DataFrame:
        from distributed import Future, worker_client

        if self.future is not None:
            return self.future.result()
        with worker_client() as client:
            # This client never hears of another's future, but it can depend on it.
            return client.submit(pd.DataFrame, Future(self.key, client), pure=False).result()

    def __reduce__(self) -> tuple[Any, ...]:
        return _OnWorker, (self.key,)


def _size(partition: _Frame) -> int:
    return len(partition())


def _digest(partition: _Frame) -> bytes:
    return b"".join(column_digest(series) for _, series in partition().items())


def _read(
    partition: _Frame, size: int, rows: slice, labels: dict[str, Any], spelled: set[str]
) -> dict[str, Raw]:
    frame = partition()
    if len(frame) != size:
        raise DataError("The Dask table changed while it was in use. Persist it, and run again.")
    frame = frame.iloc[rows]
    return {
        name: from_pandas(frame[label].astype("str") if name in spelled else frame[label])[0]
        for name, label in labels.items()
    }
