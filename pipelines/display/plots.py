"""Which plot draws each kind, of a fit or of a dataset. Each returns its matplotlib axes."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from riskset.pipelines.display import (
    coefficients,
    curves,
    fits,
    history,
    imputation,
    periods,
    population,
    splines,
    treatment,
    validation,
)
from riskset.pipelines.display.calibration import calibration
from riskset.pipelines.display.view import Method, View, keywords
from riskset.pipelines.display.words import Words
from riskset.pipelines.errors import OptionError, RisksetWarning, check_choice, listing, nearest

_OF_FITS: dict[str, Callable[..., Axes]] = {
    "forest": coefficients.forest,
    "path": coefficients.path,
    "selection": coefficients.selection,
    "proportionality": coefficients.proportionality,
    "periods": periods.by_period,
    "spline": splines.spline,
    "differences": treatment.differences,
    "importance": coefficients.importance,
    "calibration": calibration,
    "missing": imputation.patterns,
    "chains": imputation.chains,
    "imputed": imputation.distributions,
    "balance": treatment.balance,
    "overlap": treatment.overlap,
    "decision": validation.decision,
    "subgroups": validation.subgroups,
}
# Each kind, with the variable that a dataset needs for it.
_OF_DATASETS: dict[str, tuple[str, Callable[..., Axes]]] = {
    kind: (quantity.name, partial(curves.over_time, quantity))
    for kind, quantity in curves.QUANTITIES.items()
} | {
    "history": ("", history.by_run),
    "stacked": ("cif", curves.stacked),
    "population_time": ("population", population.population_time),
}


def kinds_in(dataset: xr.Dataset) -> list[str]:
    """The plots that `dataset` has the variables for, the most useful first."""
    if "run" in dataset.dims and "state" in dataset.coords:
        return ["history"]
    return [kind for kind, (name, _) in _OF_DATASETS.items() if name and name in dataset]


def plot_dataset(dataset: xr.Dataset, kind: str | None = None, **options: Any) -> Axes:
    """Draw results that are computed already."""
    if not (held := kinds_in(dataset)):
        raise OptionError("This dataset has no variable that riskset can draw.")
    check_choice("kind", kind or held[0], held)
    if "profiles" in options:
        raise OptionError("A dataset has its profiles already. Choose among them with `profile`.")
    dataset = Words.of(dataset, options.pop("labels", None)).onto(dataset)
    return _call(_OF_DATASETS[kind or held[0]][1], dataset, options)


def plot_fit(view: View, kind: str | None = None, **options: Any) -> Axes:
    """What `Fit.plot` does."""
    view = view._replace(labels=options.pop("labels", None))
    if not fits.kinds_of(view):
        raise OptionError("A description without `by` has nothing to draw. See its `table()`.")
    kind = fits.default_kind(view, options) if kind is None else kind
    check_choice("kind", kind, fits.kinds_of(view))
    if kind in _OF_FITS:
        return _call(_OF_FITS[kind], view, options)
    if kind == "population_time":
        return plot_population(view.methods[kind], **options)
    draw = _OF_DATASETS[kind][1]
    if kind in fits.AVERAGES and "average_cif" in view.dataset:
        return _call(draw, view.words.onto(view.dataset), options)
    if kind in fits.SCORES:
        scores = view.words.onto(view.dataset).assign_coords(cause=view.cause)
        return _call(draw, scores.assign_attrs(level=view.level, uncertainty="influence"), options)
    own = {name: options.pop(name) for name in keywords(draw) if name in options}
    if kind == "stacked":
        options.setdefault("uncertainty", "none")
    known = fits.method_for(view, kind).options
    _check_options(options, [*keywords(draw), *keywords(fits.computed), *known])
    per = view.words.time(own.get("unit")).per
    for name in ("times", "until", "band") * (per != 1):
        if not isinstance(options.get(name), bool | str | None):
            options[name] = np.multiply(options[name], per).tolist()
    with warnings.catch_warnings():
        if options.get("times") is None and options.get("until") is None:
            # The caller chose no times, and a curve that ends early shows that by itself.
            warnings.filterwarnings("ignore", ".*past the last follow-up", RisksetWarning)
        found = fits.computed(view, kind, **options)
    if (stepped := fits.is_stepped(view, found.time.values)) or options.get("times") is None:
        own.setdefault("steps", stepped)
    found = view.words.onto(found)
    if not view.observed_curves or kind == "stacked":
        return draw(found, **own)
    if "gray_p" in view.dataset and options.get("profiles") is None and not options.get("start"):
        found = found.assign(gray_p=view.dataset.gray_p)
    same = {"start": options.get("start", 0), "uncertainty": "none", "extrapolate": True}
    return draw(
        found, partial(view.methods["predict"].call, options.get("profiles"), **same), **own
    )


def plot_population(summarise: Method, /, **options: Any) -> Axes:
    """The population-time plot of what `summarise` gives."""
    draw = population.population_time
    _check_options(options, [*summarise.options, *keywords(draw)])
    own = {name: options.pop(name) for name in keywords(draw) if name in options}
    return draw(summarise.call(**options), **own)


def _call(draw: Callable[..., Axes], subject: Any, options: dict[str, Any]) -> Axes:
    _check_options(options, keywords(draw))
    return draw(subject, **options)


def _check_options(options: Iterable[str], known: list[str]) -> None:
    for name in options:
        if name not in known:
            raise OptionError(
                f"This plot has no option `{name}`. It has {listing([*known, 'labels'], 30)}."
                + nearest(name, known)
            )
