"""The global sort of parts that need not fit one process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from riskset.kernels.jit import Integers
from riskset.kernels.sorting import count_not_after, stable_order
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, concatenate, deliver, take
from riskset.pipelines.execution.parts import Parts

_SAMPLES_PER_BLOCK = 64


def sort_parts(
    keys: Deferred[Arrays],
    records: Deferred[Arrays],
    block_rows: int,
    finish: Callable[[Arrays], Any],
    nbytes: int | None = None,
) -> Parts[Any]:
    """`finish` of each block of about `block_rows` records, in the order (stratum, time).

    `keys` gives the same records with at least those two fields and `place`. The place cuts ties,
    so a tie can span blocks, and the cuts depend on nothing but the input. Threads get even shares
    of the records, or of their `cost` if `keys` gives that too.
    """
    stride = max(1, block_rows // _SAMPLES_PER_BLOCK)
    drawn = concatenate(*keys.then(_sample, stride).collect())
    sample, per_block = _key(drawn), block_rows // stride
    order = np.lexsort(sample[::-1])
    chosen, costs = order[per_block::per_block], None
    if "cost" in drawn:
        costs = np.add.reduceat(drawn["cost"][order], np.arange(0, order.size, per_block))
    routed = records.then(_route, tuple(field[chosen] for field in sample))
    return deliver([routed], chosen.size + 1, partial(_finish, finish), nbytes=nbytes, costs=costs)


def _key(records: Arrays) -> tuple[Any, Any, Any]:
    tiebreak = records["place"] * 4 + records.get("kind", 0)
    return records["stratum"].astype(np.int32), records["time"].copy(), tiebreak


def _sample(records: Arrays, stride: int) -> Arrays:
    names = [name for name in ("stratum", "time", "place", "kind", "cost") if name in records]
    size = records["time"].size
    chosen = np.random.default_rng(size).choice(size, -(-size // stride), replace=False)
    return {name: records[name][chosen] for name in names}


def _route(records: Arrays, cuts: tuple[Any, Any, Any]) -> tuple[Arrays, Integers]:
    return records, count_not_after(cuts, _key(records))


def _finish(finish: Callable[[Arrays], Any], records: Arrays) -> Any:
    return finish(take(records, stable_order(records["stratum"], records["time"])))
