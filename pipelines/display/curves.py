"""Estimates over time: incidence, hazards, contrasts and scores."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from riskset.kernels.jit import Floats
from riskset.pipelines.display import style
from riskset.pipelines.display.cubes import laid_out
from riskset.pipelines.display.style import DASHES, GREY, INK, MARKERS, SMALL, Key, finite, stroke
from riskset.pipelines.errors import OptionError

# With no more times than this, a curve through them would show a course that nobody estimated.
_FEW_TIMES = 12
_MOST_LABELLED = 16
_INTERVAL_ALPHA, _BAND_ALPHA = 0.2, 0.09
# An estimate whose limits are this many times apart does not set the scale.
_VAGUE = 10
_ROW = 12  # points


class Quantity(NamedTuple):
    """A variable, its axis label, and for a contrast the value that means no difference."""

    name: str
    label: str
    neutral: float | None = None


QUANTITIES = {
    "cif": Quantity("cif", "Cumulative incidence"),
    "event_free": Quantity("event_free", "Event-free probability"),
    "cumhaz": Quantity("cumhaz", "Cumulative hazard"),
    "hazard": Quantity("hazard", "Hazard"),
    "hazard_ratio": Quantity("hazard_ratio", "Hazard ratio", 1),
    "standardized": Quantity("average_cif", "Average cumulative incidence"),
    "risk_difference": Quantity("risk_difference", "Risk difference", 0),
    "risk_ratio": Quantity("risk_ratio", "Risk ratio", 1),
    "brier": Quantity("brier", "Brier score"),
    "auc": Quantity("auc", "Area under the ROC curve", 0.5),
    "ipa": Quantity("ipa", "Index of prediction accuracy", 0),
}


def over_time(
    quantity: Quantity,
    data: xr.Dataset,
    *,
    ax: Axes | None = None,
    cause: Any = None,
    profile: Any = None,
    intervals: bool = True,
    at_risk: bool = True,
    unadjusted: bool = False,
    steps: bool | None = None,
) -> Axes:
    """A curve for each series and cause, with whatever limits `data` has."""
    name = quantity.name
    cube = laid_out(data, name, cause, profile)
    if unadjusted and f"{name}_unadjusted" not in cube:
        raise OptionError("Only parametric and Bayesian incidence has `unadjusted` curves.")
    title = [cube.attrs["shared"], data.attrs.get("against", "")]
    if name.startswith("risk_") and profile is None and cube.sizes["series"] > 1:
        title = [f"against {cube.series.values[0]}"]
        cube = cube.isel(series=slice(1, None))
        title = [f"{cube.series.item()} {title[0]}"] if cube.series.size == 1 else title
    series, causes, time = cube.series.values, cube.cause.values, cube.time.values
    few = series.size <= len(style.COLOURS)
    table = at_risk and few and "at_risk" in cube
    limits = ["", "_band"] if intervals and few else []
    limits = [kind for kind in limits if f"{name}{kind}_lower" in cube]
    ax = style.canvas(ax, height=3.8 + table * (series.size + 1.5) * _ROW / 72)

    pen = _Pen(ax, time, steps, series.size * causes.size if few else 0)
    by_cause = series.size == 1 or series.size > _MOST_LABELLED
    colours = style.colours(causes.size if by_cause else series.size)
    for s, k in np.ndindex(series.size, causes.size):
        own, colour = cube.isel(series=s, cause=k), colours[k if by_cause else s]
        pen.shift(k * series.size + s)
        for kind in limits:
            ends = (own[f"{name}{kind}_{end}"].values for end in ("lower", "upper"))
            pen.limits(*ends, colour=colour, band=bool(kind))
        faint = {"linewidth": 0.5, "alpha": 0.5} if series.size > _MOST_LABELLED else {}
        pen.curve(own[name].values, color=colour, **pen.look(k) | faint)
        if unadjusted:
            pen.curve(own[f"{name}_unadjusted"].values, color=colour, **pen.unadjusted)

    key: Key = []
    if not by_cause:
        key += [(stroke(colour), label) for colour, label in zip(colours, series, strict=True)]
    elif series.size > 1:
        title.append(f"{series.size} profiles")
    if causes.size > 1:
        for k, label in enumerate(causes):
            key.append((stroke(colours[k] if by_cause else INK, **pen.look(k)), _cause(label)))
    elif causes[0] != "":
        title.insert(0, style.of_cause(causes[0]))
    if unadjusted:
        key.append((stroke(**pen.unadjusted), "1 − S, ignoring other causes"))
    if name == "brier":
        null = data.brier_null.sortby("time").values
        ax.plot(time, null, color=GREY, **pen.unadjusted)
        key.append((stroke(GREY, **pen.unadjusted), "No covariates"))
    key += [(pen.sample(bool(kind)), limits_label(data, bool(kind))) for kind in limits]
    style.legend(ax, key)
    _value_axis(ax, quantity, cube)
    _time_axis(ax, time, pen.points)
    if table:
        _numbers_at_risk(ax, cube, [INK] if by_cause else colours)
    return style.caption(ax, "Time", quantity.label, "; ".join(filter(None, title)))


def stacked(
    data: xr.Dataset, *, ax: Axes | None = None, profile: int = 0, steps: bool | None = None
) -> Axes:
    """One profile's incidences on top of each other. What is left above them is event-free."""
    if np.ndim(profile):
        raise OptionError("A stacked plot shows one `profile`. Draw each on axes of its own.")
    cube = laid_out(data, "cif", profile=profile)
    ax, time = style.canvas(ax), cube.time.values
    pen = _Pen(ax, time, steps, 0)
    tops = np.cumsum(finite(cube.cif.values[0]), axis=0)
    edges = [np.zeros(time.size), *tops]
    layers = list(zip(style.colours(len(tops)), map(_cause, cube.cause.values), strict=True))
    if "event_free" in data:
        free = laid_out(data, "event_free", profile=profile).event_free.values[0, 0]
        edges.append(np.where(np.isnan(free), np.nan, 1.0))
        # After a selection of causes, the rest is not all event-free.
        whole = np.allclose(free, 1 - tops[-1], atol=0.02, equal_nan=True)
        layers.append(("#EBEBEB", "Event-free" if whole else "Event-free, or another cause"))
    for (colour, _), low, high in zip(layers, edges, edges[1:], strict=False):
        if pen.points:
            width = 0.6 * np.diff(time).min() if time.size > 1 else 0.6
            ax.bar(time, high - low, width, low, color=colour, edgecolor="white", linewidth=0.5)
        else:
            ax.fill_between(time, low, high, step=pen.step, color=colour, linewidth=0)
    style.legend(ax, [(Patch(color=colour), label) for colour, label in reversed(layers)])
    ax.set_ylim(0, 1)
    ax.margins(x=0.03 * pen.points)
    if pen.points:
        ax.set_xticks(time)
    return style.caption(ax, "Time", "Probability", cube.attrs["shared"])


