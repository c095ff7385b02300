"""Plots of terms: forests, paths and their selection, cumulative scores and importance."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from riskset.kernels.jit import Floats
from riskset.pipelines.display import numbers, style
from riskset.pipelines.display.style import COLOURS, FAINT, GREY, INK, SMALL, Key, finite, stroke
from riskset.pipelines.display.terms import effects_in, term_names
from riskset.pipelines.display.view import View
from riskset.pipelines.errors import OptionError

_MOST_ROWS = 40
_MOST_PATHS = 150
_NAME_WIDTH = 48
# A ratio beyond this, or below its inverse, runs off the axis instead of stretching it.
_FARTHEST = 1e3
_BASIS = re.compile(r"\b(bs|ns|cr|poly)\(")


def forest(
    view: View,
    *,
    ax: Axes | None = None,
    cause: Any = None,
    terms: Any = None,
    level: float = 0.95,
    uncertainty: str | None = None,
) -> Axes:
    """Each term's ratio with its interval, on a log scale and in figures."""
    if uncertainty is not None and "coef_bootstrap" not in view.dataset:
        raise OptionError("`uncertainty` in a forest plot needs a fit with `bootstrap`.")
    options = {} if uncertainty is None else {"uncertainty": uncertainty}
    table, remarks = _rows(view, view.fit.summary(level=level, **options), cause, terms)
    kind = "credible" if "coef_draws" in view.dataset else uncertainty or "confidence"
    limits = f"{100 * level:g}% {kind.replace('influence', 'confidence')} interval"
    return draw_forest(table, view.ratio, limits, "; ".join(remarks), ax=ax)


def ratio_name(ratio: str) -> str:
    """The words for a summary's column of ratios."""
    return ratio.replace("_", " ").replace("subhazard", "subdistribution hazard").capitalize()


def draw_forest(
    table: pd.DataFrame, name: str, limits: str, title: str, *, ax: Axes | None = None
) -> Axes:
    """The ratios in the column `name` of a table by the words for cause, heading and term."""
    ax, y, colours = _term_axis(ax, table)
    ratio = table[name].to_numpy()
    has_limits = "lower" in table
    lower, upper = (table[end].to_numpy() if has_limits else ratio for end in ("lower", "upper"))
    every = np.concatenate([ratio, lower, upper, [1 / 1.05, 1.05]])
    inside = every[(every > 1 / _FARTHEST) & (every < _FARTHEST)]
    margin = (inside.max() / inside.min()) ** 0.06
    left, right = inside.min() / margin, inside.max() * margin
    ax.set_xscale("log")
    ax.set_xlim(left, right)
    style.log_ticks(ax.xaxis)
    ax.axvline(1, color=GREY, linewidth=0.7, zorder=1)
    ax.hlines(y, lower.clip(left, right), upper.clip(left, right), color=colours, linewidth=1.3)
    ax.scatter(
        np.where((ratio > left) & (ratio < right), ratio, np.nan), y, 18, colours, marker="s"
    )
    for edge, arrow, beyond in (
        (left, "<", np.fmin(lower, ratio) < left),
        (right, ">", np.fmax(upper, ratio) > right),
    ):
        if beyond.any():
            x = np.full(beyond.sum(), edge)
            ax.scatter(x, y[beyond], 18, colours[beyond], marker=arrow, clip_on=False)
    for row, *figures in zip(y, ratio, lower, upper, strict=True):
        ax.annotate(
            "Not estimable"
            if np.isinf(figures[2])
            else numbers.ratio(figures[: 1 + 2 * has_limits]),
            (1.03, row),
            xycoords=("axes fraction", "data"),
            va="center",
            size=SMALL,
            color=INK,
        )
    return style.caption(
        ax, f"{ratio_name(name)} ({limits if has_limits else 'penalised'})", "", title
    )


def importance(view: View, *, ax: Axes | None = None, cause: Any = None, terms: Any = None) -> Axes:
    """Each term's share of the gain of boosted trees."""
    table, remarks = _rows(view, view.fit.summary(), cause, terms)
    ax, y, colours = _term_axis(ax, table)
    ax.barh(y, table.importance, 0.6, color=colours)
    return style.caption(ax, "Share of the gain", "", "; ".join(remarks))


