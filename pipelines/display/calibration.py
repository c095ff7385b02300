"""Observed against predicted risk."""

import numpy as np
from matplotlib.axes import Axes

from riskset.pipelines.display import style
from riskset.pipelines.display.style import GREY, MARKERS, Key, finite, stroke
from riskset.pipelines.display.view import View


def calibration(
    view: View, *, ax: Axes | None = None, time: float | None = None, intervals: bool = True
) -> Axes:
    """Each model's risk groups at `time`, by default the latest horizon that has any."""
    data = view.dataset.sortby("time")
    if time is None:
        known = np.flatnonzero(data.calibration_observed.notnull().any(["model", "risk_group"]))
        data = data.isel(time=known[-1] if known.size else -1)
    else:
        data = data.isel(time=style.place("time", time, data.time.values))
    ax, key = style.canvas(ax, width=6.0, height=4.2), Key()
    for m, colour in enumerate(style.colours(data.sizes["model"])):
        own = data.isel(model=m).dropna("risk_group", subset=["calibration_predicted"])
        x, y = own.calibration_predicted.values, own.calibration_observed.values
        if intervals:
            ends = own.calibration_observed_lower, own.calibration_observed_upper
            ax.vlines(x, *map(finite, ends), color=colour, linewidth=1, alpha=0.7)
        [line] = ax.plot(x, y, color=colour, marker=MARKERS[m % len(MARKERS)], ms=4, linewidth=0.7)
        key.append((line, own.model.item()))
    if data.calibration_observed.isnull().all():
        style.say_empty(ax, "No risk group was followed this long")
    top = min(1.0, max(ax.get_xlim()[1], ax.get_ylim()[1]))
    [ideal] = ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    key.append((ideal, "Perfect calibration"))
    if intervals:
        key.append((stroke(linewidth=1), f"{100 * view.level:g}% confidence interval"))
    style.legend(ax, key)
    title = f"{style.of_cause(view.cause)}; time {data.time.item():g}"
    return style.caption(ax, "Predicted risk", "Observed risk", title)
