"""A fitted log-hazard as a function of profile and time, and the incidence that it implies."""

import ast
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.case_base.boosting import Trees
from riskset.pipelines.case_base.clock import Clock
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import as_numbers, columns_in, evaluate, operands
from riskset.pipelines.errors import DataError
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.inference.support import Directions, Doubts, Support
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.delta import delta_method
from riskset.pipelines.quadrature.hazards import SmoothHazards, settled_hazards

RTOL = 1e-6

_BATCH_VALUES, _MOST_PROFILES = 2**21, 512


class Timeline:
    """The design of profiles at any times. An exposed profile is so from `exposed_from` on."""

    def __init__(self, saved: Mapping[str, Any], clock: Clock, exposed_from: dict[str, float]):
        self.encoder = encoder = Encoder.from_json(deepcopy(saved))
        self.clock, self.exposed_from = clock, exposed_from
        factors = encoder.formula.factors
        uses = {name: set(columns_in(node)) for name, node in factors.items()}
        self.splines = [
            (operands(node)[0], learned)
            for name, node in factors.items()
            if uses[name] == {clock.time}
            and "knots" in (learned := encoder.state.get(ast.unparse(node), {}))
        ]
        # bs(log(time)) cannot reach down to 0, so a spline in time keeps its value beyond its ends.
        self.bounded = [pair for pair in self.splines if pair[1].get("beyond") == "raise"]
        for _, learned in self.bounded:
            learned["beyond"] = "clip"
        by_source = {
            ":".join(term): set().union(*(uses[name] for name in term))
            for term in encoder.formula.terms
        }
        used = [by_source.get(source, set()) for source in encoder.sources]
        self.timed = np.array([bool(each & clock.running) for each in used])
        moving = clock.moving if any(exposed_from.values()) else clock.running
        # Where no term has both time and a covariate, the log-hazard is a sum of two small tables.
        self.additive = not any(uses[name] & moving for name in encoder.formula.offsets) and all(
            each == {clock.time} or not each & moving for each in used
        )

    def design(self, profiles: pd.DataFrame, times: Floats) -> Floats:
        """(profile, time, term), with the formula's offset as a last term."""
        if not self.additive:
            return self._encoded(profiles, times)
        by_profile, by_time = self.parts(profiles, times)
        return by_profile + by_time

    def parts(self, profiles: pd.DataFrame, times: Floats) -> tuple[Floats, Floats]:
        """The two summands of an `additive` design."""
        timed = np.append(self.timed, False)
        by_profile = self._encoded(profiles, times[-1:])
        return by_profile * ~timed, self._encoded(profiles[:1], times) * timed

    def _encoded(self, profiles: pd.DataFrame, times: Floats) -> Floats:
        row, time = np.repeat(np.arange(len(profiles)), times.size), np.tile(times, len(profiles))
        columns: dict[Any, Any] = {
            name: (column.to_numpy() if column.dtype.kind in "biuf" else pd.Categorical(column))[
                row
            ]
            for name, column in profiles.items()
        }
        for name, start in self.clock.starts.items():
            exposed = as_numbers(name, profiles[name])
            if not np.isin(exposed, (0, 1)).all():
                raise DataError(f"`{name}` must be 0 or 1 in the profiles.")
            columns[start] = np.where(exposed, self.exposed_from[name], np.nan)[row]
        # Just after 0, so that an exposure from the outset holds there too.
        now = self.clock.at(columns, np.maximum(time, 1e-300))
        x, offset = self.encoder.encode(now, row.size)
        x = np.column_stack([x, np.zeros(row.size) if offset is None else offset])
        return x.reshape(len(profiles), times.size, -1)

    def doubts(
        self,
        supports: list[Support],
        profiles: pd.DataFrame,
        times: Floats,
        reference: pd.DataFrame | None = None,
    ) -> Doubts:
        """What the data cannot tell about hazards at `times`, or their ratios to a `reference`."""

        def excess(directions: Directions) -> Floats:
            saved = directions.saved_encoder(self.encoder.to_json())
            wide = Timeline(saved, self.clock, self.exposed_from)
            x = wide.design(profiles, times)[..., :-1]
            if reference is None:
                return directions.excess(x)
            x = x - wide.design(reference, times)[..., :-1]
            return directions._replace(levels=0 * directions.levels).excess(x)

        doubts = Doubts(len(profiles), len(supports), times.size)
        for k, support in enumerate(supports):
            doubts.add_directions(k, support, excess)
        return doubts

    def knots(self) -> list[float]:
        """Times at which the hazard may jump or bend, which the quadrature should not miss."""
        starts = list(self.exposed_from.values())
        compared = [
            float(constant.value)
            for node in self.encoder.formula.factors.values()
            for test in ast.walk(node)
            if isinstance(test, ast.Compare) and set(columns_in(test)) & self.clock.running
            for constant in ast.walk(test)
            if isinstance(constant, ast.Constant) and isinstance(constant.value, int | float)
        ]
        bends = [
            k for node, own in self.splines if isinstance(node, ast.Name) for k in own["knots"]
        ]
        return [*starts, *bends, *np.add.outer([0.0, *starts], compared).ravel()]

    def beyond_splines(self, times: Floats) -> Flags:
        """The `times` that lie outside a B-spline in time."""
        outside = np.zeros(times.size, bool)
        for node, learned in self.bounded:
            values = evaluate(node, {self.clock.time: times}, self.encoder.state)
            outside |= (values < learned["knots"][0]) | (values > learned["knots"][-1])
        return outside


