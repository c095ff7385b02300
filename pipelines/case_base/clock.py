"""The columns of a formula that move with the moment: time, and exposures that start during it."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.expressions import TRANSFORMS, called, columns_in, evaluate, operands
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import OptionError
from riskset.pipelines.readers.labels import find_column

Exposure = str | Mapping[str, str] | None


def exposures(exposure: Exposure) -> dict[str, str]:
    """Each exposure's name, with the column of its start time."""
    named = {"exposed": exposure} if isinstance(exposure, str) else exposure or {}
    if not isinstance(named, Mapping) or not all(
        isinstance(name, str) for pair in named.items() for name in pair
    ):
        raise OptionError(
            "`exposure` must be the column of a start time, or a dict from a name to such a column."
        )
    return dict(named)


class Clock(NamedTuple):
    """The time column as a formula spells it, and each exposure's column of start times."""

    time: str
    starts: dict[str, str]

    @classmethod
    def of(cls, cohort: Cohort, columns: list[str], starts: dict[str, str]) -> "Clock":
        """The clock of a formula's `columns`, which may be spelled in any letter case."""
        if not isinstance(cohort, Cohort):
            select_rows(cohort, columns)  # Says how to make one.
        known = cohort.columns
        time, status = (find_column(name, known) or name for name in (cohort.time, cohort.status))
        meant = {name: find_column(name, known) for name in columns}
        spellings = [name for name in meant if meant[name] == time]
        if len(spellings) > 1:
            raise OptionError(f"`formula` must spell `{cohort.time}` in one way.")
        if status in meant.values():
            raise OptionError(f"`formula` cannot use `{cohort.status}`, which is the outcome.")
        for name in starts:
            if name in known:
                raise OptionError(
                    f"The cohort already has a column `{name}`. Give the exposure another name, "
                    f"as in exposure={{'started': {starts[name]!r}}}."
                )
        return cls(spellings[0] if spellings else cohort.time, starts)

    @property
    def running(self) -> set[str]:
        """The columns that are times."""
        return {self.time, *self.starts.values()}

    @property
    def moving(self) -> set[str]:
        """All the columns that the moment sets."""
        return self.running | set(self.starts)

    def at(self, columns: Mapping[str, Any], time: Floats) -> dict[str, Any]:
        """`columns` as they stand at each `time`. A start that is still to come is not seen."""
        now = {**columns, self.time: time}
        for name, start in self.starts.items():
            now[name] = (columns[start] < time) * 1.0
            now[start] = np.fmin(columns[start], time)
        return now

    def is_infinite_at_zero(self, formula: Formula) -> bool:
        """Whether `formula` has a function of time with no value at 0, as log(time) has none."""
        parts = (part for node in formula.factors.values() for part in self._functions(node))
        return not all(np.isfinite(evaluate(part, {self.time: np.zeros(1)}, {})) for part in parts)

    def _functions(self, node: ast.expr) -> Iterator[ast.expr]:
        learns = any(isinstance(n, ast.Call) and called(n) in TRANSFORMS for n in ast.walk(node))
        if set(columns_in(node)) == {self.time} and not learns:
            yield node
        else:
            for operand in operands(node):
                yield from self._functions(operand)
