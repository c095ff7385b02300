"""One failure told two ways: in full to the caller, and without values to whatever keeps a log."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from riskset.pipelines.errors import RisksetError

BAD_INPUT = 2
OTHER_FAULT = 1


class Outage(Exception):
    """Something went away under a run. No input is at fault, and the text holds no value."""


class ClusterLost(Outage):
    """The cluster lost its scheduler, or all its workers."""


class InputUnavailable(Outage):
    """The input cannot be listed, which does not show that it changed."""


@contextmanager
def collecting(faults: list[Exception], where: str) -> Iterator[None]:
    """Add a failure of the block to `faults`, marked with `where`, and go on."""
    try:
        yield
    except Exception as error:
        error.where = where  # type: ignore[attr-defined]
        faults.append(error)


def raise_all(faults: list[Exception]) -> None:
    """Raise `faults` together, if there are any."""
    if faults:
        raise ExceptionGroup("riskset", faults)


def exit_status(error: BaseException) -> int:
    """2 when the input alone is at fault, else 1."""
    return BAD_INPUT if all(isinstance(e, RisksetError) for e in _leaves(error)) else OTHER_FAULT


def for_caller(error: BaseException) -> str:
    """All there is to say, labels included. Only a fault of riskset's own gets a traceback."""
    return _told(error, private=True)


def for_log(error: BaseException) -> str:
    """Columns, counts and places in the code. The text of a library's error can quote cells."""
    return _told(error, private=False)


def _told(error: BaseException, *, private: bool) -> str:
    places: dict[str, list[str]] = {}
    for leaf in _leaves(error):
        where = getattr(leaf, "where", None)
        places.setdefault(_text(leaf, private), []).extend([where] if where else [])
    return "\n".join(
        f"{', '.join(dict.fromkeys(where))}: {text}" if where else text
        for text, where in places.items()
    )


def _text(error: BaseException, private: bool) -> str:
    if isinstance(error, RisksetError):
        return str(error) if private else error.public
    if isinstance(error, Outage):
        return str(error)
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.errno > 0:
        # A file's name can be a label, as in a Hive partition.
        file = f" ({error.filename})" if private and error.filename else ""
        return f"{os.strerror(error.errno)}{file}."
    if isinstance(error, MemoryError):
        return "Out of memory. Give `dask` workers a `memory_limit`, so that they spill to disk."
    if type(error).__name__ == "KilledWorker":
        return (
            "Workers kept dying on one task, most likely for lack of memory. "
            "Raise `dask.memory_limit`, or lower `cohort.block_rows`."
        )
    if private:
        return "".join(traceback.format_exception(error)).rstrip()
    frames = traceback.extract_tb(error.__traceback__)
    trail = " < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in reversed(frames[-4:]))
    return f"{type(error).__name__} at {trail}. `riskset run` in a terminal shows its text."


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for each in error.exceptions:
            yield from _leaves(each)
    else:
        yield error
