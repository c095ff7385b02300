"""numba's cache on disk, made so that its failures cost a compilation and nothing more."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _sources() -> bytes:
    """A digest of all kernels. numba watches a kernel's own file, but not those that it calls."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _LabelledFiles(IndexDataCacheFile):
    """Code that says what it was compiled from and for.

    An index is written before its code. With a full disk, or while another process writes, it can
    point to the code of an earlier version or of other types.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (self._source_stamp, key) else None


class OptionalCache(FunctionCache):
    """One kernel's cache. It is read and written at the kernel's first call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _sources()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def is_empty(self) -> bool:
        """Whether the kernel's present source has never been compiled."""
        with suppress(Exception):
            return not self._cache_file._load_index()
        return True

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()  # A damaged index would also stop the next save.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep the compiled kernel, if that is possible."""
        with suppress(Exception):
            super().save_overload(sig, data)
