"""Penalised splines, whose smoothness is chosen by the marginal likelihood (equation 5)."""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.case_base.likelihood import by_cause
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.transforms import basis
from riskset.pipelines.errors import OptionError
from riskset.pipelines.execution.progress import report
from riskset.pipelines.solvers.newton import Point, Solution, inverse, newton

_MOST_ROUNDS, _MOST_UPDATES = 50, 500
# In degrees of freedom.
_SETTLED = 1e-4
# A penalty this many times the information leaves a straight line, and its inverse no smoothing.
_STIFFEST = 1e7


class Roughness(NamedTuple):
    """The penalties ∫f″², on coefficients rotated so that all of them are diagonal.

    `diagonals` is (penalty, coefficient), with one for each cause, term and spline in that term.
    `members` marks the columns of each smooth term in `labels`.
    """

    rotation: Floats
    diagonals: Floats
    members: Floats
    labels: list[str]

    @classmethod
    def of(cls, encoder: Encoder, causes: int) -> "Roughness":
        """The penalties of every `bs` and `cr` in the formula."""
        terms, sources = encoder.terms, np.array(encoder.sources)
        place = {term: j for j, term in enumerate(terms)}
        rotation, diagonals, labels = np.eye(len(terms)), [], []
        for term in encoder.formula.terms:
            for name in term:
                learned = encoder.state.get(ast.unparse(encoder.formula.factors[name]), {})
                if "knots" not in learned:
                    continue
                values, vectors = _curvatures(name, learned)
                names = [f"{name}[{label}]" for label in learned["labels"]]
                diagonals.append(np.zeros(len(terms)))
                labels.append(":".join(term))
                # In an interaction, the spline comes once for each column of the other factors.
                for j in np.flatnonzero(sources == labels[-1]):
                    if names[0] in terms[j]:
                        own = [place[terms[j].replace(names[0], each)] for each in names]
                        rotation[:, own] = rotation[:, own] @ vectors
                        diagonals[-1][own] = values
        if not diagonals:
            raise OptionError(
                '`method="gam"` needs a spline in `formula`. Give it more columns than it needs, '
                "as in cr(time, df=10): the penalty takes back the rest."
            )
        labels = list(dict.fromkeys(labels))
        members = (sources == np.array(labels)[:, None]) * 1.0
        return cls(by_cause(rotation, causes), by_cause(diagonals, causes), members, labels)

    def balanced(self, information: Floats) -> Floats:
        """Strengths at which each penalty weighs about as much as the data."""
        ratios = self._ratios(np.diagonal(self.rotation.T @ information @ self.rotation))
        return np.nanmedian(ratios, axis=1)

    def stiffened(self, information: Floats) -> Floats:
        """`information` with some penalty, to tell whether the two together determine a fit."""
        penalty = self.balanced(information) @ self.diagonals
        return information + (self.rotation * penalty) @ self.rotation.T

    def _ratios(self, information: Floats) -> Floats:
        return information / np.where(self.diagonals > 0, self.diagonals, np.nan)


def _curvatures(name: str, learned: dict[str, Any]) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of ∫B″B″ᵀ, for the basis B of one spline."""
    if learned.get("degree", 3) not in (2, 3) or len(learned["labels"]) < 2:
        raise OptionError(f"To be smoothed, `{name}` needs degree 2 or 3, and a `df` of 2 or more.")
    knots = np.array(learned["knots"])
    half = np.repeat(np.diff(knots) / 2, 2)
    # Two Gauss points between knots, and a second difference, are both exact for a cubic.
    nodes = np.repeat(knots[:-1], 2) + half * (1 + np.resize([-1, 1], half.size) / np.sqrt(3))
    left, middle, right = (np.array(basis(name, learned, nodes + i * half / 4)) for i in (-1, 0, 1))
    root = (left - 2 * middle + right) / (half / 4) ** 2 * np.sqrt(half)
    vectors, singular, _ = np.linalg.svd(root)
    values = np.zeros(len(vectors))
    values[:-1] = singular[: len(vectors) - 1] ** 2  # The last is the straight line.
    return values / values[0], vectors


def smooth(
    objective: Callable[[Floats], Point], start: Point, information: Floats, roughness: Roughness
) -> tuple[Solution, Floats, Floats]:
    """The fit in rotated coefficients, the diagonal of its penalty, and each column's df.

    The state of the solution's point is the point without the penalty.
    """
    rotation, strength = roughness.rotation, roughness.balanced(information)
    coef, df = rotation.T @ start.coef, np.full(start.coef.size, np.inf)
    for done in range(_MOST_ROUNDS):
        report("Smoothing", done)
        penalty = strength @ roughness.diagonals
        penalised = partial(_penalised, objective, rotation, penalty)
        solution = newton(penalised, penalised(coef), reuse=True)
        coef, before = solution.point.coef, df
        df = 1 - np.diagonal(inverse(solution.information)) * penalty
        if not solution.converged or np.abs(df - before).sum() < _SETTLED:
            return solution, penalty, df
        strength = _fellner_schall(solution, strength, roughness)
    return solution._replace(converged=False), penalty, df


def _penalised(
    objective: Callable[[Floats], Point], rotation: Floats, penalty: Floats, coef: Floats
) -> Point:
    plain = objective(rotation @ coef)
    return Point(
        coef,
        plain.loglik - float(penalty @ coef**2) / 2,
        rotation.T @ plain.score - penalty * coef,
        lambda: rotation.T @ plain.information() @ rotation + np.diag(penalty),
        plain,
    )


def _fellner_schall(solution: Solution, strength: Floats, roughness: Roughness) -> Floats:
    """The best strengths for the likelihood's quadratic expansion, which needs no pass."""
    diagonals = roughness.diagonals
    information = solution.information - np.diag(strength @ diagonals)
    pull = solution.information @ solution.point.coef
    ratios = roughness._ratios(np.maximum(np.diagonal(information), 1e-12))
    least, most = np.nanmin(ratios, axis=1) / _STIFFEST, np.nanmax(ratios, axis=1) * _STIFFEST
    before = np.inf
    for _ in range(_MOST_UPDATES):
        penalty = strength @ diagonals
        covariance = inverse(information + np.diag(penalty))
        shares = strength[:, None] * diagonals / np.where(penalty > 0, penalty, 1.0)
        df = shares @ np.einsum("ij,ji->i", covariance, information)
        if np.abs(df - before).sum() < _SETTLED / 100:
            break
        bend = np.maximum(diagonals @ (covariance @ pull) ** 2, 1e-200)
        strength, before = np.clip(df / bend, least, most), df
    return strength
