"""A term's ratio in each of its periods."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from riskset.pipelines.design.periods import Periods
from riskset.pipelines.display import style
from riskset.pipelines.display.coefficients import ratio_name
from riskset.pipelines.display.numbers import p_equals
from riskset.pipelines.display.style import GREY, Key, stroke
from riskset.pipelines.display.terms import term_names
from riskset.pipelines.display.view import View
from riskset.pipelines.errors import OptionError


def by_period(
    view: View, *, ax: Axes | None = None, cause: Any = None, term: Any = None, level: float = 0.95
) -> Axes:
    """The ratios of one key of `periods` as steps, with their intervals; by default the first."""
    data, periods = view.dataset, Periods.stored_in(view.dataset)
    tests = data.periods_p.isel(
        cause=style.places("cause", cause, data.cause.values),
        varying=style.places("term", term, data.varying.values),
    )
    there = np.argwhere(data.periods_df.loc[tests.coords].values > 0)
    if not there.size:
        raise OptionError("This `term` is not in the formula of this `cause`.")
    test = tests[tuple(there[0])]
    name, table = test.varying.item(), view.fit.summary(level=level).loc[test.cause.item()]
    columns = [
        t for t, key in periods.keys.items() if key == name and periods.names([t])[0] in table.index
    ]
    edges = np.array([0, *periods.cuts[name], float(data.follow_up.max())])
    ax, key, names = style.canvas(ax), Key(), term_names(data, view.words)
    for column, colour in zip(columns, style.colours(len(columns)), strict=True):
        own = table.loc[periods.names([column])]
        own = own.where(np.isfinite(own.se))
        ax.hlines(own[view.ratio], edges[:-1], edges[1:], color=colour, linewidth=1.8)
        for start, stop, low, high in zip(edges, edges[1:], own.lower, own.upper, strict=False):
            ax.fill_between([start, stop], low, high, color=colour, alpha=0.2, linewidth=0)
        key.append((stroke(colour), names.get(own.index[0], column).split(", time")[0]))
    ax.axhline(1, color=GREY, linewidth=0.7, zorder=1)
    ax.set_yscale("log")
    ax.set_xlim(0, edges[-1])
    style.log_ticks(ax.yaxis)
    style.legend(ax, key if len(key) > 1 else [])
    title = (
        f"{view.words.of_cause(test.cause.item())}; {view.words.column(name)}; test of one "
        f"ratio: {p_equals(test.item())}"
    )
    return style.caption(
        ax, view.words.time().label, f"{ratio_name(view.ratio)} ({100 * level:g}% interval)", title
    )
