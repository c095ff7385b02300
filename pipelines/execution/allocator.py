"""Reuse of freed memory on Dask's workers, for work that makes many short-lived arrays."""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import psutil

# glibc's numbers for its settings, and the most that it would choose for them by itself.
_TRIM, _MMAP = -1, -3
_REUSING = {_TRIM: 2**26, _MMAP: 2**25}
# Below this share of its limit, a worker has no need of what it has freed.
_AMPLE = 0.3

_lock = threading.Lock()
_users = 0


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def give_back() -> None:
    """Return freed memory to the system. Neither glibc nor Arrow does so for small pieces."""
    if libc := _glibc():
        libc.malloc_trim(0)
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()


@contextmanager
def reusing_memory(limit: float = 0) -> Iterator[None]:
    """Keep freed arrays for the next ones. Give them back at the end, unless `limit` is far off.

    Dask has glibc return each array to the system at once, so that spilling frees memory. Every new
    array is then cleared page by page, which doubles the time of a batch of replicates.
    """
    global _users
    trim, libc = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), _glibc()
    if not (trim.isdecimal() and libc):
        yield
        return
    with _lock:
        _users += 1
        for setting, value in _REUSING.items():
            libc.mallopt(setting, value)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users and psutil.Process().memory_info().rss > _AMPLE * limit:
                libc.mallopt(_TRIM, min(int(trim), 2**31 - 1))
                libc.mallopt(_MMAP, 2**17)
                libc.malloc_trim(0)
