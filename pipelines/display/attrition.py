"""The flow diagram of who entered a cohort."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from riskset.pipelines.display import style
from riskset.pipelines.display.style import GREY, INK, NORMAL


def attrition(steps: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A box for those left after each rule that excludes anyone, and one for those excluded."""
    steps = steps[(steps.excluded > 0) | (np.arange(len(steps)) == 0)]
    ax = style.canvas(ax, width=6.0, height=0.95 * len(steps) - 0.15)
    ax.set(xlim=(0, 1), ylim=(len(steps) - 0.62, -0.38))
    ax.set_axis_off()
    look: Any = {"ha": "center", "va": "center", "size": NORMAL, "color": INK}
    box = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": INK, "linewidth": 0.7}
    arrow = {"arrowstyle": "<|-", "color": INK, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
    for y, (step, people, excluded) in enumerate(steps[["people", "excluded"]].itertuples()):
        text = f"{style.plain(step, 44)}\nn = {people:,.0f}"
        ax.annotate(
            text,
            (0.33, max(y - 1, 0)),
            (0.33, y),
            bbox=box,
            arrowprops=arrow if y else None,
            zorder=99 - y,
            **look,
        )
        if y:
            aside = box | {"edgecolor": GREY}
            ax.annotate(
                f"Excluded: {excluded:,.0f}",
                (0.33, y - 0.5),
                (0.8, y - 0.5),
                bbox=aside,
                arrowprops=arrow,
                **look,
            )
    return ax
