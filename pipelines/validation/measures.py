"""The measures of a score: their names, ranges and scales, and which of them a call asks for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import OptionError, check_choice, check_length

RELEASED = ("brier", "ipa", "auc")
GAPS = ("ici", "e50", "e90")
# What `measures` may name. Measures that are found together come together.
CHOICES = {
    "c_index": ("c_index",),
    "observed_expected": ("observed_expected",),
    "calibration_intercept": ("calibration_intercept", "calibration_slope"),
    "calibration_slope": ("calibration_intercept", "calibration_slope"),
    **dict.fromkeys(GAPS, GAPS),
    "net_benefit": ("net_benefit",),
}
# Those with one value and a standard error for each model and horizon.
WITH_ERRORS = (*RELEASED, "c_index", "observed_expected", *CHOICES["calibration_slope"])
SHARES = ("brier", "auc", "c_index")
_THRESHOLDS = (1, 2, 3, 4, 5, 7.5, 10, 12.5, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80)


class Wanted(NamedTuple):
    """What to find for each model and horizon."""

    names: frozenset[str]
    groups: int
    thresholds: Floats

    @classmethod
    def of(cls, measures: Any, thresholds: Any, groups: int) -> "Wanted":
        """From the options of `score`, or an error that names the wrong one."""
        listed = measures if isinstance(measures, list | tuple) else filter(None, [measures])
        names = {*RELEASED, *["net_benefit"] * (thresholds is not None)}
        for name in listed:
            check_choice("measures", name, ["all", *CHOICES, *RELEASED])
            names.update(*(CHOICES.values() if name == "all" else [CHOICES.get(name, ())]))
        return cls(frozenset(names), groups, _thresholds(thresholds))


def _thresholds(given: float | Sequence[float] | None) -> Floats:
    if given is None:
        return np.array(_THRESHOLDS) / 100
    try:
        values = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (values.size and ((values > 0) & (values < 1)).all()):
        raise OptionError("`thresholds` must be risks between 0 and 1, such as [0.05, 0.1, 0.2].")
    check_length("thresholds", values)
    return values


def interval(name: str, value: Any, se: Any, critical: float) -> tuple[Any, Any]:
    """A measure's limits, which are cut to its range. Those of a ratio are found on its log."""
    if name == "observed_expected":
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.exp(critical * se / value)
        return value / factor, value * factor
    low, high = 0.0 if name in SHARES else -np.inf, 1.0 if name in (*SHARES, "ipa") else np.inf
    return np.maximum(value - critical * se, low), np.minimum(value + critical * se, high)