def strongest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The `most` rows of a summary with the strongest evidence, or else effect, in their order."""
    if "se" in table and "coef" in table:
        strength = table.coef / table.se
    else:
        strength = table[table.columns[0]]
    order = np.argsort(-np.nan_to_num(strength.abs().to_numpy(float)), kind="stable")
    return table.iloc[np.sort(order[:most])]


def _rows(
    view: View, table: pd.DataFrame, cause: Any, terms: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of a summary to draw, and what to say of those left out."""
    table, remarks = _chosen(view, table, cause, terms)
    words = view.words
    names = {term: ("", name) for term, name in term_names(view.dataset, words).items()}
    for effect in effects_in(view.dataset, words):
        names |= {line.term: effect.placed(line) for line in effect.lines if line.term}
    rank = {term: j for j, term in enumerate(names)}
    causes, own = (table.index.get_level_values(level) for level in ("cause", "term"))
    shown = words.in_order(view.dataset).cause.values.tolist()
    order = np.lexsort(([rank.get(term, -1) for term in own], list(map(shown.index, causes))))
    placed = [(words.of_cause(c), *names.get(t, ("", t))) for c, t in zip(causes, own, strict=True)]
    index = pd.MultiIndex.from_tuples(placed, names=["cause", "heading", "term"])
    return table.set_axis(index).iloc[order], remarks


def _chosen(
    view: View, table: pd.DataFrame, cause: Any, terms: Any
) -> tuple[pd.DataFrame, list[str]]:
    causes, known = view.dataset.cause.values, view.dataset.term.values
    causes = causes[style.places("cause", cause, causes)]
    table = table[table.index.isin(causes, level="cause")]
    remarks = [view.words.of_cause(causes[0])] if causes.size == 1 else []
    if terms is not None:
        wanted = known[style.places("terms", terms, known)]
        return table[table.index.isin(wanted, level="term")], remarks
    table = table[table.index.isin(set(known) - {"Intercept"}, level="term")]
    basis = np.array([bool(_BASIS.search(term)) for _, term in table.index], bool)
    if "coef" in table and basis.any() and not basis.all():
        table = table[~basis]
        remarks.append("Splines are not shown")
    if "selected" in table:
        remarks.append(f"{table.selected.sum():,} of {len(table):,} coefficients selected")
        table = table[table.selected]
    if len(table) > _MOST_ROWS:
        remarks.append(f"the strongest {_MOST_ROWS} of {len(table):,}")
    return strongest(table, _MOST_ROWS), remarks


def _term_axis(ax: Axes | None, table: pd.DataFrame) -> tuple[Axes, Floats, Any]:
    """Axes with a line for each row of `table`, under a heading for each cause."""
    codes, causes = pd.factorize(table.index.get_level_values("cause"))
    labels: list[tuple[str, dict[str, Any]]] = []
    y, above = np.empty(len(table)), (None, None)
    for j, (cause, heading, term) in enumerate(table.index):
        if cause != above[0] and len(causes) > 1:
            labels.append((cause, {"fontweight": "bold"}))
        if heading and (cause, heading) != above:
            labels.append((heading, {"fontstyle": "italic"}))
        y[j], above = len(labels), (cause, heading)
        labels.append((term, {}))
    wraps = any(len(text) > _NAME_WIDTH for text, _ in labels)
    ax = style.canvas(ax, height=1.0 + (0.31 if wraps else 0.23) * max(len(labels), 2))
    ax.set_yticks(range(len(labels)), [style.plain(text, _NAME_WIDTH) for text, _ in labels])
    for shown, (_, look) in zip(ax.get_yticklabels(), labels, strict=True):
        shown.set(**look)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0, pad=7)
    ax.spines["left"].set_visible(False)
    if table.empty:
        style.say_empty(ax, "There are no terms to show")
    return ax, y, np.array(style.colours(len(causes)))[codes]


def path(view: View, *, ax: Axes | None = None, cause: Any = None, terms: Any = None) -> Axes:
    """The coefficients along λ, with `terms` named, or else the first to enter."""
    data = _one_cause(view.dataset, cause)
    names, coef = data.term.values, finite(data.coef_path.values)
    size = np.nan_to_num(np.abs(coef)) * (names != "Intercept")
    entered = np.flatnonzero(size.any(axis=0))
    entered = entered[np.lexsort((-size.max(axis=0)[entered], (size > 0).argmax(axis=0)[entered]))]
    named = list(entered[: len(COLOURS)]) if terms is None else style.places("terms", terms, names)
    rest = entered[~np.isin(entered, named)]
    ax, key, spoken = style.canvas(ax), Key(), term_names(view.dataset, view.words)
    marker = "o" if data.lambda_.size == 1 else ""
    if rest.size:
        ax.plot(data.lambda_, coef[:, rest[:_MOST_PATHS]], color=FAINT, lw=0.7, marker=marker)
    for j, colour in zip(named, style.colours(len(named)), strict=True):
        [line] = ax.plot(data.lambda_, coef[:, j], color=colour, linewidth=1.4, marker=marker)
        key.append((line, spoken.get(names[j], names[j])))
    if rest.size:
        count = f"{_MOST_PATHS} of {rest.size:,}" if rest.size > _MOST_PATHS else rest.size
        key.append((stroke(FAINT), f"Other terms ({count})"))
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)
    return _along_lambda(ax, data, key, "Coefficient", view.words.of_cause(data.cause.item()))


