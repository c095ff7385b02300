"""One chain of equations, on blocks that are each a random share of the rows."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from riskset.kernels.hashing import mixed, streams, uniforms
from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.kernels.sorting import stable_order
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.farm import Batch
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.solvers.newton import Point, Solution, newton

DONORS = 5
# Weak normal priors, on predictors of about unit scale. They settle collinear and separated terms.
_LINEAR_RIDGE, _LOGISTIC_RIDGE = 1e-5, 0.04


class Target(NamedTuple):
    """A column with gaps: its number of `levels`, or 0 and the centre and spread of its numbers."""

    name: str
    levels: int
    centre: float = 0.0
    spread: float = 1.0

    def encoded(self, values: Floats) -> Floats:
        """`values` as predictors, (term, row)."""
        if self.levels:
            return (values == np.arange(1, self.levels)[:, None]).astype(float)
        return ((values - self.centre) / self.spread)[None]


class Block(NamedTuple):
    """Rows, with complete predictors (term, row) in their narrow types, and `values` with NaN."""

    place: Integers
    flags: Any
    numbers: Any
    values: Floats  # (target, row)

    def chances(self, rows: Flags, stream: Keys) -> Floats:
        """A uniform draw for each of `rows`, which depends only on its place in the source."""
        return uniforms(mixed(self.place[rows].astype(np.uint64)), stream)[:, 0]

    def tiles(self, others: Floats) -> Iterator[tuple[slice, Floats]]:
        """Stretches of rows that fit the cache, with their predictors and then `others`."""
        parts = self.flags, self.numbers, others
        size = max(256, 2**17 // sum(map(len, parts)))
        for first in range(0, self.place.size, size):
            cut = slice(first, first + size)
            yield cut, np.concatenate([part[:, cut] for part in parts], dtype=float)


class Chain(NamedTuple):
    """What every copy starts from. `grams` are those of the complete predictors, by target."""

    blocks: Parts[Block]
    targets: Sequence[Target]
    grams: Floats
    rounds: int
    seed: int


def fixed_grams(block: Block) -> Floats:
    """A block's share of `Chain.grams`."""
    known, tiles = ~np.isnan(block.values), block.tiles(block.values[:0])
    return sum(np.array([(x * own[cut]) @ x.T for own in known]) for cut, x in tiles)  # type: ignore[return-value]


def run_chain(chain: Chain, copy: int) -> Batch:
    """One copy's values for each target, in the order of the blocks, and their traces."""
    blocks, targets = chain.blocks, chain.targets
    rng = np.random.default_rng([chain.seed, copy])
    keys = streams(chain.seed, f"imputation {copy}", (chain.rounds + 1) * len(targets))
    keys = keys.reshape(-1, len(targets))
    state = blocks.map(_started, keys[0])
    traces = np.empty((chain.rounds, len(targets), 2))
    last: dict[int, Solution] = {}
    for turn in range(chain.rounds):
        for j, target in enumerate(targets):
            if target.levels:
                last[j], drawn = _logistic(chain, state, j, last.get(j), rng)
                coef = drawn
            else:
                coef, drawn = _linear(chain, state, j, rng)
            found = blocks.map(_redrawn, state, targets, j, coef, drawn, keys[turn + 1, j : j + 1])
            state, (count, total, squares) = found.pick(0), np.sum(found.pick(1).gather(), axis=0)
            mean = total / count
            spread = np.sqrt(max(squares / count - mean**2, 0.0))
            traces[turn, j] = target.centre + mean * target.spread, spread * target.spread
    filled = zip(*blocks.collect(_filled, state), strict=True)
    batch = {"traces": traces}
    for j, own in enumerate(filled):
        batch[f"values {j}"], codes = np.unique(np.concatenate(own), return_inverse=True)
        batch[f"codes {j}"] = codes.astype(np.min_scalar_type(batch[f"values {j}"].size))
    return batch


def _started(block: Block, keys: Keys) -> Floats:
    """Each gap holds a known value of its column, at random."""
    state = block.values.copy()
    for j, own in enumerate(state):
        gaps = np.isnan(own)
        draws = block.chances(gaps, keys[j : j + 1])
        own[gaps] = own[~gaps][(draws * np.count_nonzero(~gaps)).astype(int)]
    return state


def _filled(block: Block, state: Floats) -> list[Floats]:
    return [now[np.isnan(own)] for now, own in zip(state, block.values, strict=True)]


def _others(state: Floats, targets: Sequence[Target], j: int) -> Floats:
    others = (each.encoded(state[i]) for i, each in enumerate(targets) if i != j)
    return np.vstack([np.empty((0, state.shape[1])), *others])


def _linear_sums(block: Block, state: Floats, targets: Sequence[Target], j: int) -> Any:
    known = ~np.isnan(block.values[j])
    rest = np.vstack([_others(state, targets, j), targets[j].encoded(state[j])]) * known
    across = sum(x @ rest[:, cut].T for cut, x in block.tiles(rest[:0]))
    return across, rest @ rest.T


