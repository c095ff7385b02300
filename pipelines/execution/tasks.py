"""Tasks on the active Dask client: where they run, and how their errors stay out of its logs."""

import sys
import time
import uuid
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from riskset.pipelines.execution.allocator import reusing_memory
from riskset.pipelines.execution.threads import as_task, in_task

# The scheduler is asked for its workers no more often than this.
_SECONDS_KNOWN = 2.0


class Workers(NamedTuple):
    """A cluster's workers. `seats` names each once for each of its threads."""

    seats: list[str]
    memory: list[int | None]


_known: WeakKeyDictionary[Any, tuple[Hashable, float, Workers]] = WeakKeyDictionary()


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
        from riskset.pipelines.execution.shards import prepare_worker

        arguments = list(self.arguments)
        for i, value in zip(self.remote, fetched, strict=True):
            if isinstance(value, _Failure):
                return value
            arguments[i] = value
        try:
            prepare_worker()
            with as_task(), reusing_memory():
                return self.function(*arguments)
        except Exception as error:
            return _Failure(error)


def is_future(value: Any) -> bool:
    """Whether `value` is on the cluster."""
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


def submit(
    client: Any,
    name: str,
    function: Callable[..., Any],
    calls: Sequence[Sequence[Any]],
    seats: Sequence[int] | None = None,
) -> list[Any]:
    """A task for each call, shown under `name`. Futures in a call arrive as their values.

    Each runs on the worker of its seat, which by default is its position, unless that one is gone.
    """
    known, token = workers(client).seats, uuid.uuid4().hex
    futures = []
    with warnings.catch_warnings():
        # Data goes in the graph on purpose: a lost worker's scattered data cannot be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        for i, call in enumerate(calls):
            place: dict[str, Any] = {}
            if known and (seats is None or seats):
                seat = known[(i if seats is None else seats[i]) % len(known)]
                place = {"workers": [seat], "allow_other_workers": True}
            future = client.submit(
                _Call(function, call), *filter(is_future, call), key=(f"{name}-{token}", i), **place
            )
            futures.append(future)
    return futures


WITH_THEIR_DATA: tuple[int, ...] = ()
"""In place of seats: the scheduler runs each task where its inputs are."""


def task_name(function: Callable[..., Any]) -> str:
    """What the dashboard calls the tasks of `function`."""
    return getattr(function, "__name__", type(function).__name__).strip("_<>")


def unwrap(value: Any) -> Any:
    """A task's result, or its exception raised here."""
    if isinstance(value, _Failure):
        raise value.error
    return value
