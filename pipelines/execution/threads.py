"""This process's threads, and BLAS held to one thread beneath them."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_thread = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def in_task() -> bool:
    """Whether this thread is running a task, in which case nested work runs in place."""
    return getattr(_thread, "busy", False)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork. Freeing one large array first makes
    # glibc reuse blocks' temporaries, instead of having the system clear new pages for each.
    np.empty(30 * 2**20, np.uint8)
    # The caller is a thread too, and every thread that has handled blocks keeps memory for them.
    return ThreadPoolExecutor(max(cores() - 1, 1), thread_name_prefix="riskset")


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
        # A solver's trial step may overflow, and is then refused for its value.
        with single_threaded_blas(), np.errstate(over="ignore", invalid="ignore"):
            yield
    finally:
        _thread.busy = outer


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
        others = [_pool(os.getpid()).submit(work) for _ in range(min(cores(), len(calls)) - 1)]
        try:
            work()
        finally:
            errors = [other.exception() for other in others if not other.cancel()]
    if error := next(filter(None, errors), None):
        raise error
    return results


def start_here(function: Callable[..., U], *arguments: Any) -> Callable[[], U]:
    """Start `function(*arguments)` as a task on another thread. The result waits for its value."""
    return _pool(os.getpid()).submit(as_task()(function), *arguments).result


def zeros_here(shape: tuple[int, ...]) -> np.ndarray:
    """A large table of zeros. The threads share the system's work of finding its pages."""
    table = np.empty(shape)
    run_here(np.copyto, [(part, 0.0) for part in np.array_split(table, 1 + table.size // 2**20)])
    return table


def _drain(queue: deque[T]) -> Iterator[T]:
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def stream_here(
    function: Callable[..., U], calls: Sequence[Sequence[Any]], each: int
) -> Iterator[U]:
    """`run_here` on `each` calls a thread at a time, so that not all results are held at once."""
    window = each * cores()
    for first in range(0, len(calls), window):
        yield from run_here(function, calls[first : first + window])
