"""The patterns of missing values, the chains of an imputation, and what it filled in."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from riskset.pipelines.display import style
from riskset.pipelines.display.style import COLOURS
from riskset.pipelines.display.view import View

_KNOWN = "#d9d9d9"


def patterns(view: View, *, ax: Axes | None = None) -> Axes:
    """The commonest combinations of missing columns, with their rows."""
    data = view.dataset
    count, width = data.gap_pattern.shape
    ax = style.canvas(ax, width=min(3.5 + 0.8 * width, 9), height=1.6 + 0.25 * count)
    colours = ListedColormap([_KNOWN, COLOURS[1]])
    ax.pcolormesh(data.gap_pattern * 1.0, cmap=colours, vmin=0, vmax=1, edgecolor="white")
    names = [style.plain(name, 16) for name in data.imputed.values]
    ax.set_xticks(np.arange(width) + 0.5, names, rotation=90 * (width > 6))
    ax.set_yticks(np.arange(count) + 0.5, [f"{rows:,}" for rows in data.gap_pattern_rows.values])
    ax.invert_yaxis()
    style.legend(ax, [(Patch(color=_KNOWN), "Known"), (Patch(color=COLOURS[1]), "Missing")])
    return style.caption(ax, "", "Rows")


def _one(view: View, column: str | None) -> tuple[int, str]:
    names = view.dataset.imputed.values
    place = 0 if column is None else style.place("column", column, names)
    return place, names[place]


def chains(view: View, *, ax: Axes | None = None, column: str | None = None) -> Axes:
    """The mean of each copy's imputed values by round. Settled chains mingle, without a trend."""
    place, name = _one(view, column)
    means, ax = view.dataset.chain_mean.values[..., place], style.canvas(ax, height=2.8)
    ax.plot(np.arange(1, means.shape[1] + 1), means.T, color=COLOURS[0], alpha=0.5, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return style.caption(ax, "Round", "Mean of the imputed values", name)


def distributions(view: View, *, ax: Axes | None = None, column: str | None = None) -> Axes:
    """The observed values of one column beside the imputed ones."""
    place, name = _one(view, column)
    data, ax, key = view.dataset.isel(imputed=place), style.canvas(ax, height=2.8), style.Key()
    used = np.flatnonzero(data.observed_rows.values)
    data = data.isel(bin=slice(used[0], used[-1] + 1))
    x = np.arange(data.sizes["bin"])
    for side, (label, colour) in enumerate(zip(("Observed", "Imputed"), COLOURS, strict=False)):
        rows = data[f"{label.lower()}_rows"].values
        key.append((ax.bar(x + 0.4 * side - 0.2, rows / rows.sum(), 0.4, color=colour)[0], label))
    ax.set_xticks(x, [style.plain(each, 70 // x.size + 2) for each in data.bin_label.values])
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    style.legend(ax, key)
    return style.caption(ax, "", "Share of the values", name)
