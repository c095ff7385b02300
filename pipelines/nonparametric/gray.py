"""Gray's test that a cause has the same incidence in every group."""

import numpy as np
from scipy.special import chdtrc

from riskset.kernels.gray import Exits, gray_score
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_starts
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.nonparametric.curves import Curves

_MOST_GROUPS = 300
_NAMES = ("gray_statistic", "gray_df", "gray_p")


def gray_test(curves: Curves, groups: int) -> tuple[dict[str, Floats], list[str]]:
    """The test's variables by cause, and notes on why any are missing."""
    causes = len(curves.values) - 1
    if reason := _refusal(curves, groups):
        missing = {name: np.full(causes, np.nan) for name in _NAMES}
        return missing, [warn(f"Gray's test is not given: {reason}")]
    order = np.argsort(curves.table.time, kind="stable")
    calls = [(k, curves, order, groups) for k in range(causes)]
    statistic, df = np.transpose(list(run_here(_test, calls)))
    notes = []
    if np.isnan(statistic).any():
        notes.append(
            warn("Gray's test is NaN for a cause with too few events while two groups are at risk.")
        )
    return dict(zip(_NAMES, (statistic, df, chdtrc(df, statistic)), strict=True)), notes


def _refusal(curves: Curves, groups: int) -> str:
    if groups < 2:
        return "`by` makes only one group."
    if curves.table.sampling is not None:
        return (
            "its variance counts patients, which sampling weights do not. Compare the groups with "
            "`fine_gray`, or set `weight_type` to 'frequency' if the weights are counts."
        )
    if curves.table.entries is not None:
        return (
            "its variance assumes that everyone is followed from time 0, and the cohort has "
            "delayed entry. Compare the groups with `fine_gray`."
        )
    if groups > _MOST_GROUPS:
        return f"it compares at most {_MOST_GROUPS} groups, and `by` makes {groups:,}."
    return ""


def _test(k: int, curves: Curves, order: Integers, groups: int) -> tuple[float, float]:
    table = curves.table
    competing = np.delete(table.exits, [0, k + 1], axis=1).sum(axis=1)
    columns = table.exits[:, k + 1], competing, table.exits[:, 0], *curves.values[[-1, k]]
    exits = Exits(table.time[order], table.group[order], *(column[order] for column in columns))
    sizes = curves.at_risk[group_starts(table.group, groups)[:-1]]
    score, half = gray_score(exits, sizes)
    # A group that is gone before the first event says nothing, and the scores add up to 0.
    used = np.flatnonzero(np.diagonal(half) != 0)[:-1]
    covariance = (half + half.T)[np.ix_(used, used)]
    if not used.size or not np.isfinite(covariance).all():
        return np.nan, np.nan
    values, vectors = np.linalg.eigh(covariance)
    if values[0] <= 1e-13 * max(values[-1], 1.0):
        return np.nan, np.nan
    return float(np.sum((score[used] @ vectors) ** 2 / values)), used.size
