"""What turns covariates into risks: coefficients and a baseline for each cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from riskset.kernels.absolute_risk import Runs
from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.inference.support import Doubts, Support, doubts_about
from riskset.pipelines.semiparametric.baseline import Baseline
from riskset.pipelines.semiparametric.prediction.jumps import JointJumps, joint_jumps, tiles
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


class Piece(NamedTuple):
    """The hazard of one `cause` in one `window`, which to a prediction is a cause of its own."""

    cause: int
    window: int
    terms: Terms
    coef: Floats  # by term of the design
    baseline: Baseline


class Points(NamedTuple):
    """Profiles as each piece sees them: (profile, piece), and centred designs by piece."""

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
    factors: list[Floats]  # by piece: (jump, profile, factor)
    mix: Floats  # (profile, quantity, time, factor)

    def weights(self, pieces: Sequence[Piece]) -> list[Floats | None]:
        """The weights in full, with a group for each profile and quantity."""
        profiles, quantities, times, width = self.mix.shape
        mix = self.mix.reshape(profiles, -1, width).swapaxes(1, 2)
        tables: list[Floats | None] = []
        for piece, factors in zip(pieces, self.factors, strict=True):
            table = np.empty((len(factors), profiles, quantities * times))
            np.matmul(factors.swapaxes(0, 1), mix, out=table.swapaxes(0, 1))
            table = table.reshape(len(factors), -1, times)
            table *= piece.baseline.time[:, None, None] <= self.times
            tables.append(table)
        return tables


class Slopes(NamedTuple):
    """Equation 16: piece l's jump at s moves a quantity at t ≥ s by r_l·(own - pull·value(t))."""

    own: Floats  # (profile, piece, incidence, run)
    pull: Floats  # (profile, run)
    value: Floats  # (profile, quantity, time)


class JumpCovariances(NamedTuple):
    """Of some weighted sums of jumps, with the coefficients held."""

    within: Floats  # their variances, or their covariances over the times
    across: Floats  # their covariance with the coefficients
    coef_cov: Floats
    slope: Floats  # in the coefficients


class Gradient(NamedTuple):
    """How some curves over time depend on the baselines' jumps and on the coefficients.

    A curve is one quantity of one profile. It moves by `scale` times a sum: the jumps times its
    group of `weights`, plus the coefficients of all pieces times `direct`.
    """

    profile: Integers
    quantity: Integers
    group: Integers
    scale: Floats  # (curve, time)
    direct: Floats  # (curve, time, coefficient)
    weights: list[Floats | None] | Factors  # by piece: (jump, group, time)

    def tables(self, pieces: Sequence[Piece]) -> list[Floats | None]:
        """`weights` in full."""
        return self.weights.weights(pieces) if isinstance(self.weights, Factors) else self.weights


