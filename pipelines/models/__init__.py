"""The models. One line in `MODELS` gives a model its config, its store and its report."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

# The model's function: its module in this package, and the class of its fits.
MODELS = {
    "aalen_johansen": ("aalen_johansen", "AalenJohansenFit"),
    "bayesian_weibull": ("bayesian", "BayesianFit"),
    "case_base": ("case_base", "CaseBaseFit"),
    "cause_specific_cox": ("cox", "CoxFit"),
    "cox_path": ("paths", "CoxPathFit"),
    "fine_gray": ("fine_gray", "FineGrayFit"),
    "fine_gray_path": ("paths", "FineGrayPathFit"),
    "parametric": ("parametric", "ParametricFit"),
    "score": ("score", "Score"),
}


def model_function(model: str) -> Callable[..., Any]:
    """The public function that fits `model`."""
    return getattr(import_module(f"{__name__}.{MODELS[model][0]}"), model)


def fit_class(model: str) -> Any:
    """The class that `model` returns, which is rebuilt as `cls(dataset, cohort)`."""
    module, name = MODELS[model]
    return getattr(import_module(f"{__name__}.{module}"), name)
