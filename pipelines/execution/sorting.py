"""The global sort of parts that need not fit one process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from riskset.kernels.sorting import count_not_after, stable_order
from riskset.pipelines.execution.deferred import Deferred, evaluate
from riskset.pipelines.execution.exchange import Arrays, concatenate, exchange, take
from riskset.pipelines.execution.parts import Parts

_SAMPLES_PER_BLOCK = 64


def sort_parts(
    keys: Deferred[Arrays],
    records: Deferred[Arrays],
    block_rows: int,
    finish: Callable[[Arrays], Any],
) -> Parts[Any]:
    """`finish` of each block of about `block_rows` records, in the order (stratum, time, place).

    `keys` gives the same records with at least those three fields. The place makes the order total,
    so a tie can span blocks, and the cuts depend on nothing but the input.
    """
    stride = max(1, block_rows // _SAMPLES_PER_BLOCK)
    sample = _ordered(concatenate(*keys.then(_sample, stride).stream()))
    per_block = block_rows // stride
    cuts = take(sample, slice(per_block, None, per_block))
    plans, leaves = records.then(_route, _key(cuts)).flatten()
    return exchange(plans, evaluate, cuts["time"].size + 1, partial(_finish, finish), *leaves)


def _key(records: Arrays) -> tuple[Any, Any, Any]:
    tiebreak = records["place"] * 4 + records.get("kind", 0)
    return records["stratum"].astype(np.int32), records["time"].copy(), tiebreak


def _ordered(records: Arrays) -> Arrays:
    stratum, time, tiebreak = _key(records)
    order = np.argsort(tiebreak)
    return take(records, order[stable_order(stratum[order], time[order])])


def _sample(records: Arrays, stride: int) -> Arrays:
    names = [name for name in ("stratum", "time", "place", "kind") if name in records]
    size = records["time"].size
    chosen = np.random.default_rng(size).choice(size, -(-size // stride), replace=False)
    return {name: records[name][chosen] for name in names}


def _route(records: Arrays, cuts: tuple[Any, Any, Any]) -> tuple[Arrays, Any]:
    return records, count_not_after(cuts, _key(records))


def _finish(finish: Callable[[Arrays], Any], records: Arrays) -> Any:
    return finish(_ordered(records))
