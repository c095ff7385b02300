"""Population-time plots: the follow-up as an area, and a sample of the moments within it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from riskset.pipelines.display import style
from riskset.pipelines.display.style import GREY, INK, MARKERS, SMALL, Key, stroke
from riskset.pipelines.display.words import Words

_AREA = "#E6E6E6"


def population_time(data: xr.Dataset, *, ax: Axes | None = None, series: Any = None) -> Axes:
    """The groups one above another on one scale, so that areas compare as person-time does."""
    names, groups, time = data.series.values, data.group.values, data.time.values
    wanted, words = style.places("series", series, names), Words.of(data)
    ax = style.canvas(ax, height=min(3.0 + 0.8 * groups.size, 14))
    peaks = data.population.values.max(axis=1)
    gap = peaks.sum() * (groups.size > 1) * min(0.08, 0.4 / groups.size)
    floors = np.cumsum((peaks + gap)[::-1])[::-1] - peaks - gap
    top = (peaks + gap).sum() * 1.02
    locator = MaxNLocator(max(2, 7 // groups.size), steps=[1, 2, 5, 10], integer=True)
    step = np.diff(locator.tick_values(0, peaks.max()))[0]
    ticks: dict[float, str] = {}
    for label, curve, floor, peak in zip(
        groups, data.population.values, floors, peaks, strict=True
    ):
        ax.fill_between(time, floor, floor + curve, color=_AREA, linewidth=0)
        ax.plot(time, floor + curve, color=GREY, linewidth=0.6)
        ax.axhline(floor, color=INK, linewidth=0.5)
        ticks |= {floor + count: f"{count:,.0f}" for count in np.arange(0, peak + 0.5, step)}
        if groups.size > 1:
            where: Any = {"transform": ax.get_yaxis_transform(), "va": "bottom", "weight": "bold"}
            ax.text(0.01, floor + peak, style.plain(label, 60, 1), size=SMALL, color=INK, **where)
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(xlim=(time[0], time[-1]), ylim=(0, top))

    key: Key = [(Patch(color=_AREA), "Person-time")]
    colours, which = [GREY, *style.colours(names.size - 1)], data.point_series.values
    height = data.point_height.values + floors[data.point_group.values]
    # The rarest series goes on top.
    order = np.argsort(np.argsort(-data.series_size.values.sum(axis=1)))
    for s in wanted:
        own, total = which == s, data.series_size.values[s].sum()
        look: Any = {"marker": MARKERS[max(s - 1, 0) % len(MARKERS)], "linestyle": "", "mew": 0}
        size = np.clip(90 / np.sqrt(own.sum() + 1), 2, 3.5) if s else 1.3
        x = data.point_time.values[own]
        ax.plot(x, height[own], color=colours[s], ms=size, zorder=3 + order[s] * bool(s), **look)
        count = f"{own.sum():,} of {total:,.0f}" if own.sum() < round(total) else f"{total:,.0f}"
        count = count.replace(" ", "\N{NO-BREAK SPACE}")
        label = f"{words.of_cause(names[s]) if s else 'Base'} ({count})"
        key.append((stroke(colours[s], markersize=5, **look), label))
    style.legend(ax, key)
    return style.caption(ax, words.time().label, "Number at risk")