def limits_label(data: xr.Dataset, band: bool = False) -> str:
    """What kind of limits `data` has, at what level."""
    level = f"{100 * data.attrs['level']:g}% " if "level" in data.attrs else ""
    # Averages and hazards do not record where their limits came from.
    kind = {None: "", "posterior": "credible "}.get(data.attrs.get("uncertainty"), "confidence ")
    return (level + ("simultaneous band" if band else f"{kind}interval")).capitalize()


def round_times(first: float, last: float) -> Floats:
    """The ticks of a time axis, at which numbers at risk are given."""
    ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(first, last))
    return ticks[(ticks >= first) & (ticks <= last)]


class _Pen:
    """Draws steps or lines with shaded limits, or, for a few times, points with bars."""

    def __init__(self, ax: Axes, time: Floats, steps: bool | None, count: int):
        self.ax, self.time, self.x, self.count = ax, time, time, count
        self.points = steps is None and time.size <= _FEW_TIMES
        self.step: Any = "post" if steps else None
        self.unadjusted: dict[str, Any] = {"linestyle": ":", "linewidth": 1.1}
        if self.points:
            self.unadjusted |= {"marker": "_"}

    def shift(self, index: int) -> None:
        """Set bars side by side, so that none hides another."""
        if self.points and self.count:
            span = np.ptp(self.time) or self.time[0] or 1.0
            gap = span * min(0.012, 0.06 / self.count)
            self.x = self.time + gap * (index - (self.count - 1) / 2)

    def look(self, cause: int) -> dict[str, Any]:
        look = {"linestyle": DASHES[cause % len(DASHES)], "linewidth": 1.4}
        marked = {"marker": MARKERS[cause % len(MARKERS)], "markersize": 4, "linewidth": 0.6}
        return look | marked if self.points else look

    def curve(self, values: Floats, **look: Any) -> None:
        self.ax.plot(self.x, finite(values), drawstyle="steps-post" if self.step else None, **look)

    def limits(self, lower: Floats, upper: Floats, *, colour: Any, band: bool) -> None:
        ends = self.x, finite(lower), finite(upper)
        if self.points:
            self.ax.vlines(*ends, color=colour, **self._bar(band))
        else:
            alpha = _BAND_ALPHA if band else _INTERVAL_ALPHA
            self.ax.fill_between(*ends, step=self.step, color=colour, alpha=alpha, linewidth=0)

    def sample(self, band: bool) -> Any:
        if self.points:
            bar = self._bar(band)
            return stroke(linestyle="", marker="|", ms=9, mew=bar.pop("linewidth"), **bar)
        return Patch(color=INK, alpha=_BAND_ALPHA if band else _INTERVAL_ALPHA, linewidth=0)

    @staticmethod
    def _bar(band: bool) -> dict[str, Any]:
        return {"linewidth": 4, "alpha": 0.2} if band else {"linewidth": 1.2}


