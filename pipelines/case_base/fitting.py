"""From a cohort and a formula to the dataset of a case-base fit, by any of its methods."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.hashing import streams
from riskset.kernels.jit import Keys
from riskset.pipelines.case_base import boosting, series
from riskset.pipelines.case_base.clock import Clock
from riskset.pipelines.case_base.path import fit_path
from riskset.pipelines.case_base.regression import fit_regression
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import DataError, warn
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.folds import UNITS_PER_FOLD, Folds
from riskset.pipelines.inference.unit_choice import choose_unit
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.solvers.path_options import PathOptions


class Options(NamedTuple):
    """The checked options of `case_base`. `folds` is 0 without cross-validation."""

    method: str
    ratio: float
    seed: int
    starts: dict[str, str]
    cluster: str | None
    folds: int
    path: PathOptions | None
    boost: dict[str, Any] | None


def fit_case_base(cohort: Cohort, formula: Formula, given: Any, options: Options) -> xr.Dataset:
    """Fit the moments `given`, or else draw them."""
    clock = Clock.of(cohort, formula.columns, options.starts)
    if options.boost:
        formula = boosting.tree_formula(formula, clock)
    if given is None:
        rows = series.select_timed(cohort, formula.columns, clock, options.cluster)
        size = series.base_size(rows, options.ratio)
        moments, notes = series.draw_moments(rows, clock, size, options.seed), []
    else:
        rows = select_rows(cohort, [], start_stop=True, ties=False)
        moments = series.read_moments(given, rows, formula.columns, clock, options.cluster)
        notes = list(moments.rows.notes)
    extent, unit = moments.extent, choose_unit(rows, options.cluster)
    if unit.recurrent and (rows.frequency or not moments.subjects_known):
        notes.append(
            warn(
                "The moments do not say whose they are, so the standard errors do not allow "
                "rightly for a subject's several events. Keep the `id` in the moments, and repeat "
                "subjects instead of giving them frequency weights."
            )
        )
    if extent.events_at_zero and clock.is_infinite_at_zero(formula):
        raise DataError(
            f"`{cohort.time}` is 0 at {extent.events_at_zero:,} of the events, where `formula` has "
            "no value (a log of 0, say). Give them a small positive time, such as half the unit "
            f"of measurement, shift the term, as in log({clock.time} + 1), or leave them out with "
            f"filters=[({cohort.time!r}, '>', 0)]."
        )
    folds = _folds(moments.rows, options) if options.folds else None
    if folds and not moments.subjects_known:
        notes.append(
            warn(
                "The moments do not say whose they are, so the folds split subjects, and may "
                "favour too rich a model. Give the cohort an `id`, and keep it in the moments."
            )
        )
    bounds = {clock.time: (extent.first, extent.last)}
    with single_threaded_blas():
        encoder = Encoder.fit(formula, moments.rows, intercept=True, bounds=bounds)
        if options.boost:
            fitted = boosting.fit_trees(moments, encoder, options.boost, folds, options.seed)
        elif options.path:
            related = options.cluster is not None or unit.recurrent
            fitted = fit_path(moments, encoder, clock.time, options.path, folds, clustered=related)
        else:
            encoder, fitted = fit_regression(
                moments,
                encoder,
                smoothed=options.method == "gam",
                cluster=options.cluster,
                recurrent=unit.recurrent,
            )
    events = sum(moments.rows.events)
    dataset = labelled(
        fitted.values, cause=moments.rows.causes, term=encoder.terms, **fitted.coords
    )
    dataset.attrs["independent_unit"] = unit.name(rows, options.cluster)
    return describe(
        dataset.assign_attrs(method=options.method, n_base=round(moments.rows.n - events)),
        "case_base",
        rows,
        notes=notes + formula.notes + fitted.notes,
        encoder=encoder.to_json(),
        clock=clock._asdict(),
        follow_up=[float(extent.first), float(extent.last)],
        ratio=(moments.rows.n - events) / events,
        seed=int(options.seed),
        drawn=given is None,
        **fitted.state,
    )


def _folds(moments: Rows, options: Options) -> Folds:
    if options.cluster is None:  # Subjects are many, and not worth a pass to count.
        return Folds(streams(options.seed, "folds", 1), options.folds, 0)
    found = moments.collect(_some_clusters, UNITS_PER_FOLD * options.folds)
    return Folds.among(np.unique(np.concatenate(found)), options.folds, options.seed)


def _some_clusters(partition: Partition, most: int) -> Keys:
    return np.unique(partition.subject if partition.cluster is None else partition.cluster)[:most]
