"""What late entry can leave without data: the start, gaps, and risk sets that die out."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.errors import warn
from riskset.pipelines.inference.support import spans_of

# One failure among this few moves a curve by a fifth, which matters if far more come later.
FEW_AT_RISK, _FAR_MORE = 5, 20
# The share of follow-up that a stretch without anyone at risk must have, to matter.
_LONG = 0.05
_MEND = "Start at a later time: raise `entry` to it, and drop earlier exits."


class Turnover(NamedTuple):
    """Numbers of rows at the distinct times of entry or exit, sorted by (stratum, time).

    Only times need be here that leave `FEW_AT_RISK` or fewer, the times after those, and each
    stratum's first peak.
    """

    stratum: Integers
    time: Floats
    at_risk: Floats
    exits: Floats
    failures: Floats
    entries: Floats

    def review(self) -> tuple[dict[str, Floats], list[str]]:
        """The spans of time that have no limits, and the warnings, which are given now."""
        stratum, time, at_risk, exits, failures, entries = self
        first = np.diff(stratum, prepend=-1) != 0
        last, own = np.append(first[1:], True), np.cumsum(first) - 1
        starts, following = np.flatnonzero(first), np.append(time[1:], 0.0)
        peak = np.maximum.reduceat(at_risk, starts)[own]
        early = time < np.minimum.reduceat(np.where(at_risk == peak, time, np.inf), starts)[own]
        died = (failures > 0) & (failures == at_risk) & ~last
        gap, late = (at_risk - exits + entries == 0) & ~last, first & (time > 0)
        spans = {
            "nobody": np.vstack(
                [
                    spans_of(stratum[late], 0.0, time[late]),
                    spans_of(stratum[gap], time[gap], following[gap]),
                ]
            ),
            "died out": spans_of(stratum[died], np.nextafter(time[died], -1)),
        }
        thin = (failures > 0) & (at_risk <= FEW_AT_RISK) & (peak >= _FAR_MORE * at_risk) & early
        long = following - time > _LONG * (time[last] - time[first])[own]
        return spans, _notes(died, thin & (peak >= _FAR_MORE * FEW_AT_RISK), gap & long)


def _notes(died: Flags, thin: Flags, gap: Flags) -> list[str]:
    if died.any():
        text = (
            "Everyone at risk in a stratum or group failed before others had entered, so those "
            "few rows set all its later risks, which have no limits."
        )
    elif thin.any():
        text = (
            f"Some rows failed while at most {FEW_AT_RISK} had entered, so they weigh heavily in "
            "all later risks."
        )
    elif gap.any():
        text = (
            "For a long stretch between entries nobody is at risk, and risks leave its hazard out."
        )
    else:
        return []
    return [warn(f"{text} {_MEND}")]


def earliest_start(first: float, last: float) -> float:
    """The start from which `starts_late` no longer holds."""
    return (first - _LONG * last) / (1 - _LONG)


def starts_late(first: float, last: float, start: float = 0.0) -> bool:
    """Whether a smooth hazard from `start` has a long way to go before the `first` entry."""
    return first - start > _LONG * (last - start)