@dataclass(frozen=True)
class RiskModel:
    """The hazards of a fit, and the quantities that it predicts. Incidences come first."""

    causes: Sequence[CauseModel]
    # Only the jumps after it count.
    start: float = field(default=-np.inf, kw_only=True)

    @cached_property
    def pieces(self) -> list[Piece]:
        """Every window that has events, of every cause."""
        found = []
        for k, (terms, _, coef, baseline, _) in enumerate(self.causes):
            if not terms.periods.cuts:
                found.append(Piece(k, 0, terms, coef, baseline))
                continue
            window, places = terms.periods.window(baseline.time), terms.places
            for w in np.unique(window).tolist():
                found.append(Piece(k, w, terms, coef[places[w]], baseline.only(window == w)))
        return found

    def pieces_of(self, k: int) -> list[int]:
        """The places of cause `k`'s pieces."""
        return [j for j, piece in enumerate(self.pieces) if piece.cause == k]

    def by_cause(self, values: Floats) -> Floats:
        """`values` (profile, piece, …) summed by cause. Any further entries stay as they are."""
        if len(self.pieces) == len(self.causes):
            return values
        firsts = [self.pieces_of(k)[0] for k in range(len(self.causes))]
        return np.add.reduceat(values, [*firsts, *range(len(self.pieces), values.shape[1])], axis=1)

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
        strata, offsets, designs = zip(*(seen[id(p.terms)] for p in self.pieces), strict=True)
        found = Points(np.stack(strata, axis=1), np.stack(offsets, axis=1), list(designs))
        for k, (_, _, terms, coef, _) in enumerate(self.pieces):
            if fixed and (count := terms.encoder.n_codes):
                own = coef[-count:]
                found.offset[:, k] += terms.encoder.sparse(columns).times(own[:, None])[:, 0]
                found.offset[:, k] -= terms.encoder.centre[-count:] @ own
        return found

    def predictor(self, points: Points) -> Floats:
        """η (profile, piece), held where exp(η) times a hazard stays finite."""
        # Not by BLAS, whose last bit depends on a row's place: equal profiles must tie.
        pairs = zip(points.x, self.pieces, strict=True)
        linear = [np.einsum("pt,t->p", x, piece.coef[: x.shape[1]]) for x, piece in pairs]
        return np.clip(np.stack(linear, axis=1) + points.offset, -600, 600)

    def observed(self, points: Points, times: Floats) -> Any:
        """Whether each time lies within the follow-up of each profile's strata."""
        ends = [p.baseline.follow_up[points.stratum[:, k]] for k, p in enumerate(self.pieces)]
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
        """Piece `k`'s baseline Λ (profile, time), from the start."""
        baseline = self.pieces[k].baseline
        if self.start > 0:
            baseline = baseline._replace(jump=baseline.jump * (baseline.time > self.start))
        return baseline.at(stratum, times)

    def cumulative_hazards(self, stratum: Integers, eta: Floats, times: Floats) -> Floats:
        """Λ·exp(η), (profile, piece, time)."""
        each = [self.cumulative(k, own, times) for k, own in enumerate(stratum.T)]
        return np.stack(each, axis=1) * np.exp(eta)[..., None]

    def with_estimates(self, estimates: Sequence[tuple[Floats, Baseline]]) -> Self:
        """The same model with other coefficients and baselines."""
        pairs = zip(self.causes, estimates, strict=True)
        return replace(self, causes=[c._replace(coef=b, baseline=base) for c, (b, base) in pairs])

    def coefficients(self, k: int) -> slice:
        """Where piece `k`'s coefficients stand among those of all pieces."""
        first = sum(piece.coef.size for piece in self.pieces[:k])
        return slice(first, first + self.pieces[k].coef.size)

    @property
    def width(self) -> int:
        """The number of coefficients of all pieces."""
        return sum(piece.coef.size for piece in self.pieces)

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

    @overflow_allowed()
    def total_gradient(
        self, stratum: Integers, eta: Floats, weight: Floats, times: Floats
    ) -> tuple[list[Floats], Floats]:
        """For the `weight`ed sum of the profiles' incidences, the slopes in the jumps and in η.

        They are (jump, incidence, time) by piece, and (profile, piece, incidence, time) unweighted.
        """
        count, risk = len(self.causes), np.exp(eta)
        by_jump = [np.zeros((p.baseline.time.size, count, times.size)) for p in self.pieces]
        by_eta = np.zeros((*eta.shape, count, times.size))
        for profiles, table in self.tables(stratum, times[-1]):
            runs, stops = table.runs(times)
            sums = np.zeros((len(by_jump), len(runs.stop), count, times.size))
            for some in tiles(profiles, runs):
                each = self.moves(table, runs, stops, risk[some], weight[some], times)
                for k, (moved, by_run) in enumerate(each):
                    by_eta[some, k] = risk[some, k, None, None] * moved
                    sums[k] += by_run
            for k, places in enumerate(table.places):
                by_jump[k][table.rows[k]] += sums[k][np.searchsorted(runs.stop, places, "right")]
        return by_jump, by_eta

    def moves(
        self,
        table: JointJumps,
        runs: Runs,
        stops: Integers,
        risk: Floats,
        weight: Floats,
        times: Floats,
    ) -> Iterator[tuple[Floats, Floats]]:
        """By piece, the profiles' slopes in their `risk`, and their sum's in each run's hazard."""
        raise NotImplementedError

    def slopes(self, runs: Runs, risk: Floats, stops: Integers) -> Slopes:
        """Of the incidences in each run's hazards, with their `value` after each of `stops`."""
        raise NotImplementedError

    def areas(
        self, runs: Runs, when: Floats, risk: Floats, stops: Integers, times: Floats
    ) -> Floats:
        """Under the incidences (profile, cause, time). Runs count from `when` (run, piece)."""
        raise NotImplementedError

    def tables(
        self, stratum: Integers, last: float = np.inf
    ) -> Iterator[tuple[Integers, JointJumps]]:
        """The profiles of each combination of strata, and the jumps that they meet up to `last`."""
        return joint_jumps(
            [piece.baseline for piece in self.pieces], self._starts, stratum, self.start, last
        )

    @cached_property
    def _starts(self) -> list[Integers]:
        return [piece.baseline.starts() for piece in self.pieces]

    def cumulative_gradients(
        self, k: int, quantity: int, points: Points, times: Floats, scale: Floats, groups: int
    ) -> Iterator[Gradient]:
        """The gradient of a quantity that moves by `scale` times cause `k`'s Λ(t)·exp(η)."""
        own = self.pieces_of(k)
        stratum, eta = points.stratum[:, own[0]], self.predictor(points)[:, own]
        largest = eta.max(axis=1, keepdims=True)
        scale, share = scale * np.exp(largest), np.exp(eta - largest)
        # Profiles share their weights unless their risks change differently between windows.
        kinds, group = np.unique(np.column_stack([stratum, share]), axis=0, return_inverse=True)
        cumulative = [self.cumulative(j, stratum, times) for j in own]
        for first in range(0, len(kinds), groups):
            some = kinds[first : first + groups]
            profile = np.flatnonzero((group >= first) & (group < first + groups))
            weights: list[Floats | None] = [None] * len(self.pieces)
            direct = np.zeros((profile.size, times.size, self.width))
            for w, j in enumerate(own):
                strata, time, *_ = self.pieces[j].baseline
                until = (time > self.start)[:, None] & (time[:, None] <= times)
                met = (strata[:, None] == some[:, 0]) * some[:, 1 + w]
                weights[j] = met[:, :, None] * until[:, None]
                x = share[profile, w, None] * points.x[j][profile]
                direct[..., self.coefficients(j)] = cumulative[w][profile, :, None] * x[:, None]
            which = np.full(profile.size, quantity)
            yield Gradient(profile, which, group[profile] - first, scale[profile], direct, weights)
