"""Why some scores are NaN, or rest on a rule."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import listing
from riskset.pipelines.inference.sandwich import FEW_UNITS
from riskset.pipelines.validation.horizons import Found


def _reasons(found: Found, names: Sequence[str], whole: bool) -> dict[str, Flags]:
    """Each reason, with the horizons that it holds at."""
    incidence, usable = found["incidence"], ~found["unpredicted"]
    scored = ~np.isnan(incidence)
    varied = usable & (incidence > 0) & (incidence < 1)
    size, _, observed, _ = found["calibration"].swapaxes(0, 1)
    reasons = {
        "Everyone still followed has been censored by then, so nothing can be scored. Choose an "
        "earlier horizon.": ~scored,
        "There are no cases by then, or no controls, so IPA and AUC are NaN, as is whatever else "
        "compares them.": np.isin(incidence, (0, 1)),
        "Some risk groups have nobody followed that long, so their observed risk is NaN. Use "
        "fewer `groups`.": ((size > 0) & np.isnan(observed)).any(axis=(0, 1)) & whole,
        f"There are fewer than {FEW_UNITS} clusters, so standard errors may be too small, "
        "and with one they are NaN.": scored & (found["units"] < FEW_UNITS),
    }
    by_model = {
        "gives no risk for some rows, so its scores are NaN. Past a fit's last follow-up, "
        "`extrapolate=True` carries its last value forward.": found["unpredicted"] & scored
    }
    if "observed_expected" in found:
        text = "gives everyone a risk of 0, so observed over expected is NaN."
        by_model[text] = np.isnan(found["observed_expected"]) & usable & scored
    if "line" in found:
        text = (
            "has risks that are all equal, or that separate the cases from the rest, so its "
            "calibration slope is NaN."
        )
        by_model[text] = np.isnan(found["calibration_slope"]) & varied
    if "gaps" in found:
        text = "has no smooth calibration curve, since the cases are too few or are separated."
        by_model[text] = np.isnan(found["gaps"][:, 0]) & varied
    if "line" in found or "gaps" in found:
        text = "has risks of 0 or 1, which calibration took to be 10⁻⁹ away from that."
        by_model[text] = (found["at_edge"] > 0) & varied
    if "net_benefit" in found:
        text = "has nobody followed that long above some thresholds, where net benefit is NaN."
        by_model[text] = np.isnan(found["net_benefit"]).any(axis=1) & usable & scored & whole
    for text, where in by_model.items():
        reasons |= {f"Model {name!r} {text}": own for name, own in zip(names, where, strict=True)}
    return reasons


def _at(times: Floats, where: Flags) -> str:
    return f"At time {', '.join(f'{time:g}' for time in times[where])}"


def gaps_of(found: Found, names: Sequence[str], times: Floats) -> list[str]:
    """The warnings on the whole cohort's scores."""
    reasons = _reasons(found, names, whole=True)
    return [f"{_at(times, where)}: {text}" for text, where in reasons.items() if where.any()]


def gaps_by_subgroup(
    each: Sequence[Found], labels: Sequence[Any], names: Sequence[str], times: Floats
) -> list[str]:
    """The same for subgroups, each warning once."""
    holding = defaultdict(list)
    for label, found in zip(labels, each, strict=True):
        for text, where in _reasons(found, names, whole=False).items():
            if where.any():
                holding[_at(times, where), text].append(label)
    return [
        f"{when}, in subgroup {listing(own)}: {text} Pooling leaves out what is NaN."
        for (when, text), own in holding.items()
    ]
