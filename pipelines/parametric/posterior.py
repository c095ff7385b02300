"""The posterior of a Weibull regression: its priors, its mode, and the choice of sampler.

The samplers move through points whose prior is normal, which `Prior.coefficients` turns into the
standardised coefficients and the shape. Equation numbers refer to docs/methods/parametric.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

from riskset.kernels.families import WEIBULL
from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, OptionError, check_choice, listing, nearest
from riskset.pipelines.execution.farm import Batch, farm
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.parametric.likelihood import Designs, FollowUpBlock
from riskset.pipelines.solvers.newton import Point, inverse, newton
from riskset.pipelines.solvers.sampling import Chains, Normal, hamiltonian, independence

_DEFAULT_SCALES = {"normal": 2.5, "lasso": 0.2}
_PROPOSALS_PER_PASS = 200


class Prior(NamedTuple):
    """Equation 12. `scale` is that of the effect of one standard deviation of each term."""

    family: str = "normal"
    scale: float = _DEFAULT_SCALES["normal"]
    intercept_mean: float = 0.0
    intercept_sd: float = 10.0
    log_shape_mean: float = 0.0
    log_shape_sd: float = 1.0

    @classmethod
    def of(cls, prior: Any) -> "Prior":
        """The prior that a user named, or described in a dict."""
        given = dict(prior) if isinstance(prior, Mapping) else {"family": prior}
        family = given.pop("family", "normal")
        check_choice("prior", family, _DEFAULT_SCALES)
        for key, value in given.items():
            if key not in cls._fields:
                raise OptionError(
                    f"`prior` has no key {key!r}.{nearest(key, cls._fields)} Its keys are "
                    f"{listing(cls._fields)}."
                )
            least = -np.inf if key.endswith("mean") else 0
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not least < float(value) < np.inf
            ):
                kind = "finite" if least else "positive"
                raise OptionError(f"`{key}` of `prior` must be a {kind} number, not {value!r}.")
        numbers = {"scale": _DEFAULT_SCALES[family]} | {k: float(v) for k, v in given.items()}
        return cls(family, **numbers)

    def normal(self, size: int) -> tuple[Floats, Floats]:
        """The means and precisions of a point's prior."""
        mean = np.r_[self.intercept_mean, np.zeros(size - 2), self.log_shape_mean]
        return mean, np.r_[self.intercept_sd, np.ones(size - 2), self.log_shape_sd] ** -2.0

    def coefficients(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients at `points` (…, parameter), with their first and second derivatives."""
        coef, first, second = points.copy(), np.ones(points.shape), np.zeros(points.shape)
        coef[..., -1] = first[..., -1] = second[..., -1] = np.exp(points[..., -1])
        terms = ..., slice(1, -1)
        if self.family == "normal":
            coef[terms] *= self.scale
            first[terms] = self.scale
        else:
            # Equation 13. Matching quantiles smooths out the lasso's corner, which samplers hate.
            size, scale = np.abs(points[terms]), np.copysign(self.scale, points[terms])
            tail = erfcx(size / np.sqrt(2))
            hazard = np.sqrt(2 / np.pi) / tail
            coef[terms] = scale * (size**2 / 2 - np.log(tail))
            first[terms], second[terms] = self.scale * hazard, scale * hazard * (hazard - size)
        return coef, first, second


@dataclass
class Posterior:
    """The posterior of cause `k`, counted from 0."""

    designs: Designs
    prior: Prior
    k: int

    def __post_init__(self) -> None:
        self.mean, self.precision = self.prior.normal(self.designs.mean.size)

    def density(self, points: Floats, slopes: bool = True) -> tuple[Floats, Floats]:
        """The log density at each point, up to a constant, and if `slopes` its gradient."""
        away = points - self.mean
        pull = self.precision * away
        with np.errstate(all="ignore"):
            coef, first, _ = self.prior.coefficients(points)
            loglik, score = self.designs.weibull_loglik(self.k, coef, slopes)
            return loglik - np.vecdot(
                pull, away
            ) / 2, pull if score is None else score * first - pull

    def approximation(self) -> Normal:
        """The normal approximation at the mode."""

        def objective(point: Floats) -> Point:
            with np.errstate(all="ignore"):
                coef, first, second = self.prior.coefficients(point)
                found = self.designs.likelihood(WEIBULL, self.k, coef)
                information = found.information() * np.outer(first, first)
                information += np.diag(self.precision - found.score * second)
                pull = self.precision * (point - self.mean)
                log_density = found.loglik - float(pull @ (point - self.mean)) / 2
                return Point(point, log_density, found.score * first - pull, lambda: information)

        start = self.designs.start(self.designs.first_shape(), self.k)
        start[-1] = np.log(start[-1])
        mode = newton(objective, objective(start))
        if not mode.converged or np.linalg.eigvalsh(mode.information)[0] <= 0:
            raise DataError(
                "The posterior's mode was not found. Look for extreme values, or narrow the prior."
            )
        return Normal(mode.point.coef, np.linalg.cholesky(inverse(mode.information)).astype(float))

    def on(self, blocks: Parts[FollowUpBlock]) -> "Posterior":
        """The same posterior, on another copy of its blocks."""
        return replace(self, designs=replace(self.designs, blocks=blocks))


def sample(
    designs: Designs, prior: Prior, chains: int, length: int, seed: int
) -> list[tuple[str, Chains]]:
    """For each cause, the name of the sampler that suited it, and its chains."""
    found, hard = {}, {}
    for k in range(len(designs.events)):
        posterior = Posterior(designs, prior, k)
        near, bare = posterior.approximation(), posterior.on(Parts([]))
        random = np.random.default_rng([seed, k, 0])
        if drawn := independence(partial(_farmed, designs, bare), near, chains, length, random):
            found[k] = "independence", drawn
        else:
            hard[k] = bare, near, chains, length, seed
    if hard:
        jobs = list(hard.values())
        runs = farm(_run_chains, designs.blocks, jobs, nbytes=designs.nbytes, stage="Chains")
        for k, run in zip(hard, runs, strict=True):
            found[k] = "hamiltonian", Chains(run["draws"], float(run["acceptance"]))
    return [found[k] for k in sorted(found)]


def _farmed(designs: Designs, bare: Posterior, points: Floats, stage: str) -> Floats:
    size = _PROPOSALS_PER_PASS
    jobs = [(bare, points[start : start + size]) for start in range(0, len(points), size)]
    stage = f"Proposals of posterior {bare.k + 1}, {stage}"
    batches = farm(_evaluate, designs.blocks, jobs, nbytes=designs.nbytes, stage=stage)
    return np.concatenate([batch["log_density"] for batch in batches])


def _evaluate(blocks: Parts[FollowUpBlock], job: tuple[Posterior, Floats]) -> Batch:
    bare, points = job
    return {"log_density": bare.on(blocks).density(points, slopes=False)[0]}


def _run_chains(
    blocks: Parts[FollowUpBlock], job: tuple[Posterior, Normal, int, int, int]
) -> Batch:
    bare, near, chains, length, seed = job
    random = np.random.default_rng([seed, bare.k, 1])
    drawn = hamiltonian(bare.on(blocks).density, near, chains, length, random)
    return {"draws": drawn.draws, "acceptance": np.array(drawn.acceptance)}
