"""Whether a job fits the machines, so that one that cannot is refused before it starts."""

from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.memory import (
    check_here,
    check_on_workers,
    fit_bytes,
    worker_memory,
)
from riskset.pipelines.execution.memory import size as size
from riskset.pipelines.results.store.location import Location

# The information, its factor, the sandwich and the partial sums are each terms × terms.
_SQUARE_MATRICES = 6
# A prediction has a working copy.
_COPIES = 2


def block_bytes(rows: int, terms: int, delayed_entry: bool) -> int:
    """The most that a regression holds. Entry times are a second sorted stream of the same rows."""
    return fit_bytes(rows * (1 + delayed_entry), 8 * terms)


def check_terms(terms: int) -> None:
    """Refuse so many terms that a worker cannot hold their square matrices."""
    needed, have = _SQUARE_MATRICES * 8 * terms**2, min(worker_memory())
    if needed > have:
        raise ResourceError(
            f"The {terms:,} terms need {size(needed)} on each worker, which has {size(have)}. "
            "Move a column with many levels to `strata`, fit a penalised path, or raise "
            "`dask.memory_limit`."
        )


def check_blocks(nbytes: int) -> None:
    """Refuse blocks that fit neither a cluster's memory nor its disks."""
    check_on_workers(nbytes, "The sorted rows")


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