class LinearHazards(NamedTuple):
    """log λ = x·coef + offset. `covariance` is over each cause's coefficients in turn."""

    timeline: Timeline
    coef: Floats
    covariance: Floats | None

    def log_hazard(self, profiles: pd.DataFrame, times: Floats) -> Floats:
        """(profile, cause, time)."""
        coef, line = np.column_stack([self.coef, np.ones(len(self.coef))]), self.timeline
        parts = line.parts(profiles, times) if line.additive else [line.design(profiles, times)]
        return np.asarray(sum(coef @ part.transpose(0, 2, 1) for part in parts))

    def standard_errors(self, design: Floats) -> Floats | None:
        """Those of each cause's `design`·coef, as (profile, cause, time)."""
        if self.covariance is None:
            return None
        x, joint = design[..., :-1], self.covariance.reshape(2 * self.coef.shape)
        variance = [((x @ joint[k, :, k]) * x).sum(-1) for k in range(len(joint))]
        return np.sqrt(np.maximum(np.stack(variance, axis=1), 0.0))

    def batch_size(self, times: Floats, request: Request) -> int:
        """The profiles whose arrays at the quadrature's nodes stay small."""
        wide = request.uncertainty != "none" or not self.timeline.additive
        each = (
            9
            * (times.size + 20)
            * (1 + 6 * request.time_lost)
            * (self.coef.size if wide else len(self.coef))
        )
        return int(np.clip(_BATCH_VALUES // each, 1, _MOST_PROFILES))

    def incidence(
        self, profiles: pd.DataFrame, times: Floats, start: float, request: Request
    ) -> dict[str, Floats]:
        """Equations 6 and 7, over `times` that are counted from `start`."""
        knots = [knot - start for knot in self.timeline.knots()]
        settled = partial(
            settled_hazards, lambda t: self.log_hazard(profiles, start + t), knots=knots, rtol=RTOL
        )
        hazards = settled(times)
        risks = {"cif": hazards.cif, "event_free": hazards.event_free, "cif_error": hazards.error}
        wanted = request.uncertainty != "none"

        def slopes(own: SmoothHazards) -> Floats:
            return own.gradient(self.timeline.design(profiles, start + own.nodes)[..., :-1])

        if request.time_lost:
            areas = Areas.up_to(times, knots)
            course = settled(np.asarray(areas.at))
            moved = slopes(course) if wanted else None
            risks |= areas.variables(course.cif, moved, self.covariance, request)
        if not wanted or self.covariance is None:
            return risks
        gradient = slopes(hazards)
        free = delta_method(hazards.event_free, -gradient.sum(1), self.covariance, request)
        risks |= delta_method(hazards.cif, gradient, self.covariance, request)
        return risks | {name.replace("cif", "event_free"): values for name, values in free.items()}


class TreeHazards:
    """Boosted log-hazards, which are constant between the trees' splits on time."""

    def __init__(self, timeline: Timeline, trees: Trees) -> None:
        self.timeline, self.trees = timeline, trees
        self.steps = [*trees.splits(np.flatnonzero(timeline.timed).tolist()), *timeline.knots()]

    def log_hazard(self, profiles: pd.DataFrame, times: Floats) -> Floats:
        """(profile, cause, time)."""
        x = self.timeline.design(profiles, times).reshape(len(profiles) * times.size, -1)
        values = self.trees(x[:, :-1]) + x[:, -1:]
        return values.reshape(len(profiles), times.size, -1).transpose(0, 2, 1)

    def standard_errors(self, design: Floats) -> None:
        """Trees have none."""

    def batch_size(self, times: Floats, request: Request) -> int:
        """The profiles whose design at every step stays small."""
        each = (times.size + len(self.steps)) * len(self.timeline.timed)
        return int(np.clip(_BATCH_VALUES // each, 1, _MOST_PROFILES))

    def incidence(
        self, profiles: pd.DataFrame, times: Floats, start: float, request: Request
    ) -> dict[str, Floats]:
        """Equation 6, which is a sum here."""
        edges = np.union1d(times, np.clip(np.array([start, *self.steps]) - start, 0, times[-1]))
        middles = start + np.append(0.0, (edges[:-1] + edges[1:]) / 2)
        rate = np.exp(self.log_hazard(profiles, middles))
        total = rate.sum(axis=1, keepdims=True)
        rise = total * np.diff(edges, prepend=0.0)
        cumhaz = rise.cumsum(axis=-1)
        share = rate / total * np.exp(rise - cumhaz)
        gain, at = share * -np.expm1(-rise), np.searchsorted(edges, times)
        cif = gain.cumsum(axis=-1)
        risks = {"cif": cif[..., at], "event_free": np.exp(-cumhaz[:, 0, at])}
        if request.time_lost:
            area = (cif - gain + share) * np.diff(edges, prepend=0.0) - gain / total
            risks["time_lost"] = np.maximum(area, 0.0).cumsum(axis=-1)[..., at]
        return risks


Curves = LinearHazards | TreeHazards


def incidence(
    profiles: pd.DataFrame, curves: Curves, times: Floats, start: float, request: Request
) -> dict[str, Floats]:
    """The cube's variables for one batch of `profiles`."""
    return curves.incidence(profiles, times, start, request)
