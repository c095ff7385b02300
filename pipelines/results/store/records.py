"""What a store knows of its runs: a small `run.json` in each, and the file `latest`."""

import json
import os
import socket
import time
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import psutil

from riskset.pipelines.results.store.location import Location

LATEST = "latest"
RECORD = "run.json"
RESULTS = "results.zarr"
REPORT = "report.html"

# A run on another machine is taken for dead when its record has been silent this long.
LEASE_SECONDS = 300


@dataclass
class Record:
    """The state of one run. It holds names, counts and times, and no value from the data."""

    name: str
    state: str = "running"  # or "failed", or "complete"
    key: str = ""
    error: str = ""
    analyses: dict[str, dict[str, Any]] = field(default_factory=dict)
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
    """The name of the newest complete run."""
    return ((store / LATEST).read() or b"").decode().strip() or None


def remove_run(store: Location, name: str) -> None:
    """Delete a run. Its root goes first, so that what a crash leaves of it cannot be opened."""
    run = store / name
    for doomed in (run / RESULTS / ".zgroup", run / RESULTS / ".zmetadata", run / RECORD, run):
        doomed.remove()


def surplus(store: Location, keep: int) -> list[str]:
    """The complete runs before the newest `keep`. The latest is never among them."""
    complete = [record.name for record in records(store) if record.state == "complete"]
    newest = latest(store)
    return [name for name in complete[: max(0, len(complete) - keep)] if name != newest]
