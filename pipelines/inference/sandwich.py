"""The robust covariance, and when a regression needs it."""

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.errors import DataError, warn
from riskset.pipelines.solvers.newton import inverse

FEW_UNITS = 20


def is_sampled(rows: Rows) -> bool:
    """Whether the rows have sampling weights."""
    return rows.cohort.weight is not None and not rows.frequency


def likelihood_holds(rows: Rows, cluster: str | None = None, recurrent: bool = False) -> bool:
    """Whether rows are independent and count alike, so that the information gives the variance.

    Small strata do not spoil that: a partial likelihood conditions on them.
    """
    return cluster is None and not recurrent and not is_sampled(rows)


def sandwich(information: Floats, meat: Floats | None) -> Floats:
    """The covariance, from Σ score·scoreᵀ over the units. Without that, the model-based one."""
    bread = inverse(information)
    return bread if meat is None else bread @ meat @ bread.T


def few_units_notes(count: int, cluster: str | None) -> list[str]:
    """Warn of a robust variance from only `count` units, and return the text."""
    if count < 2:
        what = "The cohort has one subject" if cluster is None else "The cluster column"
        which = "" if cluster is None else f" {cluster!r} has one value"
        raise DataError(f"{what}{which}, which gives no variance.")
    if count >= FEW_UNITS:
        return []
    kind = "independent units, robust" if cluster is None else "clusters,"
    return [warn(f"With only {count} {kind} standard errors are likely to be too small.")]
