"""Where the risks to be scored come from: columns of the cohort, or fits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.readers.labels import positions
from riskset.pipelines.results.access import (
    coded_causes,
    predicts_from_later,
    profile_columns,
    risks_within,
    without_cohort,
)
from riskset.pipelines.results.fit import Fit

Risk = str | Sequence[str] | Fit
"""A column, a column for each horizon, or a fit."""

_BATCH = 2**15
# A matrix product can round equal rows differently, and that would break ties in the AUC.
_RISK_BITS = 32


class Supplied:
    """Risks that were predicted elsewhere: a column for each horizon."""

    def __init__(self, columns: Sequence[str], times: Floats) -> None:
        if len(columns) != times.size:
            raise OptionError(
                f"A column of risks belongs to one horizon, and `risk` gives {len(columns)} for "
                f"{times.size} `times`. Score at one time, or list a column for each; the same "
                "column may stand more than once."
            )
        self.columns = list(columns)

    def __call__(self, partition: Partition) -> Floats:
        """The risks (time, row)."""
        risks = np.array([partition.columns[name] for name in self.columns], float)
        outside = np.count_nonzero((risks < 0) | (risks > 1), axis=1)
        if outside.any():
            raise DataError(
                f"`{self.columns[outside.argmax()]}` must hold risks between 0 and 1, and at least "
                f"{outside.max():,} of its values lie outside. Divide percentages by 100; a linear "
                "predictor is no risk."
            )
        return risks


class Predicted:
    """A fit's risks of one cause. It travels to the workers without its cohort."""

    def __init__(self, fit: Fit, cause: Any, times: Floats, extrapolate: bool) -> None:
        self.columns = profile_columns(fit)
        causes = coded_causes(fit)
        self.cause = positions([cause], causes)[0]
        if self.cause < 0:
            raise OptionError(
                f"A {fit.model} fit in `risk` does not predict `cause`.",
                f"Got {cause!r}, and it predicts {listing(causes)}.",
            )
        self.fit, self.times = without_cohort(fit), times
        self.request = Request(extrapolate=extrapolate)

    def __call__(self, partition: Partition, rows: Integers | None = None) -> Floats:
        """The risks (time, row) of all or some `rows`, NaN past the fit's follow-up."""
        rows = np.arange(partition.time.size) if rows is None else rows
        risks = np.empty((self.times.size, rows.size))
        for start in range(0, rows.size, _BATCH):
            own = rows[start : start + _BATCH]
            columns = {name: partition.columns[name][own] for name in self.columns}
            profiles = pd.DataFrame(columns, index=range(own.size))
            entry = None if partition.entry is None else partition.entry[own]
            cif = risks_within(self.fit, profiles, self.times, entry, self.request)
            risks[:, start : start + _BATCH] = cif[:, self.cause].T
        mantissa, exponent = np.frexp(risks)
        return np.ldexp(np.rint(mantissa * 2.0**_RISK_BITS), exponent - _RISK_BITS)


Source = Callable[[Partition], Floats]
"""Gives a partition's risks, (time, row)."""


def named_risks(risk: Risk | Mapping[str, Risk]) -> dict[str, Risk]:
    """`risk` as a dict of models. One that comes alone is named after its column or its model."""
    each = list(risk.values()) if isinstance(risk, Mapping) else [risk]
    if not each or not all(isinstance(one, Fit) or _columns(one) for one in each):
        raise OptionError(
            "`risk` must be a column's name, a list with a column for each time, a fit, or a dict "
            "of these to compare. Put an array of predictions in the cohort, as a column."
        )
    if not isinstance(risk, Mapping):
        return {risk.model if isinstance(risk, Fit) else _columns(risk)[0]: risk}
    named = {str(name): one for name, one in risk.items()}
    if len(named) < len(risk):
        raise OptionError("The names of the models in `risk` must differ as text.")
    return named


def columns_of(risk: Risk) -> list[str]:
    """The columns of the cohort that one model's risks come from."""
    return profile_columns(risk) if isinstance(risk, Fit) else _columns(risk)


def check_entry(fit: Fit, cohort: Cohort) -> None:
    """Refuse a fit that cannot give the risks of a cohort with delayed entry."""
    if cohort.entry is not None and not predicts_from_later(fit):
        raise OptionError(
            f"With delayed entry, risks start at each row's entry, and a {fit.model} fit has no "
            "such risks, since it lacks the other causes. Use `cause_specific_cox`, or count time "
            "from entry."
        )


def source_of(risk: Risk, cohort: Cohort, cause: Any, times: Floats, extrapolate: bool) -> Source:
    """What gives one model's risks for a partition."""
    if isinstance(risk, Fit):
        check_entry(risk, cohort)
        return Predicted(risk, cause, times, extrapolate)
    return Supplied(_columns(risk), times)


def _columns(risk: Any) -> list[str]:
    names = list(risk) if isinstance(risk, list | tuple) else [risk]
    return names if all(isinstance(name, str) for name in names) else []
