"""Where work runs: on the active Dask client, else on local threads. The same code serves both."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import repeat
from operator import itemgetter
from typing import Any, Generic, TypeVar

import psutil

from riskset.pipelines.execution.tasks import active_client, is_future, submit, submit_all, unwrap
from riskset.pipelines.execution.threads import cores, in_task, run_here, stream_here

T = TypeVar("T")
U = TypeVar("U")


def thread_count() -> int:
    """How many tasks can run at once."""
    if client := active_client():
        return max(1, sum(client.nthreads().values()))
    return 1 if in_task() else cores()


def worker_memory() -> list[int]:
    """The bytes that each worker may use; without a cluster, those free on this machine."""
    if client := active_client():
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        if workers:
            return [worker["memory_limit"] or psutil.virtual_memory().total for worker in workers]
    return [psutil.virtual_memory().available]


def run_all(function: Callable[..., U], calls: Sequence[Sequence[Any]]) -> "Parts[U]":
    """`function(*call)` for every call, left where it is computed."""
    client = active_client()
    return Parts(submit_all(client, function, calls) if client else run_here(function, calls))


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
        futures = list(filter(is_future, self.items))
        if not futures:
            return list(self.items)
        fetched = iter(futures[0].client.gather(futures))
        return [unwrap(next(fetched)) if is_future(item) else item for item in self.items]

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
