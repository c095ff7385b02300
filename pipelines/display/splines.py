"""How a ratio changes along a measurement whose effect is a curve."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in, operands
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.display import style
from riskset.pipelines.display.coefficients import ratio_name
from riskset.pipelines.display.style import COLOURS, GREY, INK
from riskset.pipelines.display.terms import encoders_in
from riskset.pipelines.display.view import View
from riskset.pipelines.errors import OptionError, is_number
from riskset.pipelines.inference.intervals import normal_quantile

_POINTS = 200


def curved_columns(view: View) -> dict[str, list[float]]:
    """The covariates that have a spline or a polynomial, each with its knots if they are known."""
    found = {}
    for encoder in encoders_in(view.dataset):
        for name, node in encoder.formula.factors.items():
            column, *others = set(columns_in(node))
            if (
                "labels" in (learned := encoder.learned(name))
                and not others
                and column in view.columns
            ):
                bare = isinstance(operands(node)[0], ast.Name)
                found[column] = sorted(set(learned.get("knots", ()))) if bare else []
    return found


def spline(
    view: View,
    *,
    ax: Axes | None = None,
    cause: Any = None,
    term: str | None = None,
    reference: float | None = None,
    between: Sequence[float] | None = None,
    level: float = 0.95,
) -> Axes:
    """The ratio of each value of a column to a `reference` value, with its pointwise interval."""
    curved = curved_columns(view)
    column = list(curved)[style.places("term", term, list(curved))[0]]
    knots = curved[column]
    ends = np.ravel(knots[:: max(len(knots) - 1, 1)] if between is None else between)
    if ends.size != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
        raise OptionError(f"Give `between`, the lowest and the highest `{column}` to draw.")
    if reference is None:
        reference = float(f"{np.median(knots if between is None else ends):.3g}")
    if not is_number(reference):
        raise OptionError(f"`reference` must be a value of `{column}`.")
    values = np.append(np.linspace(ends[0], ends[1], _POINTS), reference)
    own, encoder, which = _curve(view, column, cause)
    x, names = encoder.terms_at(which, {column: values}), [encoder.terms[j] for j in which]
    x = x[:-1] - x[-1]
    log, ax = x @ own.coef.sel(term=names).values, style.canvas(ax, width=5.5)
    ax.plot(values[:-1], np.exp(log), color=COLOURS[0], linewidth=1.6)
    label = ratio_name(view.ratio)
    if "coef_cov" in own:
        se = np.sqrt(
            np.maximum(np.vecdot(x @ own.coef_cov.sel(term=names, term2=names).values, x), 0)
        )
        lower, upper = np.exp(np.clip(log + normal_quantile(level) * np.array([-se, se]), -30, 30))
        ax.fill_between(values[:-1], lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
        label += f" ({100 * level:g}% interval)"
    ax.axhline(1, color=GREY, linewidth=0.7, zorder=1)
    ax.plot(reference, 1, "o", color=INK, markersize=3.5)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    # Far limits at the ends of the data would flatten the curve.
    ax.set_ylim(max(low, np.exp(min(log.min(), 0)) / 3), min(high, np.exp(max(log.max(), 0)) * 3))
    ax.set_xlim(*ends)
    style.log_ticks(ax.yaxis)
    title = f"{view.words.of_cause(own.cause.item())}; against {reference:g}"
    return style.caption(ax, view.words.column(column), label, title)


def has_curve(view: View, column: str, cause: Any) -> bool:
    """Whether `spline` can draw it."""
    try:
        return bool(_curve(view, column, cause))
    except OptionError:
        return False


def _curve(view: View, column: str, cause: Any) -> tuple[xr.Dataset, Encoder, list[int]]:
    """The first cause that has a curve of `column`, with its encoder and the curve's terms."""
    data = view.dataset
    for k in style.places("cause", cause, data.cause.values):
        own = data.isel(cause=k)
        fitted = set(own.term.values[own.coef.notnull().values])
        for encoder in encoders_in(data):
            if set(Periods.stored_in(data).names(encoder.terms)) == fitted:
                which = _terms_of(column, encoder)
                if which and {encoder.terms[j] for j in which} <= fitted:
                    return own, encoder, which
    raise OptionError(f"This `cause` has no curve of `{column}` that holds at all times.")


def _terms_of(column: str, encoder: Encoder) -> list[int]:
    """The places of the terms that use `column`, which must use nothing else."""
    formula, sources = encoder.formula, set()
    for term in formula.terms:
        used = {name for factor in term for name in columns_in(formula.factors[factor])}
        if column in used and len(used) > 1:
            raise OptionError(f"`{column}` interacts with another column, so it has no one curve.")
        sources |= {":".join(term)} if column in used else set()
    return [j for j, source in enumerate(encoder.sources) if source in sources]
