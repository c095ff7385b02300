"""The estimators of docs/methods on rows × times matrices, and tables to try them on."""

import numpy as np
import pandas as pd
from scipy.optimize import root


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
        self.efron, self.logit = efron, logit
        self.jumps = sorted(set(zip(self.stratum[self.event], self.time[self.event], strict=True)))
        self.jump_time = np.array([t for _, t in self.jumps])
        self.w = np.array([self._weights(s, t) for s, t in self.jumps])
        self.tied = np.array(
            [self.event & (self.stratum == s) & (self.time == t) for s, t in self.jumps]
        )

    def _weights(self, stratum, t):
        w = ((self.entry < t) & (t <= self.time)).astype(float)
        for i in np.flatnonzero(self.competing & (self.time < t) & (t <= self.end)):
            w[i] = self._curve(self.group[i], self.time[i], t)
        return np.where(self.stratum == stratum, w, 0.0)

    def _curve(self, group, start, stop):
        """G(stop-)H(stop-) / (G(start-)H(start-))."""
        if not hasattr(self, "_factors"):
            self._factors = {g: self._jump_factors(self.group == g) for g in set(self.group)}
        times, factors = self._factors[group]
        return factors[(start <= times) & (times < stop)].prod()

    def _jump_factors(self, own):
        found = []
        for u in np.unique(self.time[own & self.censored]):
            at_risk = self.v @ (own & (self.entry < u) & (u <= self.time))
            found.append((u, 1 - self.v @ (own & self.censored & (self.time == u)) / at_risk))
        for u in np.unique(self.entry[own & (self.entry > self.entry.min())]):
            earlier = self.v @ (own & (self.entry < u) & (u < self.time))
            entering = self.v @ (own & (self.entry == u))
            found.append((u, (earlier + entering) / earlier if earlier else np.inf))
        return np.array(found).reshape(-1, 2).T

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

    def information(self, coef, h=1e-5):
        steps = h * np.eye(coef.size)
        return np.array([self.score(coef - s) - self.score(coef + s) for s in steps]).T / (2 * h)

    def cumulative(self, coef, stratum, times):
        own = np.array([s == stratum for s, _ in self.jumps])
        return (self.jump_time <= np.array(times)[:, None]) @ (self.evaluate(coef)[2] * own)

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


def absolute_risk(jumps, product_limit=True):
    """Each cause's risk after the hazard `jumps` (time, cause) of one profile."""
    free, risk = 1.0, np.zeros(jumps.shape[1])
    for step in jumps:
        risk += free * step
        free *= 1 - step.sum() if product_limit else np.exp(-step.sum())
    return risk


def perturbed(estimate, table, row, h=1e-5):
    """The slope of `estimate(table)` in one row's weight."""
    ends = [table.assign(weight=table.weight + s * (table.index == row)) for s in (h, -h)]
    return (estimate(ends[0]) - estimate(ends[1])) / (2 * h)
