"""The report's plots, as images inside the page."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import matplotlib.style

from riskset.pipelines.display.coefficients import chosen_jointly
from riskset.pipelines.display.fits import kinds_of
from riskset.pipelines.display.splines import curved_columns, has_curve
from riskset.pipelines.display.style import Sheet
from riskset.pipelines.display.validation import MOST_SUBGROUPS
from riskset.pipelines.display.view import View
from riskset.pipelines.models.plot import plot

_MOST_CAUSES = 4
_MOST_BANDS = 4  # More would hide the curves.
_MOST_GROUPS = 16
_PLAIN = (
    "forest",
    "importance",
    "proportionality",
    "calibration",
    "brier",
    "auc",
    "decision",
    "differences",
)
_OF_EFFECTS = ("standardized", "risk_difference", "balance", "overlap")
_MOST_IMPUTED = 6
_MOST_CURVES = 6
# Text stays text, so that the browser's fonts cover every script and the file is small.
_FILES = {"svg.fonttype": "none", "svg.hashsalt": "riskset", "pdf.fonttype": 42}
_CAPTIONS = {
    "forest": "Ratios by term",
    "importance": "Importance of each term in the trees",
    "path": "Coefficients along the path",
    "selection": "Choice of λ",
    "proportionality": "Cumulative score of the term with the smallest p-value",
    "cif": "Cumulative incidence",
    "stacked": "Stacked incidence",
    "hazard": "Cause-specific hazard",
    "standardized": "Standardised risk",
    "calibration": "Calibration by risk group",
    "decision": "Decision curves; higher is better",
    "subgroups": "Scores by subgroup",
    "missing": "Patterns of missing values",
    "imputed": "Imputed against observed values",
    "chains": "Traces of the imputation's chains",
    "risk_difference": "Risk difference",
    "balance": "Balance of the arms",
    "overlap": "Overlap of the propensity",
    "differences": "Differences between the groups",
    "periods": "Ratio by period",
    "spline": "Ratio along a measurement",
    "history": "From run to run",
    "brier": "Brier score; lower is better",
    "auc": "Time-dependent AUC; higher is better",
}


class Picture(NamedTuple):
    """An SVG image in base 64. As an image, it can run no script, whatever its labels say."""

    title: str
    svg: str
    draw: Callable[..., Any]

    def as_file(self, kind: str) -> bytes:
        """The same figure as "png" or "pdf"."""
        return _rendered(self.draw, kind)


def planned(view: View, times: Sequence[float] | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """The kinds of plot that the report draws of a fit, with their options. None needs its rows."""
    kinds, data = kinds_of(view), view.dataset
    causes = view.words.in_order(data).cause.values[:_MOST_CAUSES] if "cause" in data.dims else []
    for kind in kinds:
        if kind in _PLAIN or ("imbalance_after" in data and kind in _OF_EFFECTS):
            yield kind, {"percent": True} if kind in _OF_EFFECTS[:2] else {}
        elif kind == "missing":
            yield kind, {}
            for name in data.imputed.values[:_MOST_IMPUTED]:
                yield from ((own, {"column": name}) for own in ("imputed", "chains"))
        elif kind == "subgroups" and data.sizes["subgroup"] <= MOST_SUBGROUPS:
            yield from ((kind, {"measure": name}) for name in leading(data.data_vars))
        elif kind in ("path", "selection"):
            shared = kind == "selection" and chosen_jointly(data)
            yield from ((kind, {"cause": cause}) for cause in causes[: 1 if shared else None])
        elif kind == "periods":
            there = data.periods_df.to_series()[lambda df: df > 0].index[:_MOST_CURVES]
            yield from ((kind, {"cause": cause, "term": term}) for cause, term in there)
        elif kind == "spline":
            curved = [name for name, knots in curved_columns(view).items() if knots]
            for cause, name in islice(product(causes, curved), _MOST_CURVES):
                if has_curve(view, name, cause):
                    yield kind, {"cause": cause, "term": name}
        elif kind == "hazard" and not view.columns:
            yield kind, {}
    groups = data.sizes["stratum"] if view.observed_curves else 0
    shown: dict[str, Any] = {"percent": True}
    if groups and times and 0 < max(times) < data.follow_up.max():
        shown["until"] = max(times)
    if groups == 1:
        yield from (("cif", shown), ("stacked", shown))
    elif 1 < groups <= _MOST_GROUPS:
        shown["intervals"] = groups <= _MOST_BANDS
        shown["test"] = "gray_p" in data
        yield from (("cif", {"cause": cause, **shown}) for cause in causes)


def leading(names: Container[Any]) -> list[str]:
    """The few of these results that a report follows over subgroups or runs."""
    ranked = "c_index" if "c_index" in names else "auc"
    calibrated = "observed_expected" if "observed_expected" in names else "brier"
    return [name for name in ("coef", ranked, calibrated) if name in names]


def plotted(result: Any, kind: str, title: str = "", **options: Any) -> Picture:
    """One kind of plot of a result."""
    return picture(partial(plot, result, kind, **options), title or _CAPTIONS[kind])


def picture(draw: Callable[..., Any], title: str) -> Picture:
    """What `draw(ax=…)` draws."""
    return Picture(title, b64encode(_rendered(draw, "svg")).decode(), draw)


def _rendered(draw: Callable[..., Any], kind: str) -> bytes:
    """Apart from pyplot and from the user's own settings. A warning could quote a label."""
    with matplotlib.style.context(["default", _FILES]), warnings.catch_warnings(action="ignore"):
        figure, out = Sheet(layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot())
        about = {"Date": None, "Creator": None} if kind == "svg" else None
        figure.savefig(out, format=kind, dpi=300 if kind == "png" else "figure", metadata=about)
    return out.getvalue()
