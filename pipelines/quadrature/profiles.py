"""The steps from covariates to incidence that the parametric and the Bayesian fits share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.lobatto import Incidence
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.quadrature.incidence import within_tolerance
from riskset.pipelines.quadrature.routes import family_incidence


def encoded(encoder: Encoder, columns: Any, n: int) -> Floats:
    """The design of `n` profiles, with their offset as a last column."""
    x, offset = encoder.encode(columns, n)
    return np.column_stack([x, np.zeros(n) if offset is None else offset])


def checked_incidence(
    codes: list[int], intercept: Floats, slope: Floats, times: Floats, rtol: float
) -> Incidence:
    """Incidence for parameters (cause, …), with those axes last: within `rtol`, or refused."""
    intercept, slope = np.broadcast_arrays(intercept, slope)
    flat = len(codes), -1
    found = family_incidence(codes, intercept.reshape(flat), slope.reshape(flat), times, rtol)
    if not within_tolerance(found.cif, found.error, rtol).all():
        raise DataError(
            "Some survival curves are too extreme to integrate. Check that the fit converged, and "
            "that the profiles are in the cohort's units."
        )
    return Incidence(*(each.reshape(*each.shape[:-1], *intercept.shape[1:]) for each in found))


def in_batches(
    function: Callable[..., dict[str, Floats]], x: Floats, size: int, model: Any, *arguments: Any
) -> dict[str, Floats]:
    """`function(some, model, *arguments)` on `size` rows of `x` to a task, joined end to end."""
    batches = Parts(x[start : start + size] for start in range(0, len(x), size))
    found = []
    for batch in batches.stream(function, share(model), *arguments):
        found.append(batch)
        report("Profiles", min(len(found) * size, len(x)), len(x))
    return {name: np.concatenate([batch[name] for batch in found]) for name in found[0]}
