"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]

F = TypeVar("F", bound=Callable[..., Any])

# Kernels are serial and release the GIL: threads come from the caller, because numba's own
# parallel loops can abort the process when two threads enter them.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def _compile(function: F, **options: Any) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # No folder is writable, so every process compiles for itself.
        return cast(F, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: F) -> F:
    """Compile `function`, keeping the order of its floating-point operations."""
    return _compile(function, fastmath={"contract"})


def reduction(function: F) -> F:
    """Compile `function`, letting its sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inline(function: F) -> F:
    """Compile a scalar helper into the loops that call it."""
    return _compile(function, fastmath={"contract"}, inline="always")
