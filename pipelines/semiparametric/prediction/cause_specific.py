"""Absolute risk, event-free survival and cumulative hazards from a Cox model of every cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskset.kernels.absolute_risk import (
    Runs,
    absolute_risk,
    later_risk,
    risk_areas,
    single_jumps,
)
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.semiparametric.prediction.jumps import JointJumps
from riskset.pipelines.semiparametric.prediction.model import (
    Factors,
    Gradient,
    Points,
    RiskModel,
    Slopes,
    overflow_allowed,
)


@dataclass(frozen=True)
class CauseSpecific(RiskModel):
    """Every cause's incidence, then event-free survival, then every cause's cumulative hazard."""

    product_limit: bool = True

    def quantities(self) -> dict[str, Any]:
        """See the class."""
        count = len(self.causes)
        return {"cif": slice(0, count), "event_free": count, "cumhaz": slice(count + 1, None)}

    @overflow_allowed()
    def values(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        """The quantities (profile, quantity, time)."""
        count, risk = len(self.causes), np.exp(eta)
        out = np.empty((len(eta), 2 * count + 1, times.size))
        for profiles, table in self.tables(stratum):
            runs, stops = table.runs(times)
            tiles = np.array_split(profiles, -(-profiles.size // 4096))
            calls = [(runs, risk[tile], stops, self.product_limit) for tile in tiles]
            for tile, found in zip(tiles, run_here(absolute_risk, calls), strict=True):
                out[tile, : count + 1] = self.by_cause(found)
        out[:, count + 1 :] = self.by_cause(self.cumulative_hazards(stratum, eta, times))
        return out

    @overflow_allowed()
    def later_values(self, stratum: Integers, eta: Floats, starts: Floats, times: Floats) -> Floats:
        """`values` from each profile's own start, at its own `times` (profile, time)."""
        count, risk = len(self.causes), np.exp(eta)
        out = np.empty((len(eta), 2 * count + 1, times.shape[1]))
        ends = np.column_stack([np.where(starts > 0, starts, -1.0), times])
        for profiles, table in self.tables(stratum):
            profiles = profiles[np.argsort(starts[profiles], kind="stable")]
            marks = np.maximum.accumulate(np.searchsorted(table.time, ends[profiles], "right"), 1)
            steps = table.runs(np.empty(0))[0], single_jumps(table.jumps)
            cuts = [slice(first, first + 4096) for first in range(0, profiles.size, 4096)]
            calls = [(*steps, risk[profiles[cut]], marks[cut], self.product_limit) for cut in cuts]
            out[profiles, : count + 1] = self.by_cause(np.concatenate(run_here(later_risk, calls)))
            met = np.pad(table.jumps.cumsum(axis=0), ((1, 0), (0, 0)))[marks].swapaxes(1, 2)
            out[profiles, count + 1 :] = self.by_cause(
                (met[..., 1:] - met[..., :1]) * risk[profiles, :, None]
            )
        return out

    def gradients(
        self, points: Points, times: Floats, groups: int, factors: int
    ) -> Iterator[Gradient]:
        """Each risk has weights of its own, while cumulative hazards share their stratum's."""
        count, risk = len(self.causes), np.exp(self.predictor(points))
        for profiles, table in self.tables(points.stratum):
            size, stops = (
                max(1, factors // (count + 1)),
                np.searchsorted(table.time, times, "right"),
            )
            for some in np.split(profiles, range(size, profiles.size, size)):
                slopes = self.slopes(single_jumps(table.jumps), risk[some], stops)
                gradient = self._gradient(points.take(some), table, slopes, times)
                gradient = gradient._replace(profile=some[gradient.profile])
                yield from [gradient] if factors > count else _by_quantity(gradient)
        ones = np.ones((len(risk), times.size))
        for k in range(count):
            yield from self.cumulative_gradients(k, count + 1 + k, points, times, ones, groups)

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
        own, pull, value = self.slopes(runs, risk, stops)
        value = value[:, : len(self.causes)]
        until = (np.arange(len(runs.stop))[:, None] < stops).astype(float)
        for k, hazard in enumerate(runs.hazard.T[..., None]):
            met, share = hazard * until, weight * risk[:, k]
            taken = np.tensordot(share, own[:, k], 1).T[..., None]
            by_run = taken - np.tensordot(share[:, None] * pull, value, (0, 0))
            yield own[:, k] @ met - (pull @ met)[:, None] * value, by_run * until[:, None]

    @overflow_allowed()
    def slopes(self, runs: Runs, risk: Floats, stops: Integers) -> Slopes:
        """See `RiskModel`. Event-free survival follows the incidences."""
        count, every = len(self.causes), np.arange(len(runs.stop) + 1)
        course = self.by_cause(absolute_risk(runs, risk, every, self.product_limit))
        free = course[:, count, :-1]
        total = risk @ runs.hazard.T
        pull, taken = np.ones_like(total), free
        if self.product_limit:
            # A lone row at risk meets a hazard of 1 but for rounding, and nothing follows it.
            pull = np.divide(1.0, 1 - total, where=total < 1 - 1e-9, out=np.zeros_like(total))
            taken = free / np.maximum(total, 1.0)
        own = np.empty((*risk.shape, count, total.shape[1]))
        own[:] = (pull[:, None] * course[:, :count, 1:])[:, None]
        for k, piece in enumerate(self.pieces):
            own[:, k, piece.cause] += taken
            if self.product_limit and (total > 1).any():  # The last step was cut to what was left.
                share = risk[:, k, None] * runs.hazard[:, k] / np.maximum(total, 1.0)
                own[:, :, piece.cause] -= np.where(total > 1, taken * share, 0.0)[:, None]
        return Slopes(own, pull, course[:, :, stops])

    def areas(
        self, runs: Runs, when: Floats, risk: Floats, stops: Integers, times: Floats
    ) -> Floats:
        """See `RiskModel`."""
        return self.by_cause(risk_areas(runs, when, risk, stops, times, self.product_limit))

    def _gradient(
        self, points: Points, table: JointJumps, slopes: Slopes, times: Floats
    ) -> Gradient:
        """Each cause's `own` and the `pull` are the factors of risks and event-free survival."""
        risk, count = np.exp(self.predictor(points)), len(self.causes)
        mix = np.zeros((len(risk), count + 1, times.size, count + 1))
        mix[:, :count, :, :count] = np.eye(count)[:, None]
        mix[..., count] = -slopes.value
        direct, factors = np.empty((*mix.shape[:3], self.width)), []
        for k, piece in enumerate(self.pieces):
            baseline, rows, places = piece.baseline, table.rows[k], table.places[k]
            found = np.zeros((baseline.time.size, len(risk), count + 1))
            found[rows, :, :count] = slopes.own[:, k].transpose(2, 0, 1)[places]
            found[rows, :, count] = slopes.pull.T[places]
            found[rows] *= risk[:, k, None]
            met = baseline.jump[rows] * (baseline.time[rows] <= times[:, None])
            by_eta = np.einsum("pqtf,tpf->pqt", mix, np.tensordot(met, found[rows], 1))
            direct[..., self.coefficients(k)] = by_eta[..., None] * points.x[k][:, None, None]
            factors.append(found)
        group = np.arange(len(risk) * (count + 1))
        weights = Factors(int(points.stratum[0, 0]), times, factors, mix)
        scale = np.ones((group.size, times.size))
        by_group = direct.reshape(*scale.shape, self.width)
        return Gradient(*np.divmod(group, count + 1), group, scale, by_group, weights)


def _by_quantity(gradient: Gradient) -> Iterator[Gradient]:
    """One profile's gradient in pieces, for when the times are too many for one pass."""
    profile, quantity, group, scale, direct, weights = gradient
    assert isinstance(weights, Factors)
    for q in map(slice, quantity, quantity + 1):
        own = weights._replace(mix=weights.mix[:, q])
        yield Gradient(profile[q], quantity[q], group[:1], scale[q], direct[q], own)