def _cause(label: Any) -> str:
    return label if isinstance(label, str) else f"Cause {style.number(label)}"


def _value_axis(ax: Axes, quantity: Quantity, cube: xr.Dataset) -> None:
    name, values = quantity.name, cube[quantity.name].values
    shown = np.isfinite(values)
    if not shown.any():
        style.say_empty(ax, "There is no estimate at these times")
    if quantity.neutral is not None:
        ax.axhline(quantity.neutral, color=GREY, linewidth=0.7, zorder=1)
    # Where the data run out, hazards and ratios can be astronomical, and would flatten the rest.
    lower, upper = (cube.get(f"{name}_{end}", cube[name]).values for end in ("lower", "upper"))
    precise = shown & (lower > 0) & (upper < _VAGUE * lower)
    known = values[precise if precise.any() else shown & (values > 0)]
    if quantity.neutral == 1 and known.size:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, min(known.min(), 1) / 5), min(high, max(known.max(), 1) * 5))
        style.log_ticks(ax.yaxis)
    elif name == "event_free":
        ax.set_ylim(0, 1.01)
    elif name in ("hazard", "cumhaz") and known.size:
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * known.max()))
    elif quantity.neutral is None:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.01 * values[shown].max(initial=1)))


def _time_axis(ax: Axes, time: Floats, points: bool) -> None:
    if not points:
        ax.set_xlim(time[0], time[-1] if time.size > 1 else None)
    elif time.size == 1 or np.diff(time).min() > np.ptp(time) / 25:
        ax.set_xticks(time, list(map(style.number, time)))
        margin = 0.06 * np.ptp(time) or 0.2 * time[0] or 0.2
        ax.set_xlim(time[0] - margin, time[-1] + margin)


def _numbers_at_risk(ax: Axes, cube: xr.Dataset, colours: Any) -> None:
    time = cube.time.values
    ticks = round_times(time[0], time[-1]) if time.size > _FEW_TIMES else time
    columns = np.unique(np.abs(time[:, None] - ticks).argmin(axis=0))
    ax.set_xticks(time[columns], [f"{at:.4g}" if at < 1e3 else f"{at:.0f}" for at in time[columns]])
    counts = cube.at_risk.isel(cause=0, missing_dims="ignore").values[:, columns]
    indent = -10 - 2.6 * len(f"{counts[:, 0].max():,.0f}")

    def write(text: str, x: float | None, row: int, color: Any = INK, **look: Any) -> None:
        ax.annotate(
            text,
            (x or 0, 0),
            (indent if x is None else 0, -34 - _ROW * row),
            xycoords="axes fraction" if x is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if x is None else "center",
            va="top",
            size=SMALL,
            annotation_clip=False,
            color=color,
            **look,
        )

    single = len(counts) == 1
    write("At risk", None, 0, weight="bold")
    for s, label in enumerate(cube.series.values):
        if not single:
            write(style.plain(label, 24, 1), None, s + 1, color=colours[s])
        for x, count in zip(time[columns], counts[s], strict=True):
            write(f"{count:,.0f}", x, s + (not single))
