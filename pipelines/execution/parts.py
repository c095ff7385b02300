"""Where work runs: on the active Dask client, else on local threads. The same code serves both."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import chain, pairwise, repeat
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from riskset.pipelines.execution.tasks import (
    Parcel,
    Placed,
    active_client,
    counted,
    fetch,
    home,
    is_future,
    seats,
    submit,
    task_name,
    workers,
)
from riskset.pipelines.execution.threads import cores, in_task, run_here, start_here, stream_here

T = TypeVar("T")
U = TypeVar("U")


def thread_count() -> int:
    """How many tasks can run at once."""
    if client := active_client():
        return max(1, len(workers(client).seats))
    return 1 if in_task() else cores()


def meanwhile(function: Callable[..., U], *arguments: Any) -> Callable[[], U]:
    """What gives `function(*arguments)`, once. If this process has threads, one starts it now."""
    if active_client() or thread_count() == 1:
        return partial(function, *arguments)
    return start_here(function, *arguments)


def even_bounds(count: int, runs: int) -> list[int]:
    """Where each of at most `runs` even runs of `count` items starts, and where the last ends."""
    runs = max(1, min(count, runs))
    return [count * i // runs for i in range(runs + 1)]


class Parts(Generic[T]):
    """A list whose items stay where they were made: in this process, or on the workers.

    In `map` and its kin, an argument that is itself a `Parts` gives each call its own item, and
    any other argument goes to every call. Functions must not change their arguments, because a
    cluster may run them again. There, each thread holds one shard of consecutive items, and a
    method costs one task a shard, however many items there are.
    """

    def __init__(self, items: Iterable[T]) -> None:
        # An array stays whole, since a slice of it is quicker to send than its rows.
        self._items: Any = items if isinstance(items, np.ndarray) else list(items)
        self._bounds: list[int] | None = None  # Where each shard starts, if `_items` are shards.
        self._path: tuple[Any, ...] = ()

    @staticmethod
    def of_shards(shards: Sequence[Placed], bounds: Sequence[int]) -> "Parts[Any]":
        """The items of `shards`, each of which starts at its place in `bounds`."""
        parts: Parts[Any] = Parts(shards)
        parts._bounds = list(bounds)
        return parts

    def __len__(self) -> int:
        return len(self._items) if self._bounds is None else self._bounds[-1]

    def map(self, function: Callable[..., U], *arguments: Any) -> "Parts[U]":
        """`function(item, *arguments)` for every item, left where it is computed."""
        calls = Calls(function, (self, *arguments))
        if not active_client():
            return Parts(run_here(function, calls.here()))
        return Parts.of_shards(calls.submit(_kept), calls.bounds)

    def collect(self, function: Callable[..., U], *arguments: Any) -> list[U]:
        """`map`, with the results brought to this process. Meant for summaries."""
        calls = Calls(function, (self, *arguments))
        if not active_client():
            return run_here(function, calls.here())
        return list(chain.from_iterable(fetch(calls.submit(_listed))))

    def gather(self) -> list[T]:
        """The items, brought to this process."""
        return list(self._items) if self._bounds is None else self.collect(itself)

    def stream(self, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """Like `collect`, but the results arrive in order and need not all be held here."""
        calls = Calls(function, (self, *arguments))
        if not active_client():
            yield from stream_here(function, calls.here(), 8)
            return
        for placed in calls.submit(_listed):
            yield from fetch([placed])[0]

    def reduce(self, join: Callable[[U, U], U], function: Callable[..., U], *arguments: Any) -> U:
        """The results of `map`, joined two by two, neighbours first.

        The pairs depend only on the items' positions, so the bits do not depend on the workers.
        """
        if active_client():
            found = fetch(Calls(function, (self, *arguments)).submit(partial(_reduced, join)))
            trees = _joined(join, chain.from_iterable(found))
        else:
            trees = _subtrees(join, self.stream(function, *arguments), 0)
        return reduce(join, (tree.value for tree in trees))

    def sum(self, function: Callable[..., U], *arguments: Any) -> U:
        """The sum of the results, field by field if they are tuples."""
        return self.reduce(add, function, *arguments)

    def pick(self, index: Any) -> "Parts[Any]":
        """`item[index]` for every item. It costs no task."""
        if self._bounds is None:
            return Parts(item[index] for item in self._items)
        picked = Parts.of_shards(self._items, self._bounds)
        picked._path = (*self._path, index)
        return picked

    def layout(self) -> tuple[list[int], list[str | None]]:
        """Where each shard starts and the last one ends, and the worker of each."""
        client = active_client()
        if self._bounds:
            return self._bounds, [home(client, shard) for shard in self._items]
        bounds = even_bounds(len(self), thread_count())
        return bounds, seats(client, len(bounds) - 1) if client else []

    def span(self, start: int, stop: int, futures: dict[Any, int]) -> "Span":
        """Some items for one task, whose `futures` gain the shards that hold them."""
        if self._bounds is None:
            return Span(self._items[start:stop], [], ())
        runs = [
            (futures.setdefault(shard.future, len(futures)), max(start, a) - a, min(stop, b) - a)
            for shard, (a, b) in zip(self._items, pairwise(self._bounds), strict=True)
            if a < stop and start < b
        ]
        return Span([], runs, self._path)


class Span(NamedTuple):
    """Items that travel with a task, or `runs` of them: (one of its shards, start, stop)."""

    items: Sequence[Any]
    runs: list[tuple[int, int, int]]
    path: tuple[Any, ...]

    def read(self, fetched: Sequence[Any]) -> Iterator[Any]:
        """The items, one at a time."""
        yield from self.items
        for shard, start, stop in self.runs:
            for i in range(start, stop):
                yield fetched[shard].item(i, self.path)


class _Fetched(NamedTuple):
    """Stands for the value of one of a task's futures."""

    place: int


