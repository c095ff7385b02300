"""Whether groups are alike, whether weighting made two arms so, and how far they overlap."""

import numpy as np
from matplotlib.axes import Axes

from riskset.pipelines.display import style
from riskset.pipelines.display.style import COLOURS, GREY, INK, Key
from riskset.pipelines.display.terms import term_names
from riskset.pipelines.display.view import View

_MOST_TERMS = 30


def balance(view: View, *, ax: Axes | None = None) -> Axes:
    """The standardised differences of the least balanced terms, before and after weighting."""
    data = view.dataset
    worst = np.maximum(abs(data.imbalance_before), abs(data.imbalance_after)).values
    data = data.isel(term=np.argsort(-worst, kind="stable")[:_MOST_TERMS])
    y, names = np.arange(data.sizes["term"]), term_names(view.dataset, view.words)
    ax = style.canvas(ax, height=1.4 + 0.22 * y.size)
    [before] = ax.plot(data.imbalance_before, y, "o", color=GREY, markerfacecolor="white", ms=5)
    [after] = ax.plot(data.imbalance_after, y, "o", color=COLOURS[0], ms=5)
    ax.axvline(0, color=INK, linewidth=0.7, zorder=1)
    band = ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0)
    ax.set_yticks(y, [style.plain(names.get(term, term), 44, 1) for term in data.term.values])
    ax.set_ylim(y.size - 0.4, -0.6)
    style.legend(
        ax, [(before, "Before weighting"), (after, "After weighting"), (band, "Within 0.1")]
    )
    return style.caption(ax, "Standardised difference between the arms", "")


def overlap(view: View, *, ax: Axes | None = None) -> Axes:
    """The distribution of the propensity in each arm."""
    data, ax, key = view.dataset, style.canvas(ax, height=3.2), Key()
    edges = np.linspace(0, 1, data.sizes["propensity"] + 1)
    for arm, rows, colour in zip(
        data.setting.values, data.propensity_rows.values, COLOURS, strict=False
    ):
        steps = ax.stairs(100 * rows / rows.sum(), edges, fill=True, color=colour, alpha=0.5)
        key.append((steps, view.words.pair(data.attrs["by"], arm)))
    ax.set_xlim(0, 1)
    style.legend(ax, key)
    return style.caption(ax, "Propensity", "Percentage of the arm")


def differences(view: View, *, ax: Axes | None = None) -> Axes:
    """The standardised difference of each column that was described by group."""
    gaps = view.dataset.standardized_difference
    ax, y = style.canvas(ax, width=5.5, height=1.2 + 0.22 * gaps.size), np.arange(gaps.size)
    ax.plot(style.finite(gaps), y, "o", color=COLOURS[0], ms=5, clip_on=False)
    ax.axvspan(0, 0.1, color=GREY, alpha=0.15, linewidth=0)
    ax.set_yticks(y, [style.plain(view.words.column(name), 44, 1) for name in gaps.column.values])
    ax.set(xlim=(0, None), ylim=(y.size - 0.4, -0.6))
    return style.caption(ax, "Absolute standardised difference", "")
