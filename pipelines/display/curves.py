"""Estimates over time: incidence, hazards, contrasts and scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from riskset.kernels.jit import Floats
from riskset.pipelines.display import style
from riskset.pipelines.display.counts import ROW, Counts, add_counts
from riskset.pipelines.display.cubes import laid_out
from riskset.pipelines.display.numbers import p_equals
from riskset.pipelines.display.style import DASHES, GREY, INK, MARKERS, SMALL, Key, finite, stroke
from riskset.pipelines.display.words import Unit, Words
from riskset.pipelines.errors import OptionError, is_number

# With no more times than this, a curve through them would show a course that nobody estimated.
_FEW_TIMES = 12
_MOST_LABELLED = 16
_INTERVAL_ALPHA, _BAND_ALPHA = 0.2, 0.09
# An estimate whose limits are this many times apart does not set the scale.
_VAGUE = 10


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
    recount: Callable[[Floats], xr.Dataset] | None = None,
    *,
    ax: Axes | None = None,
    cause: Any = None,
    profile: Any = None,
    intervals: bool = True,
    at_risk: bool = True,
    events: bool = False,
    test: bool = False,
    percent: bool = False,
    unit: Unit = None,
    ticks: Sequence[float] | None = None,
    unadjusted: bool = False,
    steps: bool | None = None,
) -> Axes:
    """A curve for each series and cause, with whatever limits `data` has.

    `recount` gives the same result at other times, so that its counts can follow any ticks.
    """
    name, words = quantity.name, Words.of(data)
    cube, shown = laid_out(data, name, cause, profile), words.time(unit)
    _check_extras(cube, quantity, unadjusted, events, percent)
    if name == "hazard":
        cube = (cube * shown.per).assign_attrs(cube.attrs)
    title = [cube.attrs["shared"], data.attrs.get("against", "")]
    if name.startswith("risk_") and profile is None and cube.sizes["series"] > 1:
        title = [f"against {cube.series.values[cube.attrs['first']]}"]
        cube = cube.drop_isel(series=cube.attrs["first"])
        if cube.series.size == 1:
            title = [
                ": ".join(filter(None, [cube.attrs["heading"], f"{cube.series.item()} {title[0]}"]))
            ]
    series, causes, time = (
        cube.series.values,
        cube.cause.values.tolist(),
        cube.time.values / shown.per,
    )
    few = series.size <= len(style.COLOURS)
    counted = [
        n for n, asked in (("at_risk", at_risk), ("events", events)) if asked and few and n in cube
    ]
    blocks = ("at_risk" in counted) + ("events" in counted) * len(causes)
    limits = [kind for kind in ("", "_band") if intervals and few and f"{name}{kind}_lower" in cube]
    ax = style.canvas(ax, height=3.8 + blocks * (series.size + 1.3) * ROW / 72)
    pen = _Pen(ax, time, steps, series.size * len(causes) if few else 0)
    by_cause = series.size == 1 or series.size > _MOST_LABELLED
    colours = style.colours(len(causes) if by_cause else series.size)
    each = [(s, k, cube.isel(series=s, cause=k)) for s, k in np.ndindex(series.size, len(causes))]
    # Curves come first, because a legend that is given only names hands them out in this order.
    for s, k, own in each:
        pen.shift(k * series.size + s)
        names = [series[s]] * (series.size > 1) + [words.cause(causes[k])] * (len(causes) > 1)
        look = pen.look(k) | (
            {"linewidth": 0.5, "alpha": 0.5} if series.size > _MOST_LABELLED else {}
        )
        label = style.plain(", ".join(names) or quantity.label, 60).replace("_", "\u200b_", 1)
        pen.curve(own[name].values, color=colours[k if by_cause else s], label=label, **look)
    for s, k, own in each:
        pen.shift(k * series.size + s)
        colour = colours[k if by_cause else s]
        for kind in limits:
            ends = (own[f"{name}{kind}_{end}"].values for end in ("lower", "upper"))
            pen.limits(*ends, colour=colour, band=bool(kind))
        if unadjusted:
            pen.curve(own[f"{name}_unadjusted"].values, color=colour, **pen.unadjusted)
    key: Key = []
    if not by_cause:
        key += [(stroke(colour), label) for colour, label in zip(colours, series, strict=True)]
    elif series.size > 1:
        title.append(f"{series.size} profiles")
    if len(causes) > 1:
        for k, label in enumerate(causes):
            key.append((stroke(colours[k] if by_cause else INK, **pen.look(k)), words.cause(label)))
    elif causes[0] != "":
        title.insert(0, words.of_cause(causes[0]))
    if unadjusted:
        key.append((stroke(**pen.unadjusted), "1 − S, ignoring other causes"))
    if name == "brier":
        ax.plot(time, data.brier_null.sortby("time").values, color=GREY, **pen.unadjusted)
        key.append((stroke(GREY, **pen.unadjusted), "No covariates"))
    key += [(pen.sample(bool(kind)), limits_label(data, bool(kind))) for kind in limits]
    style.legend(ax, key, cube.attrs["heading"] * (not by_cause))
    _value_axis(ax, quantity, cube)
    _time_axis(ax, time, pen.points, ticks, bool(counted))
    if percent:
        ax.yaxis.set_major_formatter(FuncFormatter(_as_percent))
    if test:
        _write_tests(ax, data, cube, words)
    if counted:
        rows = list(zip(series, [INK] * series.size if by_cause else colours, strict=True))
        headings = ["At risk"] * ("at_risk" in counted)
        headings += [
            "Events" if len(causes) == 1 else words.cause(c) for c in causes * ("events" in counted)
        ]
        at = partial(
            _counts,
            cube,
            recount and partial(_again, recount, words, name, cause, profile),
            counted,
            shown.per,
        )
        add_counts(ax, Counts(at), [(heading, rows) for heading in headings])
    return style.caption(
        ax, shown.label, quantity.label + " (%)" * percent, "; ".join(filter(None, title))
    )


def _check_extras(
    cube: xr.Dataset, quantity: Quantity, unadjusted: bool, events: bool, percent: bool
) -> None:
    if unadjusted and f"{quantity.name}_unadjusted" not in cube:
        raise OptionError("Only parametric and Bayesian incidence has `unadjusted` curves.")
    if events and "events" not in cube:
        raise OptionError("Only Aalen-Johansen incidence has rows of `events`.")
    if percent and quantity.name not in ("cif", "event_free", "average_cif", "risk_difference"):
        raise OptionError("`percent` is for risks and their differences.")


def _as_percent(value: float, _: Any) -> str:
    return f"{100 * value:.6g}".replace("-", "−")


def _write_tests(ax: Axes, data: xr.Dataset, cube: xr.Dataset, words: Words) -> None:
    if "gray_p" not in data or cube.sizes["series"] < data.sizes["profile"]:
        raise OptionError("`test` is Gray's, and needs all the groups of an Aalen-Johansen fit.")
    tests, several = data.gray_p.sel(cause=cube.cause).to_series().dropna(), cube.cause.size > 1
    lines = [
        style.plain(f"{words.cause(c)}: " * several + p_equals(p), 60, 1) for c, p in tests.items()
    ]
    text = ("\n" if several else " ").join(["Gray's test:", *(lines or ["not available"])])
    ax.set_ylim(0, ax.get_ylim()[1] * (1.03 + 0.03 * len(lines)))
    ax.text(0.02, 0.98, text, transform=ax.transAxes, va="top", size=SMALL, color=INK)


def _again(
    recount: Any, words: Words, name: str, cause: Any, profile: Any, times: Floats
) -> xr.Dataset:
    return laid_out(words.onto(recount(times)), name, cause, profile)


def _counts(cube: xr.Dataset, again: Any, names: list[str], per: float, ticks: Floats) -> Floats:
    """(row, tick). Without a way to count again, a tick that is no time of `cube` has none."""
    times = ticks * per
    own = (again(times) if again else cube).reindex(
        time=times, method="nearest", tolerance=1e-6 * times.max() + 1e-300
    )
    found = [own[name].transpose(..., "series", "time").values for name in names]
    return np.concatenate([each.reshape(-1, times.size) for each in found])


def stacked(
    data: xr.Dataset,
    *,
    ax: Axes | None = None,
    profile: int = 0,
    steps: bool | None = None,
    percent: bool = False,
    unit: Unit = None,
    ticks: Sequence[float] | None = None,
) -> Axes:
    """One profile's incidences on top of each other. What is left above them is event-free."""
    if np.ndim(profile):
        raise OptionError("A stacked plot shows one `profile`. Draw each on axes of its own.")
    cube = laid_out(data, "cif", profile=profile)
    words = Words.of(data)
    ax, time = style.canvas(ax), cube.time.values / words.time(unit).per
    pen = _Pen(ax, time, steps, 0)
    tops = np.cumsum(finite(cube.cif.values[0]), axis=0)
    edges = [np.zeros(time.size), *tops]
    layers = list(
        zip(style.colours(len(tops)), map(words.cause, cube.cause.values.tolist()), strict=True)
    )
    if "event_free" in data:
        free = laid_out(data, "event_free", profile=profile).event_free.values[0, 0]
        edges.append(np.where(np.isnan(free), np.nan, 1.0))
        # After a selection of causes, the rest is not all event-free.
        whole = np.allclose(free, 1 - tops[-1], atol=0.02, equal_nan=True)
        layers.append(("#EBEBEB", "Event-free" if whole else "Event-free, or another cause"))
    for (colour, label), low, high in zip(layers, edges, edges[1:], strict=False):
        if pen.points:
            width = 0.6 * np.diff(time).min() if time.size > 1 else 0.6
            ax.bar(
                time,
                high - low,
                width,
                low,
                color=colour,
                label=style.plain(label),
                edgecolor="white",
                linewidth=0.5,
            )
        else:
            ax.fill_between(
                time, low, high, step=pen.step, color=colour, linewidth=0, label=style.plain(label)
            )
    style.legend(ax, [(Patch(color=colour), label) for colour, label in reversed(layers)])
    ax.set_ylim(0, 1)
    ax.margins(x=0.03 * pen.points)
    if pen.points or ticks is not None:
        ax.set_xticks(time if ticks is None else ticks)
    if percent:
        ax.yaxis.set_major_formatter(FuncFormatter(_as_percent))
    return style.caption(
        ax, words.time(unit).label, "Probability" + " (%)" * percent, cube.attrs["shared"]
    )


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


def _time_axis(ax: Axes, time: Floats, points: bool, ticks: Any, counted: bool) -> None:
    if ticks is not None and not (np.ndim(ticks) == 1 and all(map(is_number, ticks))):
        raise OptionError("`ticks` must be a list of times.")
    if not points:
        ax.set_xlim(time[0], time[-1] if time.size > 1 else None)
        ticks = round_times(time[0], time[-1]) if ticks is None and counted else ticks
    elif time.size == 1 or counted or np.diff(time).min() > np.ptp(time) / 25:
        margin = 0.06 * np.ptp(time) or 0.2 * time[0] or 0.2
        ax.set_xlim(time[0] - margin, time[-1] + margin)
        ticks = time if ticks is None else ticks
    if ticks is not None:
        ax.set_xticks(ticks)
    ax.xaxis.set_major_formatter(FuncFormatter(_as_time))


def _as_time(value: float, _: Any) -> str:
    return f"{value:.4g}" if abs(value) < 1e3 else f"{value:.0f}"
