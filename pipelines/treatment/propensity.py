"""The chance of treatment: a logistic regression, or a cross-validated lasso for sparse codes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from riskset.kernels.hashing import streams, uniforms
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import DataError, listing, warn
from riskset.pipelines.execution.farm import Batch, farm
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.inference.unit_choice import Unit
from riskset.pipelines.solvers.newton import Point, aliased, inverse, newton
from riskset.pipelines.solvers.path import PathSolver, Scaling
from riskset.pipelines.solvers.penalty import Penalty

_FOLDS, _LAMBDAS, _LEAST_LAMBDA = 5, 16, 0.01
# A fold stops when its deviance has been past its best for this many λ.
_PATIENCE = 3


class Patients(NamedTuple):
    """A partition's design, which has an intercept and may be sparse, and who was treated."""

    x: Any
    treated: Floats
    weight: Floats
    unit: Keys

    def chance(self, coef: Floats) -> Floats:
        """The propensity."""
        return expit(self.x @ coef)


def patients_of(partition: Partition, encoder: Encoder, arms: Grouping, unit: Unit) -> Patients:
    """The `Patients` of a partition."""
    n, dense = partition.time.size, encoder.without_codes()
    x = dense.encode(partition.columns, n).x - dense.centre
    if encoder.n_codes:
        from scipy import sparse

        x = sparse.hstack(
            [sparse.csr_array(x), encoder.sparse(partition.columns).as_scipy()], "csc"
        )
    weight = np.ones(n) if partition.weight is None else partition.weight
    return Patients(x, arms.codes(partition.columns, n).astype(float), weight, unit.keys(partition))


class Propensity(NamedTuple):
    """The coefficients, and the inverse of their information. A lasso has none."""

    coef: Floats
    bread: Floats | None
    notes: list[str]


def _score(rows: Patients, coef: Floats) -> tuple[float, Floats]:
    eta = rows.x @ coef
    value = rows.weight @ (rows.treated * eta - np.logaddexp(0, eta))
    return value, rows.x.T @ (rows.weight * (rows.treated - expit(eta)))


def _curvature(rows: Patients, coef: Floats, whole: bool) -> Floats:
    chance = rows.chance(coef)
    weight = rows.weight * chance * (1 - chance)
    if not whole:
        return (rows.x * rows.x).T @ weight
    found = rows.x.T @ (rows.x * weight[:, None])
    return found if isinstance(found, np.ndarray) else found.toarray()


def _only(rows: Patients, columns: Integers) -> Patients:
    return rows._replace(x=rows.x[:, columns])


class _Logistic(NamedTuple):
    """The likelihood, as the solvers need it."""

    rows: Parts[Patients]
    width: int

    def restricted(self, columns: Integers) -> Callable[[Floats], Point]:
        own = self.rows if columns.size == self.width else self.rows.map(_only, columns)

        def objective(coef: Floats) -> Point:
            whole = np.zeros(self.width)
            whole[columns] = coef
            return Point(
                coef, *own.sum(_score, coef), lambda: own.sum(_curvature, coef, True), whole
            )

        return objective

    def score(self, point: Point) -> Floats:
        return self.rows.sum(_score, point.evaluation)[1]

    def diagonal(self, point: Point, columns: Integers) -> Floats:
        return self.rows.sum(_curvature, point.evaluation, False)[columns]


def logistic(rows: Parts[Patients], terms: list[str], mean_weight: float) -> Propensity:
    """By maximum likelihood, without the terms that others determine."""
    problem, coef, notes = _Logistic(rows, len(terms)), np.zeros(len(terms)), []
    redundant = aliased(rows.sum(_curvature, coef, True))
    kept = np.setdiff1d(np.arange(coef.size), list(redundant))
    if redundant:
        names = listing(terms[j] for j in redundant)
        notes.append(warn(f"The propensity leaves out terms that the others determine: {names}."))
    objective = problem.restricted(kept)
    found = newton(objective, objective(coef[kept]), weight=mean_weight)
    if found.infinite.any() or not found.converged:
        away = [terms[j] for j in kept[found.infinite] if j]
        raise DataError(
            "The propensity separates the arms: some kinds of patient were all treated, or none "
            "were, so the data cannot say what the treatment does to them. Leave them out with "
            "`filters`, or merge rare levels.",
            f"The terms are {listing(away)}." if away else "",
        )
    coef[kept], bread = found.point.coef, np.zeros((coef.size, coef.size))
    bread[np.ix_(kept, kept)] = inverse(found.information)
    return Propensity(coef, bread, notes)


def _moments(rows: Patients) -> Floats:
    return np.array([rows.x.T @ rows.weight, (rows.x * rows.x).T @ rows.weight])


def _solver(rows: Parts[Patients], factor: Floats) -> tuple[PathSolver, float]:
    """At the fit without codes, with the λ at which the first code would enter."""
    sums = rows.sum(_moments)
    mean, square = sums / sums[0, 0]
    scale = np.append(1.0, np.sqrt(np.maximum(square - mean**2, 0.0))[1:])
    scaling = Scaling(scale * (scale > 1e-7), factor, sums[0, 0], sparse=True)
    solver = PathSolver(
        _Logistic(rows, factor.size), Penalty.of("lasso", None, None), scaling, 0 * factor
    )
    solver.solve(1e6)
    return solver, float(np.abs(solver.gradient * solver.usable)[factor > 0].max())


def _side(rows: Patients, fold: int, seed: int, held_out: bool) -> Patients:
    own = (uniforms(rows.unit, streams(seed, "propensity", 1))[:, 0] * _FOLDS).astype(int) == fold
    return rows._replace(weight=rows.weight * (own == held_out))


def _fold(rows: Parts[Patients], job: tuple[int, int, Floats, Floats]) -> Batch:
    fold, seed, factor, lambdas = job
    kept, held_out = (rows.map(_side, fold, seed, side) for side in (False, True))
    loglik = np.full(lambdas.size, -np.inf)
    for i, point in enumerate(_solver(kept, factor)[0].trace(lambdas)):
        loglik[i] = held_out.sum(_score, point.coef)[0]
        if i >= loglik.argmax() + _PATIENCE:
            break
    return {"loglik": loglik}


def lasso(rows: Parts[Patients], encoder: Encoder, seed: int, nbytes: int) -> Propensity:
    """With only the codes penalised, at the λ that predicts held-out patients best."""
    factor = (np.arange(len(encoder.terms)) >= len(encoder.terms) - encoder.n_codes).astype(float)
    solver, largest = _solver(rows, factor)
    lambdas = largest * np.geomspace(1, _LEAST_LAMBDA, _LAMBDAS)
    jobs = [(fold, seed, factor, lambdas) for fold in range(_FOLDS)]
    folds = farm(_fold, rows, jobs, nbytes=nbytes, stage="Folds of the propensity")
    best = int(np.argmax(sum(each["loglik"] for each in folds)))
    points = list(solver.trace(lambdas[: best + 1]))
    if len(points) <= best:
        raise DataError("The propensity's lasso does not converge. A term may separate the arms.")
    count = np.count_nonzero(points[-1].coef * factor)
    note = f"The propensity is a lasso with {count:,} codes. Standard errors take it as known."
    return Propensity(points[-1].coef, None, [note])
