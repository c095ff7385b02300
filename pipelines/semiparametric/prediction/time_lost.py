"""Time lost: the area under each incidence of a risk model, with its gradients (equation 19)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.absolute_risk import Runs
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.semiparametric.prediction.jumps import JointJumps, tiles
from riskset.pipelines.semiparametric.prediction.model import (
    Gradient,
    Points,
    RiskModel,
    overflow_allowed,
)


class _Slopes(NamedTuple):
    """Piece l's jump at s moves an area at t ≥ s by r_l·(own·(t - s) - pull·(total - before))."""

    own: Floats  # (profile, piece, cause, run)
    pull: Floats  # (profile, run)
    before: Floats  # (profile, cause, run)
    total: Floats  # (profile, cause, time)
    spans: Floats  # (run, time): t - s, or else 0


@dataclass(frozen=True)
class TimeLost(RiskModel):
    """The areas under the incidences of a model of this `kind`."""

    kind: RiskModel

    @classmethod
    def of(cls, model: RiskModel) -> "TimeLost":
        """Those of `model`."""
        return cls(model.causes, model, start=model.start)

    @cached_property
    def _risks(self) -> RiskModel:
        return replace(self.kind, causes=self.causes, start=self.start)

    def quantities(self) -> dict[str, Any]:
        """An area for each cause."""
        return {"time_lost": slice(None)}

    def values(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        """(profile, cause, time)."""
        out, risk = np.empty((len(eta), len(self.causes), times.size)), np.exp(eta)
        for profiles, table in self.tables(stratum):
            runs, stops = table.runs(times)
            when, each = table.mean_times(runs), tiles(profiles, runs)
            calls = [(runs, when, risk[some], stops, times) for some in each]
            areas = overflow_allowed()(self._risks.areas)
            out[profiles] = np.concatenate(run_here(areas, calls))
        return out

    def gradients(
        self, points: Points, times: Floats, groups: int, factors: int
    ) -> Iterator[Gradient]:
        """Each area has weights of its own."""
        count, eta = len(self.causes), self.predictor(points)
        size = max(1, groups // count)
        for first in range(0, len(eta), size):
            profiles = np.arange(first, min(first + size, len(eta)))
            each = [
                self.total_gradient(points.stratum[[i]], eta[[i]], np.ones(1), times)
                for i in profiles
            ]
            by_jump, by_eta = zip(*each, strict=True)
            moved = np.concatenate(by_eta)
            direct = np.concatenate(
                [moved[:, k, ..., None] * x[profiles, None, None] for k, x in enumerate(points.x)],
                axis=-1,
            )
            group = np.arange(profiles.size * count)
            yield Gradient(
                first + group // count,
                group % count,
                group,
                np.ones((group.size, times.size)),
                direct.reshape(group.size, times.size, self.width),
                [np.concatenate(own, axis=1) for own in zip(*by_jump, strict=True)],
            )

    def moves(
        self,
        table: JointJumps,
        runs: Runs,
        stops: Integers,
        risk: Floats,
        weight: Floats,
        times: Floats,
    ) -> Iterator[tuple[Floats, Floats]]:
        """See `RiskModel`."""
        own, pull, before, total, spans = self._slopes(table, runs, risk, times)
        until, regained = (spans > 0).astype(float), pull[:, None] * before
        for k, hazard in enumerate(runs.hazard.T[..., None]):
            met, share = hazard * until, weight * risk[:, k]
            moved = own[:, k] @ (hazard * spans) + regained @ met - (pull @ met)[:, None] * total
            later = np.tensordot(share, regained, 1).T[..., None]
            later = later - np.tensordot(share[:, None] * pull, total, (0, 0))
            taken = np.tensordot(share, own[:, k], 1).T[..., None]
            yield moved, taken * spans[:, None] + later * until[:, None]

    def _slopes(self, table: JointJumps, runs: Runs, risk: Floats, times: Floats) -> _Slopes:
        own, pull, value = self._risks.slopes(runs, risk, np.arange(1, len(runs.stop) + 1))
        value, time = value[:, : len(self.causes)], table.mean_times(runs).min(axis=1)
        widths = np.diff(np.minimum(np.append(time, np.inf)[:, None], times), axis=0)
        steps = value * np.diff(time, append=time[-1:])
        spans = np.maximum(times - time[:, None], 0.0)
        return _Slopes(own, pull, steps.cumsum(axis=-1) - steps, value @ widths, spans)