def _linear(chain: Chain, state: Parts[Floats], j: int, rng: Any) -> tuple[Floats, Floats]:
    """The least-squares coefficients, and a draw from their posterior."""
    across, rest = chain.blocks.sum(_linear_sums, state, chain.targets, j)
    gram = np.block([[chain.grams[j], across], [across.T, rest]])
    products, size = gram[:-1, -1], len(gram) - 1
    factor = cho_factor(gram[:-1, :-1] + _LINEAR_RIDGE * np.eye(size))
    coef = cho_solve(factor, products)
    variance = max(gram[-1, -1] - coef @ products, 0.0) / rng.chisquare(max(gram[0, 0] - size, 1))
    noise = solve_triangular(factor[0], rng.standard_normal(size))
    return coef[None], (coef + np.sqrt(variance) * noise)[None]


def _shares(eta: Floats) -> tuple[Floats, Floats]:
    """Each level's probability (level, row), and the log of their divisor. The first has η = 0."""
    top = eta.max(axis=0, initial=0.0)
    odds = np.exp(np.vstack([-top, eta - top]))
    total = odds.sum(axis=0)
    return odds / total, top + np.log(total)


def _logistic_sums(
    block: Block, state: Floats, targets: Sequence[Target], j: int, coef: Floats, curved: bool
) -> tuple[float, Floats]:
    """The log-likelihood, with the score or, if `curved`, the information."""
    others, levels = _others(state, targets, j), len(coef)
    value, sums = 0.0, np.zeros(coef.shape * (1 + curved))
    for cut, x in block.tiles(others):
        own = block.values[j, cut]
        eta, known, y = coef @ x, ~np.isnan(own), targets[j].encoded(own)
        share, log_total = _shares(eta)
        share = share[1:] * known
        if curved:
            for k, i in zip(*np.tril_indices(levels), strict=True):
                weighted = x * np.sqrt(share[k] * (1 - share[k] if k == i else share[i]))
                sums[k, :, i] += weighted @ weighted.T * (1 if k == i else -1)
        else:
            value += float(np.vdot(y, eta) - log_total @ known)
            sums += (y - share) @ x.T
    if curved:
        lower = np.tril(sums.reshape(coef.size, -1))
        return value, lower + np.tril(lower, -1).T
    return value, sums


def _logistic(
    chain: Chain, state: Parts[Floats], j: int, last: Solution | None, rng: Any
) -> tuple[Solution, Floats]:
    """The multinomial fit, and a draw from the normal approximation of their posterior."""
    targets = chain.targets
    width = chain.grams.shape[1] + sum(max(t.levels - 1, 1) for t in targets if t is not targets[j])
    shape = targets[j].levels - 1, width

    def objective(coef: Floats) -> Point:
        given = _logistic_sums, state, targets, j, coef.reshape(shape)
        value, score = chain.blocks.sum(*given, False)
        return Point(
            coef,
            value - _LOGISTIC_RIDGE * float(coef @ coef) / 2,
            score.ravel() - _LOGISTIC_RIDGE * coef,
            lambda: chain.blocks.sum(*given, True)[1] + _LOGISTIC_RIDGE * np.eye(coef.size),
        )

    # The estimate need only be close beside the noise of the draw.
    start = objective(np.zeros(shape).ravel() if last is None else last.point.coef)
    found = newton(objective, start, guess=last and last.information, reuse=True, tolerance=1e-2)
    if not found.converged:
        raise DataError(
            f"The model that imputes `{targets[j].name}` does not converge. Merge its rare levels."
        )
    noise = solve_triangular(
        cho_factor(found.information)[0], rng.standard_normal(found.point.coef.size)
    )
    return found, (found.point.coef + noise).reshape(shape)


def _redrawn(
    block: Block,
    state: Floats,
    targets: Sequence[Target],
    j: int,
    coef: Floats,
    drawn: Floats,
    key: Keys,
) -> tuple[Floats, Floats]:
    """The state with new values in target `j`'s gaps, and the sums of those for its trace."""
    gaps, others, target = np.isnan(block.values[j]), _others(state, targets, j), targets[j]
    both = drawn if target.levels else np.vstack([coef, drawn])
    eta = np.hstack([both @ x for _, x in block.tiles(others)])
    chance, state = block.chances(gaps, key), state.copy()
    if target.levels:
        values = (_shares(eta[:, gaps])[0].cumsum(axis=0)[:-1] < chance).sum(axis=0)
    else:
        values = state[j, ~gaps][matched(eta[0, ~gaps], eta[1, gaps], chance)]
    state[j, gaps] = values
    scaled = (values - target.centre) / target.spread
    return state, np.array([scaled.size, scaled.sum(), scaled @ scaled])


def matched(donors: Floats, wanted: Floats, chance: Floats) -> Integers:
    """For each of `wanted`, one of the `DONORS` nearest `donors`, or of all that tie with those."""
    order = stable_order(np.zeros(donors.size, np.int32), (donors - donors.min()).round(10))
    means = donors[order]
    # A window of neighbours is the nearest while `wanted` is below the middle of it and the next.
    first = np.searchsorted((means[:-DONORS] + means[DONORS:]) / 2, wanted)
    scaled = chance * DONORS
    chosen = first + scaled.astype(int)
    starts = np.flatnonzero(np.diff(means, prepend=-np.inf, append=np.inf) > 1e-10)
    run = np.searchsorted(starts, chosen, "right")
    return order[starts[run - 1] + (scaled % 1 * (starts[run] - starts[run - 1])).astype(int)]
