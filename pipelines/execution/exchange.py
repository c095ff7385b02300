"""The shuffle: every part sends each of its records to the part that should hold it."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from riskset.kernels.jit import Integers, Keys
from riskset.pipelines.execution.parts import Parts, run_all
from riskset.pipelines.execution.tasks import active_client, submit

Arrays = dict[str, Any]
"""Arrays that share their first axis."""

_TARGET = "_target"
# Beyond this many pieces a part, the shuffle goes in stages, so that tasks do not grow as parts².
_FAN = 24


def take(records: Arrays, which: Any) -> Arrays:
    """The records at an index, a mask or a slice."""
    return {name: values[which] for name, values in records.items()}


def concatenate(*pieces: Arrays) -> Arrays:
    """The records of all `pieces`, in order."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def by_key(keys: Keys, count: int) -> Integers:
    """An even spread of hashed `keys` over `count` parts."""
    return (keys % np.uint64(count)).astype(np.int64)


def exchange(
    parts: Parts[Any],
    route: Callable[..., tuple[Arrays, Integers]],
    count: int,
    finish: Callable[[Arrays], Any],
    *arguments: Any,
) -> Parts[Any]:
    """Regroup records into `count` parts, keeping their order within each.

    `route(item, *arguments)` gives an item's records and the part that each goes to, and
    `finish(records)` makes a new item of all that one part receives. Every step is a plain task,
    so Dask rebuilds whatever a lost worker held.
    """
    return exchange_calls(route, parts.calls(arguments), count, finish)


def exchange_calls(
    route: Callable[..., tuple[Arrays, Integers]],
    calls: Sequence[Sequence[Any]],
    count: int,
    finish: Callable[[Arrays], Any],
) -> Parts[Any]:
    """`exchange` of what `route(*call)` gives for every call."""
    stages = max(1, int(np.ceil(np.log(max(count, 1)) / np.log(_FAN) - 1e-9)))
    fan = int(np.ceil(count ** (1 / stages) - 1e-9))
    span = fan ** (stages - 1)
    first_stage = [(route, span, -(-count // span), *call) for call in calls]
    groups = {0: _pieces(run_all(_route, first_stage), -(-count // span))}
    while span > 1:
        regrouped = {}
        for first, group in groups.items():
            starts = range(first, min(first + span * fan, count), span)
            for start, pieces in zip(starts, group, strict=False):
                merges = [pieces[j : j + fan] for j in range(0, len(pieces), fan)]
                split = run_all(_resplit, [(start, span // fan, fan, *merge) for merge in merges])
                regrouped[start] = _pieces(split, fan)
        groups, span = regrouped, span // fan
    received = [pieces for first, group in groups.items() for pieces in group[: count - first]]
    return run_all(_finish, [(finish, *pieces) for pieces in received])


def _pieces(splits: Parts[list[Arrays]], count: int) -> list[tuple[Any, ...]]:
    """For each of `count` targets, its piece of every split."""
    client = active_client()
    if not client:
        return list(zip(*splits.items, strict=True))
    # Split by split and ahead of other work, so that each is taken apart before it is spilled.
    taken = [
        [submit(client, itemgetter(i), split, priority=1) for i in range(count)]
        for split in splits.items
    ]
    return list(zip(*taken, strict=True))


def _split(records: Arrays, first: int, span: int, fan: int) -> list[Arrays]:
    piece = ((records[_TARGET] - first) // span).astype(np.int16)
    order = np.argsort(piece, kind="stable")
    ends = np.cumsum(np.bincount(piece, minlength=fan))
    return [take(records, rows) for rows in np.split(order, ends[:-1])]


def _route(route: Callable[..., Any], span: int, fan: int, *call: Any) -> list[Arrays]:
    records, target = route(*call)
    return _split({**records, _TARGET: target.astype(np.int32)}, 0, span, fan)


def _resplit(first: int, span: int, fan: int, *pieces: Arrays) -> list[Arrays]:
    return _split(concatenate(*pieces), first, span, fan)


def _finish(finish: Callable[[Arrays], Any], *pieces: Arrays) -> Any:
    records = concatenate(*pieces)
    del records[_TARGET]
    return finish(records)
