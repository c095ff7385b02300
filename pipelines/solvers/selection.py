"""The choice of λ, by an information criterion or by cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import DataError, check_choice, check_count, warn

SELECTIONS = ("bic", "aic", "cv", "cv_1se")
UNSOLVED = "The penalised fit converged at no λ. Give larger `lambdas`."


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


def choose(select: str, path: Mapping[str, Floats], label: Any, notes: list[str]) -> int:
    """The place of the chosen λ on a falling grid. Warnings are added to `notes`."""
    values = path["cv_deviance" if select.startswith("cv") else f"{select}_path"]
    values = np.where(np.isnan(path["bic_path"]), np.nan, values)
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
