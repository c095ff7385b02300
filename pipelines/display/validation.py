"""Decision curves, and a score by subgroup."""

import numpy as np
from matplotlib.axes import Axes

from riskset.pipelines.display import style
from riskset.pipelines.display.calibration import at_horizon
from riskset.pipelines.display.style import GREY, INK, MARKERS, Key, finite, stroke
from riskset.pipelines.display.view import View
from riskset.pipelines.errors import OptionError, check_choice

# Each measure's name in words, and its value for a perfectly calibrated model.
MEASURES = {
    "c_index": ("C-index", None),
    "auc": ("Time-dependent AUC", None),
    "observed_expected": ("Observed over expected", 1.0),
    "calibration_slope": ("Calibration slope", 1.0),
    "calibration_intercept": ("Calibration intercept", 0.0),
    "brier": ("Brier score", None),
    "ipa": ("Index of prediction accuracy", None),
}
MOST_SUBGROUPS = 60


def decision(
    view: View, *, ax: Axes | None = None, time: float | None = None, intervals: bool = False
) -> Axes:
    """Each model's net benefit at `time`, beside that of treating all and of treating none."""
    data, key = at_horizon(view.dataset, time, "net_benefit"), Key()
    ax, x = style.canvas(ax), data.threshold.values
    for m, colour in enumerate(style.colours(data.sizes["model"])):
        own = data.isel(model=m)
        if intervals:
            ends = own.net_benefit_lower, own.net_benefit_upper
            ax.fill_between(x, *map(finite, ends), color=colour, alpha=0.15, linewidth=0)
        marker = MARKERS[m % len(MARKERS)] if x.size < 25 else None
        key.append(
            (ax.plot(x, own.net_benefit, color=colour, marker=marker, ms=3)[0], own.model.item())
        )
    [everyone] = ax.plot(x, data.net_benefit_all, color=GREY, linestyle="--", linewidth=1)
    key += [(everyone, "Treat all"), (ax.axhline(0, color=INK, linewidth=0.8), "Treat none")]
    top = np.fmax.reduce([*data.net_benefit.values.flat, *data.net_benefit_all.values, 1e-3])
    # Past the last threshold at which a model treats anyone, there is nothing to see.
    used = np.flatnonzero((data.net_benefit.fillna(0) != 0).any("model"))
    last = x[min(used.max(initial=0) + 1, x.size - 1)]
    ax.set(xlim=(0, 1.03 * last), ylim=(-0.15 * top, 1.1 * top))
    style.legend(ax, key)
    title = f"{view.words.of_cause(view.cause)}; time {data.time.item():g}"
    return style.caption(ax, "Risk threshold", "Net benefit", title)


def subgroups(
    view: View, *, ax: Axes | None = None, time: float | None = None, measure: str | None = None
) -> Axes:
    """A forest plot of `measure` by subgroup, with the pooled value and its prediction interval."""
    known = [name for name in MEASURES if f"subgroup_{name}" in view.dataset]
    measure = known[0] if measure is None else measure
    check_choice("measure", measure, known)
    data, key = at_horizon(view.dataset, time, f"subgroup_{measure}"), Key()
    count, models = data.sizes["subgroup"], data.sizes["model"]
    if count > MOST_SUBGROUPS:
        raise OptionError(f"A forest plot has room for {MOST_SUBGROUPS} subgroups, not {count:,}.")
    ax = style.canvas(ax, height=1.5 + (0.14 + 0.1 * models) * (count + 2))
    rows = np.append(np.arange(count), count + 0.5)
    for m, colour in enumerate(style.colours(models)):
        own, y = data.isel(model=m), rows + 0.6 * ((m + 0.5) / models - 0.5)
        value, lower, upper = (
            np.append(own[f"subgroup_{measure}{end}"], own[f"pooled_{measure}{end}"])
            for end in ("", "_lower", "_upper")
        )
        reach = (own[f"pooled_{measure}_prediction_{end}"] for end in ("lower", "upper"))
        ax.hlines(y[-1], *map(finite, reach), color=colour, linewidth=6, alpha=0.25)
        ax.hlines(y, finite(lower), finite(upper), color=colour, linewidth=1.2)
        [points] = ax.plot(value[:-1], y[:-1], "s", color=colour, ms=4)
        ax.plot(value[-1], y[-1], "D", color=colour, ms=6)
        key.append((points, own.model.item()))
    words, ideal = MEASURES[measure]
    if ideal is not None:
        ax.axvline(ideal, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    sizes = zip(data.subgroup.values, data.subgroup_size.values, strict=True)
    labels = [f"{style.plain(style.number(name), 28, 1)} (n = {size:,.0f})" for name, size in sizes]
    ax.set_yticks(rows, [*labels, "Pooled"])
    ax.set_ylim(count + 1.2, -0.7)
    key.append((stroke(linewidth=1.2), f"{100 * view.level:g}% confidence interval"))
    key.append((stroke(linewidth=6, alpha=0.25), "Prediction interval"))
    style.legend(ax, key)
    return style.caption(
        ax, words, "", f"{view.words.of_cause(view.cause)}; time {data.time.item():g}"
    )
