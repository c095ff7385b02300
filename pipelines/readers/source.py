"""What every source of rows offers, be it files or a table in memory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Integers
from riskset.pipelines.readers.columns import Field, Raw
from riskset.pipelines.readers.filters import Filters


class RawPartition(NamedTuple):
    """Consecutive rows of a source. `read` gives their columns, wherever it is called."""

    read: Callable[[], dict[str, Raw]]
    first: int
    rows: int

    @property
    def places(self) -> Integers:
        """The position of each row in the source."""
        return np.arange(self.first, self.first + self.rows)


class ReadOptions(NamedTuple):
    """What the user says of a file, where the file cannot."""

    encoding: str | None = None
    sheet: str | int | None = None


class Source:
    """A source of rows, as it stands now."""

    names: list[str]
    options = ReadOptions()
    # Why a column that the user names may not be among `names`.
    hint = ""
    # How many values a partition should hold, and how many rows at most.
    partition_values = 2**21
    partition_rows = 2**17
    # Whether a partition takes long to read, so that it is worth keeping.
    costly = False
    # The words that the file itself has for its columns.
    variable_labels: Mapping[str, str] = MappingProxyType({})

    def field(self, name: str) -> Field:
        """What the column `name` holds."""
        raise NotImplementedError

    def partitions(
        self, names: Mapping[str, str], rows: int, filters: Filters = ()
    ) -> list[RawPartition]:
        """Partitions of about `rows` rows.

        `names` maps the caller's name for each column to the source's. Partitions in which no row
        can pass `filters` may be left out.
        """
        raise NotImplementedError

    def state(self, names: Sequence[str]) -> Hashable | None:
        """A value that changes whenever these columns do, or None if that is costly to know."""
        return None

    def fingerprint(self) -> str:
        """A digest that is the same for the same input in any process."""
        raise NotImplementedError

    @property
    def decimal_style(self) -> str | None:
        """How to read a number such as 1.234 or 1,234, if the source as a whole settles it."""
        return None

    @property
    def notes(self) -> list[str]:
        """Warnings on how the source was read."""
        return []

    def rows_per_partition(self, width: int) -> int:
        """The rows of a partition that has `width` columns."""
        return max(256, min(self.partition_rows, self.partition_values // max(width, 1)))


def cuts(rows: int, most: int, *, costly: bool = False) -> list[tuple[int, int]]:
    """The starts and ends of the fewest even runs of at most `most` rows.

    Where reading a part is as `costly` as reading the whole, only a much larger whole is cut.
    """
    count = min(rows, 1) if costly and rows <= 3 * most else -(-rows // most)
    return [(rows * i // count, rows * (i + 1) // count) for i in range(count)]
