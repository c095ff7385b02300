"""Fine-Gray risks: F = 1 - exp(-H), or H/(1 + H) with the logit link, where H = Λ(t)·exp(η)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums
from riskset.pipelines.semiparametric.prediction.model import (
    Gradient,
    Points,
    RiskModel,
    overflow_allowed,
)


class Subdistribution(RiskModel):
    """The incidence of one cause."""

    def quantities(self) -> dict[str, Any]:
        """The incidence alone."""
        return {"cif": slice(0, 1)}

    @overflow_allowed()
    def values(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        """F (profile, 1, time)."""
        hazard = self._hazard(stratum, eta, times)[:, None]
        return hazard / (1 + hazard) if self.causes[0].outcome.logit else -np.expm1(-hazard)

    def gradients(
        self, points: Points, times: Floats, groups: int, factors: int
    ) -> Iterator[Gradient]:
        """Profiles of one stratum share their weights, so their number hardly matters."""
        slope = self._slope(self._hazard(points.stratum, self.predictor(points), times))
        return self.cumulative_gradients(0, 0, points, times, slope, groups)

    @overflow_allowed()
    def total_gradient(
        self, stratum: Integers, eta: Floats, weight: Floats, times: Floats
    ) -> tuple[list[Floats], Floats]:
        """See `RiskModel`."""
        baseline, hazard = self.causes[0].baseline, self._hazard(stratum, eta, times)
        slope = self._slope(hazard)
        each = weight[:, None] * slope * np.exp(eta)
        by_stratum = group_sums(stratum[:, 0], each, baseline.follow_up.size)
        by_jump = by_stratum[baseline.stratum] * (baseline.time[:, None] <= times)
        return [by_jump[:, None]], (slope * hazard)[:, None, None]

    def _hazard(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        return self.causes[0].baseline.at(stratum[:, 0], times) * np.exp(eta)

    def _slope(self, hazard: Floats) -> Floats:
        return (1 + hazard) ** -2.0 if self.causes[0].outcome.logit else np.exp(-hazard)
