"""A second process that compiles half of the first regression's kernels, since numba uses one core.

It starts from the kernel that a fit needs last. It is given no data, and the fit finds its work in
the cache on disk. If it fails or is late, the fit compiles for itself.
"""

import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np

from riskset.kernels import censoring, columns, integrals, risk_sets, sorting
from riskset.kernels.disk_cache import OptionalCache
from riskset.kernels.scans import Steps


def late_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """The kernels in the order of their first use, each with the types of its arguments."""
    vector, table, cube = (np.empty((2,) * axes) for axes in (1, 2, 3))
    sign, short, index, long = (np.empty(2, f"int{bits}") for bits in (8, 16, 32, 64))
    by_step = np.empty((2, 2), np.int32)
    steps = Steps(vector, index, index, vector)
    layout = risk_sets.Layout(steps, index, sign, short, sign, index, by_step)
    exits = columns.Exits(long, vector, table, long)
    calls = [
        (risk_sets.risk_set_sums, layout, table, cube, cube),
        (risk_sets.breslow_jumps, table, table),
        (risk_sets.jump_totals, layout, table, table, vector),
        (risk_sets.hazard_met, layout, table, table, cube),
        (risk_sets.residuals, layout, table, table, cube, table),
        (columns.weigh_records, layout, table, table),
        (sorting.sums_by, table, index, vector, 0),
        (columns.totals_with_exits, layout, table, exits),
        (columns.accumulate_at_risk, index, cube, vector, table),
        (columns.add_carried_sums, layout, exits, cube, table, by_step, table),
        (sorting.scale_rows, table, vector),
        (columns.weighted_squares, vector, table),
        (integrals.add_later_jumps, layout, index, vector, (table, table), cube, table),
        (censoring.add_step_terms, layout, by_step, (cube, cube), (table, table), table),
        (censoring.add_covariate_terms, layout, index, exits, cube, table),
        (censoring.compensate, long, vector, table, table),
        (integrals.add_earlier_jumps, layout, vector, (table, vector), cube, table),
        (integrals.add_own_step, layout, vector, table, table),
        (censoring.add_censoring_integrals, index, index, vector, vector, table, table),
    ]
    return [(kernel, tuple(map(numba.typeof, given))) for kernel, *given in calls]


@cache
def start() -> threading.Thread | None:
    """Start the process, unless there is no cache, or it is filled. The thread waits for it."""
    kept = getattr(censoring.add_censoring_integrals, "_cache", None)
    if not (isinstance(kept, OptionalCache) and kept.is_empty()) or hasattr(sys, "frozen"):
        return None
    thread = threading.Thread(target=_run, daemon=True)
    thread.start()
    return thread


def _run() -> None:
    quiet = subprocess.DEVNULL
    with suppress(OSError, TypeError):
        command = sys.executable, "-P", "-m", __name__
        subprocess.run(command, stdin=quiet, stdout=quiet, stderr=quiet, check=False)


if __name__ == "__main__":
    for kernel, types in reversed(late_kernels()):
        kernel.compile(types)
