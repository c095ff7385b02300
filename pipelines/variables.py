"""Every stored variable, declared once. Attributes and the reference in the docs come from here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Variable(NamedTuple):
    """A variable's dimensions and meaning."""

    dims: tuple[str, ...]
    meaning: str


_CAUSE = ("cause",)
_TERM = ("cause", "term")
_CUBE = ("profile", "cause", "time")

VARIABLES = {
    # Every model
    "status_count": Variable(("status",), "Rows used, by status code"),
    # Regression
    "coef": Variable(_TERM, "Coefficient, on the scale of the user's columns"),
    "coef_se": Variable(_TERM, "Standard error of the coefficient"),
    "coef_cov": Variable((*_TERM, "term2"), "Covariance of the coefficients"),
    "loglik": Variable(_CAUSE, "Log-likelihood at the estimate"),
    "loglik_null": Variable(_CAUSE, "Log-likelihood without covariates"),
    "lr_statistic": Variable(_CAUSE, "Likelihood-ratio statistic against no covariates"),
    "lr_p": Variable(_CAUSE, "P-value of the likelihood-ratio statistic"),
    "aic": Variable(_CAUSE, "Akaike's information criterion"),
    "bic": Variable(_CAUSE, "Bayesian information criterion"),
    "converged": Variable(_CAUSE, "Whether the solver reached its tolerance"),
    # Fine-Gray and Cox
    # Bootstrap
    # Penalised paths
    # Aalen-Johansen
    # Parametric and Bayesian
    # Case-base
    # Scores
    # Predictions
    "cif": Variable(_CUBE, "Cumulative incidence"),
    "cif_se": Variable(_CUBE, "Standard error of the cumulative incidence"),
    "cif_lower": Variable(_CUBE, "Lower pointwise limit of the cumulative incidence"),
    "cif_upper": Variable(_CUBE, "Upper pointwise limit of the cumulative incidence"),
    "cif_band_lower": Variable(_CUBE, "Lower limit of the simultaneous band over the times"),
    "cif_band_upper": Variable(_CUBE, "Upper limit of the simultaneous band over the times"),
    "event_free": Variable(("profile", "time"), "Probability of no event of any cause"),
}


def labelled(values: Mapping[str, Any], **coords: Any) -> xr.Dataset:
    """A dataset of declared variables, from arrays laid out in their declared dimensions."""
    variables = {
        name: (VARIABLES[name].dims, array, {"long_name": VARIABLES[name].meaning})
        for name, array in values.items()
    }
    return xr.Dataset(variables, {name: _coordinate(labels) for name, labels in coords.items()})


def _coordinate(labels: Any) -> Any:
    if isinstance(labels, tuple):
        return labels[0], _coordinate(labels[1])
    array = np.asarray(labels)
    return array.astype(object) if array.dtype.kind == "U" else array
