"""All that a plot knows of a fit."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd
import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.display.words import Words
from riskset.pipelines.readers.labels import Labels


class Drawable(Protocol):
    """The public face of a fit."""

    dataset: xr.Dataset
    cohort: Cohort | None

    @property
    def summary(self) -> Callable[..., pd.DataFrame]:
        """Gives its table."""


class Method(NamedTuple):
    """A method of a fit that computes what is drawn, with the names of its options."""

    call: Callable[..., xr.Dataset]
    options: Sequence[str]


class View(NamedTuple):
    """A fit, and what it says of itself."""

    fit: Drawable
    methods: Mapping[str, Method]
    """Those that it has of `predict`, `standardize`, `hazard`, `hazard_ratio` and the like."""
    columns: Sequence[str]
    """The columns that a profile must have."""
    ratio: str
    """The column of its summary that holds exp(coef)."""
    one_cause: bool
    observed_curves: bool
    scores: bool
    select: str = ""
    """The rule that chose a path's λ."""
    follow_up: Sequence[float] | None = None
    """Where follow-up began and ended, if the dataset has no variable that says so."""
    cause: Any = None
    """Whose risks a score judged."""
    level: float = 0.95
    """Of a score's intervals."""
    labels: Labels = None
    """The caller's, over those of the cohort."""

    @property
    def words(self) -> Words:
        """What to call things."""
        return Words.of(self.dataset, self.labels)

    @property
    def dataset(self) -> xr.Dataset:
        """The fit's."""
        return self.fit.dataset


def keywords(function: Callable[..., Any]) -> list[str]:
    """The names of the keyword-only arguments of `function`."""
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
