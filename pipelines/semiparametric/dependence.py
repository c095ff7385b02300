"""Whether censoring or entry depends on a term, which biases Fine-Gray's pooled weights.

Each term gets a score test in a Cox model of censoring, and in one of entry with time reversed. A
log hazard ratio γ there moves the term's coefficient by about γκ, where κ is the mean, over the
events' risk sets, of the carried rows' |log weight|.
"""

from collections.abc import Sequence

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.scans import sum_after, sum_before
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.errors import listing
from riskset.pipelines.semiparametric.records import ENTRY, EXIT, Records

SAMPLE_ROWS = 8192
# A dependence is clear beyond this z, and matters beyond this bias a standard deviation.
_CLEAR, _MATTERS = 4.0, 0.01


def dependence_notes(
    records: Records, x: DesignBlock, cause: int, terms: Sequence[str]
) -> list[str]:
    """What to say of the `terms` that censoring or entry depends on in a sample."""
    # Among thousands of terms, some would pass by chance.
    notes, clear = [], max(_CLEAR, np.sqrt(2 * np.log(len(terms))) + 1)
    for process, (z, bias) in dependence(records, x, cause).items():
        if (found := np.flatnonzero((np.abs(z) > clear) & (bias > _MATTERS))).size:
            names = listing(terms[j] for j in found[np.argsort(-bias[found])])
            notes.append(
                f"{process} depends on {names}, which biases Fine-Gray estimates. Put the column "
                "in `censoring_strata`, cut into a few groups if it is continuous, or fit "
                "`cause_specific_cox`."
            )
    return notes


def dependence(records: Records, x: DesignBlock, cause: int) -> dict[str, tuple[Floats, Floats]]:
    """For censoring and entry: each term's z, and the rough bias for one standard deviation."""
    exit, entry, weight = records.kind == EXIT, records.kind == ENTRY, records.weights()
    competing = exit & (records.cause > 0) & (records.cause != cause)
    if not competing.any():
        return {}
    cell, group = _cells(records.groups(), records.time)

    def total(chosen: Floats) -> Floats:
        return np.bincount(cell, weight * chosen, group.size).astype(float)

    entering, exits, events = total(entry), total(exit), total(exit & (records.cause == cause))
    later = sum_after(group, (exits - entering)[:, None], np.zeros(1))[:, 0]
    staying = np.maximum(later - entering, 0.0)
    # Tied failures leave first, as they could not have been censored.
    censored = exit & (records.cause == 0)
    jumps = {"Censoring": (censored, staying + total(censored)), "Entry": (entry, later)}
    hazards = {name: _ratio(total(own), at_risk) for name, (own, at_risk) in jumps.items()}
    logs = {name: _before(group, -np.log1p(-np.minimum(h, 0.9))) for name, h in hazards.items()}
    log_w = np.clip(logs["Entry"] - logs["Censoring"], -200, 200)
    carried = total(competing) * np.exp(-log_w)
    size = staying + exits + np.exp(log_w) * _before(group, carried)

    mean = x.transposed_times((weight * exit)[:, None])[:, 0] / exits.sum()

    def squares(values: Floats) -> Floats:
        linear = x.transposed_times(values[:, None])[:, 0]
        return np.maximum(x.squares(values) - mean * (2 * linear - mean * values.sum()), 0.0)

    sd, found = np.sqrt(squares(weight * exit) / exits.sum()), {}
    for name, (own, _) in jumps.items():
        hazard, log = hazards[name], logs[name]
        jumping = float(total(own) @ (1 - hazard))
        if not jumping > 1e-6 * exits.sum():
            continue
        met = _before(group, hazard)[cell]
        if name == "Censoring":  # A row is at risk at neither its entry nor its failure.
            met += hazard[cell] * (own | entry)
        residual = weight * (own - met * (exit * 1.0 - entry))
        score = x.transposed_times(residual[:, None])[:, 0]
        apart = np.exp(log_w) * (log * _before(group, carried) - _before(group, carried * log))
        reach = events @ _ratio(apart, size) / max(events.sum(), 1e-300)
        # The larger of the expected and the observed variance, since a rare level has long tails.
        shares = weight**2 * own * (1 - hazard[cell])
        variance = np.maximum(sd**2 * shares.sum(), squares(shares))
        found[name] = _ratio(score, np.sqrt(variance)), reach * _ratio(np.abs(score), jumping * sd)
    return found


def _cells(group: Integers, time: Floats) -> tuple[Integers, Integers]:
    """Each record's place among the distinct (group, time), and the group of each of those."""
    order = np.lexsort((time, group))
    new = np.append(True, (np.diff(group[order]) != 0) | (np.diff(time[order]) != 0))
    cell = np.empty_like(order)
    cell[order] = np.cumsum(new) - 1
    return cell, group[order][new].astype(np.int32)


def _before(group: Integers, values: Floats) -> Floats:
    return sum_before(group, values[:, None], np.zeros(1))[:, 0]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
