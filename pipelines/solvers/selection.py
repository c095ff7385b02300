"""The choice of λ, by an information criterion or by cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, check_choice, check_count, warn

SELECTIONS = ("bic", "aic", "cv", "cv_1se")
UNSOLVED = "The penalised fit converged at no λ. Give larger `lambdas`."
# A fall in deviance of 1 moves the estimates by one standard error.
_NEGLIGIBLE = 1.0


def check_selection(select: str, folds: int) -> int:
    """The number of folds that `select` needs, which is 0 for a criterion."""
    check_choice("select", select, SELECTIONS)
    check_count("folds", folds, 2)
    return folds if select.startswith("cv") else 0


def cross_validation(loglik: Floats, events: Floats) -> dict[str, Floats]:
    """The deviance per event and its standard error, from the held-out `loglik` (fold, λ, cause).

    Folds count by their held-out `events`.
    """
    total = events.sum(axis=0)
    deviance = -2 * loglik.sum(axis=0) / total
    residual = -2 * loglik - events * deviance
    variance = (residual**2).sum(axis=0) * len(events) / (len(events) - 1)
    return {"cv_deviance": deviance, "cv_deviance_se": np.sqrt(variance) / total}


def _criterion(select: str, path: Mapping[str, Floats]) -> Floats:
    return path["cv_deviance" if select.startswith("cv") else f"{select}_path"]


def choose(select: str, path: Mapping[str, Floats], label: Any, notes: list[str]) -> int:
    """The place of the chosen λ on a falling grid. Warnings are added to `notes`."""
    values = np.where(np.isnan(path["bic_path"]), np.nan, _criterion(select, path))
    if np.isnan(values).all():
        raise DataError(UNSOLVED)
    if lost := np.count_nonzero(np.isnan(values)):
        notes.append(
            warn(
                f"For cause {label!r}, the fit or a fold's did not converge at the {lost} smallest "
                "λ, as happens when a model can fit perfectly. They are NaN, and were not chosen."
            )
        )
    best = int(np.nanargmin(values))
    if select == "cv_1se":
        return int(np.argmax(values <= values[best] + path["cv_deviance_se"][best]))
    return best


def deviance_left(lambdas: Floats, loglik: Floats, pull: Floats) -> float:
    """About how far the deviance could still fall past the grid, under a convex penalty.

    It falls by at least the largest score statistic, `pull`. Near the end of a path it lies a
    multiple of λ² above its least value, which the last step measures.
    """
    if lambdas.size < 2:
        return float(pull[-1])
    share = lambdas[-1] ** 2 / (lambdas[-2] ** 2 - lambdas[-1] ** 2)
    return float(np.maximum(pull[-1], 2 * (loglik[-1] - loglik[-2]) * share))


def end_notes(
    select: str,
    path: Mapping[str, Floats],
    best: int,
    lambdas: Floats,
    largest: float,
    left: float,
    label: Any,
) -> list[str]:
    """Warn if the choice lies at an end of the grid, and other fits lie beyond that end.

    No penalised term is in the model at `largest`, and the deviance has `left` to fall.
    """
    if lambdas.size < 2:  # One λ is no choice.
        return []
    values = _criterion(select, path)
    if left > _NEGLIGIBLE and np.isclose(values[-1], values[best], rtol=1e-11, atol=0):
        end, mend = "smallest", "the model may lack terms or be shrunk too far. Give smaller"
    elif best == 0 and lambdas[0] < (1 - 1e-6) * largest:
        end, mend = "largest", "a simpler model may be better. Give larger"
    else:
        return []
    return [
        warn(
            f"For cause {label!r}, the grid's end limits the choice of λ: its {end} value does "
            f"best, so {mend} `lambdas`."
        )
    ]
