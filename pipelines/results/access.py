"""What the rest of riskset asks of a fit. As methods, these would be in the public interface."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.display.view import View
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.readers.labels import with_codes
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.traits import Traits


def bind_model(kind: type[Fit], function: Callable[..., Fit], traits: Traits) -> None:
    """Tell a class of fits which model makes them."""
    kind.model, kind._function, kind._traits = function.__name__, staticmethod(function), traits


def function_of(kind: type[Fit]) -> Callable[..., Fit]:
    """The public function that makes fits of this `kind`."""
    return kind._function


def predict_methods(kind: type[Fit]) -> tuple[Callable[..., Any], ...]:
    """The functions whose keyword-only arguments are the options of `predict`."""
    return kind.predict, kind._risks


def coded_causes(fit: Fit) -> list[Any]:
    """The causes of a fit, which answer to their codes too if they are value labels."""
    pairs = fit._reading.get("codes", {}).get(fit._reading.get("status"), ())
    return with_codes(fit.dataset.cause.values.tolist(), pairs)


def profile_columns(fit: Fit) -> list[str]:
    """The columns that a profile must have."""
    return fit._columns


def risk_function(fit: Fit, times: Floats, request: Request) -> Callable[..., xr.Dataset]:
    """From a table of profiles to their risks at sorted `times`. It does not hold the cohort."""
    return partial(type(fit)(fit.dataset)._cube, times=times, request=request, options={})


def headline(fit: Fit) -> list[str]:
    """The lines that are printed above a fit's table."""
    return fit._headline()


def printed(fit: Fit, **options: Any) -> str:
    """What `print(fit)` shows, under these `options` of its `summary`."""
    return fit._text(**options)


def view_of(fit: Fit) -> View:
    """`fit` as the plots and the report see it."""
    return fit._view()
