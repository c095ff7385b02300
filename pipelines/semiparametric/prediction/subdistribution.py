"""Fine-Gray risks: F = 1 - exp(-H), or H/(1 + H) with the logit link, where H = Λ(t)·exp(η)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from riskset.kernels.absolute_risk import Runs
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums
from riskset.pipelines.semiparametric.prediction.model import (
    Gradient,
    Points,
    RiskModel,
    Slopes,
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
        return self._risk(self._hazard(stratum, eta, times)[:, None])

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
        hazards, by_jump = self.cumulative_hazards(stratum, eta, times), []
        slope = self._slope(hazards.sum(axis=1))
        for k, (*_, baseline) in enumerate(self.pieces):
            each = weight[:, None] * slope * np.exp(eta[:, k, None])
            by_stratum = group_sums(stratum[:, k], each, baseline.follow_up.size)
            by_jump.append(
                (by_stratum[baseline.stratum] * (baseline.time[:, None] <= times))[:, None]
            )
        return by_jump, (slope[:, None] * hazards)[:, :, None]

    def slopes(self, runs: Runs, risk: Floats, stops: Integers) -> Slopes:
        """See `RiskModel`. A jump moves the risk through H alone."""
        value = -self._slope(_course(runs, risk)[:, None, stops])
        own = np.broadcast_to(0.0, (*risk.shape, 1, len(runs.stop)))
        return Slopes(own, np.ones((len(risk), len(runs.stop))), value)

    def areas(
        self, runs: Runs, when: Floats, risk: Floats, stops: Integers, times: Floats
    ) -> Floats:
        """See `RiskModel`."""
        time = when[np.arange(len(when)), runs.hazard.argmax(axis=1)]
        widths = np.diff(np.minimum(np.append(time, np.inf)[:, None], times), axis=0)
        return (self._risk(_course(runs, risk)[:, 1:]) @ widths)[:, None]

    def _hazard(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        return self.cumulative_hazards(stratum, eta, times).sum(axis=1)

    def _risk(self, hazard: Floats) -> Floats:
        return hazard / (1 + hazard) if self.causes[0].outcome.logit else -np.expm1(-hazard)

    def _slope(self, hazard: Floats) -> Floats:
        return (1 + hazard) ** -2.0 if self.causes[0].outcome.logit else np.exp(-hazard)


def _course(runs: Runs, risk: Floats) -> Floats:
    """H (profile, run + 1): at first, and after each run."""
    return risk @ np.pad(runs.hazard.cumsum(axis=0), ((1, 0), (0, 0))).T
