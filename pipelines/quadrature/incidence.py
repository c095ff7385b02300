"""Cumulative incidence from any mix of cause-specific survival curves."""

import json
import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.kernels.simpson import ABSOLUTE_TOLERANCE
from riskset.pipelines.errors import OptionError, warn
from riskset.pipelines.execution.parts import Parts, thread_count
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.quadrature import routes
from riskset.pipelines.quadrature.curves import function
from riskset.pipelines.quadrature.forms import KNOT, Curve, Form, check_aligned
from riskset.pipelines.results.fit import checked_times
from riskset.pipelines.results.variables import VARIABLES, labelled

_RESULTS = {
    "cif": float,
    "cif_error": np.float32,
    "cif_unadjusted": float,
    "tolerance_met": bool,
    "event_free": float,
}


def cumulative_incidence(
    curves: Sequence[Any] | Mapping[Any, Any], times: Any, *, rtol: float = 1e-6
) -> xr.Dataset:
    """The cumulative incidence of each cause, from the causes' survival curves.

    Args:
        curves: A curve per cause: from `riskset.curves`, or a function of time. A dict names the
            causes, and a list numbers them from 1.
        times: The horizons, in any order.
        rtol: The relative error allowed in each cause's incidence, at every one of `times`.

    Returns:
        `cif`, its estimated `cif_error`, `tolerance_met`, `cif_unadjusted` (1 − S_k) and
        `event_free`, over the parameters' dimensions and then cause and time. Parameters that are
        Dask arrays give a lazy result, which cannot warn: look at `tolerance_met`.

    Examples:
        >>> from riskset.pipelines.quadrature.curves import exponential
        >>> risks = cumulative_incidence([exponential(1), exponential(3)], [50])
        >>> risks.cif.values.round(6).tolist()
        [[0.25], [0.75]]
    """
    named = _named(curves)
    asked = checked_times(times)
    if isinstance(rtol, bool) or not isinstance(rtol, int | float) or not 1e-12 <= rtol <= 0.1:
        raise OptionError(f"`rtol` must lie between 1e-12 and 0.1, not {rtol!r}.")
    forms = [curve.form for curve in named.values()]
    arrays = [array for curve in named.values() for array in curve.parameters]
    check_aligned(arrays)
    lazy = any(array.chunks for array in arrays)
    # Tables need not share their times, so each has a core dimension of its own.
    knots = [[f"{KNOT}{i}"] if KNOT in array.dims else [] for i, array in enumerate(arrays)]
    arrays = [a.rename({KNOT: d[0]}) if d else a for a, d in zip(arrays, knots, strict=True)]
    results = xr.apply_ufunc(
        _in_task if lazy else _broadcast,
        xr.DataArray(0),  # Curves may have no parameters at all.
        *arrays,
        kwargs={
            "forms": forms,
            "arities": [len(curve.parameters) for curve in named.values()],
            "times": asked,
            "rtol": float(rtol),
        },
        input_core_dims=[[], *knots],
        output_core_dims=[VARIABLES[name].dims[1:] for name in _RESULTS],
        dask="parallelized",
        output_dtypes=list(_RESULTS.values()),
        dask_gufunc_kwargs={
            "output_sizes": {"cause": len(forms), "time": asked.size},
            "allow_rechunk": any(knots),
        },
        keep_attrs=False,
    )
    dataset = xr.Dataset(
        {
            name: array.assign_attrs(long_name=VARIABLES[name].meaning)
            for name, array in zip(_RESULTS, results, strict=True)
        }
    )
    dataset = dataset.drop_vars(["cause", "time"], errors="ignore")
    dataset = dataset.assign_coords(labelled({}, cause=list(named), time=asked).coords)
    notes = []
    if late := np.count_nonzero(asked > min(form.last for form in forms)):
        notes.append(
            f"{late:,} of the times lie past the end of a tabulated curve, so the results there "
            "are NaN. Pass `extrapolate=True` to `tabulated` to carry it forward."
        )
    if not lazy:
        notes += tolerance_notes(int((~dataset.tolerance_met).sum()), rtol)
    return dataset.assign_attrs(rtol=rtol, notes=json.dumps([warn(note) for note in notes]))


