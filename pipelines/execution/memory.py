"""What memory there is and what a job needs, so that one that cannot fit is refused at once."""

import shutil
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.tasks import active_client, workers

# Blocks may take this share of what a worker's libraries leave. The rest is for its tasks.
_SHARE_HELD, _LIBRARIES = 0.45, 4e8
# A record's own fields, and what a fit keeps beside them.
_RECORD_BYTES, _FIT_BYTES = 24, 56
# The values in a block: few enough for the cache, unless the blocks would then be too many.
_BLOCK_VALUES, _MOST_BLOCK_VALUES, _MANY_BLOCKS = 2**20, 2**23, 1024
# By cgroup version: its folder, the files of the limit and the usage, and the cache in that usage.
_CGROUPS = {
    2: ("", "memory.max", "memory.current", "inactive_file"),
    1: ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def size(nbytes: float) -> str:
    """`nbytes` in the nearest decimal unit."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if nbytes >= scale:
            return f"{nbytes / scale:,.1f} {unit}"
    return f"{nbytes / 1e3:,.1f} kB"


def free_memory(root: Path = Path("/")) -> int:
    """The bytes that this process can still take: the machine's, or fewer in a container."""
    free = psutil.virtual_memory().available
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                free = min([free, *_room(root, Path(path), 1 if controllers else 2)])
    return free


def _room(root: Path, group: Path, version: int) -> list[int]:
    """What is left under the limit of `group`, and of each group above it."""
    mount, limit, usage, cache = _CGROUPS[version]
    rooms = []
    for each in (group, *group.parents):
        folder = root / "sys/fs/cgroup" / mount / str(each).lstrip("/")
        with suppress(OSError, ValueError):  # No such group here, or a limit of "max".
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            rooms.append(max(room + int(counts.get(cache, 0)), 0))
    return rooms


def worker_memory() -> list[int]:
    """The bytes that each worker may use; without a cluster, those free in this process."""
    if (client := active_client()) and (limits := workers(client).memory):
        return [limit or psutil.virtual_memory().total for limit in limits]
    return [free_memory()]


def held_bytes(limit: float) -> float:
    """What a worker with this memory `limit` keeps of its blocks, before it writes them to disk."""
    return _SHARE_HELD * max(limit - _LIBRARIES, 0)


def portion_bytes() -> int:
    """The size of a message between workers, and of what a task puts together at once."""
    if not ((client := active_client()) and workers(client).seats):
        return 2**25
    memory = worker_memory()
    each_thread = min(memory) * len(memory) // len(workers(client).seats)
    return min(max(each_thread // 64, 2**22), 2**26)


def block_size(n: int, width: int) -> int:
    """The default number of records in a block. It does not depend on the number of workers."""
    per_record = width + 5
    values = min(max(_BLOCK_VALUES, n * per_record // _MANY_BLOCKS), _MOST_BLOCK_VALUES)
    most = max(values // per_record, 1024)
    # Two threads on a small cohort would spend their time in handing over the GIL.
    count = 2 * -(-n // most // 2) if n > min(most, max(2**18 // per_record, 5000)) else 1
    return -(-n // max(count, 1))


def record_bytes(records: int, row_bytes: int) -> int:
    """What records take, where the design of each takes `row_bytes`."""
    return records * (row_bytes + _RECORD_BYTES)


def fit_bytes(records: int, row_bytes: int) -> int:
    """What a regression holds, where a record's design takes `row_bytes`."""
    return record_bytes(records, row_bytes + _FIT_BYTES)


def sort_bytes(records: int, row_bytes: int) -> int:
    """The most that workers hold for a regression. A sort has its input and output at once."""
    return max(fit_bytes(records, row_bytes), 3 * record_bytes(records, row_bytes))


def has_room(nbytes: int) -> bool:
    """Whether blocks that could be made again in every pass are better kept."""
    client = active_client()
    return nbytes < _SHARE_HELD * (sum(worker_memory()) + (_free_disks(client) if client else 0))


def check_here(needed: float, what: str, mend: str) -> None:
    """Refuse `what`, if this process has fewer than the `needed` bytes free."""
    if needed > (free := free_memory()):
        raise ResourceError(
            f"{what} needs {size(needed)} of memory, and {size(free)} is free. {mend}"
        )


def check_by_time(times: int, columns: int, what: str, mend: str = "") -> None:
    """Refuse a table with `columns` numbers at each of some `times`, if it cannot be held here."""
    check_here(
        8 * times * columns,
        f"{what}, at about {times:,} distinct times,",
        f"Round the times, to whole days for instance{mend}.",
    )


def check_sort(records: int, row_bytes: int) -> None:
    """Refuse a regression on sorted records that does not fit."""
    needed = (sort_bytes if active_client() else fit_bytes)(records, row_bytes)
    check_blocks(needed, f"A fit of {records:,} records")


def check_blocks(needed: float, what: str) -> None:
    """Refuse `what`, if its bytes fit neither this process, nor a cluster's memory and disks."""
    if not (client := active_client()):
        mend = "Start a `distributed.Client`, which spills to disk, or use `riskset run`."
        check_here(needed, what, mend)
        return
    memory = sum(worker_memory())
    spilled = needed - sum(map(held_bytes, worker_memory()))
    if spilled > 0 and spilled > (free := _free_disks(client)):
        raise ResourceError(
            f"{what} would take {size(needed)}. With {size(memory)} of memory, workers would "
            f"spill {size(spilled)} to their disks, which have {size(free)} free. Add workers, "
            "put `dask.scratch` on a larger disk, or use fewer terms."
        )


def _free_disks(client: Any) -> int:
    return sum(dict(client.run(_free_disk).values()).values())


def _free_disk(dask_worker: Any) -> tuple[tuple[str, int], int]:
    """A worker's scratch disk, which others on its machine may share, and the room on it."""
    folder = Path(dask_worker.local_directory)
    return (socket.gethostname(), folder.stat().st_dev), shutil.disk_usage(folder).free
