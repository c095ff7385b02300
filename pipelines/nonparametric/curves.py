"""Aalen-Johansen curves and their variances. Equations are in docs/methods/aalen-johansen.md."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.nonparametric.tally import SQUARE, Tally

# A variance this small beside the terms that it is the difference of is rounding.
ROUNDING = 1e-12


class Process(NamedTuple):
    """α or ζ of equation 2, for every row at once.

    It is `compensator` at the row's entry, less `compensator` now while the row is at risk, and
    plus `final` once it has left.
    """

    compensator: Floats
    final: Floats  # (time, status)
    carried: Floats | None  # (time, status): Σ v²·compensator at entry, of the rows that leave


class Curves:
    """Each cause's incidence, and then event-free survival, as `values` (curve, time).

    With delayed entry, variances need `carried`, which `entry.carried` gives. Where a subject has
    several spells, they also need `entry.linked`.
    """

    def __init__(self, table: Tally) -> None:
        self.table = table
        events = table.exits[:, 1:]
        failing = events.sum(axis=1)
        self.surviving = table.remaining() + table.exits[:, 0]
        self.at_risk = self.surviving + failing
        with np.errstate(divide="ignore"):
            log_step = np.log1p(-np.minimum(ratio(failing, self.at_risk), 1.0))
        log_before = table.before(log_step)
        self.mass = ratio(np.exp(log_before), self.at_risk)
        incidence = [table.through(self.mass * own) for own in events.T]
        self.values = np.minimum([*incidence, np.exp(log_before + log_step)], 1.0)
        self.carried: Floats | None = None
        self.linked: Floats | None = None

    def process(self, k: int) -> Process:
        """α of cause `k`, counted from 0; ζ for the `k` after the last cause."""
        exits = self.table.exits
        jumps = np.zeros(exits.shape)
        if k + 1 < len(self.values):
            jumps[:, 1:] = ratio(self.values[k], self.surviving)[:, None]
            jumps[:, k + 1] += self.mass
        else:
            jumps[:, 1:] = ratio(np.ones(len(exits)), self.surviving)[:, None]
        compensator = self.table.through(ratio(_dot(jumps, exits), self.at_risk))
        jumps -= compensator[:, None]
        return Process(compensator, jumps, None if self.carried is None else self.carried[..., k])

    def spread(self, k: int) -> tuple[Floats, Floats]:
        """Curve `k`'s variance (equation 3), and the factors (factor, time) of its covariance."""
        value, (zeta, zeta_zeta) = self.values[k], self._zeta
        if k + 1 < len(self.values):
            alpha = self.process(k)
        else:
            nothing = np.zeros(zeta.final.shape)
            alpha = Process(nothing[:, 0], nothing, nothing)
        squares = self._moment(alpha, alpha) + value**2 * zeta_zeta
        alpha_zeta = self._moment(alpha, zeta)
        variance = squares - 2 * value * alpha_zeta
        factors = [alpha_zeta - value * zeta_zeta]
        if self.table.sampling is not None and self.table.entries is None:
            survivor = value * zeta.compensator - alpha.compensator
            factors += [survivor, self._total(alpha), self._total(zeta)]
        if self.linked is not None:
            own, across, shared = self.linked[:, k]
            variance += own - 2 * value * across + value**2 * shared
            factors[0] += across - value * shared
        return np.where(variance > ROUNDING * squares, variance, 0.0), np.array(factors)

    @cached_property
    def _zeta(self) -> tuple[Process, Floats]:
        zeta = self.process(len(self.values) - 1)
        return zeta, self._moment(zeta, zeta)

    @cached_property
    def _staying(self) -> Floats:
        """Σ v² over the rows at risk just after each time."""
        table = self.table
        entering = 0.0 if table.entries is None else table.entries[:, SQUARE]
        return table.after(table.squares.sum(axis=1) - entering)

    def _total(self, a: Process) -> Floats:
        """Σ v²·a over the rows, at each time, without delayed entry."""
        return self.table.through(_dot(self.table.squares, a.final)) - self._staying * a.compensator

    def _moment(self, a: Process, b: Process) -> Floats:
        """Σ v²·a·b over the rows, at each time."""
        table, product = self.table, a.compensator * b.compensator
        moment = table.through(_dot(table.squares, a.final * b.final)) + self._staying * product
        if table.entries is not None:
            entering = table.entries[:, SQUARE]
            moment += table.through(entering * product)
            for one, other in ((a, b), (b, a)):
                assert one.carried is not None, "delayed entry needs `carried`"
                at_risk = table.through(entering * one.compensator - one.carried.sum(axis=1))
                moment += (
                    table.through(_dot(one.carried, other.final)) - at_risk * other.compensator
                )
        return moment


def covariance(value: Floats, variance: Floats, factors: Floats) -> Floats:
    """Of one curve between sorted times, from what `spread` gave at those times (equation 4)."""
    upper = variance[:, None] - factors[0][:, None] * (value - value[:, None])
    if len(factors) > 1:
        survivor, alpha, zeta = factors[1:]
        upper += survivor[:, None] * (alpha - alpha[:, None] - value * (zeta - zeta[:, None]))
    return np.triu(upper) + np.triu(upper, 1).T


def area(
    time: Floats, value: Floats, variance: Floats, factors: Floats, horizons: Floats
) -> tuple[Floats, Floats]:
    """Under one curve up to each of `horizons`, and its variance: `covariance` summed by scans."""
    left, right = [variance + factors[0] * value, -factors[0]], [np.ones_like(value), value]
    if len(factors) > 1:
        survivor, alpha, zeta = factors[1:]
        left = [left[0] - survivor * alpha, left[1] + survivor * zeta, survivor]
        right.append(alpha - value * zeta)
    # Between times s < t the covariance is the sum of the products of left(s) and right(t).
    width = np.diff(time, append=time[-1])
    earlier = np.cumsum(np.array(left) * width, axis=1) - np.array(left) * width
    across = 2 * (earlier * right).sum(axis=0)
    last = np.searchsorted(time, horizons, "right") - 1
    rest = np.where(last < 0, 0.0, horizons - time[last])

    def total(linear: Floats, square: Floats) -> Floats:
        whole = np.append(0.0, np.cumsum(width * (linear + width * square)))[last.clip(0)]
        return whole + rest * (linear[last] + rest * square[last])

    return total(value, 0 * value), np.maximum(total(across, variance), 0.0)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """`top` / `bottom`, and 0 where nobody is counted in `bottom`."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ts,ts->t", left, right)
