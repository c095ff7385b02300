"""A penalty as the user states it, and its grid of λ."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.kernels.penalties import L1, MCP, SCAD, Cost
from riskset.pipelines.errors import (
    OptionError,
    check_choice,
    check_count,
    check_length,
    is_number,
    listing,
    nearest,
)

# Each penalty's shape, its default share of that shape (the rest is ridge), and its default γ.
PENALTIES = {
    "lasso": (L1, 1.0, None),
    "ridge": (L1, 0.0, None),
    "elastic_net": (L1, 0.5, None),
    "mcp": (MCP, 1.0, 2.7),
    "scad": (SCAD, 1.0, 3.7),
}

Factors = Mapping[str, float] | Sequence[float] | None
Lambdas = int | Sequence[float] | None

_GRID = 50


class Penalty(NamedTuple):
    """A checked penalty."""

    name: str
    l1_ratio: float
    gamma: float

    @classmethod
    def of(cls, name: str, l1_ratio: float | None, gamma: float | None) -> "Penalty":
        """The penalty with its defaults filled in. An option that it lacks is an error."""
        check_choice("penalty", name, PENALTIES)
        shape, ratio, bend = PENALTIES[name]
        if l1_ratio is not None:
            if name != "elastic_net":
                raise OptionError('`l1_ratio` belongs to `penalty="elastic_net"`.')
            if not (is_number(l1_ratio) and 0 <= l1_ratio <= 1):
                raise OptionError(f"`l1_ratio` must lie between 0 and 1, not {l1_ratio!r}.")
        if gamma is not None:
            if bend is None:
                raise OptionError('`gamma` belongs to the penalties "mcp" and "scad".')
            if not (is_number(gamma) and (1 if shape == MCP else 2) < gamma < np.inf):
                raise OptionError("`gamma` must exceed 1 for MCP, and 2 for SCAD.")
        return cls(name, float(ratio if l1_ratio is None else l1_ratio), float(gamma or bend or 0))

    @property
    def convex(self) -> bool:
        """Whether every local minimum is a global one."""
        return PENALTIES[self.name][0] == L1

    def cost(self, lambda_: float, factor: Floats, curvature: Floats | None = None) -> Cost:
        """The penalty at `lambda_`."""
        level, ridge = float(lambda_ * self.l1_ratio), float(lambda_ * (1 - self.l1_ratio))
        curvature = np.ones(factor.size) if curvature is None else curvature
        return Cost(PENALTIES[self.name][0], level, ridge, self.gamma, factor, curvature)


class Reach(NamedTuple):
    """The λ that matter to one cause.

    Attributes:
        largest: The smallest λ with no penalised term, or 0 if there is no such term.
        noise: The λ that holds a term back by about one standard error.
        few_events: Whether a fit could be perfect, so that the cause's grid stops sooner.
        fall: The end of its own grid, as a share of `largest`.
    """

    largest: float
    noise: float
    few_events: bool
    fall: float

    @classmethod
    def of(
        cls, penalty: Penalty, gradient: Floats, error: Floats, factor: Floats, few_events: bool
    ) -> "Reach":
        """From the `gradient` of the model without penalised terms, and its standard `error`."""
        used = (factor > 0) & np.isfinite(factor) & (error > 0)
        largest = (np.abs(gradient[used]) / factor[used]).max(initial=0.0)
        noise = (error[used] / factor[used]).min(initial=np.inf)
        # Ridge starts a thousand times higher than the others, and has that much further to fall.
        fall = (0.05 if few_events else 0.001) * (0.001 if penalty.l1_ratio == 0 else 1)
        return cls(float(largest / max(penalty.l1_ratio, 0.001)), float(noise), few_events, fall)

    def stop(self, lambdas: Floats) -> int:
        """How many values of a shared grid this cause may choose from."""
        if not self.few_events:
            return lambdas.size
        above = np.count_nonzero(lambdas > (1 + 1e-9) * self.largest * self.fall)
        return min(int(above) + 1, lambdas.size)


def named_factors(given: Any) -> Factors:
    """`given`, as a dict if it is a Series by term, whose order need not be the formula's."""
    if not (isinstance(given, pd.Series | xr.DataArray) and given.ndim == 1):
        return given
    series = given.to_series() if isinstance(given, xr.DataArray) else given
    if "term" in series.index.names:
        series = series.set_axis(series.index.get_level_values("term"))
    if not all(isinstance(name, str) for name in series.index):
        return series.tolist()
    if not series.index.is_unique:
        raise OptionError("`penalty_factor` names a term twice. Give one factor for all causes.")
    return series.to_dict()


def penalty_factors(given: Factors, terms: Sequence[str], sources: Sequence[str]) -> Floats:
    """A factor for each term. A key names a term, or the part of the formula that made it."""
    if given is None:
        return np.ones(len(terms))
    if isinstance(given, Mapping):
        known = {*terms, *sources}
        if unknown := [key for key in given if key not in known]:
            raise OptionError(
                "`penalty_factor` names a term that the formula lacks.",
                f"{listing(unknown)}.{nearest(unknown[0], [*terms, *sources])}",
            )
        pairs = zip(terms, sources, strict=True)
        given = [given.get(term, given.get(source, 1.0)) for term, source in pairs]
    factor = _numbers(given)
    if factor.shape != (len(terms),) or not (factor >= 0).all():
        raise OptionError(
            f"`penalty_factor` must be a dict by term, or {len(terms)} numbers, none negative."
        )
    return factor


def check_lambdas(lambdas: Lambdas) -> int | Floats:
    """The size of the default grid, or the given values from the largest down."""
    if lambdas is None or isinstance(lambdas, int | np.integer):
        check_count("lambdas", _GRID if lambdas is None else lambdas, 2)
        return int(lambdas or _GRID)
    values = _numbers(lambdas)
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("`lambdas` must be a count, or a list of numbers, none of them negative.")
    check_length("lambdas", values)
    return np.unique(values)[::-1].copy()


def default_grid(count: int, reaches: Sequence[Reach]) -> Floats:
    """`count` values, evenly spaced in log, and then those that other causes would have alone."""
    grid = np.empty(0)
    for reach in sorted(reaches, reverse=True):
        if not reach.largest > 0:
            break
        own = reach.largest * np.geomspace(1, reach.fall, count)
        # Below a tenth of the noise, a smaller λ changes the fit by next to nothing.
        if not grid.size or grid[-1] > min(0.1 * reach.noise, 10 * own[-1]):
            grid = np.append(grid, own[own < 0.999 * grid.min(initial=np.inf)])
    if not grid.size:
        raise OptionError("No penalised term varies, so there is no path. Check `penalty_factor`.")
    return grid


def _numbers(values: Any) -> Floats:
    try:
        return np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        return np.array([np.nan])
