"""Simulated cohorts with two causes, from the model of Fine and Gray (1999)."""

import os
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import OptionError, ResourceError, check_count
from riskset.pipelines.execution.memory import free_memory
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.threads import run_here
from riskset.pipelines.readers.writing import write_folder

EFFECTS = (0.4, -0.4, 0, -0.5, 0, 0.6, 0.75, 0, 0, -0.8)

_DAYS_PER_UNIT = 3650
# Each batch has its own random stream, so the rows do not depend on who draws them.
_BATCH_VALUES = 2**20
_BATCHES_PER_FILE = 8


class _Model(NamedTuple):
    effects: Floats
    competing_effects: Floats
    correlation: float
    mixture: float
    censoring: tuple[float, float] | None
    days: bool
    seed: int

    @property
    def batch_rows(self) -> int:
        return max(1, _BATCH_VALUES // (self.effects.size + 2))


def simulate(
    n: int,
    *,
    effects: Sequence[float] = EFFECTS,
    terms: int | None = None,
    competing_effects: Sequence[float] | None = None,
    correlation: float = 0.5,
    mixture: float = 0.5,
    censoring: tuple[float, float] | None = (0, 1),
    days: bool = False,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
) -> Any:
    """A cohort with columns time, status (0 censored, 1 and 2 the causes) and x1, x2 and so on.

    Cause 1 has incidence 1 − (1 − mixture·(1 − exp(−t)))^exp(x·effects). Those who escape it fail
    from cause 2, at the rate exp(x·competing_effects).

    Args:
        n: The number of rows.
        effects: The log subdistribution hazard ratios of cause 1.
        terms: The number of covariates. The effects are repeated or cut to this many.
        competing_effects: Those of cause 2. The default is the opposite of `effects`.
        correlation: Standard normal covariates i and j have correlation correlation^|i − j|.
        mixture: The final incidence of cause 1 at x = 0.
        censoring: The range of the uniform censoring time, or None for no censoring.
        days: Multiply times by 3,650 and round them up, which ties them as health records do.
        seed: The same seed gives the same rows, in memory or on disk.
        out: A new or empty folder to write as partitioned Parquet, of any size.

    Returns:
        A DataFrame, or `out`.
    """
    check_count("n", n, 1)
    check_count("seed", seed)
    if terms is not None:
        check_count("terms", terms, 1)
    first = _effects("effects", effects, terms)
    second = -first
    if competing_effects is not None:
        second = _effects("competing_effects", competing_effects, terms)
    if second.size != first.size:
        raise OptionError("`competing_effects` must be as many as `effects`.")
    if not isinstance(correlation, Real) or not -1 < correlation < 1:
        raise OptionError(f"`correlation` must be between -1 and 1, not {correlation!r}.")
    if not isinstance(mixture, Real) or not 0 < mixture < 1:
        raise OptionError(f"`mixture` must be between 0 and 1, not {mixture!r}.")
    model = _Model(first, second, correlation, mixture, _range(censoring), bool(days), seed)
    if out is None:
        if 8 * n * (first.size + 2) > free_memory():
            raise ResourceError(f"{n:,} rows do not fit in memory. Write them with `out=`.")
        return _table(0, n, model)
    step = model.batch_rows * _BATCHES_PER_FILE
    spans = Parts((start, min(start + step, n)) for start in range(0, n, step))
    # Random digits do not compress, and trying costs more than drawing them.
    plain = {"compression": "none", "use_dictionary": ["status"]}
    write_folder(out, spans, partial(_arrow_table, model=model), stage="Simulating", **plain)
    return out


def _effects(option: str, values: Any, terms: int | None) -> Floats:
    vector = np.ravel(values)
    if not vector.size or vector.dtype.kind not in "iuf" or not np.isfinite(vector).all():
        raise OptionError(f"`{option}` must be one or more finite numbers.")
    return np.resize(vector.astype(float), terms or vector.size)


def _range(censoring: Any) -> tuple[float, float] | None:
    if censoring is None:
        return None
    ends = np.ravel(censoring)
    if ends.size != 2 or ends.dtype.kind not in "iuf" or not 0 <= ends[0] <= ends[1] < np.inf:
        raise OptionError("`censoring` must be a range of times, (first, last), or None.")
    return float(ends[0]), float(ends[1])


def _table(start: int, stop: int, model: _Model) -> pd.DataFrame:
    """Rows `start` to `stop`, where `start` begins a batch."""
    size, step = stop - start, model.batch_rows
    x, time, status = np.empty((model.effects.size, size)), np.empty(size), np.empty(size, np.int64)

    def fill(first: int) -> None:
        rows = slice(first, min(first + step, size))
        time[rows], status[rows] = _draw(x[:, rows], (start + first) // step, model)

    list(run_here(fill, [(first,) for first in range(0, size, step)]))
    table = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))], copy=False)
    outcome = pd.DataFrame({"time": time, "status": status}, copy=False)
    return pd.concat([outcome, table], axis=1)


def _draw(x: Floats, batch: int, model: _Model) -> tuple[Floats, Any]:
    """Fill `x`, terms by rows, and give the rows' times and statuses."""
    random = np.random.default_rng([model.seed, batch])
    size, rho = x.shape[1], model.correlation
    for j, column in enumerate(x):
        random.standard_normal(out=column)
        if j:
            column *= np.sqrt(1 - rho**2)
            column += rho * x[j - 1]
    # The subdistribution's cumulative hazard is exp(xβ)·−log(1 − mixture·(1 − exp(−t))). Inverting
    # it at an exponential draw, through expm1 and log1p, keeps tiny times distinct.
    with np.errstate(all="ignore"):
        baseline = random.standard_exponential(size) * np.exp(-(model.effects @ x))
        reached = -np.expm1(-baseline) / model.mixture
        competing = random.standard_exponential(size) * np.exp(-(model.competing_effects @ x))
        time = np.where(reached < 1, -np.log1p(-reached), competing)
    status = np.where(reached < 1, 1, 2)
    if model.censoring:
        end = random.uniform(*model.censoring, size)
        time, status = np.minimum(time, end), np.where(time <= end, status, 0)
    return np.maximum(np.ceil(time * _DAYS_PER_UNIT), 1) if model.days else time, status


def _arrow_table(span: tuple[int, int], model: _Model) -> pa.Table:
    return pa.table({name: column.to_numpy() for name, column in _table(*span, model).items()})
