"""What the parametric and the Bayesian fits share."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.inference.late_entry import earliest_start, starts_late
from riskset.pipelines.inference.support import (
    Doubts,
    Support,
    doubt_averages,
    doubts_about,
    spans_of,
    supports_in,
)
from riskset.pipelines.parametric.likelihood import earliest_entry
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.profiles import encoded
from riskset.pipelines.results.averaging import AveragingFit
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.results.supported import supported_cube

DistinctProfiles = Parts[tuple[Floats, Floats]]
"""Blocks of different `encoded` profiles, with the weight of the rows that have each."""


def entry_support(rows: Rows, first_entry: float | None = None) -> tuple[Support, list[str]]:
    """Risks count from time 0, so they are guesses where follow-up begins long after it."""
    if first_entry is None:
        first_entry = 0.0 if rows.cohort.entry is None else min(rows.collect(earliest_entry))
    if not starts_late(first_entry, rows.max_time):
        return Support(), []
    note = warn(
        "Nobody was followed until long after time 0, and risks count from 0, so they rest on a "
        "guess of the hazard before entry and have no limits. Count time from entry, or predict "
        "with `start=`."
    )
    # The second span keeps the doubt for every start that is still too early.
    spans = spans_of(0, [0.0, earliest_start(first_entry, rows.max_time)])
    return Support(spans={"extrapolated": spans}), [note]


class SmoothFit(AveragingFit):
    """A fit whose survival curves are of the built-in families."""

    def _averages(
        self, rows: Rows, settings: Interventions, times: Floats, request: Request
    ) -> dict[str, Floats]:
        groups = [rows.map(_distinct, self._encoder, settings, each) for each in settings.values]
        found = self._average_profiles(groups, times, request.level)
        if request.time_lost:
            found |= self._average_areas(groups, Areas.up_to(times), request.level)
        if not all(support.complete for support in self._supports):
            each = [partial(settings.columns, value=value) for value in settings.values]
            doubt_averages(
                found, rows, each, partial(_doubts, self._supports, self._encoder, times)
            )
        return found

    def _doubts(self, profiles: Any, times: Floats) -> Doubts:
        return _doubts(self._supports, self._encoder, times, profiles, len(profiles))

    def _later_cube(
        self, risks: dict[str, Floats], profiles: Any, starts: Floats, times: Floats
    ) -> xr.Dataset:
        """The cube of `risks` from `starts`."""
        supports = [each._replace(spans={}) for each in self._supports]
        doubts = _doubts(supports, self._encoder, times, profiles, len(profiles))
        if (spans := self._supports[0].spans.get("extrapolated")) is not None:
            earliest = spans[1, 1] if len(spans) > 1 else np.inf  # Version 0.1 did not record it.
            doubts.add("extrapolated", (starts[:, None] < earliest) & (times > starts[:, None]))
        doubts.add("none left", np.isnan(risks["event_free"]))
        return supported_cube(risks, doubts)

    @cached_property
    def _supports(self) -> list[Support]:
        return supports_in(self._state, self.dataset.sizes["cause"])

    def _average_profiles(
        self, groups: list[DistinctProfiles], times: Floats, level: float
    ) -> dict[str, Floats]:
        """The variables of `standardize`, from the profiles under each setting."""
        raise NotImplementedError

    def _average_areas(
        self, groups: list[DistinctProfiles], areas: Areas, level: float
    ) -> dict[str, Floats]:
        """Those that `time_lost` adds."""
        raise NotImplementedError

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder.from_json(self._state["encoder"])

    @property
    def _columns(self) -> list[str]:
        return self._encoder.columns


def _doubts(
    supports: list[Support], encoder: Encoder, times: Floats, columns: Any, n: int
) -> Doubts:
    strata = np.zeros((n, len(supports)), int)
    return doubts_about(supports, [encoder] * len(supports), columns, strata, times)


def _distinct(
    partition: Partition, encoder: Encoder, settings: Interventions, value: Any
) -> tuple[Floats, Floats]:
    x = encoded(encoder, settings.columns(partition, value), partition.time.size)
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    return distinct, np.bincount(which, partition.weight, len(distinct)).astype(float)
