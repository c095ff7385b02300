"""The look that all plots share. It is set on each axes, and never in `rcParams`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from riskset.pipelines.display.words import number as number
from riskset.pipelines.errors import OptionError, listing, nearest

# Okabe and Ito's colours, with a dark purple for their yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#000000")
DASHES = ("-", (0, (5, 2)), (0, (6, 1.5, 1, 1.5)), (0, (2, 2)), (0, (8, 2, 1, 2, 1, 2)))
MARKERS = "osD^vPX*"
INK, GREY, FAINT = "#222222", "#777777", "#C8C8C8"
SMALL, NORMAL = 8, 9

Key = list[tuple[Artist, str]]
"""The entries of a legend."""


class Sheet(Figure):
    """A figure that takes the size that its one plot asks for."""


def canvas(ax: Axes | None, *, width: float = 7.0, height: float = 3.8) -> Axes:
    """`ax` in the house style, or new axes in a figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    elif isinstance(ax.figure, Sheet):
        ax.figure.set_size_inches(width, height)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set(color=INK, linewidth=0.7)
    ax.tick_params(labelsize=SMALL, length=3, width=0.7, colors=INK)
    return ax


def caption(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Name the axes, and title the plot."""
    ax.set_xlabel(plain(x, 80), size=NORMAL, color=INK)
    ax.set_ylabel(plain(y, 56), size=NORMAL, color=INK)
    ax.set_title(plain(title, 64), size=NORMAL, color=INK, loc="left")
    return ax


def legend(ax: Axes, key: Key, title: str = "") -> None:
    """A legend to the right, where it cannot hide a curve."""
    if key:
        box = ax.legend(
            [handle for handle, _ in key],
            [""] * len(key),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
            frameon=False,
            fontsize=SMALL,
            title=plain(title, 28) or None,
            title_fontproperties={"size": SMALL, "weight": "bold"},
            alignment="left",
        )
        # matplotlib would drop a label that starts with an underscore.
        for text, (_, label) in zip(box.get_texts(), key, strict=True):
            text.set_text(plain(label, 28, 3 if len(key) <= 9 else 2 if len(key) <= 12 else 1))


def stroke(colour: Any = INK, **look: Any) -> Line2D:
    """A line for a legend."""
    return Line2D([], [], color=colour, **look)


def colours(count: int) -> Sequence[Any]:
    """Distinct colours, or a ramp of lightness when there are too few of those."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    return list(map(tuple, mpl.colormaps["viridis"](np.linspace(0, 0.9, count))))


def plain(label: Any, width: int = 36, lines: int = 2) -> str:
    """A label from the data as literal text, in at most `lines` lines of `width` characters."""
    text = "".join(each if each.isprintable() or each == "\xa0" else " " for each in str(label))
    room = width * lines
    wrapped = textwrap.wrap(_shortened(text, room), width)
    while len(wrapped) > lines:
        room -= 4
        wrapped = textwrap.wrap(_shortened(text, room), width)
    text = "\n".join(wrapped)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def told_apart(labels: Sequence[str], width: int) -> list[str]:
    """Labels on one line each. Long ones lose the words that they all begin or end with."""
    words = [label.split(" ") for label in labels]
    if len(labels) > 1 and max(map(len, labels)) > width:
        first = _shared(words)
        last = _shared([own[first:][::-1] for own in words])
        labels = [
            "…" * bool(first) + " ".join(own[first : len(own) - last]) + "…" * bool(last)
            for own in words
        ]
    return [plain(label, width, 1) for label in labels]


def _shared(words: list[list[str]]) -> int:
    """How many words all begin with, short of the whole of any."""
    same = [len(set(column)) == 1 for column in zip(*words, strict=False)]
    return [*same[:-1], False].index(False)


def _shortened(text: str, room: int) -> str:
    # Long labels tend to differ at their ends.
    half = (room - 1) // 2
    return text if len(text) <= room else f"{text[:half]}…{text[-half:]}"


def finite(values: Any) -> Any:
    """`values` with NaN, which matplotlib leaves as a gap, for the infinite ones."""
    return np.where(np.isfinite(values), values, np.nan)


def say_empty(ax: Axes, reason: str) -> None:
    """Write why a plot has nothing in it."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", size=NORMAL, color=GREY)


def log_ticks(axis: Axis) -> None:
    """Round numbers, written out, on a logarithmic axis whose limits are set."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        subs = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.5 else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def place(option: str, wanted: Any, labels: Any) -> int:
    """Where `wanted` is among `labels`; "1" finds 1."""
    known = [number(label) for label in labels]
    if number(wanted) not in known:
        raise OptionError(
            f"This result has no such `{option}`.",
            f"It has {listing(known)}, not {wanted!r}.{nearest(wanted, known)}",
        )
    return known.index(number(wanted))


def places(option: str, wanted: Any, labels: Any) -> list[int]:
    """The same for one label or several, and every place for None."""
    if wanted is None:
        return list(range(len(labels)))
    several = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    if not several:
        raise OptionError(f"`{option}` is empty. Leave it out to draw all.")
    return [place(option, each, labels) for each in several]
