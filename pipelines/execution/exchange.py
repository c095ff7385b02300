"""The shuffle: every item sends each of its records to the item that should hold it.

Targets are dealt into buckets of neighbours, each small enough to be put together in memory, and
each thread receives some buckets. Every step is a plain task, so Dask rebuilds what a lost worker
held.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats, Integers, Keys
from riskset.kernels.sorting import by_group
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.memory import portion_bytes
from riskset.pipelines.execution.parts import Calls, Parts, even_bounds
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.execution.tasks import Placed, active_client, counted, submit
from riskset.pipelines.execution.threads import run_here

Arrays = dict[str, Any]
"""Arrays that share their first axis. One may be `Ragged`."""
Routed = Deferred[tuple[Arrays, Integers]]
"""Each item's records, with the target of each."""

_TARGET = "_target"
# What one item is taken to send, where the caller does not say.
_ITEM_BYTES = 2**23
_BATCH_BYTES = 2**22
# One task of a wave sends no more portions than this, since several may be fetched at once.
_PORTIONS_A_WAVE = 4
_WAVES_A_LANDING = 4
# Beyond this many receivers, the shuffle goes in stages, so that tasks do not grow as threads².
FAN = 24


def take(records: Arrays, which: Any) -> Arrays:
    """The records at an index, a mask or a slice."""
    if isinstance(which, np.ndarray) and which.dtype.kind == "i":
        return {name: values.take(which, axis=0) for name, values in records.items()}
    return {name: values[which] for name, values in records.items()}


def concatenate(*several: Arrays) -> Arrays:
    """The records of all of `several`, in order."""
    return {
        name: (Ragged.joined if isinstance(first, Ragged) else np.concatenate)(
            [each[name] for each in several]
        )
        for name, first in several[0].items()
    }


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
    targets: int | Parts[Any],
    finish: Callable[[Arrays], Any],
    *,
    nbytes: int | None = None,
    costs: Floats | None = None,
    fan: int = FAN,
) -> Parts[Any]:
    """`finish(records)` of all that each target is sent, in the order it was sent.

    `targets` is their number, or a `Parts` beside whose items the results should stay. `nbytes`
    is about the size of all the records. Threads get even shares of the targets' `costs`, if those
    differ. One task sends to at most `fan` others.
    """
    calls = [
        Calls(function, (parts, *rest)) for parts, function, rest in map(Deferred.fused, senders)
    ]
    nbytes = _ITEM_BYTES * sum(each.count for each in calls) if nbytes is None else nbytes
    receivers, homes = (targets if isinstance(targets, Parts) else Parts(range(targets))).layout()
    if costs is not None and len(receivers) > 2:
        receivers = _even_shares(costs, len(receivers) - 1)
    count, portion = receivers[-1], portion_bytes()
    each = math.ceil(nbytes / portion / (len(receivers) - 1)) or 1
    buckets = [
        [a + start for start in even_bounds(b - a, each)[:-1]] for a, b in pairwise(receivers)
    ]
    bounds = np.array([*chain.from_iterable(buckets), count])
    if client := active_client():
        firsts = np.cumsum([0, *map(len, buckets)]).tolist()
        sent: list[Placed] = []
        for own in calls:
            each_wave = portion * min(len(buckets), _PORTIONS_A_WAVE)
            waves = math.ceil(nbytes / (len(own.bounds) - 1) / each_wave)
            sent += own.submit(partial(_post, bounds, portion), waves)
        mail, label = _forwarded(client, sent, firsts, homes, fan), uuid.uuid4().hex
        if len(homes) > 1 and each > _PORTIONS_A_WAVE * _WAVES_A_LANDING:
            mail = [
                _landed(client, own, home, firsts[-1])
                for own, home in zip(mail, homes, strict=True)
            ]
        tasks = [
            (finish, bounds[a : b + 1], a, (label, a, count), *_futures(own))
            for (a, b), own in zip(pairwise(firsts), mail, strict=True)
        ]
        return Parts.of_shards(submit(client, "receive", _receive, tasks, homes), receivers)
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


def _even_shares(costs: Floats, runs: int) -> list[int]:
    """`even_bounds` by cost. Every run has at least one item."""
    middles, turn = np.cumsum(costs) - costs / 2, np.arange(runs + 1)
    spare = np.searchsorted(middles, costs.sum() * turn / runs) - turn
    return (np.maximum.accumulate(spare.clip(0, costs.size - runs)) + turn).tolist()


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


