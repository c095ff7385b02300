"""What a fit can show, and the results over time that it computes for a plot."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.rows import select_rows
from riskset.pipelines.display.cubes import MOST_CURVES
from riskset.pipelines.display.curves import round_times
from riskset.pipelines.display.style import number
from riskset.pipelines.errors import OptionError

_POINTS = 200
# An average over the cohort costs rows × times.
_POINTS_OF_AVERAGES = 40
AVERAGES = ("standardized", "risk_difference", "risk_ratio")
SCORES = ("brier", "auc", "ipa")


def kinds_of(fit: Any) -> list[str]:
    """The plots that `fit` has, the most useful first."""
    data = fit.dataset
    if "brier" in data:
        return ["calibration", *SCORES]
    has_terms = "term" in data.dims and bool(set(data.term.values) - {"Intercept"})
    all_causes = not fit.model.startswith("fine_gray")
    has = {
        "path": "coef_path" in data,
        "selection": "coef_path" in data,
        "importance": "importance" in data,
        "forest": "coef" in data and has_terms,
        "proportionality": "proportionality_p" in data and has_terms,
        "cif": True,
        "stacked": all_causes,
        "event_free": all_causes,
        "cumhaz": all_causes and "baseline_cumhaz" in data,
        **dict.fromkeys(AVERAGES, hasattr(fit, "standardize")),
        **dict.fromkeys(("hazard", "hazard_ratio", "population_time"), hasattr(fit, "hazard")),
    }
    return [kind for kind, there in has.items() if there]


def default_kind(fit: Any, options: dict[str, Any]) -> str:
    """The plot that these `options` ask for."""
    kinds = kinds_of(fit)
    implied = {"reference": "hazard_ratio", "profiles": "cif", "by": "standardized"}
    for option, kind in implied.items():
        if option in options and kind in kinds:
            return kind
    return "hazard" if "hazard" in kinds and not fit._columns else kinds[0]


def computed(
    fit: Any,
    kind: str,
    *,
    profiles: Any = None,
    times: Any = None,
    until: float | None = None,
    **options: Any,
) -> xr.Dataset:
    """The dataset behind a plot over time. `options` are those of the fit's own method."""
    if times is not None and until is not None:
        raise OptionError("Give `times` or `until`, not both.")
    if kind in AVERAGES:
        if profiles is not None or (kind != "standardized" and "by" not in options):
            raise OptionError(f"A {kind!r} plot takes `by`, a covariate, in place of `profiles`.")
        times = _grid(fit, until, _POINTS_OF_AVERAGES) if times is None else times
        return fit.standardize(times, **options).assign_attrs(uncertainty=fit._uncertainties[0])
    if profiles is None and fit._columns:
        if "curve_cif" not in fit.dataset:
            names = ", ".join(f"`{name}`" for name in fit._columns[:12])
            raise OptionError(f"A {kind!r} plot needs `profiles`, with values of {names}.")
        if fit.dataset.sizes["stratum"] > MOST_CURVES:
            raise OptionError("There are too many groups to draw. Choose some with `profiles`.")
    if kind == "hazard_ratio" and "reference" not in options:
        raise OptionError("A 'hazard_ratio' plot needs `reference`, the profile to compare with.")
    if kind.startswith("hazard"):
        if times is None:
            # Not at the very start, where a hazard can be infinite.
            times = np.linspace(fit._state["follow_up"][0], _end(fit, until), _POINTS + 1)[1:]
        found = getattr(fit, kind)(profiles, times=times, **options)
        return found.assign_attrs(
            level=options.get("level", 0.95),
            uncertainty="influence",
            against=_against(fit, options["reference"]) if "reference" in options else "",
        )
    return fit.predict(profiles, _grid(fit, until, _POINTS) if times is None else times, **options)


def is_stepped(fit: Any, times: Floats) -> bool:
    """Whether steps at `times` are those of the fit's own curve, or too fine to tell from them."""
    if "jump_time" not in fit.dataset.coords:
        return False
    jumps = fit.dataset.jump_time.values
    return times.size > _POINTS / 2 or bool(np.isin(jumps[jumps <= times.max()], times).all())


def _against(fit: Any, reference: Any) -> str:
    table = read_profiles(reference, fit._columns)
    if len(table) > 1:
        return "each against its own reference"
    return "against " + ", ".join(f"{name}={number(table[name].iloc[0])}" for name in table)


def _grid(fit: Any, until: float | None, points: int) -> Floats:
    """Times that trace a curve: all of a step function's jumps, if they are few enough."""
    data = fit.dataset
    first, last = 0.0, _end(fit, until)
    if "jump_time" not in data.coords:
        # Closer together at the start, where smooth curves bend most.
        return last * np.linspace(0, 1, points) ** 1.5
    jumps = np.unique(np.append(data.jump_time.values, data.follow_up.values))
    jumps = jumps[jumps <= last]
    if jumps.size > 2 * points:
        spread = jumps[np.linspace(0, jumps.size - 1, points).round().astype(int)]
        jumps = np.append(spread, np.linspace(first, last, points))
    return np.unique(np.concatenate([[first, last], jumps, round_times(first, last)]))


def _end(fit: Any, until: Any) -> float:
    """`until`, or else the last follow-up."""
    if until is not None:
        if not (isinstance(until, Real) and 0 < float(until) < np.inf):
            raise OptionError("`until` must be a time after 0.")
        return float(until)
    if "follow_up" in fit.dataset:
        return float(fit.dataset.follow_up.max())
    if "follow_up" in fit._state:
        return fit._state["follow_up"][1]
    if fit.cohort is None:
        raise OptionError("This saved fit does not know how long follow-up was. Pass `until=`.")
    return select_rows(fit.cohort, fit._columns, start_stop=True).max_time
