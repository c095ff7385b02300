"""The shuffle: every item sends each of its records to the item that should hold it.

Targets are dealt into buckets of neighbours, each small enough to be put together in memory, and
each thread receives some buckets. Every step is a plain task, so Dask rebuilds what a lost worker
held.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from riskset.kernels.jit import Integers, Keys
from riskset.kernels.sorting import by_group
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Calls, Parts, even_bounds, thread_count
from riskset.pipelines.execution.tasks import WITH_THEIR_DATA, active_client, submit
from riskset.pipelines.execution.threads import run_here

Arrays = dict[str, Any]
"""Arrays that share their first axis."""
Routed = Deferred[tuple[Arrays, Integers]]
"""Each item's records, with the target of each."""

_TARGET = "_target"
# What one item is taken to send, where the caller does not say.
_ITEM_BYTES = 2**23
# The most in a bucket, in a message between workers, and waiting in a task to be written.
_PORTION = 2**26
# Beyond this many receivers, the shuffle goes in stages, so that tasks do not grow as threads².
FAN = 24


def take(records: Arrays, which: Any) -> Arrays:
    """The records at an index, a mask or a slice."""
    if isinstance(which, np.ndarray) and which.dtype.kind == "i":
        return {name: values.take(which, axis=0) for name, values in records.items()}
    return {name: values[which] for name, values in records.items()}


def concatenate(*several: Arrays) -> Arrays:
    """The records of all of `several`, in order."""
    return {name: np.concatenate([each[name] for each in several]) for name in several[0]}


def by_key(keys: Keys, count: int) -> Integers:
    """An even spread of hashed `keys` over `count` targets."""
    return (keys % np.uint64(count)).astype(np.int64)


def exchange(
    parts: Parts[Any],
    route: Callable[..., tuple[Arrays, Integers]],
    count: int,
    finish: Callable[[Arrays], Any],
    *arguments: Any,
) -> Parts[Any]:
    """`deliver` of the records and targets that `route(item, *arguments)` gives."""
    return deliver([Deferred(route, parts, *arguments)], count, finish)


def deliver(
    senders: Sequence[Routed],
    count: int,
    finish: Callable[[Arrays], Any],
    *,
    nbytes: int | None = None,
    fan: int = FAN,
) -> Parts[Any]:
    """`finish(records)` of all that each of `count` targets is sent, in the order it was sent.

    `nbytes` is about the size of all the records. One task sends to at most `fan` others.
    """
    calls = [
        Calls(function, (parts, *rest)) for parts, function, rest in map(Deferred.fused, senders)
    ]
    nbytes = _ITEM_BYTES * sum(each.count for each in calls) if nbytes is None else nbytes
    receivers = even_bounds(count, thread_count())
    each = math.ceil(nbytes / _PORTION / (len(receivers) - 1)) or 1
    buckets = [
        [a + start for start in even_bounds(b - a, each)[:-1]] for a, b in pairwise(receivers)
    ]
    bounds = np.array([*chain.from_iterable(buckets), count])
    if client := active_client():
        firsts = np.cumsum([0, *map(len, buckets)]).tolist()
        sent: list[Any] = []
        for own in calls:
            waves = math.ceil(nbytes / _PORTION / (len(own.bounds) - 1) / min(len(buckets), fan))
            sent += own.submit(partial(_post, bounds), waves)
        mail = _forwarded(client, sent, firsts, 0, fan)
        tasks = [
            (finish, bounds[a : b + 1], a, *own)
            for (a, b), own in zip(pairwise(firsts), mail, strict=True)
        ]
        return Parts.of_shards(submit(client, "receive", _receive, tasks), receivers)
    split = [
        found
        for own in calls
        for found in run_here(partial(_route_here, own.function, bounds), own.here())
    ]
    by_bucket = [
        (finish, [own[b] for own in split], start, stop)
        for b, (start, stop) in enumerate(pairwise(bounds))
    ]
    del split
    return Parts(chain.from_iterable(run_here(_unpack, by_bucket)))


def _route_here(route: Callable[..., Any], bounds: Integers, *call: Any) -> list[Arrays]:
    records, target = route(*call)
    return _split(records, target, bounds)


def _split(records: Arrays, target: Integers, bounds: Integers) -> list[Arrays]:
    """The records for each bucket."""
    records = {**records, _TARGET: target.astype(np.int32, copy=False)}
    if bounds.size == 2:
        return [records]
    bucket = np.repeat(np.arange(bounds.size - 1, dtype=np.int32), np.diff(bounds))
    order, starts = by_group(bucket[target], bounds.size - 1)
    return [take(records, order[a:b]) for a, b in pairwise(starts)]


def _unpack(
    finish: Callable[[Arrays], Any], sent: list[Arrays], start: int, stop: int
) -> list[Any]:
    """The finished targets of one bucket. `sent` is emptied, to free it."""
    records = concatenate(*sent)
    sent.clear()
    target = records.pop(_TARGET)
    if stop - start == 1:
        return [finish(records)]
    order, starts = by_group(target - np.int32(start), stop - start)
    return [finish(take(records, order[a:b])) for a, b in pairwise(starts)]


def _post(bounds: Integers, routed: Iterator[tuple[Arrays, Integers]], first: int) -> Any:
    """A shard of lists of records, labelled by bucket."""
    from riskset.pipelines.execution.shards import Shard

    shard, nbytes = Shard(), 0
    waiting: dict[int, list[Arrays]] = defaultdict(list)

    def flush() -> None:
        while waiting:
            bucket, records = waiting.popitem()
            shard.append(records, bucket)

    for i, (records, target) in enumerate(routed):
        for bucket, own in enumerate(_split(records, target, bounds)):
            if own[_TARGET].size or not i:  # Even an empty bucket must learn the fields.
                waiting[bucket].append(own)
                nbytes += sum(values.nbytes for values in own.values())
        if nbytes > _PORTION:
            flush()
            nbytes = 0
    flush()
    return shard


def _forwarded(
    client: Any, sent: list[Any], firsts: list[int], seat: int, fan: int
) -> list[list[Any]]:
    """Each receiver's part of all that was `sent`. `firsts` bounds the receivers' buckets."""
    if len(firsts) == 2:
        return [sent]
    count = len(firsts) - 1
    stages = math.ceil(math.log(count) / math.log(fan) - 1e-9)
    groups = even_bounds(count, math.ceil(count ** (1 / stages) - 1e-9))
    mail = []
    for a, b in pairwise(groups):
        picks = [(firsts[a], firsts[b], shard) for shard in sent]
        # Dask's own name for tasks that must stay beside their input.
        own = submit(client, "split-shuffle", _labelled, picks, WITH_THEIR_DATA)
        if b - a > 1:
            step = len(groups) - 1
            joins = [(firsts[a], firsts[b], *own[i : i + step]) for i in range(0, len(own), step)]
            seats = [seat + a + i % (b - a) for i in range(len(joins))]
            own = submit(client, "relay", _labelled, joins, seats)
        mail += _forwarded(client, own, firsts[a : b + 1], seat + a, fan)
    return mail


def _labelled(first: int, stop: int, *shards: Any) -> Any:
    return type(shards[0]).labelled(first, stop, *shards)


def _receive(finish: Callable[[Arrays], Any], bounds: Integers, first: int, *mail: Any) -> Any:
    def finished() -> Iterable[Any]:
        for bucket, (start, stop) in enumerate(pairwise(bounds), first):
            own = _labelled(bucket, bucket + 1, *mail)
            sent = [records for i in range(len(own)) for records in own.item(i)]
            yield from _unpack(finish, sent, start, stop)

    return type(mail[0])(finished())
