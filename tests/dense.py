"""The estimators of docs/methods on rows × times matrices, and tables to try them on."""

from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import root

# Im f(v + ih)/h is the slope of f to rounding, since no difference is taken.
STEP = 1e-30


def draw_table(n, seed, ties=0, causes=2):
    """A cohort with every optional column. With `ties`, times take about that many values."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(2, size=n).astype(float)
    latent = rng.exponential(size=(causes + 1, n))
    latent[1] *= np.exp(-0.5 * x + 0.3 * z)
    time = 0.2 + latent.min(axis=0)
    entry = np.where(rng.random(n) < 0.6, 0.0, time * rng.random(n) * 0.7)
    end = time + rng.exponential(size=n) * (rng.random(n) < 0.8)
    if ties:
        time, end, entry = np.ceil(time * ties), np.ceil(end * ties), np.floor(entry * ties)
    return pd.DataFrame(
        {
            "time": time,
            "status": latent.argmin(axis=0),
            "entry": entry,
            "end": end,
            "x": x,
            "z": z,
            "shift": rng.normal(size=n) / 4,
            "stratum": rng.choice(["a", "b"], n),
            "site": rng.choice(["u", "v", "w"], n),
            "family": rng.integers(max(n // 3, 25), size=n),
            "weight": rng.uniform(0.5, 2, n),
            "copies": rng.integers(1, 4, n),
        }
    )


class Dense:
    """One hazard, with covariates x and z. Options name columns, as they do in riskset."""

    def __init__(
        self,
        table,
        cause=1,
        *,
        carried=True,
        efron=False,
        logit=False,
        entry=None,
        weight=None,
        strata=None,
        censoring_strata=None,
        administrative_end=None,
        offset=None,
        columns=("x", "z"),
    ):
        def column(name, default):
            return table[name].to_numpy() if name else np.full(len(table), default)

        self.x = table[list(columns)].to_numpy(float)
        self.time, status = table.time.to_numpy(float), table.status.to_numpy()
        self.entry, self.end = column(entry, -np.inf), column(administrative_end, np.inf)
        self.v, self.offset = column(weight, 1.0).astype(float), column(offset, 0.0)
        self.stratum, self.group = column(strata, 0), column(censoring_strata, 0)
        self.event = status == cause
        self.competing = (status != cause) & (status != 0) & carried
        self.censored = (status == 0) & (self.time < self.end)
        self.efron, self.logit, self.names = efron, logit, (columns, offset, strata)
        self.jumps = sorted(set(zip(self.stratum[self.event], self.time[self.event], strict=True)))
        self.jump_time = np.array([t for _, t in self.jumps])
        self.jump_stratum = np.array([s for s, _ in self.jumps])
        self.within = self.stratum == self.jump_stratum[:, None]
        self.tied = self.within & self.event & (self.time == self.jump_time[:, None])
        self.w = self._weights(self.v, self.v)

    def reweighted(self, v, curves):
        """The same rows with case weights `v`, a small step from the present ones.

        `curves` says how W follows: "exact" estimates G and H again, "known" holds both, and "crr"
        estimates H again but moves log G by minus the change in the censoring hazard.
        """
        moved = copy(self)
        moved.v = v
        if curves == "exact":
            moved.w = self._weights(v, v)
        elif curves == "crr":
            moved.w = self._weights(self.v, v) * np.exp(self._met(self.v) - self._met(v))
        else:
            assert curves == "known"
        return moved

    def _weights(self, for_censoring, for_entry):
        """(jump, row): 1 at risk, and G(t-)H(t-) / (G(T-)H(T-)) after a competing event at T."""
        t = self.jump_time[:, None]
        carried = np.zeros(self.within.shape, np.result_type(for_censoring, for_entry))
        for own in self._groups():
            rows = own & self.competing
            u, hazard = self._censoring_hazard(own, for_censoring)
            with np.errstate(invalid="ignore"):
                carried[:, rows] = self._product(u, 1 - hazard, rows) * self._product(
                    *self._entry_factors(own, for_entry), rows
                )
        at_risk = (self.entry < t) & (t <= self.time)
        return np.where(
            self.within, np.where((self.time < t) & (t <= self.end), carried, at_risk), 0
        )

    def _groups(self):
        return [self.group == g for g in np.unique(self.group[self.competing])]

    def _product(self, u, factors, rows):
        """(jump, row): the product of the `factors` at T ≤ u < t."""
        later = np.where(u[:, None] >= self.time[rows], factors[:, None], 1)
        running = np.vstack([np.ones(rows.sum()), later]).cumprod(axis=0)
        return running[np.searchsorted(u, self.jump_time)]

    def _met(self, v):
        """(jump, row): the censoring hazard at T < u ≤ t, the range of Fine and Gray's q(u)."""
        met = np.zeros(self.within.shape, v.dtype)
        for own in self._groups():
            u, hazard = self._censoring_hazard(own, v)
            rows = own & self.competing
            met[:, rows] = ((u <= self.jump_time[:, None]) * hazard) @ (
                u[:, None] > self.time[rows]
            )
        return met

    def _censoring_hazard(self, own, v):
        u = np.unique(self.time[own & self.censored])[:, None]
        at_risk = (own & (self.entry < u) & (u <= self.time)) @ v
        return u[:, 0], (own & self.censored & (self.time == u)) @ v / at_risk

    def _entry_factors(self, own, v):
        u = np.unique(self.entry[own & (self.entry > self.entry.min())])[:, None]
        earlier = (own & (self.entry < u) & (u < self.time)) @ v
        entering = (own & (self.entry == u)) @ v
        with np.errstate(divide="ignore"):
            return u[:, 0], 1 + entering / earlier

    def evaluate(self, coef):
        """The log-likelihood, each jump's share of the score, and the baseline's jumps."""
        eta = self.x @ coef + self.offset
        r = self.v * np.exp(eta)
        loglik, scores, jumps, cumulative = 0.0, [], [], {}
        for (stratum, _), w, tied in zip(self.jumps, self.w, self.tied, strict=True):
            mass = self.v * tied
            if self.logit:
                mass = mass + r * tied * cumulative.get(stratum, 0.0)
            score, jump = mass @ self.x, 0.0
            loglik += mass @ eta
            count = tied.sum() if self.efron else 1
            for f in np.arange(count) / count:
                risk = r * (w - f * tied)
                share = mass.sum() / count
                loglik -= share * np.log(risk.sum())
                score = score - share * risk @ self.x / risk.sum()
                jump += share / risk.sum()
            cumulative[stratum] = cumulative.get(stratum, 0.0) + jump
            scores.append(score)
            jumps.append(jump)
        return loglik, np.array(scores), np.array(jumps)

    def score(self, coef):
        return self.evaluate(coef)[1].sum(axis=0)

    def fit(self):
        return root(self.score, np.zeros(self.x.shape[1]), tol=1e-13).x

    def information(self, coef):
        steps = 1j * STEP * np.eye(coef.size)
        return -np.array([self.score(coef + step).imag for step in steps]).T / STEP

    def cumulative(self, coef, stratum, times):
        return self.at(coef).cumulative(stratum, times)

    def at(self, coef):
        return Solution(self, coef, *self.evaluate(coef)[1:])

    def score_contributions(self, coef):
        """Fine and Gray's η + ψ of each row, per unit of weight. For right censoring alone."""
        risk = np.exp(self.x @ coef + self.offset)
        hazard = self.evaluate(coef)[2]
        mean = (self.w * self.v * risk) @ self.x / (self.w @ (self.v * risk))[:, None]
        centred = self.x[None] - mean[:, None]
        expected = (self.w * risk * hazard[:, None])[:, :, None] * centred
        found = (self.tied[:, :, None] * centred - expected).sum(axis=0)
        for g in set(self.group):
            own = self.group == g
            for u in np.unique(self.time[own & self.censored]):
                earlier = self.v * (own & self.competing & (self.time < u))
                q = earlier @ expected[self.jump_time >= u].sum(axis=0)
                at_risk, leaving = own & (self.time >= u), own & self.censored & (self.time == u)
                martingale = leaving - at_risk * (self.v @ leaving) / (self.v @ at_risk)
                found += martingale[:, None] * q / (self.v @ at_risk)
        return found


