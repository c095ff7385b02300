"""The settings of a standardised risk: one covariate, set to given values for everyone."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.errors import OptionError, nearest

_MOST_VALUES = 20


class Interventions(NamedTuple):
    """The covariate `by` set to each of `values`; without one, the cohort as it is."""

    by: str | None
    values: list[Any]

    @classmethod
    def of(cls, rows: Rows, columns: list[str], by: str | None, values: Any) -> "Interventions":
        """Checked settings. The default is every value that the cohort has."""
        if by is None:
            if values is not None:
                raise OptionError("`values` needs `by`, the covariate that takes them.")
            return cls(None, ["observed"])
        if by not in columns:
            raise OptionError(f"`by` names {by!r}, which the model lacks.{nearest(by, columns)}")
        if values is None:
            found = Grouping.fit([by], rows, check=False)
            if found.size > _MOST_VALUES:
                raise OptionError(f"{by!r} has {found.size:,} values. Choose some with `values`.")
            values = found.table[by].tolist()
        values = np.atleast_1d(np.array(values, object)).tolist()
        if not (values and all(map(np.isscalar, values))) or len(set(values)) < len(values):
            raise OptionError("`values` must be a list of one or more different values.")
        return cls(by, values)

    def columns(self, partition: Partition, value: Any) -> Any:
        """A partition's columns under one setting."""
        if self.by is None:
            return partition.columns
        n = partition.time.size
        text = isinstance(value, str)
        same = pd.Categorical.from_codes(np.zeros(n, int), [value]) if text else np.full(n, value)
        return {**partition.columns, self.by: same}
