"""The partitions of an analysis's rows, for chains of steps that run in one task."""

from collections.abc import Callable

from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts


def partitions_of(rows: Rows) -> Deferred[Partition]:
    """Each partition's rows, loaded by every task that needs them."""
    return Deferred(_load, Parts(rows.loaders))


def _load(loader: Callable[[], Partition]) -> Partition:
    return loader()
