"""What the rest of riskset asks of a fit. As methods, these would be in the public interface."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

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


def without_cohort(fit: Fit) -> Fit:
    """The same fit, ready to be sent to the workers."""
    return type(fit)(fit.dataset)


def predicts_from_later(fit: Fit) -> bool:
    """Whether it has risks from a later `start`."""
    return fit._predicts_from_later


def risks_within(
    fit: Fit, profiles: pd.DataFrame, spans: Floats, starts: Floats | None, request: Request
) -> Floats:
    """The incidence (profile, cause, time) within `spans` of each profile's start, or of 0."""
    grid, asked = np.unique(spans, return_inverse=True)
    if starts is None:
        cube = fit._cube(profiles, grid, request, {})
    else:
        times = fit._tied((starts[:, None] + grid).ravel()).reshape(starts.size, -1)
        cube = fit._risks_from(profiles, starts, times, request)
    return cube.cif.transpose("profile", "cause", "time").values[..., asked]


def headline(fit: Fit) -> list[str]:
    """The lines that are printed above a fit's table."""
    return fit._headline()


def printed(fit: Fit, **options: Any) -> str:
    """What `print(fit)` shows, under these `options` of its `summary`."""
    return fit._text(**options)


def view_of(fit: Fit) -> View:
    """`fit` as the plots and the report see it."""
    return fit._view()
