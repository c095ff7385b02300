"""A source with one more column of numbers, which is held in memory."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from riskset.kernels.jit import Floats
from riskset.pipelines.readers.columns import Field
from riskset.pipelines.readers.filters import Filters
from riskset.pipelines.readers.source import RawPartition, Source


class Added(NamedTuple):
    """A column with a value for each place in the source whose fingerprint is `of`."""

    name: str
    values: Floats
    of: str


class WithColumn(Source):
    """`inner`, and the `added` column."""

    def __init__(self, inner: Source, added: Added) -> None:
        self.inner, self.added, self.names = inner, added, [*inner.names, added.name]
        for name in (
            "options",
            "hint",
            "partition_values",
            "partition_rows",
            "costly",
            "variable_labels",
        ):
            setattr(self, name, getattr(inner, name))

    def field(self, name: str) -> Field:
        """See `Source`."""
        return Field("number") if name == self.added.name else self.inner.field(name)

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """See `Source`."""
        asked = [name for name, own in names.items() if own == self.added.name]
        others = {name: own for name, own in names.items() if name not in asked}
        return [
            each._replace(
                read=partial(
                    _read, each.read, asked, self.added.values[each.first :][: each.rows], each.rows
                )
            )
            for each in self.inner.partitions(others, rows, filters)
        ]

    def state(self, names: Sequence[str]) -> Hashable | None:
        """See `Source`."""
        return self.inner.state([name for name in names if name != self.added.name])

    def fingerprint(self) -> str:
        """See `Source`."""
        return hashlib.sha256(self.added.of.encode() + self.added.values.tobytes()).hexdigest()

    @property
    def decimal_style(self) -> str | None:
        """See `Source`."""
        return self.inner.decimal_style

    @property
    def notes(self) -> list[str]:
        """See `Source`."""
        return self.inner.notes


def _read(read: Any, names: Sequence[str], values: Floats, rows: int) -> dict[str, Any]:
    padded = values.copy()
    padded.resize(rows, refcheck=False)  # The rows after the last one with a value have 0.
    return read() | dict.fromkeys(names, padded)
