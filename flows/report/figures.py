"""The report's plots, as images inside the page."""

import io
from base64 import b64encode
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import matplotlib.style

from riskset.pipelines.display.coefficients import chosen_jointly
from riskset.pipelines.display.fits import kinds_of
from riskset.pipelines.display.style import Sheet
from riskset.pipelines.display.validation import MOST_SUBGROUPS
from riskset.pipelines.display.view import View
from riskset.pipelines.models.plot import plot

_MOST_CAUSES = 4
_MOST_GROUPS = 16
_PLAIN = ("forest", "importance", "proportionality", "calibration", "brier", "auc", "decision")
_OF_EFFECTS = ("standardized", "risk_difference", "balance", "overlap")
_MOST_IMPUTED = 6
# Text stays text, so that the browser's fonts cover every script and the file is small.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "riskset"}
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
    "history": "From run to run",
    "brier": "Brier score; lower is better",
    "auc": "Time-dependent AUC; higher is better",
}


class Picture(NamedTuple):
    """An SVG image in base 64. As an image, it can run no script, whatever its labels say."""

    title: str
    svg: str


def planned(view: View) -> Iterator[tuple[str, dict[str, Any]]]:
    """The kinds of plot that the report draws of a fit, with their options. None needs its rows."""
    kinds, data = kinds_of(view), view.dataset
    causes = data.cause.values[:_MOST_CAUSES] if "cause" in data.dims else []
    for kind in kinds:
        if kind in _PLAIN or ("imbalance_after" in data and kind in _OF_EFFECTS):
            yield kind, {}
        elif kind == "missing":
            yield kind, {}
            for name in data.imputed.values[:_MOST_IMPUTED]:
                yield from ((own, {"column": name}) for own in ("imputed", "chains"))
        elif kind == "subgroups" and data.sizes["subgroup"] <= MOST_SUBGROUPS:
            yield from ((kind, {"measure": name}) for name in leading(data.data_vars))
        elif kind in ("path", "selection"):
            shared = kind == "selection" and chosen_jointly(data)
            yield from ((kind, {"cause": cause}) for cause in causes[: 1 if shared else None])
        elif kind == "hazard" and not view.columns:
            yield kind, {}
    groups = data.sizes["stratum"] if view.observed_curves else 0
    if groups == 1:
        yield from (("cif", {}), ("stacked", {}))
    elif 1 < groups <= _MOST_GROUPS:
        yield from (("cif", {"cause": cause}) for cause in causes)


def leading(names: Container[Any]) -> list[str]:
    """The few of these results that a report follows over subgroups or runs."""
    ranked = "c_index" if "c_index" in names else "auc"
    calibrated = "observed_expected" if "observed_expected" in names else "brier"
    return [name for name in ("coef", ranked, calibrated) if name in names]


def picture(result: Any, kind: str, title: str = "", **options: Any) -> Picture:
    """A plot, drawn apart from pyplot and from the user's own settings."""
    with matplotlib.style.context(["default", _SVG]):
        figure, out = Sheet(layout="constrained"), io.BytesIO()
        plot(result, kind, ax=figure.add_subplot(), **options)
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(title or _CAPTIONS[kind], b64encode(out.getvalue()).decode())
