"""Logistic and multinomial regression on the moments, plain or with smoothed splines."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.case_base.likelihood import Likelihood, by_cause
from riskset.pipelines.case_base.series import Moments
from riskset.pipelines.case_base.smoothing import Roughness, smooth
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.inference.criteria import SamplingDesign, fit_criteria
from riskset.pipelines.inference.pilot import LEAST_THINNING, is_better_start, pilot_fit
from riskset.pipelines.inference.redundancy import redundancy
from riskset.pipelines.inference.sandwich import (
    few_units_notes,
    is_sampled,
    likelihood_holds,
    sandwich,
)
from riskset.pipelines.inference.separation import SEPARATED, escape, runaways, standard_errors
from riskset.pipelines.inference.support import Directions, Support, saved_supports
from riskset.pipelines.solvers.newton import Point, Solution, newton, solver_notes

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
    by_events = events / (_PILOT_EVENTS * null.evaluation.shape[1])
    step = int(min(by_events, likelihood.n / _PILOT_MOMENTS, _PILOT_STEP))
    if step < LEAST_THINNING or not likelihood.kept:
        return None
    objective = likelihood.thinned(step).restricted(np.arange(null.evaluation.size))
    return pilot_fit(objective, null.evaluation.ravel())


def uncentring(encoder: Encoder) -> Floats:
    """Takes one cause's coefficients from the centred columns to the user's."""
    matrix = np.eye(len(encoder.terms))
    matrix[0] -= encoder.centre
    return matrix


def fit_regression(
    moments: Moments,
    encoder: Encoder,
    *,
    smoothed: bool,
    cluster: str | None,
    recurrent: bool,
    support: Support | None = None,
) -> tuple[Encoder, Fitted]:
    """Maximise the likelihood, with a penalty on every spline's roughness if `smoothed`.

    The encoder comes back without redundant terms, whose relations the `support` then has.
    """
    rows, terms = moments.rows, encoder.terms
    causes, width = len(rows.causes), len(terms)
    roughness = Roughness.of(encoder, causes) if smoothed else None
    likelihood = Likelihood.of(moments, encoder)
    null = null_fit(likelihood)
    objective = likelihood.restricted(np.arange(causes * width))
    pilot = None if smoothed else _pilot(likelihood, null, min(rows.events))
    start = objective(pilot.point.coef) if pilot else None
    if pilot and start and is_better_start(start, null.loglik):
        information = pilot.information
    else:
        start = objective(null.evaluation.ravel())
        information = start.information()
    own = (information if roughness is None else roughness.stiffened(information))[:width, :width]
    splines = [] if roughness is None else np.flatnonzero(roughness.members.any(axis=0)).tolist()
    if found := redundancy(encoder, own, np.diagonal(own), own[0, 0], needed=splines):
        encoder, fitted = fit_regression(
            moments,
            encoder.keeping(found.kept),
            smoothed=smoothed,
            cluster=cluster,
            recurrent=recurrent,
            support=Support(found.directions),
        )
        return encoder, fitted._replace(notes=found.notes() + fitted.notes)
    spread = np.tile(np.sqrt(np.diagonal(information)[:width] / information[0, 0]), causes)
    values: dict[str, Any] = {}
    coords: dict[str, Any] = {"term2": terms, "cause2": rows.causes}
    if roughness is None:
        solution = newton(objective, start, information=information, reuse=True)
        rotation, penalty = np.eye(causes * width), np.zeros(causes * width)
        loglik, df = solution.point.loglik, np.ones((causes, width))
    else:
        solution, penalty, shares = smooth(objective, start, information, roughness)
        rotation, loglik = roughness.rotation, solution.point.evaluation.loglik
        df = shares.reshape(causes, width)
        values["smooth_df"], coords["smooth"] = df @ roughness.members.T, roughness.labels

    to_user = by_cause(uncentring(encoder), causes) @ rotation
    notes, meat, design = [], None, None
    independent = likelihood_holds(rows, cluster, recurrent)
    if not independent:
        centred = (rotation @ solution.point.coef).reshape(causes, width)
        scattered = cluster is not None or rows.start_stop or moments.offset is None
        products, units = likelihood.score_products(centred, scattered)
        products = rotation.T @ products @ rotation
        design = SamplingDesign(solution.information, products) if is_sampled(rows) else None
        meat = products + np.diag(penalty)
        if cluster is not None or recurrent:
            notes += few_units_notes(units, cluster)
    joint = to_user @ sandwich(solution.information, meat) @ to_user.T
    joint = ((joint + joint.T) / 2).reshape(causes, width, causes, width)
    infinite = runaways(solution, to_user, spread).reshape(causes, width)
    for cause, flags in zip(rows.causes, infinite, strict=True):
        notes += solver_notes(solution._replace(infinite=flags), terms, cause)

    testable = not smoothed and (independent or design)
    tested = np.arange(causes * width) % width > 0 if testable else None
    whole = {
        "loglik": loglik,
        "loglik_null": null.loglik,
        "df": df.sum(),
        "converged": solution.converged,
        **fit_criteria(loglik, null.loglik, df.sum(), likelihood.n, tested, design),
    }
    values |= {name: np.full(causes, value) for name, value in whole.items()}
    values |= {
        "coef": (to_user @ solution.point.coef).reshape(causes, width),
        "coef_se": standard_errors(np.einsum("kiki->ki", joint), infinite),
        "coef_cov": np.einsum("kikj->kij", joint).copy(),
        "coef_cov_joint": joint,
    }
    supports = [support or Support()] * causes
    for k in np.flatnonzero(infinite.any(axis=1)):
        step = escape(solution, to_user).reshape(causes, width, 1)[k]
        separated = Directions(np.array(encoder.kept), step, np.zeros((1, 1)), SEPARATED)
        supports[k] = supports[k]._replace(separated=separated)
    state = {"digest": likelihood.digest, "independent": independent, **saved_supports(supports)}
    return encoder, Fitted(values, coords, state, notes)