class Solution(NamedTuple):
    """A hazard's coefficients, with each jump's share of the score and of the baseline."""

    dense: Dense
    coef: np.ndarray
    scores: np.ndarray
    jumps: np.ndarray

    def cumulative(self, stratum, times):
        """The baseline (time), or (row, time) for an array of strata."""
        own = self.dense.jump_stratum == np.asarray(stratum)[..., None]
        return (own * self.jumps) @ (self.dense.jump_time[:, None] <= np.asarray(times))

    def hazard(self, profiles, times):
        """The cumulative hazard, or odds, (profile, time)."""
        columns, offset, strata = self.dense.names
        eta = profiles[list(columns)].to_numpy(float) @ self.coef
        eta = eta + (profiles[offset].to_numpy() if offset else 0)
        stratum = profiles[strata].to_numpy() if strata else np.zeros(len(profiles))
        return np.exp(eta)[:, None] * self.cumulative(stratum, times)

    def incidence(self, profiles, times):
        """Of a subdistribution model, (profile, time)."""
        hazard = self.hazard(profiles, times)
        return hazard / (1 + hazard) if self.dense.logit else 1 - np.exp(-hazard)


def slopes(estimate, *hazards, curves):
    """(row, ...): the slope of `estimate(*solutions)` in every row's weight, by a complex step.

    One Newton step solves the moved equations exactly, since the move's square is below rounding.
    """
    fitted = [(dense, dense.fit()) for dense in hazards]
    breads = [np.linalg.inv(dense.information(coef)) for dense, coef in fitted]
    found = []
    for step in 1j * STEP * np.eye(len(hazards[0].v)):
        solutions = []
        for (dense, coef), bread in zip(fitted, breads, strict=True):
            moved = dense.reweighted(dense.v + step, curves)
            solutions.append(moved.at(coef + 1j * bread @ moved.score(coef).imag))
        found.append(np.imag(estimate(*solutions)) / STEP)
    return np.array(found)


