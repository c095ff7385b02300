"""A fit's risks for every patient of a cohort, pooled over its copies if it is imputed."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import copies_of
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.inference import rubin
from riskset.pipelines.inference.intervals import Request
from riskset.pipelines.results.cubes import cohort_cube


def risks_of_everyone(
    fit: Any,
    cohort: Cohort,
    times: Floats,
    request: Request,
    options: dict[str, Any],
    more: list[str],
) -> xr.Dataset:
    """The lazy cube of `Fit.predict`. Patients need the fit's columns, and some `more`."""
    columns = list(dict.fromkeys([*fit._columns, *more]))
    asked = columns, times, request, options
    if not cohort._is_imputed:
        return _cube(fit, cohort, *asked)
    copies = copies_of(cohort)
    if not copies.varying(columns):
        return _cube(fit, copies.one(0), *asked)
    if request.uncertainty != "none":
        raise OptionError("The risks of every patient of an imputed cohort have no intervals.")
    cubes = [
        _cube(own, copies.one(j), *asked) for j, own in enumerate(fit._for_copies(copies.size))
    ]
    labels = ([c.values for c in own.coords.values() if "profile" in c.dims] for own in cubes)
    if copies.numbers and not all(np.array_equal(*pair) for pair in pairwise(labels)):
        raise DataError("The copies have their patients in different orders. Sort them by id.")
    return rubin.pooled(cubes, request.level)


def _cube(
    fit: Any,
    cohort: Cohort,
    columns: list[str],
    times: Floats,
    request: Request,
    options: dict[str, Any],
) -> xr.Dataset:
    bare = type(fit)(fit.dataset)
    needs_rows = request.uncertainty not in (*bare._uncertainties, "none")
    source = fit if needs_rows else bare
    risks = partial(source._cube, times=times, request=request, options=options)
    rows = select_rows(cohort, columns, start_stop=True)
    cube = cohort_cube(risks, rows, columns, needs_fitted_rows=needs_rows)
    if rows.sparse:
        cube = fit._with_unseen(cube, rows.sparse.used_names())
    # Tasks cannot warn, and the first rows need not be in the stratum that ends soonest.
    ends = None if needs_rows or request.extrapolate else fit.dataset.get("follow_up")
    if ends is not None and ends.min() < times[-1] <= ends.max():
        warn("Some strata end before the last of `times`, so their later risks are NaN.")
    return cube
