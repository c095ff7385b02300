"""What a fit can show, and the results over time that it computes for a plot."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.display.cubes import MOST_CURVES
from riskset.pipelines.display.curves import round_times
from riskset.pipelines.display.splines import curved_columns
from riskset.pipelines.display.view import Method, View
from riskset.pipelines.errors import OptionError

_POINTS = 200
# An average over the cohort costs rows × times.
_POINTS_OF_AVERAGES = 40
AVERAGES = ("standardized", "risk_difference", "risk_ratio")
SCORES = ("brier", "auc", "ipa")


def kinds_of(view: View) -> list[str]:
    """The plots that a fit has, the most useful first."""
    data = view.dataset
    if "standardized_difference" in data:
        return ["differences"] * bool(data.standardized_difference.notnull().any())
    if view.scores:
        more = {"decision": "net_benefit", "subgroups": "subgroup_size"}
        return ["calibration", *SCORES, *(kind for kind, name in more.items() if name in data)]
    checks = [*("missing", "chains", "imputed") * ("gap_pattern" in data)]
    if "imbalance_after" in data:
        return [*AVERAGES, *["balance"] * bool(data.sizes["term"]), "overlap", *checks]
    has_terms = "term" in data.dims and bool(set(data.term.values) - {"Intercept"})
    all_causes = not view.one_cause
    has = {
        "path": "coef_path" in data,
        "selection": "coef_path" in data,
        "importance": "importance" in data,
        "forest": "coef" in data and has_terms,
        "proportionality": "proportionality_p" in data and has_terms,
        "periods": "periods_p" in data,
        "spline": "coef" in data and bool(curved_columns(view)),
        "cif": True,
        "stacked": all_causes,
        "event_free": all_causes,
        "cumhaz": all_causes and "baseline_cumhaz" in data,
        **dict.fromkeys(checks, True),
        **dict.fromkeys(AVERAGES, "standardize" in view.methods),
        **{kind: kind in view.methods for kind in ("hazard", "hazard_ratio", "population_time")},
    }
    return [kind for kind, there in has.items() if there]


def default_kind(view: View, options: dict[str, Any]) -> str:
    """The plot that these `options` ask for."""
    kinds = kinds_of(view)
    implied = {
        "between": "spline",
        "reference": "hazard_ratio",
        "profiles": "cif",
        "by": "standardized",
    }
    for option, kind in implied.items():
        if option in options and kind in kinds:
            return kind
    return "hazard" if "hazard" in kinds and not view.columns else kinds[0]


def method_for(view: View, kind: str) -> Method:
    """The fit's method that computes what a plot over time shows."""
    name = "standardize" if kind in AVERAGES else kind
    return view.methods.get(name) or view.methods["predict"]


def computed(
    view: View,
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
    compute = method_for(view, kind).call
    if kind in AVERAGES:
        if profiles is not None or (kind != "standardized" and "by" not in options):
            raise OptionError(f"A {kind!r} plot takes `by`, a covariate, in place of `profiles`.")
        times = _grid(view, until, _POINTS_OF_AVERAGES) if times is None else times
        return compute(times, **options)
    if profiles is None and view.columns:
        if not view.observed_curves:
            names = ", ".join(f"`{name}`" for name in view.columns[:12])
            raise OptionError(f"A {kind!r} plot needs `profiles`, with values of {names}.")
        if view.dataset.sizes["stratum"] > MOST_CURVES:
            raise OptionError("There are too many groups to draw. Choose some with `profiles`.")
    if kind == "hazard_ratio" and "reference" not in options:
        raise OptionError("A 'hazard_ratio' plot needs `reference`, the profile to compare with.")
    if kind.startswith("hazard"):
        if times is None:
            # Not at the very start, where a hazard can be infinite.
            times = np.linspace((view.follow_up or [0])[0], _end(view, until), _POINTS + 1)[1:]
        found = compute(profiles, times=times, **options)
        return found.assign_attrs(
            level=options.get("level", 0.95),
            uncertainty="influence",
            against=_against(view, options["reference"]) if "reference" in options else "",
        )
    found = compute(profiles, _grid(view, until, _POINTS) if times is None else times, **options)
    if view.one_cause or "event_free" in found:
        return found
    return found.assign(event_free=1 - found.cif.sum("cause", skipna=False))


def is_stepped(view: View, times: Floats) -> bool:
    """Whether steps at `times` are those of the fit's own curve, or too fine to tell from them."""
    if "jump_time" not in view.dataset.coords:
        return False
    jumps = view.dataset.jump_time.values
    return times.size > _POINTS / 2 or bool(np.isin(jumps[jumps <= times.max()], times).all())


def _against(view: View, reference: Any) -> str:
    table = read_profiles(reference, view.columns)
    if len(table) > 1:
        return "each against its own reference"
    return "against " + ", ".join(view.words.pair(name, table[name].iloc[0]) for name in table)


def _grid(view: View, until: float | None, points: int) -> Floats:
    """Times that trace a curve: all of a step function's jumps, if they are few enough."""
    data = view.dataset
    first, last = 0.0, _end(view, until)
    if "jump_time" not in data.coords:
        # Closer together at the start, where smooth curves bend most.
        return last * np.linspace(0, 1, points) ** 1.5
    jumps = np.unique(np.append(data.jump_time.values, data.follow_up.values))
    jumps = jumps[jumps <= last]
    if jumps.size > 2 * points:
        spread = jumps[np.linspace(0, jumps.size - 1, points).round().astype(int)]
        jumps = np.append(spread, np.linspace(first, last, points))
    return np.unique(np.concatenate([[first, last], jumps, round_times(first, last)]))


def _end(view: View, until: Any) -> float:
    """`until`, or else the last follow-up."""
    if until is not None:
        if not (isinstance(until, Real) and 0 < float(until) < np.inf):
            raise OptionError("`until` must be a time after 0.")
        return float(until)
    if "follow_up" in view.dataset:
        return float(view.dataset.follow_up.max())
    if view.follow_up:
        return view.follow_up[1]
    if view.fit.cohort is None:
        raise OptionError("This saved fit does not know how long follow-up was. Pass `until=`.")
    return select_rows(view.fit.cohort, view.columns, start_stop=True).max_time