def absolute_risk(jumps, product_limit=True):
    """Each cause's risk after the hazard `jumps` (time, cause), or (time, cause, profile)."""
    free, risk = 1.0, np.zeros(jumps.shape[1:])
    for step in jumps:
        risk = risk + free * step
        free = free * (1 - step.sum(axis=0) if product_limit else np.exp(-step.sum(axis=0)))
    return risk


def cox_risks(solutions, profiles, times, product_limit=True):
    """Each cause's absolute risk (profile, cause, time), from the solutions of all causes."""
    grid = np.unique(np.concatenate([solution.dense.jump_time for solution in solutions]))
    hazards = np.array([solution.hazard(profiles, grid) for solution in solutions])
    jumps = np.diff(hazards, prepend=0).transpose(2, 0, 1)
    return np.array([absolute_risk(jumps[grid <= t], product_limit) for t in times]).T


def perturbed(estimate, table, row, h=1e-5):
    """The slope of `estimate(table)` in one row's weight."""
    ends = [table.assign(weight=table.weight + s * (table.index == row)) for s in (h, -h)]
    return (estimate(ends[0]) - estimate(ends[1])) / (2 * h)


def unit_sums(found, weight, units=None):
    """Slopes (row, ...) times their rows' weights, summed within `units`."""
    each = (found.T * np.asarray(weight)).T
    if units is None:
        return each
    return np.tensordot(np.unique(units)[:, None] == np.asarray(units), each, 1)


def standard_errors(found, weight, units=None):
    return np.linalg.norm(unit_sums(found, weight, units), axis=0)


def flat(dataset, names):
    return np.concatenate([np.ravel(dataset[name]) for name in names])
