"""A batch of integrals, by the route that suits its curves. All of it runs inside one task."""

from collections.abc import Sequence

import numpy as np

from riskset.kernels import lobatto, simpson
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.lobatto import Incidence
from riskset.kernels.simpson import Panels
from riskset.pipelines.errors import DataError
from riskset.pipelines.quadrature.forms import Family, Form

Parameters = Sequence[Sequence[Floats]]
"""For each curve, each parameter's value in every integral."""

# An integral stops at either limit, and the error that is left stands in its result.
_MOST_ROUNDS = 300
_MOST_PANELS = 4096
# How far a user's curve may rise or pass 1 by rounding.
_SLACK = 1e-12


def batch_size(forms: Sequence[Form], times: Floats) -> int:
    """How many integrals make a task: enough to hide its cost, and few enough to fit in memory."""
    if all(isinstance(form, Family) for form in forms):
        return max(64, 2**16 // (len(forms) * times.size))
    return max(1, 2**19 // (_MOST_PANELS + times.size + 2 * sum(f.knots.size for f in forms)))


def integrate(
    parameters: Parameters, forms: Sequence[Form], count: int, times: Floats, rtol: float
) -> Incidence:
    """`count` integrals at sorted, distinct `times`."""
    codes = [form.code for form in forms if isinstance(form, Family)]
    if len(codes) == len(forms):
        intercept, slope = map(np.stack, zip(*parameters, strict=True))
        return family_incidence(codes, intercept, slope, times, rtol)
    curves = _Batch(forms, parameters, count)
    gains, errors = np.zeros((2, count, times.size, len(forms)))
    knots = np.concatenate([form.knots for form in forms])
    edges = np.union1d(times, knots[knots < times[-1]])
    if all(form.steps for form in forms):
        simpson.step_gains(curves.on_grid(edges), np.searchsorted(times, edges), gains)
    else:
        jumps = np.concatenate([[], *(form.knots for form in forms if form.steps)])
        edges = np.union1d(edges, np.nextafter(jumps[jumps <= times[-1]], 0))
        _refine(_first_panels(curves, edges, times), curves, rtol, gains, errors)
    survival = curves.on_grid(times).T
    return Incidence(gains.cumsum(1).T, errors.cumsum(1).T, 1 - survival, survival.prod(0))


def family_incidence(
    codes: Sequence[int], intercept: Floats, slope: Floats, times: Floats, rtol: float
) -> Incidence:
    """The vectorised route, for built-in families with parameters (cause, integral)."""
    causes, count = intercept.shape
    cif, error, unadjusted = (np.empty((causes, times.size, count)) for _ in range(3))
    out = Incidence(cif, error, unadjusted, np.empty((times.size, count)))
    intercept, slope, times = (np.require(x, float, ["C", "W"]) for x in (intercept, slope, times))
    lobatto.integrate(np.array(codes, np.int64), intercept, slope, times, rtol, out)
    return out


class _Batch:
    """All the causes' curves in one batch."""

    def __init__(self, forms: Sequence[Form], parameters: Parameters, count: int) -> None:
        self.pairs = list(zip(forms, parameters, strict=True))
        self.count = count

    def __call__(self, time: Floats, integral: Integers) -> Floats:
        """S (row, point, cause) at `time` (row, point), each row for its own `integral`."""
        row = np.repeat(integral, time.shape[1])
        survival = np.empty((time.size, len(self.pairs)))
        for k, (form, parameters) in enumerate(self.pairs):
            values = form.survival(time.flatten(), row, parameters)
            if not (values.min() >= -_SLACK and values.max() <= 1 + _SLACK):
                raise DataError(
                    f"Curve {k + 1} gives values that are missing or outside [0, 1]. It must be a "
                    "survival probability at every time up to the last that is asked for."
                )
            survival[:, k] = values.clip(0, 1)
        return survival.reshape(*time.shape, -1)

    def on_grid(self, times: Floats) -> Floats:
        """S (integral, time, cause)."""
        return self(np.broadcast_to(times, (self.count, times.size)), np.arange(self.count))


def _middle(start: Floats, end: Floats) -> Floats:
    # The rule takes any middle point. Curves are smoother in log time, above all near 0.
    middle = np.where(end < 1.001 * start, start + (end - start) / 2, np.sqrt(start) * np.sqrt(end))
    return np.where(start > 0, middle, end / 64)


def _first_panels(curves: _Batch, edges: Floats, times: Floats) -> Panels:
    starts = np.append(0.0, edges[:-1])
    time = np.tile(np.stack([starts, _middle(starts, edges), edges], 1), (curves.count, 1))
    integral = np.repeat(np.arange(curves.count), edges.size)
    survival = np.empty((integral.size, 3, len(curves.pairs)))
    survival[:, 1:] = curves(time[:, 1:], integral)
    survival[1:, 0] = survival[:-1, 2]
    survival[:: edges.size, 0] = 1.0
    slot = np.tile(np.searchsorted(times, edges), curves.count)
    return Panels(integral, slot, time, survival)


def _refine(coarse: Panels, curves: _Batch, rtol: float, gains: Floats, errors: Floats) -> None:
    """Halve three-point panels, round by round, until all are in `gains` and `errors`."""
    most = _MOST_PANELS + coarse.slot.size // curves.count
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        panels = _with_quarters(coarse, curves)
        forced = (np.bincount(panels.integral, minlength=curves.count) > most) | (rounds_left == 0)
        split = np.flatnonzero(simpson.settle(panels, rtol, forced, gains, errors))
        if not split.size:
            return
        parent = np.repeat(split, 2)
        points = parent[:, None], np.tile([[0, 1, 2], [2, 3, 4]], (split.size, 1))
        coarse = Panels(
            panels.integral[parent],
            panels.slot[parent],
            panels.time[points],
            panels.survival[points],
        )


def _with_quarters(coarse: Panels, curves: _Batch) -> Panels:
    time = np.empty((coarse.slot.size, 5))
    survival = np.empty((*time.shape, len(curves.pairs)))
    time[:, ::2], survival[:, ::2] = coarse.time, coarse.survival
    time[:, 1::2] = _middle(coarse.time[:, :-1], coarse.time[:, 1:])
    survival[:, 1::2] = curves(time[:, 1::2], coarse.integral)
    if (rises := survival[:, 1:] > survival[:, :-1] + _SLACK).any():
        raise DataError(
            f"Curve {rises.any((0, 1)).argmax() + 1} rises with time. Pass the survival function "
            "S(t), not a risk or a hazard."
        )
    return coarse._replace(time=time, survival=survival)
