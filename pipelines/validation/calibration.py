"""Predicted against observed risk, in groups of equal weight."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.nonparametric.curves import Curves
from riskset.pipelines.nonparametric.tally import Tally, merge, tally
from riskset.pipelines.validation.censoring import COMPETING, UNKNOWN, Horizon, Observed
from riskset.pipelines.validation.ranks import Ranks

# Keeps a row that lies on a boundary on the same side, in whatever order the weights were added.
_NUDGE = 1e-9


class RiskGroups(NamedTuple):
    """How many risk groups each model has, and the weight of the cohort that they divide."""

    number: int
    weight: float
    frequency: bool


def calibration(
    outcomes: Parts[Observed],
    risks: Deferred[Floats],
    ranks: Parts[Ranks],
    horizon: Horizon,
    groups: RiskGroups,
) -> Floats:
    """Size, mean risk, observed risk and its standard error, each (model, group).

    Equal risks share a group, so some groups can be empty. The observed risk is NaN in a group
    whose follow-up ends in a censoring before the horizon.
    """
    sums = []

    def tables() -> Iterator[Tally]:
        for table, weights in risks.then(_by_group, outcomes, ranks, horizon, groups).stream():
            sums.append(weights)
            yield table

    curves = Curves(merge(tables()))
    size, total = np.sum(sums, axis=0)
    group, step = curves.table.group, curves.table.time
    last = np.append(group[1:] != group[:-1], True)
    known = last & ((step == horizon.step) | (curves.values[-1] == 0))
    found = np.full((4, size.size), np.nan)
    found[0], found[1, group[last]] = size, total[group[last]] / size[group[last]]
    found[2:, group[known]] = curves.values[0, known], np.sqrt(curves.spread(0)[0][known])
    return found.reshape(4, -1, groups.number)


def _by_group(
    risks: Floats, outcomes: Observed, ranks: Ranks, horizon: Horizon, groups: RiskGroups
) -> tuple[Tally, Floats]:
    models = len(risks)
    own = (ranks.below * (groups.number / groups.weight) + _NUDGE).astype(np.int32)
    group = (
        np.minimum(own, groups.number - 1) + groups.number * np.arange(models)[:, None]
    ).ravel()
    # Steps stand for times: merging the events between two censorings leaves the estimate as it is.
    status, step, _ = outcomes.at(horizon)
    step = np.where((status == UNKNOWN) & (outcomes.time >= horizon.time), horizon.step, step)
    weight = np.tile(outcomes.weights(), models)
    table = tally(
        group,
        np.tile(step.astype(float), models),
        np.tile(status, models),
        COMPETING + 1,
        weight=None if outcomes.weight is None else weight,
        frequency=groups.frequency,
    )
    sums = [np.bincount(group, v, models * groups.number) for v in (weight, weight * risks.ravel())]
    return table, np.array(sums)
