"""Cumulative incidence, and its gradient, from smooth log-hazards given on time nodes.

Gauss-Lobatto panels in log time carry both integrals: the hazards' and the incidence's.

    hazards = settled_hazards(log_hazard, times)
    delta_method(hazards.cif, hazards.gradient(design(hazards.nodes)), covariance, request)
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.quadrature.incidence import within_tolerance

_ORDER = 9
# A panel's ends are among its points, so no jump can hide there. They are a hair inside, so that a
# jump at an edge belongs to neither side.
_POINTS = np.r_[1e-11 - 1, legendre.Legendre.basis(_ORDER - 1).deriv().roots(), 1 - 1e-11]
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, _ORDER - 1))
_WEIGHTS = 2 * _TO_SERIES[0]
# Row i integrates the polynomial through a panel's values from its start to point i.
_RUNNING = legendre.legvander(_POINTS, _ORDER) @ legendre.legint(_TO_SERIES, lbnd=-1)
# The first panels, in log time before the first output. A hazard like t^-0.8 leaves e^-51 out.
_LEAD = 2.0 ** np.arange(9)
_MOST_ROUNDS = 40
_MOST_PANELS = 400


class SmoothHazards:
    """Cause-specific hazards on panels whose `edges`, in log time, include every positive time.

    Attributes:
        nodes: The times at which the log-hazards were taken.
        cif: (profile, cause, time), as are `error` and `unadjusted`, which is 1 − S_k.
        event_free: (profile, time).
    """

    def __init__(
        self, log_hazard: Callable[[Floats], Floats], edges: Floats, times: Floats
    ) -> None:
        half = np.diff(edges)[:, None] / 2
        log_nodes = edges[:-1, None] + half * (_POINTS + 1)
        self.nodes = np.exp(log_nodes).ravel()
        self._ends = np.searchsorted(edges, np.log(np.maximum(times, 1e-320)))
        values = log_hazard(self.nodes)
        values = values.reshape(*values.shape[:2], *log_nodes.shape)
        # All of these are (profile, cause, panel, point), in the units of a panel from −1 to 1.
        self._rate = half * np.exp(np.minimum(values + log_nodes, 300.0))
        rise = self._rate @ _WEIGHTS
        cumhaz = _from_zero(rise)
        total = cumhaz.sum(1, keepdims=True)
        within = np.maximum(self._rate.sum(1, keepdims=True) @ _RUNNING.T, 0.0)
        self._density = self._rate * np.exp(-total[..., :-1, None] - within)

        free = np.exp(-total)
        drop = free[..., :-1] * -np.expm1(-rise.sum(1, keepdims=True))
        gain = self._density @ _WEIGHTS
        summed = gain.sum(1, keepdims=True)
        share = rise / np.maximum(rise.sum(1, keepdims=True), 1e-300)
        with np.errstate(invalid="ignore"):
            gain = drop * np.where(summed > 0, gain / summed, share)
        # The last terms of a panel's Legendre series say how well its points resolve it.
        self._doubt = (
            np.abs(self._density @ _TO_SERIES[-2:].T).sum(-1) + np.abs(drop - summed) * share
        )
        self._cif = _from_zero(gain)
        # What lies before the first panel is taken to be as much again as the lead, at its rate.
        self._doubt[..., 0] += _LEAD[-1] * self._rate[..., 0, 0] / half[0]
        self.cif = self._cif[..., self._ends]
        self.error = _from_zero(self._doubt)[..., self._ends]
        self.unadjusted = -np.expm1(-cumhaz[..., self._ends])
        self.event_free = free[:, 0, self._ends]

    def gradient(self, design: Floats) -> Floats:
        """∂cif/∂coef, as (profile, cause, time, cause × term).

        Cause k's log-hazard must be `design` (profile, node, term) times its own coefficients.
        """
        profiles, causes, panels, _ = self._rate.shape
        x = design.reshape(profiles, 1, panels, _ORDER, -1)
        mass = self._density * _WEIGHTS
        own = _from_zero((mass[..., None, :] @ x)[..., 0, :], axis=2)[:, :, self._ends]
        # ∂H_j at every node: raising cause j's hazard takes people from every cause afterwards.
        rise = self._rate[..., None] * x
        moved = _from_zero(_WEIGHTS @ rise, axis=2)[:, :, :-1, None] + _RUNNING @ rise
        lost = np.einsum("pkmi,pjmic->pkmjc", mass, moved, optimize=True)
        gradient = -_from_zero(lost, axis=2)[:, :, self._ends]
        for k in range(causes):
            gradient[:, k, :, k] += own[:, k]
        return gradient.reshape(*self.cif.shape, -1)

    def _coarse(self, rtol: float) -> Integers:
        """The panels to halve, for an error within `rtol` at every time."""
        panels = self._doubt.shape[-1]
        next_output = self._ends[np.searchsorted(self._ends, np.arange(panels), side="right")]
        fine = within_tolerance(self._cif[..., next_output], panels * self._doubt, rtol)
        return np.flatnonzero(~fine.all((0, 1)))


def settled_hazards(
    log_hazard: Callable[[Floats], Floats],
    times: Floats,
    *,
    knots: Sequence[float] | Floats = (),
    rtol: float = 1e-6,
) -> SmoothHazards:
    """Integrate to sorted `times`, halving panels until the error is within `rtol` at each.

    `log_hazard(nodes)` gives (profile, cause, node), and `knots` are times where it is known to
    jump or bend. The profiles share their nodes, so pass some hundreds at once. Whatever error is
    left, as when a hazard has no finite integral at 0, stands in the result's `error`.
    """
    breaks = np.union1d(times, [knot for knot in knots if knot < times[-1]])
    edges = np.log(breaks[breaks > 0] if times[-1] > 0 else [1.0])
    edges = np.append(edges[0] - _LEAD[::-1], edges)
    most = edges.size + _MOST_PANELS
    for _ in range(_MOST_ROUNDS):
        hazards = SmoothHazards(log_hazard, edges, times)
        if within_tolerance(hazards.cif, hazards.error, rtol).all() or edges.size > most:
            break
        coarse = hazards._coarse(rtol)
        edges = np.union1d(edges, (edges[coarse] + edges[coarse + 1]) / 2)
    return hazards


def _from_zero(rises: Floats, axis: int = -1) -> Floats:
    """Running sums at the panels' edges, the first of which is 0."""
    return np.insert(rises.cumsum(axis), 0, 0.0, axis)
