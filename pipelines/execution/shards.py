"""A shard: the items that one thread of a worker holds, in memory or else in a scratch file.

Dask spills a value whole, and writes it again after every use. A pass over a cohort larger than
memory needs one item at a time, and never changes it. So a shard writes an item at most once.
"""

import pickle
import tempfile
import threading
import time
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil
from dask.sizeof import sizeof
from distributed import get_worker
from distributed.protocol import dask_deserialize, dask_serialize
from distributed.worker import thread_state

from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.allocator import give_back
from riskset.pipelines.execution.memory import held_bytes
from riskset.pipelines.execution.tasks import Parcel

# Dask spills from 0.7 of a worker's limit, pauses it at 0.8 and kills it at 0.95.
_CROWDED, _SECONDS_BETWEEN_LOOKS = 0.65, 0.05
_DISCOUNT = 256


class _Process:
    """What this worker process lets shards hold, and where the rest goes."""

    lock = threading.RLock()
    limit = budget = float("inf")
    crowded, looked = False, 0.0
    folder: str | None = None
    resident = 0
    # Shards that Dask has spilled, by their key: they stay here, with their items on disk.
    parked: dict[Any, "Shard"] = {}  # noqa: RUF012


def _prepare_worker() -> None:
    """Take this worker's limits, and let go of spilled shards that it no longer holds."""
    worker = get_worker()
    _Process.limit = worker.memory_manager.memory_limit or float("inf")
    _Process.budget = held_bytes(_Process.limit)
    _Process.folder = worker.local_directory
    for key in list(_Process.parked):
        if not any(key in each.data for each in type(worker)._instances):
            _Process.parked.pop(key, None)


def _has_room(nbytes: int) -> bool:
    """Whether to keep a value in memory. The process may hold much that no shard counts."""
    if time.monotonic() > _Process.looked + _SECONDS_BETWEEN_LOOKS:
        _Process.crowded = _over_limit()
        if _Process.crowded:
            give_back()
            _Process.crowded = _over_limit()
        _Process.looked = time.monotonic()
    return not _Process.crowded and _Process.resident + nbytes <= _Process.budget


def _over_limit() -> bool:
    return bool(psutil.Process().memory_info().rss > _CROWDED * _Process.limit)


def _count(nbytes: int) -> None:
    with _Process.lock:
        _Process.resident += nbytes


class _Scratch:
    """A file without a name, so that no patient row outlives the process."""

    def __init__(self) -> None:
        self.file: Any = None
        self.lock, self.end = threading.Lock(), 0

    def write(self, buffers: Sequence[memoryview]) -> int:
        with self.lock:
            try:
                if self.file is None:
                    self.file = tempfile.TemporaryFile(dir=_Process.folder)  # noqa: SIM115
                    weakref.finalize(self, _close, self.file)
                start = self.file.seek(self.end)
                for buffer in buffers:
                    self.file.write(buffer)
                self.file.flush()
            except OSError as error:
                raise ResourceError(
                    f"A worker cannot write to its scratch folder: {error.strerror}. Add workers "
                    "or memory, or put `dask.scratch` on a larger disk."
                ) from None
            self.end = self.file.tell()
        return start

    def read(self, start: int, lengths: Sequence[int]) -> list[Any]:
        buffers = [np.empty(length, np.uint8) for length in lengths]
        with self.lock:
            self.file.seek(start)
            for buffer in buffers:
                if self.file.readinto(buffer) != buffer.size:
                    raise ResourceError("A worker's scratch file is cut short. Check its disk.")
        return buffers


def _close(file: Any) -> None:
    with suppress(OSError):  # A full disk refuses the last write again.
        file.close()


class _Written(NamedTuple):
    scratch: _Scratch
    header: bytes
    start: int
    lengths: list[int]