def selection(view: View, *, ax: Axes | None = None, cause: Any = None) -> Axes:
    """The criterion that chose λ: cross-validated deviance, AIC or BIC."""
    data, rule = _one_cause(view.dataset, cause), view.select
    ax, key = style.canvas(ax), Key()
    crossed = rule.startswith("cv")
    values = finite(data["cv_deviance" if crossed else f"{rule}_path"].values)
    if crossed:
        se = finite(data.cv_deviance_se.values)
        ax.fill_between(data.lambda_, values - se, values + se, color=COLOURS[0], alpha=0.2, lw=0)
        key.append((Patch(color=COLOURS[0], alpha=0.2, linewidth=0), "± one standard error"))
    ax.plot(data.lambda_, values, color=COLOURS[0], linewidth=1.2, marker="o", markersize=3)
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    title = "All causes" if chosen_jointly(view.dataset) else view.words.of_cause(data.cause.item())
    label = "Cross-validated deviance per event" if crossed else rule.upper()
    return _along_lambda(ax, data, key, label, title)


def chosen_jointly(data: xr.Dataset) -> bool:
    """Whether one criterion chose λ for several causes, as in case-base paths of version 0.1."""
    first, *others = data.bic_path.transpose("cause", ...).values
    return bool(others) and all(np.array_equal(first, each, equal_nan=True) for each in others)


def _one_cause(data: xr.Dataset, cause: Any) -> xr.Dataset:
    return data.isel(cause=0 if cause is None else style.place("cause", cause, data.cause.values))


def _along_lambda(ax: Axes, data: xr.Dataset, key: Key, label: str, title: str) -> Axes:
    grid, chosen = data.lambda_.values, data.selected_lambda.item()
    line = ax.axvline(chosen, color=INK, linewidth=0.9, linestyle="--")
    style.legend(ax, [*key, (line, f"Chosen λ = {chosen:.3g}")])
    if grid.min() > 0:
        ax.set_xscale("log")
        ax.set_xlim(grid.max() * 1.1, grid.min() / 1.1)
        style.log_ticks(ax.xaxis)
    else:
        least = grid[grid > 0].min(initial=1)
        ax.set_xscale("symlog", linthresh=least)
        ax.set_xlim(max(grid.max(), least) * 1.1, -least / 20)
    return style.caption(ax, "λ", label, title)


def proportionality(
    view: View, *, ax: Axes | None = None, cause: Any = None, term: Any = None
) -> Axes:
    """A term's cumulative score among draws under a constant effect; by default the least p's."""
    data = view.dataset
    data = data.isel(
        cause=style.places("cause", cause, data.cause.values),
        term=style.places("term", term, data.term.values),
    )
    if data.proportionality_statistic.isnull().all():
        raise OptionError("This `term` is not in the formula of this `cause`.")
    p = data.proportionality_p.fillna(2).where(data.proportionality_statistic.notnull(), 3)
    data = data.isel(p.argmin(...))
    ax, time = style.canvas(ax), np.append(0, data.proportionality_time)
    null = np.pad(data.proportionality_null.values.T, ((1, 0), (0, 0)))
    draws = ax.plot(time, null, color=FAINT, linewidth=0.6, drawstyle="steps-post")
    observed = np.append(0, data.proportionality_process)
    [line] = ax.plot(time, observed, color=COLOURS[0], linewidth=1.8, drawstyle="steps-post")
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)
    ax.margins(x=0)
    style.legend(ax, [(line, "Observed"), (draws[0], "Under a constant effect")])
    p_value, term = data.proportionality_p.item(), data.term.item()
    term = term_names(view.dataset, view.words).get(term, term)
    title = f"{view.words.of_cause(data.cause.item())}; {term}; {numbers.p_equals(p_value)}"
    return style.caption(ax, view.words.time().label, "Cumulative score", title)
