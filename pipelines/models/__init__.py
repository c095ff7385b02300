"""The models. One line in `MODELS` gives a model its name in `riskset`, config, store and report.

`import riskset` reads this module, so it imports a model only when asked for it.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

# Each public function, and its module in this package. The manual lists them in this order.
MODELS = {
    "describe": "describe",
    "aalen_johansen": "aalen_johansen",
    "fine_gray": "fine_gray",
    "cause_specific_cox": "cox",
    "fine_gray_path": "paths",
    "cox_path": "paths",
    "parametric": "parametric",
    "bayesian_weibull": "bayesian",
    "case_base": "case_base",
    "treatment_effect": "treatment",
    "score": "score",
    "cross_validate": "score",
    "recalibrate": "recalibrate",
}


def model_function(model: str) -> Callable[..., Any]:
    """The public function that fits `model`."""
    return getattr(import_module(f"{__name__}.{MODELS[model]}"), model)


def specification_of(model: str) -> Any:
    """The `Specification` of `model`."""
    return vars(model_function(model))["specification"]


def fit_class(model: str) -> Any:
    """The class that `model` returns, which is rebuilt as `cls(dataset, cohort)`."""
    return specification_of(model).fit
