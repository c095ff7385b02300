"""Where each row's risk stands among all the others: a global sort, a scan, and the way back."""

from typing import NamedTuple

import numpy as np

from riskset.kernels import scans
from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, exchange
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.sorting import sort_parts
from riskset.pipelines.validation.censoring import CASE, Horizon, Observed

_CASES, _CONTROLS, _EVERYONE = range(3)


class Ranks(NamedTuple):
    """Two sums of weights, both (model, row), in which rows of equal risk count half."""

    concordant: Floats  # for a case, the controls below it; for a control, the cases above it
    below: Floats  # all the rows below it, without censoring weights


class _RankedBlock(NamedTuple):
    """Records sorted by (model, risk). A step is a run of equal risks."""

    model: Integers
    row: Integers
    case: np.ndarray
    step: Integers
    steps: scans.Steps
    sums: Floats  # (step, 3)


def rank_rows(
    outcomes: Parts[Observed],
    risks: Deferred[Floats],
    horizon: Horizon,
    starts: Integers,
    size: int,
) -> Parts[Ranks]:
    """The ranks of each partition's `risks` (model, row), through blocks of about `size` records.

    `starts` numbers the first row of each partition. No partition is empty.
    """
    keys = risks.then(_keys, Parts(starts))
    blocks = sort_parts(keys, keys.then(_weighted, outcomes, horizon), size, _block)
    models, ends, totals = map(np.array, zip(*blocks.collect(_totals), strict=True))
    carries = scans.carries(scans.make_links(models, ends), totals)
    return exchange(blocks, _send_back, starts.size, _in_row_order, Parts(carries), starts)


def _keys(risks: Floats, start: int) -> Arrays:
    models, n = risks.shape
    return {
        "stratum": np.repeat(np.arange(models, dtype=np.int32), n),
        "time": risks.ravel(),
        "place": np.tile(np.arange(start, start + n), models),
    }


def _weighted(keys: Arrays, outcomes: Observed, horizon: Horizon) -> Arrays:
    status, inverse = outcomes.at(horizon)
    fields = {"case": status == CASE, "inverse": inverse}
    if outcomes.weight is not None:
        fields["weight"] = outcomes.weight
    models = keys["time"].size // status.size
    return keys | {name: np.tile(values, models) for name, values in fields.items()}


def _block(records: Arrays) -> _RankedBlock:
    model, risk, case = records["stratum"], records["time"], records["case"]
    step, firsts = scans.number_steps(model, risk, np.ones(risk.size, bool))
    weight = records.get("weight", np.ones(risk.size))
    known = weight * records["inverse"]
    sums = group_sums(step, np.column_stack([known * case, known * ~case, weight]), firsts.size)
    steps = scans.make_steps(model[firsts], risk[firsts], shares_first=False)
    return _RankedBlock(model, records["place"], case, step, steps, sums)


def _totals(block: _RankedBlock) -> tuple[Integers, Floats, Floats]:
    steps = block.steps
    return steps.stratum[[0, -1]], steps.time[[0, -1]], scans.block_totals(steps, block.sums)


def _send_back(block: _RankedBlock, carry: Floats, starts: Integers) -> tuple[Arrays, Integers]:
    tied, model = scans.complete(block.sums.copy(), carry), block.steps.stratum
    below = scans.sum_before(model, tied, carry[scans.BEFORE]) + tied / 2
    above = scans.sum_after(model, tied, carry[scans.AFTER])[:, _CASES] + tied[:, _CASES] / 2
    records = {
        "model": block.model,
        "row": block.row,
        "concordant": np.where(block.case, below[block.step, _CONTROLS], above[block.step]),
        "below": below[block.step, _EVERYONE],
    }
    return records, np.searchsorted(starts, block.row, "right") - 1


def _in_row_order(records: Arrays) -> Ranks:
    row, models = records["row"] - records["row"].min(), records["model"].max() + 1
    n = row.size // models
    out = np.empty((2, models * n))
    place = records["model"].astype(np.int64) * n + row
    out[0, place], out[1, place] = records["concordant"], records["below"]
    return Ranks(*out.reshape(2, models, n))