def within_tolerance(cif: Floats, error: Floats, rtol: float) -> Any:
    """Where `error` is small enough."""
    return error <= rtol * cif + ABSOLUTE_TOLERANCE


def tolerance_notes(missed: int, rtol: float) -> list[str]:
    """What to say of `missed` values."""
    note = (
        f"The quadrature missed its tolerance of {rtol:g} for {missed:,} values. `tolerance_met` "
        "says which, and `cif_error` by how much."
    )
    return [note] if missed else []


def _named(curves: Any) -> dict[Any, Curve]:
    if isinstance(curves, Sequence) and not isinstance(curves, Curve | str):
        curves = dict(enumerate(curves, 1))
    if (
        not isinstance(curves, Mapping)
        or not curves
        or not all(isinstance(curve, Curve) or callable(curve) for curve in curves.values())
    ):
        raise OptionError(
            "`curves` must be a list or a dict with a curve for each cause: one from "
            "`riskset.curves`, or a function of time."
        )
    return {
        cause: curve if isinstance(curve, Curve) else function(curve)
        for cause, curve in curves.items()
    }


def _in_task(*arrays: Any, **options: Any) -> tuple[Any, ...]:
    with as_task():
        return _broadcast(*arrays, **options)


def _broadcast(
    _: Any, *arrays: Floats, forms: list[Form], arities: list[int], times: Floats, rtol: float
) -> tuple[Any, ...]:
    """The results for every combination of the parameters in `arrays`, a batch to a task."""
    cores = [
        int(form.knots.size > 0) for form, n in zip(forms, arities, strict=True) for _ in range(n)
    ]
    shapes = [array.shape[: array.ndim - core] for array, core in zip(arrays, cores, strict=True)]
    shape = np.broadcast_shapes(*shapes)
    count = math.prod(shape)
    # Tables are picked by row, batch by batch, because broadcasting them whole could fill memory.
    flat = [
        a.reshape(math.prod(s), *a.shape[len(s) :]) for a, s in zip(arrays, shapes, strict=True)
    ]
    rows = [np.broadcast_to(np.arange(math.prod(s)).reshape(s), shape).ravel() for s in shapes]

    def batch(first: int) -> tuple[Any, int]:
        values = (array[row[first : first + size]] for array, row in zip(flat, rows, strict=True))
        return [list(islice(values, arity)) for arity in arities], min(size, count - first)

    grid, order = np.unique(times, return_inverse=True)
    size = routes.batch_size(forms, grid)
    results = [
        np.empty(
            (times.size, count) if name == "event_free" else (len(forms), times.size, count), kind
        )
        for name, kind in _RESULTS.items()
    ]

    def store(first: int, parts: list[Any]) -> None:
        for result, part in zip(results, parts, strict=True):
            result[..., first : first + size] = part

    def fill(first: int) -> None:
        store(first, _batch(batch(first), forms, grid, order, rtol))

    firsts, wave = range(0, count, size), 16 * thread_count()
    for start in range(0, len(firsts), wave):
        some = firsts[start : start + wave]
        if active_client():
            done = Parts(map(batch, some)).stream(_batch, forms, grid, order, rtol)
            for first, parts in zip(some, done, strict=True):
                store(first, parts)
        else:  # Each thread stores its batch while that is in its cache.
            Parts(some).collect(fill)
    return tuple(np.moveaxis(each, -1, 0).reshape(shape + each.shape[:-1]) for each in results)


def _batch(
    batch: tuple[Any, int], forms: list[Form], grid: Floats, order: Any, rtol: float
) -> list[Any]:
    parameters, count = batch
    cif, error, unadjusted, event_free = routes.integrate(parameters, forms, count, grid, rtol)
    met = within_tolerance(cif, error, rtol)
    late = grid > min(form.last for form in forms)
    cif[:, late] = error[:, late] = event_free[late] = np.nan
    met[:, late] = True
    for k, form in enumerate(forms):
        unadjusted[k, grid > form.last] = np.nan
    results = [cif, error, unadjusted, met, event_free]
    return (
        results if np.array_equal(order, range(grid.size)) else [x[..., order, :] for x in results]
    )
