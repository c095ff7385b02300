"""A run that is being written: its turn at the store, the work it inherits, and its publication.

Every attempt writes only in a folder of its own, and resumes by copying what others finished. So
two runs cannot harm each other, even if one was wrongly taken for dead.
"""

import hashlib
import io
import secrets
import threading
import time
from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from riskset.pipelines.errors import StoreError
from riskset.pipelines.execution.progress import report
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import (
    LATEST,
    LEASE_SECONDS,
    RECORD,
    REPORT,
    RESULTS,
    Record,
    latest,
    read_record,
    records,
    remove_run,
)

_BATCHES = "batches"


class BatchFiles(MutableMapping[str, dict[str, Any]]):
    """Finished batches of arrays, a file each."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.written = 0

    def _file(self, key: str) -> Location:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"

    def __contains__(self, key: object) -> bool:
        return self._file(str(key)).exists()

    def __getitem__(self, key: str) -> dict[str, Any]:
        if (content := self._file(key).read()) is None:
            raise KeyError(key)
        with np.load(io.BytesIO(content)) as arrays:
            return {name: arrays[name][()] for name in arrays if name != "_key"}

    def __setitem__(self, key: str, batch: dict[str, Any]) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, _key=key, **batch)
        self.folder.make_private()
        self._file(key).write(content.getvalue())
        self.written += 1

    def __delitem__(self, key: str) -> None:
        self._file(key).remove()

    def __iter__(self) -> Iterator[str]:
        for file in self.folder.children():
            if file.name.endswith(".npz"):
                yield str(np.load(io.BytesIO(file.read() or b""))["_key"])

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Draft:
    """A new run's folder. End it with `publish`, `fail` or `discard`."""

    def __init__(self, store: Location) -> None:
        stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H%M%S.%f")[:-3]
        self.name = f"{stamp}Z-{secrets.token_hex(2)}"
        self.store = store
        self.folder = store / self.name
        self.results = self.folder / RESULTS
        self.record = Record(self.name)
        self.left_behind = False  # whether the store refused to delete something
        self._made: list[Path] = []
        self._batches: list[BatchFiles] = []
        self._ended = threading.Event()
        self._lock = threading.Lock()
        try:
            self._made = self.folder.make_private()
            self.record.write(store)
        except OSError as error:
            self.discard()
            if isinstance(error, PermissionError | NotADirectoryError | FileNotFoundError):
                reason = error.strerror or error
                raise StoreError(f"Cannot write to the store {store}: {reason}.") from None
            raise
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def wait_for_turn(self) -> None:
        """Wait for the runs that came first. This is Lamport's bakery, which needs no lock file."""
        ticket = 1 + max((other.ticket or 0 for other in self._others()), default=0)
        self._update(ticket=ticket)
        mine = ticket, self.name
        while any(o.alive and (o.ticket or 0, o.name) < mine for o in self._others()):
            report("Waiting for another run on this store")
            time.sleep(0.5 if self.store.is_local else 5)

    def repeated(self, key: str) -> Record | None:
        """The latest run, or one held since, with the input and config that `key` stands for."""
        newest = latest(self.store) or ""
        since = [o for o in self._others() if o.standing == "held" and o.name > newest]
        for record in filter(None, [read_record(self.store / newest) if newest else None, *since]):
            if record.key == key and (self.store / record.name / RESULTS).exists():
                return record
        return None

    def inherit(self, keys: dict[str, str]) -> None:
        """Copy from other runs the analyses with these `keys`, or else their finished batches."""
        others = [o for o in reversed(self._others()) if not o.alive and o.state != "discarded"]
        for analysis, key in keys.items():
            for other in others:
                done = other.analyses.get(analysis, {})
                if done.get("key") == key and self._copy_group(other.name, analysis):
                    self.finish(analysis, **{**done, "reused": True})
                    break
                with suppress(FileNotFoundError):
                    (self.store / other.name / _BATCHES / key).copy_to(self.folder / _BATCHES / key)

    def _copy_group(self, run: str, analysis: str) -> bool:
        source, target = self.store / run / RESULTS / analysis, self.results / analysis
        with suppress(FileNotFoundError):
            source.copy_to(target)
            # A run that is being pruned loses its record before any of its chunks.
            if (target / ".zgroup").exists() and read_record(self.store / run):
                return True
        target.remove()
        return False

    def batches(self, key: str, part: str) -> BatchFiles:
        """Where one `part` of the analysis with `key` keeps its finished batches."""
        self._batches.append(BatchFiles(self.folder / _BATCHES / key / part))
        return self._batches[-1]

    def finish(self, analysis: str, **facts: Any) -> None:
        """Record that the group of `analysis` is whole."""
        (self.results / analysis).flush()
        self._update(analyses={**self.record.analyses, analysis: facts})

    def publish(
        self, key: str, page: str, held: Sequence[str] = (), pinned: Sequence[str] = ()
    ) -> None:
        """Mark the sealed run complete, and only then move `latest` to it, unless it is `held`."""
        (self.folder / REPORT).write(page.encode())
        with self._tidying():
            (self.folder / _BATCHES).remove()
        self.folder.flush()
        self._update(state="complete", key=key, held=list(held), pinned=list(pinned))
        self._ended.set()
        if not held:
            (self.store / LATEST).write(f"{self.name}\n".encode())
        with self._tidying():
            self._remove_unfinished()

    def fail(self, error: str) -> bool:
        """Keep the run for the next one if it did new work, and say whether it was kept."""
        if self._ended.is_set():
            return False
        fitted = any(not facts.get("reused") for facts in self.record.analyses.values())
        if not fitted and not any(batches.written for batches in self._batches):
            self.discard()
            return False
        with self._tidying():
            for name in (".zgroup", ".zmetadata"):
                (self.results / name).remove()
            for group in self.results.children():
                if group.name not in self.record.analyses:
                    group.remove()
        # On a full disk the record stays as it is, and the run counts as interrupted.
        with suppress(OSError, StoreError):
            self._update(state="failed", error=error)
            self._remove_unfinished()
        self._ended.set()
        return True

    def discard(self) -> None:
        """Leave the store as it was. Where it refuses that, the run is marked as of no use."""
        with self._lock:
            self._ended.set()
        try:
            remove_run(self.store, self.name)
        except (OSError, StoreError):
            self.left_behind = True
            self.record.state, self.record.analyses = "discarded", {}
            with suppress(OSError):
                self.record.write(self.store)
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    @contextmanager
    def _tidying(self) -> Iterator[None]:
        """Deletions that the results do not depend on."""
        try:
            yield
        except (OSError, StoreError):
            self.left_behind = True

    def _others(self) -> list[Record]:
        return [record for record in records(self.store) if record.name != self.name]

    def _remove_unfinished(self) -> None:
        for other in self._others():
            if other.state != "complete" and not other.alive:
                with self._tidying():
                    remove_run(self.store, other.name)

    def _update(self, **changes: Any) -> None:
        with self._lock:
            if self._ended.is_set():
                return
            if not (self.folder / RECORD).exists():
                raise StoreError(f"Run {self.name} was deleted while it ran. Run it again.")
            vars(self.record).update(changes)
            self.record.write(self.store)

    def _keep_alive(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / 10):
            # The run's own next write meets the same fault, and reports it.
            with suppress(Exception):
                self._update()
