"""Incidence at a parametric fit's estimates, with the gradients that its intervals need."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.delta import delta_method
from riskset.pipelines.quadrature.profiles import Window, incidence_at

BATCH = 1024
_RTOL = 1e-8
# Central differences at this step lose about 1e-7 to curvature, and as much to the quadrature.
_STEP = 3e-4


class Estimates(NamedTuple):
    """log T = x·coef + offset + scale · ε for each cause.

    `covariance` is over each cause's coefficients and log scale in turn, with the intercept taken
    at `centre`.
    """

    codes: list[int]
    coef: Floats
    scale: Floats
    centre: Floats
    covariance: Floats

    def linearised(
        self, x: Floats, times: Floats | Window, slopes: bool
    ) -> tuple[dict[str, Floats], Floats]:
        """The risks of `encoded` profiles, and if `slopes`, those of `cif` (equation 10).

        The slopes are (profile, cause, time, 2 × cause): in each location, then its log scale.
        """
        causes = len(self.codes)
        nudges = _STEP * np.eye(2 * causes)[:, : 2 * causes * slopes]
        nudges = np.hstack([np.zeros((2 * causes, 1)), nudges, -nudges]).reshape(causes, 2, -1, 1)
        location = (self.coef @ x[:, :-1].T + x[:, -1])[:, None]
        scale = self.scale[:, None, None]
        slope = np.exp(-nudges[:, 1]) / scale
        intercept = -(location + scale * nudges[:, 0]) * slope
        found = incidence_at(self.codes, intercept, slope, times, _RTOL, -1)
        risks = {
            "cif": found.cif[:, :, 0].transpose(2, 0, 1),
            "cif_unadjusted": found.unadjusted[:, :, 0].transpose(2, 0, 1),
            "event_free": found.event_free[:, 0].T,
        }
        up, down = np.split(found.cif[:, :, 1:].transpose(3, 0, 1, 2), 2, axis=-1)
        widths = 2 * _STEP * np.column_stack([self.scale, np.ones(causes)]).ravel()
        return risks, (up - down) / widths[: up.shape[-1]]

    def chain(self, x: Floats) -> Floats:
        """The slopes of the locations and log scales: (profile, 2 × cause, parameter)."""
        own = np.zeros((len(x), 2, x.shape[1]))
        own[:, 0, :-1], own[:, 1, -1] = x[:, :-1] - self.centre, 1.0
        return np.kron(np.eye(len(self.codes)), own).astype(float, copy=False)


def predict_batch(
    x: Floats, estimates: Estimates, times: Floats | Window, request: Request
) -> dict[str, Floats]:
    """The cube's variables for some `encoded` profiles."""
    wanted = request.uncertainty != "none"
    risks, slopes = estimates.linearised(x, times, wanted)
    covariance = None
    if wanted:
        chain = estimates.chain(x)
        covariance = chain @ estimates.covariance @ chain.transpose(0, 2, 1)
    if request.time_lost:
        areas = Areas.up_to(times)
        course, moved = estimates.linearised(x, areas.at, wanted)
        each = None if covariance is None else covariance[:, None]
        risks |= areas.variables(course["cif"], moved, each, request)
    if covariance is None:
        return risks
    free = delta_method(risks["event_free"], -slopes.sum(1), covariance, request)
    risks |= delta_method(risks["cif"], slopes, covariance[:, None], request)
    return risks | {name.replace("cif", "event_free"): values for name, values in free.items()}


def weighted_sums(
    profiles: tuple[Floats, Floats], estimates: Estimates, times: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """The total weight of `profiles`, and their sums of `cif`, 1 − S_k and the gradient."""
    x, weight = profiles
    cif, unadjusted = np.zeros((2, len(estimates.codes), times.size))
    gradient = np.zeros((*cif.shape, len(estimates.covariance)))
    for start in range(0, len(x), BATCH):
        some, own = x[start : start + BATCH], weight[start : start + BATCH]
        risks, slopes = estimates.linearised(some, times, True)
        cif += np.tensordot(own, risks["cif"], 1)
        unadjusted += np.tensordot(own, risks["cif_unadjusted"], 1)
        gradient += np.tensordot(
            slopes, estimates.chain(some) * own[:, None, None], ([0, 3], [0, 1])
        )
    return weight.sum(), cif, unadjusted, gradient
