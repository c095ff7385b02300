"""The shuffle: every part sends each of its records to the part that should hold it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from riskset.kernels.jit import Integers, Keys
from riskset.pipelines.runtime import Parts, active_client, run_here, submit

Records = dict[str, Any]
"""Arrays that share their first axis."""

_TARGET = "_target"
# Beyond this many pieces a part, the shuffle goes in stages, so that tasks do not grow as parts².
_FAN = 24


def take(records: Records, which: Any) -> Records:
    """The records at an index, a mask or a slice."""
    return {name: values[which] for name, values in records.items()}


def concatenate(*pieces: Records) -> Records:
    """The records of all `pieces`, in order."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def by_key(keys: Keys, count: int) -> Integers:
    """An even spread of hashed `keys` over `count` parts."""
    return (keys % np.uint64(count)).astype(np.int64)


def exchange(
    parts: Parts[Any],
    route: Callable[..., tuple[Records, Integers]],
    count: int,
    finish: Callable[[Records], Any],
    *arguments: Any,
) -> Parts[Any]:
    """Regroup records into `count` parts, keeping their order within each.

    `route(item, *arguments)` gives an item's records and the part that each goes to, and
    `finish(records)` makes a new item of all that one part receives. Every step is a plain task,
    so Dask rebuilds whatever a lost worker held.
    """
    stages = max(1, int(np.ceil(np.log(max(count, 1)) / np.log(_FAN) - 1e-9)))
    fan = int(np.ceil(count ** (1 / stages) - 1e-9))
    span = fan ** (stages - 1)
    groups = {0: parts.map(_route, route, span, -(-count // span), *arguments)}
    while span > 1:
        regrouped = {}
        for first, group in groups.items():
            for i, start in enumerate(range(first, min(first + span * fan, count), span)):
                pieces = group.pick(i).items
                merges = [pieces[j : j + fan] for j in range(0, len(pieces), fan)]
                regrouped[start] = _each(_resplit, [(start, span // fan, fan, *m) for m in merges])
        groups, span = regrouped, span // fan
    calls = [
        (finish, *group.pick(i).items)
        for first, group in groups.items()
        for i in range(min(fan, count - first))
    ]
    return _each(_finish, calls)


def _each(function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> Parts[Any]:
    if client := active_client():
        return Parts(submit(client, function, *call) for call in calls)
    return Parts(run_here(function, calls))


def _split(records: Records, first: int, span: int, fan: int) -> list[Records]:
    piece = ((records[_TARGET] - first) // span).astype(np.int16)
    order = np.argsort(piece, kind="stable")
    ends = np.cumsum(np.bincount(piece, minlength=fan))
    return [take(records, rows) for rows in np.split(order, ends[:-1])]


def _route(item: Any, route: Callable[..., Any], span: int, fan: int, *rest: Any) -> list[Records]:
    records, target = route(item, *rest)
    return _split({**records, _TARGET: target.astype(np.int32)}, 0, span, fan)


def _resplit(first: int, span: int, fan: int, *pieces: Records) -> list[Records]:
    return _split(concatenate(*pieces), first, span, fan)


def _finish(finish: Callable[[Records], Any], *pieces: Records) -> Any:
    records = concatenate(*pieces)
    del records[_TARGET]
    return finish(records)
