"""Samples of the sorted records, small enough for one process, and the pilot fit of one."""

from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.design.blocks import DesignBlock
from riskset.pipelines.execution.exchange import concatenate, take
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.inference.pilot import LEAST_THINNING, one_in, pilot_fit
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.semiparametric.risk_sets import Outcome, risk_sets
from riskset.pipelines.semiparametric.weights import weigh
from riskset.pipelines.solvers.newton import aliased

MOST_SAMPLE_VALUES = 2**23
# A fit starts from that of a sample when the sample can have this many events a term.
_EVENTS_PER_TERM = 60
# Where events are rare, a sample takes more of them: about one for this many other rows.
_OTHERS_PER_EVENT = 3


class Thinning(NamedTuple):
    """One row in `every`, but one in `events` of those that fail from `cause`."""

    every: int
    events: int = 0
    cause: int = 0


class Pilot(NamedTuple):
    """A sample, and how it was drawn."""

    blocks: Blocks
    thinning: Thinning


def thinned(blocks: Blocks, every: int | Thinning) -> Blocks | None:
    """One block of about one row in `every`, with matched sets whole; None if that is no row."""
    thinning = every if isinstance(every, Thinning) else Thinning(every)
    found = blocks.records.collect(_thin, blocks.x, thinning, blocks.matched)
    kept, (first, *others) = zip(*found, strict=True)
    fields = concatenate(*kept)
    if not fields["time"].size:
        return None
    return _with_records(blocks, Records(**fields), first.above(others))


def _with_records(blocks: Blocks, records: Records, x: DesignBlock) -> Blocks:
    with as_task():  # The sample is here, so there is nothing to ask a cluster.
        sample = blocks.with_records(Parts([records]))
    return sample.with_design(Parts([x]), blocks.width, blocks.row_bytes)


def _thin(
    records: Records, x: DesignBlock, thinning: Thinning, matched: bool
) -> tuple[dict[str, Any], DesignBlock]:
    keys = records.units() if matched else records.place.astype(np.uint64)
    chosen = one_in(thinning.every, keys)
    if thinning.cause:
        failed = np.flatnonzero(records.cause == thinning.cause)
        chosen = np.union1d(chosen, failed[one_in(thinning.events, keys[failed])])
    return take(records.fields(), chosen), x.rows(chosen)


def pilot_sample(blocks: Blocks, outcome: Outcome, events: float) -> Pilot | None:
    """A sample whose fit is near the solution, for a fraction of the cost of one step."""
    size = sum(blocks.sizes)
    every = int(min(events, size) // (_EVENTS_PER_TERM * max(blocks.width, 50)))
    least = size * blocks.width // MOST_SAMPLE_VALUES
    thinning = Thinning(every := max(min(every, 32), least))
    if every < LEAST_THINNING or not blocks.width:
        return None
    # A case-cohort sample of half the size holds more of the information.
    of_events = max(1, int(2 * every * _OTHERS_PER_EVENT * events / size))
    if of_events < every and not (blocks.matched or blocks.frequency):
        thinning = Thinning(2 * every, of_events, outcome.cause)
    sample = thinned(blocks, thinning)
    return Pilot(sample, thinning) if sample else None


def solve_sample(pilot: Pilot, outcome: Outcome) -> tuple[Floats, Floats | None]:
    """A start, and about the whole cohort's information there, if the sample has every term's."""
    (sample, (every, events, cause)), unit = pilot, pilot.thinning.every
    [records], [x] = sample.records.gather(), sample.x.gather()
    weight = sample.mean_weight
    if cause:
        unit, share = events, np.where(records.cause == cause, 1.0, every / events)
        sample = _with_records(sample, records._replace(weight=records.weights() * share), x)
    objective = Objective(weigh(risk_sets(sample, outcome)), sample.x)
    precision = 0.1 * weight * x.largest() ** 2
    solution = pilot_fit(objective, np.zeros(sample.width), precision, weight)
    if solution is None:
        return np.zeros(sample.width), None
    information, second_moments, *_ = solution.point.evaluation.curvature
    # With a wide margin, since the cohort's own test of collinear terms is then left out.
    distinct = not aliased(information, 1e6 * second_moments)
    return solution.point.coef, unit * solution.information if distinct else None
