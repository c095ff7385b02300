"""Whether a job fits the machines, so that one that cannot is refused before it starts."""

from collections.abc import Sequence

from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.packing import Packing
from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.memory import (
    check_blocks,
    check_here,
    check_sort,
    fit_bytes,
    record_bytes,
    size,
    worker_memory,
)
from riskset.pipelines.models.specification import Memory
from riskset.pipelines.results.store.location import Location

# The information, its factor, the sandwich and the partial sums are each terms × terms.
_SQUARE_MATRICES = 6
# A prediction has a working copy.
_COPIES = 2


def check_fit(rows: Rows, encoders: Sequence[Encoder], terms: int, memory: Memory) -> int:
    """Refuse a regression that fits neither memory nor disk, and give what it will hold."""
    if memory.square_matrices:
        check_terms(terms)
    if not memory.sorts_rows:
        check_blocks(
            needed := record_bytes(rows.n_rows, 8 * terms), f"Encoding {rows.n_rows:,} rows"
        )
        return needed
    row_bytes = sum(Packing(encoder, rows).row_bytes for encoder in encoders)
    check_sort(rows.n_records, row_bytes)
    return fit_bytes(rows.n_records, row_bytes)


def check_terms(terms: int) -> None:
    """Refuse so many terms that a worker cannot hold their square matrices."""
    needed, have = _SQUARE_MATRICES * 8 * terms**2, min(worker_memory())
    if needed > have:
        raise ResourceError(
            f"The {terms:,} terms need {size(needed)} on each worker, which has {size(have)}. "
            "Move a column with many levels to `strata`, fit a penalised path, or raise "
            "`dask.memory_limit`."
        )


def check_cube_in_memory(nbytes: int) -> None:
    """Refuse listed profiles whose predictions this process cannot hold."""
    check_here(
        _COPIES * nbytes,
        "Predicting these profiles",
        "Use fewer `times`, or `profiles: cohort`, which is written in chunks.",
    )


def check_store(store: str, nbytes: int) -> None:
    """Refuse predictions that the store's disk cannot take."""
    free = Location(store).free_bytes()
    if free is not None and nbytes > free:
        raise ResourceError(
            f"The predictions take up to {size(nbytes)}, and the store's disk has {size(free)} "
            "free. Use fewer `times` or profiles, run `riskset prune`, or move the store."
        )
