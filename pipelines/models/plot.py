"""One function that draws any result."""

from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.display.attrition import attrition
from riskset.pipelines.display.plots import kinds_in, plot_dataset, plot_population
from riskset.pipelines.display.view import Method, keywords
from riskset.pipelines.errors import OptionError, check_choice, listing
from riskset.pipelines.models import MODELS, specification_of
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.results.fit import Fit


def plot(
    result: Fit | xr.Dataset | xr.DataTree | Cohort, kind: str | None = None, **options: Any
) -> Axes:
    """Draw a result, and return the matplotlib axes.

    Args:
        result: A fit; a dataset from `predict`, `standardize`, `hazard` or the like; an analysis
            of a stored run; or a cohort, for its population-time plot or its attrition.
        kind: Which plot. The default is the most useful, and an unknown one lists them all.
        **options: `ax` to draw on, and the options of that kind of plot.
    """
    if isinstance(result, Fit):
        return result.plot(kind, **options)
    if isinstance(result, Cohort):
        from riskset.pipelines.case_base.population import population_time

        check_choice("kind", kind or "population_time", ["population_time", "attrition"])
        if kind == "attrition":
            if result.attrition is None:
                raise OptionError("Only a cohort from `build_cohort` has an attrition to draw.")
            return attrition(result.attrition, **options)
        known = [name for name in keywords(population_time) if name != "columns"]
        return plot_population(Method(partial(population_time, result), known), **options)
    if isinstance(result, xr.DataTree):
        if "analyses" in result.attrs:
            raise OptionError(f"Choose one analysis of the run: {listing(result.children)}.")
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        raise OptionError(
            f"`plot` takes a fit, a dataset or a cohort, not a {type(result).__name__}."
        )
    if result.attrs.get("model") in MODELS:
        held = [] if specification_of(result.attrs["model"]).traits.scores else kinds_in(result)
        if not held or kind not in (None, *held) or "profiles" in options:
            return rebuild(result).plot(kind, **options)
    return plot_dataset(result, kind, **options)
