"""What turns covariates into risks: coefficients and a baseline for each cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.inference.support import Doubts, Support, doubts_about
from riskset.pipelines.semiparametric.baseline import Baseline
from riskset.pipelines.semiparametric.records import Terms
from riskset.pipelines.semiparametric.risk_sets import Outcome

# An extreme profile's hazard can overflow. Its risk is then 1, and its variance no number.
overflow_allowed = partial(np.errstate, over="ignore", invalid="ignore")


class CauseModel(NamedTuple):
    """One fitted hazard."""

    terms: Terms
    outcome: Outcome
    coef: Floats
    baseline: Baseline
    support: Support = Support()


class Points(NamedTuple):
    """Profiles as each cause's model sees them: (profile, cause), and centred designs by cause."""

    stratum: Integers
    offset: Floats
    x: list[Floats]

    def take(self, which: Any) -> "Points":
        """Some of the profiles."""
        return Points(self.stratum[which], self.offset[which], [x[which] for x in self.x])


class Factors(NamedTuple):
    """Weights of jumps that are a few `factors`, mixed by `mix` and cut off at each of `times`."""

    stratum: int
    times: Floats
    factors: list[Floats]  # by cause: (jump, profile, factor)
    mix: Floats  # (profile, quantity, time, factor)

    def weights(self, causes: Sequence[CauseModel]) -> list[Floats | None]:
        """The weights in full, with a group for each profile and quantity."""
        profiles, quantities, times, width = self.mix.shape
        mix = self.mix.reshape(profiles, -1, width).swapaxes(1, 2)
        tables: list[Floats | None] = []
        for cause, factors in zip(causes, self.factors, strict=True):
            table = np.empty((len(factors), profiles, quantities * times))
            np.matmul(factors.swapaxes(0, 1), mix, out=table.swapaxes(0, 1))
            table = table.reshape(len(factors), -1, times)
            table *= cause.baseline.time[:, None, None] <= self.times
            tables.append(table)
        return tables


class JumpCovariances(NamedTuple):
    """Of some weighted sums of jumps, with the coefficients held."""

    within: Floats  # their variances, or their covariances over the times
    across: Floats  # their covariance with the coefficients
    coef_cov: Floats
    slope: Floats  # in the coefficients


class Gradient(NamedTuple):
    """How some curves over time depend on the baselines' jumps and on the coefficients.

    A curve is one quantity of one profile. It moves by `scale` times a sum: the jumps times its
    group of `weights`, plus the coefficients of all causes times `direct`.
    """

    profile: Integers
    quantity: Integers
    group: Integers
    scale: Floats  # (curve, time)
    direct: Floats  # (curve, time, coefficient)
    weights: list[Floats | None] | Factors  # by cause: (jump, group, time)

    def tables(self, causes: Sequence[CauseModel]) -> list[Floats | None]:
        """`weights` in full."""
        return self.weights.weights(causes) if isinstance(self.weights, Factors) else self.weights


