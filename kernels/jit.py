"""The one place that sets numba's options.

A kernel copies arrays by loops: `a[i] = b` compiles an error message that takes three seconds.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from riskset.kernels.disk_cache import OptionalCache

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]

F = TypeVar("F", bound=Callable[..., Any])

# Kernels are serial and release the GIL: threads come from the caller, because numba's own
# parallel loops can abort the process when two threads enter them.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes so many objects that collecting among them takes a sixth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    compiled.compile = _uncollected()(compiled.compile)
    # This is what `cache=True` does. If no folder is writable, every process compiles for itself.
    with suppress(Exception):
        compiled._cache = OptionalCache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile `function`, keeping the order of its floating-point operations."""
    return _compile(function, fastmath={"contract"})


def borrowing(function: F) -> F:
    """A `kernel` that makes no array, and so need not count references to its views.

    Each count is an atomic operation, which costs more than a short loop.
    """
    return _compile(function, fastmath={"contract"}, _nrt=False)


def reduction(function: F) -> F:
    """Compile `function`, letting its sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inline(function: F) -> F:
    """Compile a scalar helper into the loops that call it."""
    return _compile(function, fastmath={"contract"}, inline="always")
