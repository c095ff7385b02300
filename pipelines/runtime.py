"""Where work runs: on the active Dask client, else on local threads. The same code serves both."""

import os
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, reduce
from itertools import cycle, repeat
from operator import itemgetter
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_thread = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None
_known_seats: WeakKeyDictionary[Any, tuple[int, list[Any]]] = WeakKeyDictionary()


def active_client() -> Any:
    """The Dask client to use, or None: there is none, or this is already inside a task."""
    if "distributed" not in sys.modules or in_task():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def in_task() -> bool:
    """Whether this thread is running a task, in which case nested work runs in place."""
    return getattr(_thread, "busy", False)


def thread_count() -> int:
    """How many tasks can run at once."""
    if client := active_client():
        return max(1, sum(client.nthreads().values()))
    return 1 if in_task() else _cores()


def worker_memory() -> list[int]:
    """The bytes that each worker may use; without a cluster, those free on this machine."""
    if client := active_client():
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        if workers:
            return [worker["memory_limit"] or psutil.virtual_memory().total for worker in workers]
    return [psutil.virtual_memory().available]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork. Freeing one large array first makes
    # glibc reuse blocks' temporaries, instead of having the system clear new pages for each.
    np.empty(30 * 2**20, np.uint8)
    return ThreadPoolExecutor(_cores(), thread_name_prefix="riskset")


@cache
def _blas(scipy_is_loaded: bool) -> ThreadpoolController:
    # SciPy brings a second BLAS, which an earlier controller would not know.
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: tasks fill the cores, and the bits do not depend on their number."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit = _blas("scipy.linalg" in sys.modules).limit(limits=1)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()


@contextmanager
def as_task() -> Iterator[None]:
    """Mark this thread as running a task."""
    outer, _thread.busy = in_task(), True
    try:
        with single_threaded_blas():
            yield
    finally:
        _thread.busy = outer


class _Failure:
    """An exception passed on as a value, since Dask logs those that tasks raise, data and all."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _Call:
    """A function with its plain arguments, hidden from Dask's walks and logs."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function = function
        self.remote = [i for i, argument in enumerate(arguments) if _is_future(argument)]
        self.arguments = [None if _is_future(argument) else argument for argument in arguments]

    def __call__(self, *fetched: Any) -> Any:
        arguments = list(self.arguments)
        for i, value in zip(self.remote, fetched, strict=True):
            if isinstance(value, _Failure):
                return value
            arguments[i] = value
        try:
            with as_task():
                return self.function(*arguments)
        except Exception as error:
            return _Failure(error)


def _is_future(value: Any) -> bool:
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


def submit(client: Any, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
    """One task on the cluster. Futures among `arguments` arrive as their values."""
    name = getattr(function, "__name__", type(function).__name__).strip("_<>")
    with warnings.catch_warnings():
        # Data goes in the graph on purpose: a lost worker's scattered data cannot be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(
            _Call(function, arguments),
            *filter(_is_future, arguments),
            key=f"{name}-{uuid.uuid4().hex}",
            **placement,
        )


def submit_all(
    client: Any, function: Callable[..., Any], calls: Iterable[Sequence[Any]]
) -> list[Any]:
    """A task for each call, dealt to the workers in turn.

    The i-th item of every `Parts` then lives on the same worker. Left to itself, the scheduler would
    move a block to whichever worker is least busy, in every round.
    """
    seats = _seats(client, int(time.monotonic() / 5))
    places = [{"workers": [name], "allow_other_workers": True} for name in seats] or [{}]
    return [submit(client, function, *call, **place) for call, place in zip(calls, cycle(places))]


def _seats(client: Any, period: int) -> list[Any]:
    """Each worker once for each of its threads. The scheduler is asked once a `period`."""
    if _known_seats.get(client, (None,))[0] != period:
        threads = sorted(client.nthreads().items())
        most = max((count for _, count in threads), default=0)
        seats = [name for turn in range(most) for name, count in threads if turn < count]
        _known_seats[client] = period, seats
    return _known_seats[client][1]


