"""What a store knows of its runs: a small `run.json` in each, and the file `latest`."""

import json
import os
import re
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import psutil

from riskset.pipelines.errors import StoreError
from riskset.pipelines.results.store.location import Location

LATEST = "latest"
RECORD = "run.json"
RESULTS = "results.zarr"
REPORT = "report.html"

# A run on another machine is taken for dead when its record has been silent this long.
LEASE_SECONDS = 300
_RUN_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d{6}\.\d{3}Z-[0-9a-f]{4}")


@dataclass
class Record:
    """The state of one run. It holds names, counts and times, and no value from the data."""

    name: str
    state: str = "running"  # or "failed", "complete", or "discarded" if it cannot be deleted
    key: str = ""
    error: str = ""
    analyses: dict[str, dict[str, Any]] = field(default_factory=dict)
    held: list[str] = field(default_factory=list)  # the limits that the run broke
    promoted: float | None = None
    pinned: list[str] = field(default_factory=list)  # the runs that its config names
    ticket: int | None = None
    started: float = field(default_factory=time.time)
    updated: float = field(default_factory=time.time)
    host: str = field(default_factory=socket.gethostname)
    pid: int = field(default_factory=os.getpid)

    @property
    def alive(self) -> bool:
        """Whether a process is still working on this run."""
        if self.state != "running" or time.time() - self.updated > LEASE_SECONDS:
            return False
        return self.host != socket.gethostname() or is_running(self.pid, since=self.started)

    @property
    def standing(self) -> str:
        """The state, or "held" or "promoted" for a complete run that broke a limit."""
        return ("promoted" if self.promoted else "held") if self.held else self.state

    def write(self, store: Location) -> None:
        """Save the record, which also shows that the run lives."""
        self.updated = time.time()
        (store / self.name / RECORD).write(json.dumps(asdict(self), indent=1).encode())


def is_running(pid: int, *, since: float) -> bool:
    """Whether the process `pid` lives, and is old enough to be the one that was there `since`."""
    try:
        process = psutil.Process(pid)
        # Start times are counted from the boot, which is known only to a second or so.
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() < since + 5
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def read_record(run: Location) -> Record | None:
    """The record of `run`, or None if it is no run."""
    try:
        stored = json.loads((run / RECORD).read() or b"")
        known = {f.name: stored[f.name] for f in fields(Record) if f.name in stored}
    except (ValueError, TypeError, PermissionError):
        return None
    return Record(**{**known, "name": run.name})


def records(store: Location) -> list[Record]:
    """Every run in `store`, oldest first."""
    return [record for run in store.children() if (record := read_record(run))]


def latest(store: Location) -> str | None:
    """The name of the run that readers get: the newest that is complete and was not held."""
    return ((store / LATEST).read() or b"").decode().strip() or None


def promote(store: Location, name: str) -> None:
    """Make a complete run the latest."""
    record = read_record(store / name) if _RUN_NAME.fullmatch(name) else None
    if record is None or record.state != "complete":
        raise StoreError(f"{store} has no complete run {name!r}. `riskset show` lists its runs.")
    if any(other.alive for other in records(store)):
        raise StoreError("A run is in progress on this store. Wait for it to end.")
    record.promoted = time.time()
    (store / name / RECORD).write(json.dumps(asdict(record), indent=1).encode())
    (store / LATEST).write(f"{name}\n".encode())


def remove_run(store: Location, name: str) -> None:
    """Delete a run. Its root goes first, so that what a crash leaves of it cannot be opened."""
    run = store / name
    for doomed in (run / RESULTS / ".zgroup", run / RESULTS / ".zmetadata", run / RECORD, run):
        doomed.remove()


def remove_runs(store: Location, names: Iterable[str]) -> Iterator[str]:
    """Delete every run that can be, giving its name once it is gone. Then raise for the others."""
    left = []
    for name in names:
        try:
            remove_run(store, name)
        except (OSError, StoreError):
            left.append(name)
        else:
            yield name
    if left:
        more = f" and {len(left) - 1:,} more" if left[1:] else ""
        raise StoreError(
            f"Could not delete run {left[0]}{more} from {store}, so results remain there. Check "
            "your permission to delete, and any lock or retention rule. Then run `riskset prune`."
        )


def remains(store: Location) -> list[str]:
    """The runs whose deletion stopped halfway: they have results, and no record."""
    names = []
    for run in store.children():
        # Another user's run is closed to us.
        with suppress(PermissionError):
            if _RUN_NAME.fullmatch(run.name):
                # A new run writes its record before anything else but that record's hidden draft.
                begun = any(not each.name.startswith(".") for each in run.children())
                if begun and not (run / RECORD).exists():
                    names.append(run.name)
    return names


def surplus(store: Location, keep: int) -> list[str]:
    """The complete runs before the newest `keep`, and what earlier deletions left behind.

    The latest is never among them, nor a run that the config of a remaining one names.
    """
    known, newest = records(store), latest(store)
    complete = [record.name for record in known if record.state == "complete"]
    discarded = [record.name for record in known if record.state == "discarded"]
    doomed = [*complete[: max(0, len(complete) - keep)], *discarded, *remains(store)]
    staying = [record for record in known if record.name == newest or record.name not in doomed]
    spared = {newest, *(name for record in staying for name in record.pinned)}
    return sorted(name for name in doomed if name not in spared)
