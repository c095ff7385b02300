"""Observed against predicted risk."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from riskset.pipelines.display import style
from riskset.pipelines.display.style import GREY, MARKERS, Key, finite, stroke
from riskset.pipelines.display.view import View


def at_horizon(data: xr.Dataset, time: float | None, name: str) -> xr.Dataset:
    """The scores at `time`, by default the latest horizon at which `name` is known."""
    data = data.sortby("time")
    if time is not None:
        return data.isel(time=style.place("time", time, data.time.values))
    known = np.flatnonzero(data[name].count([dim for dim in data[name].dims if dim != "time"]))
    return data.isel(time=known[-1] if known.size else -1)


def calibration(
    view: View, *, ax: Axes | None = None, time: float | None = None, intervals: bool = True
) -> Axes:
    """Each model's risk groups at `time`, with its smooth curve and risks, if it has those."""
    data = at_horizon(view.dataset, time, "calibration_observed")
    smooth = "smooth_observed" in data and bool(data.smooth_observed.notnull().any())
    ax, key = style.canvas(ax, width=6.0, height=4.2), Key()
    for m, colour in enumerate(style.colours(data.sizes["model"])):
        own = data.isel(model=m).dropna("risk_group", subset=["calibration_predicted"])
        x, y = own.calibration_predicted.values, own.calibration_observed.values
        if intervals:
            ends = own.calibration_observed_lower, own.calibration_observed_upper
            ax.vlines(x, *map(finite, ends), color=colour, linewidth=1, alpha=0.7)
        [line] = ax.plot(x, y, color=colour, marker=MARKERS[m % len(MARKERS)], ms=4, linewidth=0.7)
        if smooth:
            line.set_linestyle("")
            ax.plot(own.smooth_predicted, own.smooth_observed, color=colour, linewidth=1.2)
        key.append((line, own.model.item()))
    if data.calibration_observed.isnull().all():
        style.say_empty(ax, "No risk group was followed this long")
    top = min(1.0, max(ax.get_xlim()[1], ax.get_ylim()[1]))
    [ideal] = ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    key.append((ideal, "Perfect calibration"))
    if smooth:
        key.append((stroke(linewidth=1.2), "Smooth curve"))
        key.append((_distribution(ax, data, top), "Distribution of risks"))
    if intervals:
        key.append(
            (stroke(linewidth=0, marker="|", ms=10), f"{100 * view.level:g}% confidence interval")
        )
    style.legend(ax, key)
    title = f"{view.words.of_cause(view.cause)}; time {data.time.item():g}"
    return style.caption(ax, "Predicted risk", "Observed risk", title)


def _distribution(ax: Axes, data: xr.Dataset, top: float) -> Patch:
    """Histograms of the risks, in a strip below the plot."""
    depth, count = 0.16 * top, data.sizes["model"]
    for m, colour in enumerate(style.colours(count)):
        # The outermost points hold all the risks beyond them too.
        x, share = (data[name].values[m, 1:-1] for name in ("smooth_predicted", "smooth_share"))
        if np.nansum(share) > 0:
            floor = -depth * (m + 1) / count
            height = floor + 0.85 * depth / count * share / share.max()
            ax.fill_between(x, floor, height, step="mid", color=colour, alpha=0.5, linewidth=0)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.set_ylim(-depth, top)
    ax.axhline(0, color=GREY, linewidth=0.5)
    return Patch(color=GREY, alpha=0.5, linewidth=0)
