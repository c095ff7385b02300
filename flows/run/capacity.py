"""Whether a job fits the machines, so that one that cannot is refused before it starts."""

import shutil
import socket
from pathlib import Path
from typing import Any

import psutil

from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.parts import worker_memory
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.results.store.location import Location

# The information, its factor, the sandwich and the partial sums are each terms × terms.
_SQUARE_MATRICES = 6
# Dask spills what does not fit this share of a worker's memory.
_HELD_IN_MEMORY = 0.6
# The sort holds its input and its output at once, and a prediction its working copy.
_COPIES = 2


def size(nbytes: float) -> str:
    """`nbytes` in the nearest decimal unit."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if nbytes >= scale:
            return f"{nbytes / scale:,.1f} {unit}"
    return f"{nbytes / 1e3:,.1f} kB"


def block_bytes(rows: int, terms: int, delayed_entry: bool) -> int:
    """The size of the sorted blocks. Entry times are a second sorted stream of the same rows."""
    return 8 * rows * (terms + 8) * (2 if delayed_entry else 1)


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
    if not (client := active_client()):
        return
    memory = sum(worker_memory())
    spilled = _COPIES * nbytes - _HELD_IN_MEMORY * memory
    if spilled > 0 and spilled > (free := sum(dict(client.run(_free_disk).values()).values())):
        raise ResourceError(
            f"The sorted rows take {size(nbytes)}. With {size(memory)} of memory, workers would "
            f"spill {size(spilled)} to their disks, which have {size(free)} free. Add workers, "
            "put `dask.scratch` on a larger disk, or use fewer terms."
        )


def check_cube_in_memory(nbytes: int) -> None:
    """Refuse listed profiles whose predictions this process cannot hold."""
    if _COPIES * nbytes > (have := psutil.virtual_memory().available):
        raise ResourceError(
            f"Predicting these profiles needs {size(_COPIES * nbytes)} of memory, and {size(have)} "
            "is free. Use fewer `times`, or `profiles: cohort`, which is written in chunks."
        )


def check_store(store: str, nbytes: int) -> None:
    """Refuse predictions that the store's disk cannot take."""
    free = Location(store).free_bytes()
    if free is not None and nbytes > free:
        raise ResourceError(
            f"The predictions take up to {size(nbytes)}, and the store's disk has {size(free)} "
            "free. Use fewer `times` or profiles, run `riskset prune`, or move the store."
        )


def _free_disk(dask_worker: Any) -> tuple[tuple[str, int], int]:
    """A worker's scratch disk, which others on its machine may share, and the room on it."""
    folder = Path(dask_worker.local_directory)
    return (socket.gethostname(), folder.stat().st_dev), shutil.disk_usage(folder).free
