"""Plots of fits, of their results and of cohorts. Each returns its matplotlib axes."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.display import coefficients, curves, fits, population
from riskset.pipelines.display.calibration import calibration
from riskset.pipelines.errors import OptionError, RisksetWarning, check_choice, listing, nearest
from riskset.pipelines.models import MODELS, fit_class
from riskset.pipelines.results.fit import Fit

_OF_FITS: dict[str, Callable[..., Axes]] = {
    "forest": coefficients.forest,
    "path": coefficients.path,
    "selection": coefficients.selection,
    "proportionality": coefficients.proportionality,
    "importance": coefficients.importance,
    "calibration": calibration,
}
# Each kind, with the variable that a dataset needs for it.
_OF_DATASETS: dict[str, tuple[str, Callable[..., Axes]]] = {
    kind: (quantity.name, partial(curves.over_time, quantity))
    for kind, quantity in curves.QUANTITIES.items()
} | {
    "stacked": ("cif", curves.stacked),
    "population_time": ("population", population.population_time),
}


def plot(
    result: Fit | xr.Dataset | xr.DataTree | Cohort, kind: str | None = None, **options: Any
) -> Axes:
    """Draw a result, and return the matplotlib axes.

    Args:
        result: A fit; a dataset from `predict`, `standardize`, `hazard` or the like; an analysis
            of a stored run; or a cohort, for its population-time plot.
        kind: Which plot. The default is the most useful, and an unknown one lists them all.
        **options: `ax` to draw on, and the options of that kind of plot.
    """
    if isinstance(result, Fit):
        return plot_fit(result, kind, **options)
    if isinstance(result, Cohort):
        from riskset.pipelines.case_base.population import population_time

        check_choice("kind", kind or "population_time", ["population_time"])
        return _population(partial(population_time, result), options)
    if isinstance(result, xr.DataTree):
        if "analyses" in result.attrs:
            raise OptionError(f"Choose one analysis of the run: {listing(result.children)}.")
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        raise OptionError(
            f"`plot` takes a fit, a dataset or a cohort, not a {type(result).__name__}."
        )
    held = [each for each, (name, _) in _OF_DATASETS.items() if name in result]
    if held and kind in (None, *held) and "profiles" not in options and "brier" not in result:
        return _call(_OF_DATASETS[kind or held[0]][1], result, options)
    if result.attrs.get("model") in MODELS:
        return plot_fit(_fit_in(result), kind, **options)
    if not held:
        raise OptionError("This dataset has no variable that riskset can draw.")
    check_choice("kind", kind or held[0], held)
    raise OptionError("A dataset has its profiles already. Choose among them with `profile`.")


def plot_fit(fit: Fit, kind: str | None = None, **options: Any) -> Axes:
    """What `Fit.plot` does."""
    kind = fits.default_kind(fit, options) if kind is None else kind
    check_choice("kind", kind, fits.kinds_of(fit))
    if kind in _OF_FITS:
        return _call(_OF_FITS[kind], fit, options)
    if kind == "population_time":
        return _population(fit.population_time, options)  # type: ignore[attr-defined]
    draw = _OF_DATASETS[kind][1]
    if kind in fits.SCORES:
        scores = fit.dataset.assign_coords(cause=fit._state["cause"])
        level = fit._state["level"]
        return _call(draw, scores.assign_attrs(level=level, uncertainty="influence"), options)
    own = {name: options.pop(name) for name in _keywords(draw) if name in options}
    if kind == "stacked":
        options.setdefault("uncertainty", "none")
    known = _method_options(fit, kind)
    _check_options(options, [*_keywords(draw), *_keywords(fits.computed), *known])
    with warnings.catch_warnings():
        if options.get("times") is None and options.get("until") is None:
            # The caller chose no times, and a curve that ends early shows that by itself.
            warnings.filterwarnings("ignore", ".*past the last follow-up", RisksetWarning)
        found = fits.computed(fit, kind, **options)
    if (stepped := fits.is_stepped(fit, found.time.values)) or options.get("times") is None:
        own.setdefault("steps", stepped)
    return draw(found, **own)


def _method_options(fit: Any, kind: str) -> list[str]:
    """The options of the fit's method that computes what `kind` shows."""
    if kind.startswith("hazard"):
        return [*_keywords(fit._on_log_scale), "level", *["reference"] * (kind == "hazard_ratio")]
    return _keywords(fit.standardize) if kind in fits.AVERAGES else list(fit._predict_options())


def _fit_in(dataset: xr.Dataset) -> Fit:
    if "fit_layout" not in dataset.attrs:
        return fit_class(dataset.attrs["model"])(dataset)
    from riskset.pipelines.results.store.runs import rebuild

    return rebuild(dataset)


def _population(summarise: Callable[..., xr.Dataset], options: dict[str, Any]) -> Axes:
    draw = population.population_time
    known = [name for name in inspect.signature(summarise).parameters if name != "columns"]
    _check_options(options, [*known, *_keywords(draw)])
    own = {name: options.pop(name) for name in _keywords(draw) if name in options}
    return draw(summarise(**options), **own)


def _call(draw: Callable[..., Axes], subject: Any, options: dict[str, Any]) -> Axes:
    _check_options(options, _keywords(draw))
    return draw(subject, **options)


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def _check_options(options: Iterable[str], known: list[str]) -> None:
    for name in options:
        if name not in known:
            raise OptionError(
                f"This plot has no option `{name}`. It has {listing(known, 30)}."
                + nearest(name, known)
            )
