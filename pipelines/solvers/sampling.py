"""Markov chains for a posterior whose density can be evaluated at many points in one pass.

Both samplers are exact, and start from the normal approximation at the mode. They return draws as
(chain, draw, parameter). Sections refer to docs/methods/parametric.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.progress import report

# Independent proposals are kept only if their importance weights are this even.
_LEAST_EFFICIENCY = 0.6
_HEAVIEST = 20.0
_PILOT = 400
_BURN_IN = 25

# Hamiltonian warm-up. Each window but the last ends in a new estimate of the covariance.
_WINDOWS = (60, 120, 240, 80)
_TARGET_ACCEPTANCE = 0.87
_MOST_LEAPS = 100


class Normal(NamedTuple):
    """A normal approximation: its mean, and a Cholesky root of its covariance."""

    mean: Floats
    root: Floats


class Chains(NamedTuple):
    """A sampler's draws, and the share of its proposals that it accepted."""

    draws: Floats
    acceptance: float


def independence(
    log_density: Callable[[Floats, str], Floats],
    near: Normal,
    chains: int,
    length: int,
    random: np.random.Generator,
) -> Chains | None:
    """Metropolis-Hastings with independent t proposals; None if `near` is not near enough.

    No proposal depends on the chain, so `log_density(points, stage)` gets them all at once.
    """
    size = near.mean.size
    freedom = 10 + 4 * size
    for stage, count in ("pilot", _PILOT), ("draws", chains * (_BURN_IN + length)):
        white = random.standard_normal((count, size))
        white *= np.sqrt(freedom / random.chisquare(freedom, (count, 1)))
        points = near.mean + white @ near.root.T
        log_proposal = -(freedom + size) / 2 * np.log1p((white**2).sum(1) / freedom)
        log_weight = np.nan_to_num(log_density(points, stage) - log_proposal, nan=-np.inf)
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.mean()
        if np.mean(weight**2) > 1 / _LEAST_EFFICIENCY or weight.max() > _HEAVIEST:
            return None
    weight = weight.reshape(chains, -1)
    bar = random.random(weight.shape)
    own = np.arange(chains)
    at = np.zeros(weight.shape, int)
    for i in range(1, weight.shape[1]):
        at[:, i] = np.where(bar[:, i] * weight[own, at[:, i - 1]] < weight[:, i], i, at[:, i - 1])
    draws = points.reshape(chains, -1, size)[own[:, None], at[:, _BURN_IN:]]
    return Chains(draws, float(np.mean(np.diff(at) > 0)))


def hamiltonian(
    density: Callable[[Floats], tuple[Floats, Floats]],
    near: Normal,
    chains: int,
    length: int,
    random: np.random.Generator,
) -> Chains:
    """Hamiltonian Monte Carlo, with all the chains sharing each call of `density`.

    `density(points)` gives the log density and its gradient.
    """
    size, root = near.mean.size, near.root
    start = near.mean + random.standard_normal((chains, size)) @ root.T
    state = _Chain(start, *density(start))
    # A start out of the posterior's reach would never be left.
    lost = ~(state.log_density > density(near.mean[None])[0] - 10 * size - 20)
    start[lost] = near.mean
    state = _Chain(start, *density(start))
    step, done, total = size**-0.25, 0, sum(_WINDOWS) + length
    for window, count in enumerate((*_WINDOWS, length)):
        draws, moves = np.empty((chains, count, size)), 0.0
        for i in range(count):
            state, moved = _transition(density, state, root, step, random)
            draws[:, i], moves = state.position, moves + moved
            if window < len(_WINDOWS):
                # Tuning on the decisions, not their probabilities, keeps rounding out of the step.
                step = min(step * np.exp(6 * (moved - _TARGET_ACCEPTANCE) / (i + 8) ** 0.8), 1.2)
            if (done := done + 1) % 100 == 0:
                report("Hamiltonian draws", done, total)
        if window < len(_WINDOWS) - 1:
            root = _updated_root(draws[:, count // 4 :].reshape(-1, size), root)
    return Chains(draws, moves / length)


class _Chain(NamedTuple):
    position: Floats
    log_density: Floats
    gradient: Floats


def _transition(
    density: Callable[[Floats], tuple[Floats, Floats]],
    state: _Chain,
    root: Floats,
    step: float,
    random: np.random.Generator,
) -> tuple[_Chain, float]:
    """One trajectory of about a quarter turn for each chain, and the share that moved."""
    chains = len(state.position)
    leaps = int(min(np.ceil(random.uniform(1.0, 2.4) / step), _MOST_LEAPS))
    # Half the trajectories take shorter steps, to get in and out of the posterior's steep corners.
    stride = step * np.minimum(random.uniform(0.0, 2.0, (chains, 1)), 1.0)
    momentum = random.standard_normal(state.position.shape)
    energy = (momentum**2).sum(1) / 2 - state.log_density
    trial = state
    with np.errstate(all="ignore"):
        for leap in range(leaps):
            momentum = momentum + (stride if leap else stride / 2) * (trial.gradient @ root)
            position = trial.position + stride * (momentum @ root.T)
            trial = _Chain(position, *density(position))
        momentum += stride / 2 * (trial.gradient @ root)
        gain = energy - (momentum**2).sum(1) / 2 + trial.log_density
    accepted = (np.log(random.random(chains)) < gain) & np.isfinite(gain)
    fields = (np.where(accepted, new.T, old.T).T for new, old in zip(trial, state, strict=True))
    return _Chain(*fields), float(accepted.mean())


def _updated_root(draws: Floats, root: Floats) -> Floats:
    """The draws' covariance, with correlations shrunk as far as so few draws call for."""
    count, size = draws.shape
    white = np.atleast_2d(np.cov(np.linalg.solve(root, draws.T)))
    trust = count / (count + 10 * size)
    white = trust * white + (1 - trust) * np.diag(0.9 * np.diagonal(white) + 0.1)
    return root @ np.linalg.cholesky(white)
