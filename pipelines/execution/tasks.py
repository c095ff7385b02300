"""Tasks on the active Dask client: where they run, and how their errors stay out of its logs."""

import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from riskset.pipelines.execution.allocator import reusing_memory
from riskset.pipelines.execution.progress import pass_listener
from riskset.pipelines.execution.threads import as_task, in_task

# The scheduler is asked for its workers no more often than this.
_SECONDS_KNOWN = 2.0
# A task that runs for longer than this says how many items it has done, under this topic.
_SECONDS_QUIET, _PROGRESS = 2.0, "riskset-progress"

_LARGE_BYTES = 2**18
# Dask's own name for tasks that are not worth stealing.
_UNSTOLEN = "split-shuffle"

T = TypeVar("T")


class Workers(NamedTuple):
    """A cluster's workers. `seats` names each once for each of its threads."""

    seats: list[str]
    memory: list[int | None]


_known: WeakKeyDictionary[Any, tuple[Hashable, float, Workers]] = WeakKeyDictionary()
_stealing: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def active_client() -> Any:
    """The Dask client to use, or None: there is none, or this is already inside a task."""
    if "distributed" not in sys.modules or in_task():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def cluster_identity() -> Hashable:
    """A value that changes when what was left on the workers is gone, as after a restart."""
    client = active_client()
    return client and (client.id, client.generation)


def workers(client: Any) -> Workers:
    """The workers that the scheduler has."""
    identity, asked, found = _known.get(client, (None, 0.0, Workers([], [])))
    if (
        identity != client.generation
        or time.monotonic() > asked + _SECONDS_KNOWN
        or not found.seats
    ):
        known = sorted(client.scheduler_info(n_workers=-1)["workers"].items())
        most = max((each["nthreads"] for _, each in known), default=0)
        seats = [name for turn in range(most) for name, each in known if turn < each["nthreads"]]
        found = Workers(seats, [each["memory_limit"] for _, each in known])
        _known[client] = client.generation, time.monotonic(), found
    return found


def _steals(client: Any) -> bool:
    """Whether the scheduler moves waiting tasks, and so their whole shards, to idle workers."""
    if client not in _stealing:
        _stealing[client] = client.run_on_scheduler(
            lambda dask_scheduler: "stealing" in dask_scheduler.extensions
        )
    return _stealing[client]


class _Failure:
    """An exception passed on as a value, since Dask logs those that tasks raise, data and all."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Parcel:
    """A value as one message, hidden from Dask's walks and logs.

    Dask would send each small array as a frame of its own, and the scheduler would open them all.
    """

    def __init__(self, value: Any) -> None:
        self.large: list[Any] = []
        self.rest = cloudpickle.dumps(value, buffer_callback=self._stays_inside, protocol=5)

    def _stays_inside(self, buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE_BYTES:
            return True
        self.large.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    def __sizeof__(self) -> int:
        return len(self.rest) + sum(buffer.nbytes for buffer in self.large)

    def opened(self) -> Any:
        """The value. Its arrays are aligned and writable, as kernels need."""
        return pickle.loads(self.rest, buffers=[buffer.copy() for buffer in self.large])


class _Call:
    """A function with its plain arguments, which waits for those that are futures."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.remote = [i for i, argument in enumerate(arguments) if is_future(argument)]
        self.parcel = Parcel((function, [None if is_future(each) else each for each in arguments]))

    def __call__(self, *fetched: Any) -> Any:
        if failure := next((value for value in fetched if isinstance(value, _Failure)), None):
            return failure
        try:
            function, arguments = self.parcel.opened()
            for i, value in zip(self.remote, fetched, strict=True):
                arguments[i] = value
            limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
            with as_task(), reusing_memory(limit or 0):
                return function(*arguments)
        except Exception as error:
            return _Failure(error)


def is_future(value: Any) -> bool:
    """Whether `value` is on the cluster."""
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


class Placed(NamedTuple):
    """A task's future, and the worker that it was sent to."""

    future: Any
    worker: str | None


def seats(client: Any, count: int) -> list[str | None]:
    """The workers for `count` tasks that need nothing from another: each thread in turn."""
    return list(islice(cycle(workers(client).seats or [None]), count))


def home(client: Any, placed: Placed) -> str | None:
    """The worker that holds a result. That of a lost worker has been made again elsewhere."""
    if placed.worker in workers(client).seats:
        return placed.worker
    holders = client.who_has([placed.future]).get(placed.future.key)
    return min(holders) if holders else placed.worker


def submit(
    client: Any,
    name: str,
    function: Callable[..., Any],
    calls: Sequence[Sequence[Any]],
    where: Sequence[str | None] | None = None,
) -> list[Placed]:
    """A task for each call, shown under `name`. Futures in a call arrive as their values.

    Each runs on its worker in `where`, by default on the `seats`, unless that worker is gone. Left
    to itself, the scheduler would move a shard to whichever worker is least busy.
    """
    token, placed = uuid.uuid4().hex, []
    group = f"{_UNSTOLEN}-{token}-{name}" if _steals(client) else f"{name}-{token}"
    with warnings.catch_warnings():
        # Data goes in the graph on purpose: a lost worker's scattered data cannot be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        for i, (call, worker) in enumerate(
            zip(calls, where or seats(client, len(calls)), strict=True)
        ):
            place = {"workers": [worker], "allow_other_workers": True} if worker else {}
            future = client.submit(
                _Call(function, call), *filter(is_future, call), key=(group, i), **place
            )
            placed.append(Placed(future, worker))
    return placed


def task_name(function: Callable[..., Any]) -> str:
    """What the dashboard calls the tasks of `function`."""
    return getattr(function, "__name__", type(function).__name__).strip("_<>")


def counted(results: Iterable[T], label: tuple[str, int, int]) -> Iterator[T]:
    """`results`, with word to the scheduler now and then. `label` is (round, first item, total)."""
    worker, told = sys.modules["distributed"].get_worker(), time.monotonic()
    start, done = told, 0
    for done, result in enumerate(results, 1):
        yield result
        if time.monotonic() > told + _SECONDS_QUIET:
            told = time.monotonic()
            worker.log_event(_PROGRESS, (*label, done))
    if told > start:
        worker.log_event(_PROGRESS, (*label, done))


def fetch(placed: Sequence[Placed]) -> list[Any]:
    """The results of some tasks. An error in one is raised here."""
    futures = [each.future for each in placed]
    client, listener = futures[0].client, pass_listener()
    seen = None
    while listener and not _finish_soon(futures):
        events = [event for _, event in client.get_events(_PROGRESS)]
        if events and events[-1] != seen:
            latest, _, total, _ = seen = events[-1]
            done = {first: count for own, first, _, count in events if own == latest}
            if sum(done.values()) < total:
                listener(sum(done.values()), total)
    return list(map(unwrap, client.gather(list(futures))))


def _finish_soon(futures: Sequence[Any]) -> bool:
    try:
        sys.modules["distributed"].wait(futures, timeout=_SECONDS_QUIET)
    except TimeoutError:
        return False
    return True


def unwrap(value: Any) -> Any:
    """A task's result, or its exception raised here."""
    if isinstance(value, _Failure):
        raise value.error
    return value.opened() if isinstance(value, Parcel) else value
