"""Tasks on the active Dask client: where they run, and how their errors stay out of its logs."""

import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle
from typing import Any
from weakref import WeakKeyDictionary

from riskset.pipelines.execution.threads import as_task, in_task

_known_seats: WeakKeyDictionary[Any, tuple[int, list[Any]]] = WeakKeyDictionary()


def active_client() -> Any:
    """The Dask client to use, or None: there is none, or this is already inside a task."""
    if "distributed" not in sys.modules or in_task():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


class _Failure:
    """An exception passed on as a value, since Dask logs those that tasks raise, data and all."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _Call:
    """A function with its plain arguments, hidden from Dask's walks and logs."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function = function
        self.remote = [i for i, argument in enumerate(arguments) if is_future(argument)]
        self.arguments = [None if is_future(argument) else argument for argument in arguments]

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


def is_future(value: Any) -> bool:
    """Whether `value` is on the cluster."""
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


def submit(client: Any, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
    """One task on the cluster. Futures among `arguments` arrive as their values."""
    name = getattr(function, "__name__", type(function).__name__).strip("_<>")
    with warnings.catch_warnings():
        # Data goes in the graph on purpose: a lost worker's scattered data cannot be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(
            _Call(function, arguments),
            *filter(is_future, arguments),
            key=f"{name}-{uuid.uuid4().hex}",
            **placement,
        )


def submit_all(
    client: Any, function: Callable[..., Any], calls: Iterable[Sequence[Any]]
) -> list[Any]:
    """A task for each call, dealt to the workers in turn.

    The i-th item of every `Parts` then lives on one worker. Left to itself, the scheduler would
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


def unwrap(value: Any) -> Any:
    """A task's result, or its exception raised here."""
    if isinstance(value, _Failure):
        raise value.error
    return value