@dataclass(frozen=True)
class RiskModel:
    """The hazards of a fit, and the quantities that it predicts. Incidences come first."""

    causes: Sequence[CauseModel]
    # Only the jumps after it count.
    start: float = field(default=-np.inf, kw_only=True)

    def points(self, columns: Any, n: int, *, fixed: bool = False) -> Points:
        """Encode `n` profiles. For `fixed` coefficients, sparse codes become part of the offset."""
        seen: dict[int, tuple[Integers, Floats, Floats]] = {}
        for terms in (cause.terms for cause in self.causes):
            if id(terms) not in seen:
                x, offset = np.empty((n, 0)), None
                encoder = terms.encoder.without_codes() if fixed else terms.encoder
                if encoder.columns:
                    x, offset = encoder.encode(columns)
                offset = np.zeros(n) if offset is None else offset
                seen[id(terms)] = terms.strata.codes(columns, n), offset, x - encoder.centre
        strata, offsets, designs = zip(*(seen[id(c.terms)] for c in self.causes), strict=True)
        found = Points(np.stack(strata, axis=1), np.stack(offsets, axis=1), list(designs))
        for k, (terms, _, coef, *_) in enumerate(self.causes):
            if fixed and (count := terms.encoder.n_codes):
                own = coef[-count:]
                found.offset[:, k] += terms.encoder.sparse(columns).times(own[:, None])[:, 0]
                found.offset[:, k] -= terms.encoder.centre[-count:] @ own
        return found

    def predictor(self, points: Points) -> Floats:
        """η (profile, cause), held where exp(η) times a hazard stays finite."""
        # Not by BLAS, whose last bit depends on a row's place: equal profiles must tie.
        pairs = zip(points.x, self.causes, strict=True)
        linear = [np.einsum("pt,t->p", x, cause.coef[: x.shape[1]]) for x, cause in pairs]
        return np.clip(np.stack(linear, axis=1) + points.offset, -600, 600)

    def observed(self, points: Points, times: Floats) -> Any:
        """Whether each time lies within the follow-up of each profile's strata."""
        ends = [c.baseline.follow_up[points.stratum[:, k]] for k, c in enumerate(self.causes)]
        return times <= np.min(ends, axis=0)[:, None]

    def doubts(self, columns: Any, n: int, times: Floats, starts: Any = 0.0) -> Doubts:
        """What the data cannot tell about `n` profiles."""
        supports, terms = [c.support for c in self.causes], [c.terms for c in self.causes]
        if all(each.complete for each in supports):
            return Doubts(n, len(terms), times.shape[-1])
        strata = np.stack([own.strata.codes(columns, n) for own in terms], axis=1)
        return doubts_about(
            supports, [own.encoder for own in terms], columns, strata, times, starts
        )

    def cumulative(self, k: int, stratum: Integers, times: Floats) -> Floats:
        """Cause `k`'s baseline Λ (profile, time), from the start."""
        baseline = self.causes[k].baseline
        if self.start > 0:
            baseline = baseline._replace(jump=baseline.jump * (baseline.time > self.start))
        return baseline.at(stratum, times)

    def with_estimates(self, estimates: Sequence[tuple[Floats, Baseline]]) -> Self:
        """The same model with other coefficients and baselines."""
        pairs = zip(self.causes, estimates, strict=True)
        return replace(self, causes=[c._replace(coef=b, baseline=base) for c, (b, base) in pairs])

    def coefficients(self, k: int) -> slice:
        """Where cause `k`'s coefficients stand among those of all causes."""
        first = sum(cause.coef.size for cause in self.causes[:k])
        return slice(first, first + self.causes[k].coef.size)

    @property
    def width(self) -> int:
        """The number of coefficients of all causes."""
        return sum(cause.coef.size for cause in self.causes)

    def quantities(self) -> dict[str, Any]:
        """Each variable's place on the quantity axis."""
        raise NotImplementedError

    def values(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        """The quantities (profile, quantity, time)."""
        raise NotImplementedError

    def gradients(
        self, points: Points, times: Floats, groups: int, factors: int
    ) -> Iterator[Gradient]:
        """The gradient of every curve, about `groups` groups of weights or `factors` at a time."""
        raise NotImplementedError

    def total_gradient(
        self, stratum: Integers, eta: Floats, weight: Floats, times: Floats
    ) -> tuple[list[Floats], Floats]:
        """For the `weight`ed sum of the profiles' incidences, the slopes in the jumps and in η.

        They are (jump, incidence, time) by cause, and (profile, cause, incidence, time) unweighted.
        """
        raise NotImplementedError

    def cumulative_gradients(
        self, k: int, quantity: int, points: Points, times: Floats, scale: Floats, groups: int
    ) -> Iterator[Gradient]:
        """The gradient of a quantity that moves by `scale` times cause `k`'s Λ(t)·exp(η)."""
        baseline, stratum = self.causes[k].baseline, points.stratum[:, k]
        scale = scale * np.exp(self.predictor(points)[:, k, None])
        cumulative = self.cumulative(k, stratum, times)
        strata, group = np.unique(stratum, return_inverse=True)
        until = ((baseline.time > self.start)[:, None] & (baseline.time[:, None] <= times))[:, None]
        for first in range(0, strata.size, groups):
            some = strata[first : first + groups]
            profile = np.flatnonzero((group >= first) & (group < first + groups))
            weights: list[Floats | None] = [None] * len(self.causes)
            weights[k] = ((baseline.stratum[:, None] == some)[:, :, None] & until).astype(float)
            direct = np.zeros((profile.size, times.size, self.width))
            direct[..., self.coefficients(k)] = (
                cumulative[profile, :, None] * points.x[k][profile, None]
            )
            which = np.full(profile.size, quantity)
            yield Gradient(profile, which, group[profile] - first, scale[profile], direct, weights)
