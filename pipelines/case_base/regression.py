"""Logistic and multinomial regression on the moments, plain or with smoothed splines."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.case_base.likelihood import Likelihood, by_cause
from riskset.pipelines.case_base.series import Moments
from riskset.pipelines.case_base.smoothing import Roughness, smooth
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.solvers.newton import (
    Point,
    Solution,
    aliased,
    inverse,
    newton,
    refuse_aliased,
    solver_notes,
)

_FEW_CLUSTERS = 20
# A pilot fit has at least this many events for each term, this many moments, and one in so many.
_PILOT_EVENTS, _PILOT_MOMENTS, _PILOT_STEP = 50, 20_000, 16


class Fitted(NamedTuple):
    """What a fitter adds to the dataset: variables, coordinates, JSON state and notes."""

    values: dict[str, Any]
    coords: dict[str, Any]
    state: dict[str, Any]
    notes: list[str]


def null_fit(likelihood: Likelihood) -> Point:
    """Constant hazards. They are the start itself when all the offsets are equal."""
    intercepts = np.arange(len(likelihood.start)) * likelihood.start.shape[1]
    objective = likelihood.restricted(intercepts)
    point = objective(likelihood.start[:, 0])
    solved = np.abs(point.score).max() < 1e-12 * likelihood.n
    return point if solved else newton(objective, point).point


def _pilot(likelihood: Likelihood, null: Point, events: float) -> Solution | None:
    """A fit on a share of the moments, which saves most of the passes over them all."""
    by_events = events / (_PILOT_EVENTS * null.state.shape[1])
    step = int(min(by_events, likelihood.n / _PILOT_MOMENTS, _PILOT_STEP))
    if step < 4 or not likelihood.kept:
        return None
    objective = likelihood.thinned(step).restricted(np.arange(null.state.size))
    start = objective(null.state.ravel())
    if aliased(information := start.information()):
        return None
    with watching(None):
        solution = newton(objective, start, information=information, reuse=True)
    return solution if solution.converged and not solution.infinite.any() else None


def uncentring(encoder: Encoder) -> Floats:
    """Takes one cause's coefficients from the centred columns to the user's."""
    matrix = np.eye(len(encoder.terms))
    matrix[0] -= encoder.centre
    return matrix


def runaways(solution: Solution, to_user: Floats, spread: Floats) -> Flags:
    """The infinite coefficients on the user's scale, since centring ties the intercept to them."""
    if not solution.infinite.any():
        return np.zeros(len(to_user), bool)
    moves = np.abs(to_user @ inverse(solution.information) @ solution.point.score) * spread
    return moves > 1e-3 * moves.max()


def fit_regression(
    moments: Moments, encoder: Encoder, *, smoothed: bool, clustered: bool
) -> Fitted:
    """Maximise the likelihood, with a penalty on every spline's roughness if `smoothed`."""
    rows, terms = moments.rows, encoder.terms
    causes, width = len(rows.causes), len(terms)
    roughness = Roughness.of(encoder, causes) if smoothed else None
    likelihood = Likelihood.of(moments, encoder)
    null = null_fit(likelihood)
    objective = likelihood.restricted(np.arange(causes * width))
    pilot = None if smoothed else _pilot(likelihood, null, min(rows.events))
    start = objective(pilot.point.coef) if pilot else None
    if pilot and start and start.loglik > null.loglik:
        information = pilot.information
    else:
        start = objective(null.state.ravel())
        information = start.information()
    spread = np.tile(np.sqrt(np.diagonal(information)[:width] / information[0, 0]), causes)
    values: dict[str, Any] = {}
    coords: dict[str, Any] = {"term2": terms, "cause2": rows.causes}
    if roughness is None:
        refuse_aliased(information[:width, :width], terms)
        solution = newton(objective, start, information=information, reuse=True)
        rotation, penalty = np.eye(causes * width), np.zeros(causes * width)
        loglik, df = solution.point.loglik, np.ones((causes, width))
    else:
        refuse_aliased(roughness.stiffened(information)[:width, :width], terms)
        solution, penalty, shares = smooth(objective, start, information, roughness)
        rotation, loglik = roughness.rotation, solution.point.state.loglik
        df = shares.reshape(causes, width)
        values["smooth_df"], coords["smooth"] = df @ roughness.members.T, roughness.labels

    to_user = by_cause(uncentring(encoder), causes) @ rotation
    covariance = inverse(solution.information)
    notes = []
    independent = not clustered and (rows.cohort.weight is None or rows.frequency)
    if not independent:
        centred = (rotation @ solution.point.coef).reshape(causes, width)
        scattered = clustered or rows.start_stop or moments.offset is None
        products, units = likelihood.score_products(centred, scattered)
        covariance = covariance @ (rotation.T @ products @ rotation + np.diag(penalty)) @ covariance
        if clustered and units < _FEW_CLUSTERS:
            notes.append(
                warn(f"With only {units} clusters, standard errors are likely to be too small.")
            )
    joint = to_user @ covariance @ to_user.T
    joint = ((joint + joint.T) / 2).reshape(causes, width, causes, width)
    infinite = runaways(solution, to_user, spread).reshape(causes, width)
    for cause, flags in zip(rows.causes, infinite, strict=True):
        notes += solver_notes(solution._replace(infinite=flags), terms, cause)

    statistic, tested = max(2 * (loglik - null.loglik), 0.0), causes * (width - 1)
    whole = {
        "loglik": loglik,
        "loglik_null": null.loglik,
        "df": df.sum(),
        "lr_statistic": statistic,
        "lr_p": chdtrc(tested, statistic) if independent and tested and not smoothed else np.nan,
        "aic": -2 * loglik + 2 * df.sum(),
        "bic": -2 * loglik + np.log(likelihood.n) * df.sum(),
        "converged": solution.converged,
    }
    values |= {name: np.full(causes, value) for name, value in whole.items()}
    values |= {
        "coef": (to_user @ solution.point.coef).reshape(causes, width),
        "coef_se": np.where(infinite, np.inf, np.sqrt(np.abs(np.einsum("kiki->ki", joint)))),
        "coef_cov": np.einsum("kikj->kij", joint).copy(),
        "coef_cov_joint": joint,
    }
    return Fitted(values, coords, {"digest": likelihood.digest, "independent": independent}, notes)