def _post(
    bounds: Integers, portion: int, routed: Iterator[tuple[Arrays, Integers]], first: int
) -> Any:
    """A shard of lists of records, labelled by bucket."""
    from riskset.pipelines.execution.shards import Shard

    shard, nbytes = Shard(), 0
    waiting: dict[int, list[Arrays]] = defaultdict(list)

    def flush() -> None:
        while waiting:
            bucket, records = waiting.popitem()
            shard.append(records, bucket)

    for i, (records, target) in enumerate(_batched(routed)):
        for bucket, own in enumerate(_split(records, target, bounds)):
            if own[_TARGET].size or not i:  # Even an empty bucket must learn the fields.
                waiting[bucket].append(own)
                nbytes += sum(values.nbytes for values in own.values())
        if nbytes > portion:
            flush()
            nbytes = 0
    flush()
    return shard


def _batched(routed: Iterator[tuple[Arrays, Integers]]) -> Iterator[tuple[Arrays, Integers]]:
    """`routed` with small neighbours joined, which would each be split into crumbs."""
    waiting: list[tuple[Arrays, Integers]] = []
    nbytes = 0

    def joined() -> tuple[Arrays, Integers]:
        records, targets = zip(*waiting, strict=True)
        return (concatenate(*records), np.concatenate(targets)) if records[1:] else waiting[0]

    for each in routed:
        waiting.append(each)
        nbytes += sum(values.nbytes for values in each[0].values())
        if nbytes >= _BATCH_BYTES:
            yield joined()
            waiting, nbytes = [], 0
    if waiting:
        yield joined()


def _forwarded(
    client: Any, sent: list[Placed], firsts: list[int], homes: list[str | None], fan: int
) -> list[list[Placed]]:
    """Each receiver's share of all that was `sent`. `firsts` bounds the receivers' buckets."""
    if len(homes) == 1:
        return [sent]
    stages = math.ceil(math.log(len(homes)) / math.log(fan) - 1e-9)
    groups = even_bounds(len(homes), math.ceil(len(homes) ** (1 / stages) - 1e-9))
    mail, step = [], len(groups) - 1
    for a, b in pairwise(groups):
        picks = [(firsts[a], firsts[b], shard.future) for shard in sent]
        own = submit(client, "split", _to_send, picks, [shard.worker for shard in sent])
        if b - a > 1:
            starts = range(0, len(own), step)
            joins = [(firsts[a], firsts[b], *_futures(own[i : i + step])) for i in starts]
            relays = [homes[a + i % (b - a)] for i in range(len(joins))]
            own = submit(client, "relay", _to_send, joins, relays)
        mail += _forwarded(client, own, firsts[a : b + 1], homes[a:b], fan)
    return mail


def _landed(client: Any, mail: list[Placed], home: str | None, buckets: int) -> list[Placed]:
    """`mail`, fetched a few at a time, since all of it may exceed the worker's memory."""
    starts = range(0, len(mail), _WAVES_A_LANDING)
    joins = [(0, buckets, *_futures(mail[i : i + _WAVES_A_LANDING])) for i in starts]
    return submit(client, "land", _labelled, joins, [home] * len(joins))


def _futures(placed: Sequence[Placed]) -> list[Any]:
    return [each.future for each in placed]


def _labelled(first: int, stop: int, *shards: Any) -> Any:
    return type(shards[0]).labelled(first, stop, *shards)


def _to_send(first: int, stop: int, *shards: Any) -> Any:
    shard = _labelled(first, stop, *shards)
    shard.travels = True
    return shard


def _receive(
    finish: Callable[[Arrays], Any],
    bounds: Integers,
    first: int,
    label: tuple[str, int, int],
    *mail: Any,
) -> Any:
    def finished() -> Iterable[Any]:
        for bucket, (start, stop) in enumerate(pairwise(bounds), first):
            own = _labelled(bucket, bucket + 1, *mail)
            sent = [records for i in range(len(own)) for records in own.item(i)]
            yield from _unpack(finish, sent, start, stop)

    return type(mail[0])(counted(finished(), label))
