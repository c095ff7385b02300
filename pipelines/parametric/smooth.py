"""What the parametric and the Bayesian fits share."""

from functools import cached_property
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.quadrature.profiles import encoded
from riskset.pipelines.results.averaging import AveragingFit
from riskset.pipelines.semiparametric.prediction.standardized import Interventions

DistinctProfiles = Parts[tuple[Floats, Floats]]
"""Blocks of different `encoded` profiles, with the weight of the rows that have each."""


class SmoothFit(AveragingFit):
    """A fit whose survival curves are of the built-in families."""

    def _averages(
        self, rows: Rows, settings: Interventions, times: Floats, request: Request
    ) -> dict[str, Floats]:
        groups = [rows.map(_distinct, self._encoder, settings, each) for each in settings.values]
        return self._average_profiles(groups, times, request.level)

    def _average_profiles(
        self, groups: list[DistinctProfiles], times: Floats, level: float
    ) -> dict[str, Floats]:
        """The variables of `standardize`, from the profiles under each setting."""
        raise NotImplementedError

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder.from_json(self._state["encoder"])

    @property
    def _columns(self) -> list[str]:
        return self._encoder.columns


def _distinct(
    partition: Partition, encoder: Encoder, settings: Interventions, value: Any
) -> tuple[Floats, Floats]:
    x = encoded(encoder, settings.columns(partition, value), partition.time.size)
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    return distinct, np.bincount(which, partition.weight, len(distinct)).astype(float)