def run_all(function: Callable[..., U], calls: Sequence[Sequence[Any]]) -> "Parts[U]":
    """`function(*call)` for every call, left where it is computed."""
    client = active_client()
    return Parts(submit_all(client, function, calls) if client else run_here(function, calls))


def unwrap(value: Any) -> Any:
    """A task's result, or its exception raised here."""
    if isinstance(value, _Failure):
        raise value.error
    return value


def run_here(function: Callable[..., U], calls: Sequence[Sequence[Any]]) -> list[U]:
    """`function(*call)` for every call, on this process's threads."""
    if in_task():
        return [function(*call) for call in calls]
    results: list[Any] = [None] * len(calls)
    waiting = deque(enumerate(calls))

    # One loop a thread, this one included: a future for every call would cost more than most calls.
    def work() -> None:
        with as_task():
            try:
                for i, call in _drain(waiting):
                    results[i] = function(*call)
            finally:
                waiting.clear()

    with single_threaded_blas():
        others = [_pool(os.getpid()).submit(work) for _ in range(min(_cores(), len(calls)) - 1)]
        try:
            work()
        finally:
            errors = [other.exception() for other in others if not other.cancel()]
    if error := next(filter(None, errors), None):
        raise error
    return results


def _drain(queue: deque[T]) -> Iterator[T]:
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def stream_here(
    function: Callable[..., U], calls: Sequence[Sequence[Any]], each: int
) -> Iterator[U]:
    """`run_here` on `each` calls a thread at a time, so that not all results are held at once."""
    window = each * _cores()
    for first in range(0, len(calls), window):
        yield from run_here(function, calls[first : first + window])


class Parts(Generic[T]):
    """A list whose items stay where they were made: in this process, or on the workers.

    In `map` and its kin, an argument that is itself a `Parts` gives each call its own item, and
    any other argument goes to every call. Functions must not change their arguments, because a
    cluster may run them again.
    """

    def __init__(self, items: Iterable[T]) -> None:
        self.items: list[Any] = list(items)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, which: slice) -> "Parts[T]":
        return Parts(self.items[which])

    def calls(self, arguments: Sequence[Any]) -> list[list[Any]]:
        """Each item followed by its own `arguments`."""
        columns = (each.items if isinstance(each, Parts) else repeat(each) for each in arguments)
        return list(map(list, zip(self.items, *columns, strict=False)))

    def map(self, function: Callable[..., U], *arguments: Any) -> "Parts[U]":
        """`function(item, *arguments)` for every item, left where it is computed."""
        return run_all(function, self.calls(arguments))

    def gather(self) -> list[T]:
        """The items, brought to this process. Meant for summaries."""
        futures = list(filter(_is_future, self.items))
        if not futures:
            return list(self.items)
        fetched = iter(futures[0].client.gather(futures))
        return [unwrap(next(fetched)) if _is_future(item) else item for item in self.items]

    def collect(self, function: Callable[..., U], *arguments: Any) -> list[U]:
        """`map`, then `gather`."""
        return self.map(function, *arguments).gather()

    def stream(self, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """Like `collect`, but the results arrive in order and need not all be held."""
        if not active_client():
            yield from stream_here(function, self.calls(arguments), 8)
            return
        results = self.map(function, *arguments).items
        while results:
            batch, results = results[:32], results[32:]
            yield from Parts(batch).gather()

    def sum(self, function: Callable[..., U], *arguments: Any) -> U:
        """The sum of the results in item order, field by field if they are tuples."""
        return reduce(add, self.stream(function, *arguments))

    def pick(self, index: Any) -> "Parts[Any]":
        """`item[index]` for every item."""
        if active_client():
            return self.map(itemgetter(index))
        return Parts(item[index] for item in self.items)


def add(left: Any, right: Any) -> Any:
    """The sum, field by field for tuples."""
    if not isinstance(left, tuple):
        return left + right
    fields = [add(a, b) for a, b in zip(left, right, strict=True)]
    return type(left)(*fields) if hasattr(left, "_fields") else tuple(fields)


def share(value: T) -> T:
    """A large argument sent to the cluster once, instead of with each task that takes it."""
    client = active_client()
    return submit(client, _identity, value) if client else value


def _identity(value: T) -> T:
    return value