class _Value:
    """One value, which is in memory until it is written."""

    def __init__(self, value: Any, scratch: _Scratch) -> None:
        self.held, self.resident = value, 0
        header, buffers = _frames(value)
        self.nbytes = len(header) + sum(buffer.nbytes for buffer in buffers)
        if not _has_room(self.nbytes):
            self._write(header, buffers, scratch)
        else:
            self.resident = self.nbytes
            _count(self.nbytes)

    def _write(self, header: bytes, buffers: list[memoryview], scratch: _Scratch) -> None:
        # Python objects, such as ids, are in the header. A small one is quicker to keep here.
        if len(header) > 2**14:
            header, buffers = b"", [memoryview(header), *buffers]
        start = scratch.write(buffers)
        self.held = _Written(scratch, header, start, [buffer.nbytes for buffer in buffers])

    def spill(self, scratch: _Scratch) -> None:
        if self.resident:
            self._write(*_frames(self.held), scratch)
            self._uncount()

    def load(self) -> Any:
        held = self.held
        if not isinstance(held, _Written):
            return held
        buffers = held.scratch.read(held.start, held.lengths)
        return pickle.loads(held.header or buffers.pop(0), buffers=buffers)

    def _uncount(self) -> None:
        resident, self.resident = self.resident, 0
        _count(-resident)

    __del__ = _uncount


def _frames(value: Any) -> tuple[bytes, list[memoryview]]:
    buffers: list[pickle.PickleBuffer] = []
    header = cloudpickle.dumps(value, buffer_callback=buffers.append, protocol=5)
    return header, [buffer.raw() for buffer in buffers]


class Shard:
    """Items, each with a label. The members of a plain tuple are held, and read, separately."""

    def __init__(self, items: Iterable[Any] = (), labels: Iterable[int] | None = None) -> None:
        self.key = getattr(thread_state, "key", None)
        if self.key is not None:
            _prepare_worker()
        self.labels: list[int] = []
        self.travels = False
        self._held: list[Any] = []
        self._scratch = _Scratch()
        numbers = iter(labels or ())
        for item in items:
            self.append(item, next(numbers, 0))

    def __len__(self) -> int:
        return len(self._held)

    def append(self, item: Any, label: int = 0) -> None:
        """Add an item."""
        if type(item) is tuple:
            self._held.append(tuple(_Value(member, self._scratch) for member in item))
        else:
            self._held.append(_Value(item, self._scratch))
        self.labels.append(label)

    def item(self, i: int, path: Sequence[Any] = ()) -> Any:
        """Item `i`, indexed by each step of `path` in turn."""
        held = self._held[i]
        if path and type(held) is tuple:
            held, path = held[path[0]], path[1:]
        value = tuple(each.load() for each in held) if type(held) is tuple else held.load()
        for step in path:
            value = value[step]
        return value

    @classmethod
    def labelled(cls, first: int, stop: int, *shards: "Shard") -> "Shard":
        """The items of `shards` with labels from `first` up to `stop`. None is read or copied."""
        chosen = cls()
        for shard in shards:
            for held, label in zip(shard._held, shard.labels, strict=True):
                if first <= label < stop:
                    chosen._held.append(held)
                    chosen.labels.append(label)
        return chosen

    def _values(self) -> list[_Value]:
        return [each for held in self._held for each in (held if type(held) is tuple else [held])]

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, ([self.item(i) for i in range(len(self))], self.labels)


@sizeof.register(Shard)
def _size(shard: Shard) -> int:
    # Dask sizes its messages by this, but also refuses a task whose inputs exceed a worker's
    # memory. A shard that stays in place is read an item at a time, and so claims little.
    total = sum(value.nbytes for value in shard._values())
    return 1000 + (total if shard.travels else total // _DISCOUNT)


@dask_serialize.register(Shard)
def _serialize(shard: Shard, context: Any = None) -> tuple[dict[str, Any], list[Any]]:
    if context is None and shard.key is not None:  # Without a recipient, Dask is spilling it.
        for value in shard._values():
            value.spill(shard._scratch)
        give_back()
        _Process.parked[shard.key] = shard
        return {"parked": True}, [pickle.dumps(shard.key)]
    parcel = Parcel((shard.key, *shard.__reduce__()[1]))
    return {"parked": False}, [parcel.rest, *(buffer.data for buffer in parcel.large)]


@dask_deserialize.register(Shard)
def _deserialize(header: dict[str, Any], frames: list[Any]) -> Shard:
    if header["parked"]:
        return _Process.parked[pickle.loads(frames[0])]
    # Copies are aligned and writable, as kernels need, and do not keep the whole message alive.
    buffers = [np.frombuffer(frame, np.uint8).copy() for frame in frames[1:]]
    key, items, labels = pickle.loads(frames[0], buffers=buffers)
    shard = Shard(items, labels)
    shard.key = key
    return shard