class Calls:
    """A call of `function` for each item of the `Parts` among `arguments`."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.arguments = function, arguments
        parts = [each for each in arguments if isinstance(each, Parts)]
        self.count = len(parts[0])
        self.bounds, self.homes = next((p for p in parts if p._bounds), parts[0]).layout()

    def here(self) -> list[tuple[Any, ...]]:
        """Each call's arguments, without a cluster."""
        columns = (a._items if isinstance(a, Parts) else repeat(a) for a in self.arguments)
        return list(zip(*columns, strict=False))

    def submit(self, finish: Callable[[Iterator[Any], int], Any], waves: int = 1) -> list[Placed]:
        """A task for each shard, or each of its `waves`, that gives `finish(results, first)`."""
        tasks, where, label = [], [], uuid.uuid4().hex
        for worker, (first, stop) in zip(self.homes, pairwise(self.bounds), strict=True):
            for a, b in pairwise(even_bounds(stop - first, waves)):
                futures: dict[Any, int] = {}
                sent = [_sent(each, first + a, first + b, futures) for each in self.arguments]
                tasks.append(
                    (finish, self.function, (label, first + a, self.count), sent, *futures)
                )
                where.append(worker)
        name = task_name(getattr(self.function, "named_after", self.function))
        return submit(active_client(), name, _run, tasks, where)


def _sent(argument: Any, start: int, stop: int, futures: dict[Any, int]) -> Any:
    if isinstance(argument, Parts):
        return argument.span(start, stop, futures)
    return _Fetched(futures.setdefault(argument, len(futures))) if is_future(argument) else argument


def _run(
    finish: Callable[..., Any],
    function: Any,
    label: tuple[str, int, int],
    sent: Sequence[Any],
    *fetched: Any,
) -> Any:
    columns = [
        each.read(fetched)
        if isinstance(each, Span)
        else repeat(fetched[each.place] if isinstance(each, _Fetched) else each)
        for each in sent
    ]
    return finish(counted(map(function, *columns), label), label[1])


def _kept(results: Iterator[Any], first: int) -> Any:
    from riskset.pipelines.execution.shards import Shard

    return Shard(results)


def _listed(results: Iterator[T], first: int) -> Parcel:
    return Parcel(list(results))


def _reduced(join: Callable[..., Any], results: Iterator[Any], first: int) -> Parcel:
    return Parcel(_subtrees(join, results, first))


class _Tree(NamedTuple):
    """The join of `size` results from `first` on. `size` is a power of 2 that divides `first`."""

    first: int
    size: int
    value: Any


def _subtrees(join: Callable[..., Any], results: Iterable[Any], first: int) -> list[_Tree]:
    return _joined(join, (_Tree(i, 1, value) for i, value in enumerate(results, first)))


def _joined(join: Callable[..., Any], trees: Iterable[_Tree]) -> list[_Tree]:
    done: list[_Tree] = []
    for tree in trees:
        while done and done[-1].size == tree.size and not done[-1].first % (2 * tree.size):
            left = done.pop()
            tree = _Tree(left.first, 2 * left.size, join(left.value, tree.value))
        done.append(tree)
    return done


def add(left: Any, right: Any) -> Any:
    """The sum, field by field for tuples. Lists are joined."""
    if not isinstance(left, tuple):
        return left + right
    fields = [add(a, b) for a, b in zip(left, right, strict=True)]
    return type(left)(*fields) if hasattr(left, "_fields") else tuple(fields)


def share(value: T) -> T:
    """A large argument sent to the cluster once, instead of with each task that takes it."""
    client = active_client()
    return submit(client, "share", itself, [(value,)])[0].future if client else value


def itself(value: T) -> T:
    """`value`, for where a function is needed."""
    return value
