"""Rows of counts under a time axis, which follow its ticks wherever the user moves them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from riskset.kernels.jit import Floats
from riskset.pipelines.display import style
from riskset.pipelines.display.style import INK, SMALL

ROW = 12  # points
_FIRST_ROW = 36


class Counts:
    """`at(times)` gives counts (row, time), with NaN where there are none. The last is kept."""

    def __init__(self, at: Callable[[Floats], Floats]) -> None:
        self.at, self.times, self.found = at, np.empty(0), np.empty((0, 0))

    def __call__(self, times: Floats) -> Floats:
        """The counts."""
        if not np.array_equal(times, self.times):
            self.times, self.found = times, self.at(times)
        return self.found


class _SameTicks(Locator):
    def __init__(self, ax: Axes) -> None:
        self.ax = ax

    def __call__(self) -> Any:
        ticks, (low, high) = np.asarray(self.ax.get_xticks()), sorted(self.ax.get_xlim())
        slack = 1e-9 * (high - low)
        return ticks[(ticks >= max(low - slack, 0)) & (ticks <= high + slack)]


class _Figures(Formatter):
    def __init__(self, counts: Counts, row: int) -> None:
        self.counts, self.row = counts, row

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        found = self.counts(np.array(values, float))[self.row] if len(values) else ()
        return ["" if np.isnan(count) else f"{count:,.0f}" for count in found]


def add_counts(
    ax: Axes, counts: Counts, blocks: Sequence[tuple[str, Sequence[tuple[str, Any]]]]
) -> None:
    """Write each block's heading, and its rows with their (name, colour). A lone row needs none."""
    ticks = _SameTicks(ax)()
    widest = np.nanmax(counts(ticks), initial=1) if ticks.size else 1
    indent, line, row = -10 - 2.6 * len(f"{widest:,.0f}"), 0.0, 0

    def name(text: str, **look: Any) -> None:
        place = indent, -_FIRST_ROW - ROW * line
        own: Any = {"ha": "right", "va": "top", "size": SMALL, "annotation_clip": False} | look
        ax.annotate(
            text, (0, 0), place, xycoords="axes fraction", textcoords="offset points", **own
        )

    for heading, rows in blocks:
        name(style.plain(heading, 30, 1), weight="bold", color=INK)
        labels = style.told_apart([label for label, _ in rows], 30)
        for label, (_, colour) in zip(labels, rows, strict=True):
            if len(rows) > 1:
                line += 1
                name(label, color=colour)
            axis = ax.secondary_xaxis("bottom")
            axis.spines["bottom"].set(position=("outward", _FIRST_ROW + ROW * line), visible=False)
            axis.xaxis.set_major_locator(_SameTicks(ax))
            axis.xaxis.set_major_formatter(_Figures(counts, row))
            axis.tick_params(length=0, pad=0, labelsize=SMALL, labelcolor=INK)
            row += 1
        line += 1.3
