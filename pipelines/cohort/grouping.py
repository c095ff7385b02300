"""Groups of rows that share the values of some columns: strata, censoring strata and `by`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from riskset.kernels.jit import Integers
from riskset.pipelines.cohort.rows import Columns, Partition, Rows
from riskset.pipelines.cohort.survey import MOST_CODES, MOST_LEVELS, twins_among
from riskset.pipelines.errors import DataError, OptionError, listing, warn
from riskset.pipelines.readers.labels import absent_column, level_codes, plain, rows_of


def column_list(option: str, value: str | Sequence[str] | None) -> list[str]:
    """An option that names no, one or several columns, as a list."""
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise OptionError(f"`{option}` must name a column, or a list of columns.")
    return list(dict.fromkeys(names))


class Grouping:
    """The combinations of values that occur, sorted. Without columns, all rows are one group.

    `members[g, j]` is the position of group g's value among `levels[j]`.
    """

    def __init__(self, columns: Sequence[str], levels: list[list[Any]], members: Any) -> None:
        self.columns, self.levels = list(columns), levels
        self.members = np.array(members, np.int64, ndmin=2)
        self.size = len(self.members)

    @classmethod
    def fit(cls, columns: Sequence[str], rows: Rows, *, check: bool = True) -> "Grouping":
        """The groups among `rows`. With `check`, a group that is spelled in two ways is a fault."""
        for name in columns if check else ():
            _check_spellings(name, rows)
        if not columns:
            return cls([], [], [[]])
        if len(columns) == 1 and (only := rows.levels.get(columns[0])):
            return cls(columns, [only], np.arange(len(only))[:, None])
        found = _distinct_rows(np.concatenate(rows.collect(_combinations, list(columns))))
        levels, members = [], []
        for name, values in zip(columns, found.T, strict=True):
            if np.abs(values).max() >= 2**53:
                raise DataError(f"`{name}` has numbers too long to tell apart. Store them as text.")
            distinct, codes = np.unique(values, return_inverse=True)
            known = rows.levels.get(name)
            levels.append([known[int(v)] if known else plain(v) for v in distinct.tolist()])
            members.append(codes)
        return cls(columns, levels, np.column_stack(members))

    @cached_property
    def labels(self) -> list[str]:
        """A name for each group, such as "sex=F, old=yes"."""
        parts = [
            [f"{name}={levels[code]}" for code in codes.tolist()]
            for name, levels, codes in zip(self.columns, self.levels, self.members.T, strict=True)
        ]
        return [", ".join(group) for group in zip(*parts, strict=True)] or ["all"]

    @property
    def table(self) -> pd.DataFrame:
        """The values of each group, a row for each."""
        each = zip(self.columns, self.levels, self.members.T, strict=True)
        values = {name: pd.Index(levels).take(codes) for name, levels, codes in each}
        return pd.DataFrame(values, index=pd.RangeIndex(self.size))

    def codes(self, columns: Columns | pd.DataFrame, n: int) -> NDArray[np.int32]:
        """The group of each of `n` rows. A group that the cohort did not have is an error."""
        group: Integers = np.zeros(n, np.int64)
        known: Integers = np.zeros(self.size, np.int64)
        for j, (name, levels) in enumerate(zip(self.columns, self.levels, strict=True)):
            if name not in columns:
                raise absent_column(name, [str(other) for other in columns], "profiles")
            codes = self._level_codes(j, columns[name])
            if j == 0:
                group, known = codes.astype(np.int64), self.members[:, 0]
                continue
            # Numbering the groups afresh after each column keeps the pairs within 64 bits.
            pairs, known = np.unique(known * len(levels) + self.members[:, j], return_inverse=True)
            wanted = group * len(levels) + codes
            group = np.minimum(np.searchsorted(pairs, wanted), pairs.size - 1)
            if (unseen := np.flatnonzero(pairs[group] != wanted)).size:
                values = [np.asarray(columns[each])[unseen[0]] for each in self.columns]
                names = ", ".join(f"`{each}`" for each in self.columns)
                raise DataError(
                    f"The fit never saw the combination of {names} in {rows_of(unseen.size)}.",
                    f"The first is {listing(map(plain, values))}.",
                )
        return group.astype(np.int32)

    def _level_codes(self, j: int, values: Any) -> Integers:
        known = self._numbers[j]
        if known is not None and isinstance(values, np.ndarray) and values.dtype.kind == "f":
            codes = np.minimum(np.searchsorted(known, values), known.size - 1)
            if (known[codes] == values).all():
                return codes
        return level_codes(self.columns[j], values, self.levels[j], "value")

    @cached_property
    def _numbers(self) -> list[Any]:
        return [None if isinstance(each[0], str) else np.array(each, float) for each in self.levels]

    def to_json(self) -> dict[str, Any]:
        """All that `from_json` needs."""
        return {"columns": self.columns, "levels": self.levels, "members": self.members.T.tolist()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Grouping":
        """The grouping that gave `saved`."""
        return cls(saved["columns"], saved["levels"], np.transpose(saved["members"]))


def _check_spellings(name: str, rows: Rows) -> None:
    levels = rows.levels[name] if name in rows.undeclared else []
    if not (twins := twins_among(levels[:MOST_LEVELS])):
        return
    problem = f"`{name}` has levels that differ only in case, spacing or punctuation."
    # Genotypes such as Aa and AA, and the codes of matched sets, may be meant so.
    if len(levels) <= MOST_CODES and max(map(len, twins)) > 2:
        raise DataError(
            f"{problem} Spell each one way, or make the column categorical if they are distinct.",
            f"They are {listing(twins)}.",
        )
    if (note := f"{problem} They were kept apart: {listing(twins)}.") not in rows.notes:
        rows.notes.append(warn(note))


def _combinations(partition: Partition, names: list[str]) -> Any:
    values: Any = [
        getattr(partition.columns[name], "codes", partition.columns[name]) for name in names
    ]
    return _distinct_rows(np.column_stack(values).astype(float))


def _distinct_rows(table: Any) -> Any:
    """The distinct rows of `table`, sorted. Hashing first leaves few to sort."""
    table = pd.DataFrame(table + 0.0).drop_duplicates().to_numpy()
    return table[np.lexsort(table.T[::-1])]
