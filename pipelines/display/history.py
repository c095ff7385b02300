"""One analysis's coefficients, or one of its scores, from run to run."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from riskset.pipelines.display import style
from riskset.pipelines.display.style import MARKERS, Key, finite
from riskset.pipelines.display.validation import MEASURES
from riskset.pipelines.errors import OptionError, check_choice
from riskset.pipelines.inference.intervals import normal_quantile

_MOST_LINES, _MOST_TICKS = 8, 8


def followed(data: xr.Dataset) -> list[str]:
    """What can be drawn from the history of one analysis, the most useful first."""
    return [name for name in ("coef", *MEASURES) if name in data and data[name].notnull().any()]


def by_run(
    data: xr.Dataset,
    *,
    ax: Axes | None = None,
    analysis: str | None = None,
    measure: str | None = None,
) -> Axes:
    """`measure` of `analysis` by run. Of many lines, those that moved most are drawn."""
    if "analysis" in data.dims:
        place = 0 if analysis is None else style.place("analysis", analysis, data.analysis.values)
        data = data.isel(analysis=place)
    if not (known := followed(data)):
        raise OptionError("This analysis has neither coefficients nor scores.")
    check_choice("measure", measure := measure or known[0], known)
    if measure == "coef":
        margin = normal_quantile(0.95) * data.get("coef_se", np.nan)
        data = data.assign(coef_lower=data.coef - margin, coef_upper=data.coef + margin)
    names = [measure + end for end in ("", "_lower", "_upper")]
    dims = [dim for dim in data[measure].dims if dim != "run"]
    lines = data[names].stack(line=dims).dropna("line", how="all", subset=[measure])
    moved = (lines[measure].max("run") - lines[measure].min("run")).values
    lines = lines.isel(line=np.sort(np.argsort(-moved, kind="stable")[:_MOST_LINES]))
    ax, key, x = style.canvas(ax), Key(), np.arange(data.sizes["run"])
    several = len(set(lines[dims[0]].values)) > 1
    for i, colour in enumerate(style.colours(lines.sizes["line"])):
        value, lower, upper = (finite(lines[name].isel(line=i).values) for name in names)
        own = x + 0.2 * ((i + 0.5) / lines.sizes["line"] - 0.5)
        ax.vlines(own, lower, upper, color=colour, linewidth=1, alpha=0.6)
        [line] = ax.plot(own, value, color=colour, marker=MARKERS[i], ms=4, linewidth=1)
        first, second = map(style.number, lines.line.values[i])
        label = second if measure == "coef" else f"time {second}"
        key.append((line, f"{first}: {label}" if several else label))
    words, ideal = MEASURES.get(measure, ("Coefficient", None))
    if ideal is not None:
        ax.axhline(ideal, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    held = [
        ax.axvspan(at - 0.3, at + 0.3, color="#E69F00", alpha=0.15, linewidth=0)
        for at in x[data.state.values == "held"]
    ]
    ticks = x[:: -(-x.size // _MOST_TICKS)]
    ax.set_xticks(ticks, data.created.dt.strftime("%Y-%m-%d\n%H:%M").values[ticks])
    style.legend(ax, key + [(span, "Held for review") for span in held[:1]])
    return style.caption(ax, "Run, by the time it finished (UTC)", words, str(data.analysis.item()))
