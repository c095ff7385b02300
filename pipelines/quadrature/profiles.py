"""The steps from covariates to incidence that the parametric and the Bayesian fits share."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.kernels.lobatto import Incidence
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.quadrature.incidence import within_tolerance
from riskset.pipelines.quadrature.routes import family_incidence

# A risk from a later start is a difference divided by S(start), which magnifies its error.
LEAST_FREE, _TIGHTER = 1e-4, 0.01


class Window(NamedTuple):
    """Each profile's `start`, and its own `times` (profile, time)."""

    start: Floats
    times: Floats

    @property
    def size(self) -> int:
        """The number of times."""
        return self.times.shape[1]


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


def incidence_at(
    codes: list[int], intercept: Floats, slope: Floats, at: Floats | Window, rtol: float, axis: int
) -> Incidence:
    """`checked_incidence` at some times, or in a window of profiles along a negative `axis`."""
    if not isinstance(at, Window):
        return checked_incidence(codes, intercept, slope, at, rtol)
    ends = np.column_stack([at.start, np.maximum(at.times, at.start[:, None])])
    if (ends == ends[0]).all():
        grid, asked = np.unique(ends[0], return_inverse=True)
        found = checked_incidence(codes, intercept, slope, grid, rtol * _TIGHTER)
        cif, error, lone, free = (each.take(asked, -intercept.ndim) for each in found)
    else:
        # Every family is a function of intercept + slope·log t, so a time is a shift of the first.
        each_end = np.expand_dims(ends.T, [i for i in range(1 - intercept.ndim, 0) if i != axis])
        shift = slope[:, None] * np.log(np.where(each_end > 0, each_end, 1.0))
        shifted = intercept[:, None] + shift, slope[:, None]
        found = checked_incidence(codes, *shifted, np.ones(1), rtol * _TIGHTER)
        cif, error, lone = (each[:, 0] * (each_end > 0) for each in found[:3])
        free = np.where(each_end > 0, found.event_free[0], 1.0)
    before = np.where(free[0] < LEAST_FREE, np.nan, free[0])
    return Incidence(
        np.clip((cif[:, 1:] - cif[:, :1]) / before, 0, 1),
        error[:, 1:] / before,
        (lone[:, 1:] - lone[:, :1]) / np.maximum(1 - lone[:, :1], before),
        free[1:] / before,
    )


def in_windows(
    function: Callable[..., dict[str, Floats]],
    x: Floats,
    size: int,
    model: Any,
    window: Window,
    *arguments: Any,
) -> dict[str, Floats]:
    """`in_batches`, where each batch is given its own rows of `window`."""
    unpacked = partial(_unpacked, function, x.shape[1])
    return in_batches(unpacked, np.column_stack([x, *window]), size, model, *arguments)


def _unpacked(function: Any, width: int, rows: Floats, model: Any, *arguments: Any) -> Any:
    return function(
        rows[:, :width], model, Window(rows[:, width], rows[:, width + 1 :]), *arguments
    )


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
