"""Predicted against observed risk, in groups of equal weight."""

from functools import partial
from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.kernels.sorting import group_sums
from riskset.pipelines.execution.deferred import Deferred
from riskset.pipelines.execution.exchange import Arrays, deliver
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.nonparametric.curves import Curves
from riskset.pipelines.nonparametric.tally import Tally, tally
from riskset.pipelines.validation.censoring import CASE, COMPETING, Horizon, Observed
from riskset.pipelines.validation.ranks import Ranks

# Keeps a row that lies on a boundary on the same side, in whatever order the weights were added.
_NUDGE = 1e-9


class RiskGroups(NamedTuple):
    """How many risk groups each model has, and the weight of the cohort that they divide."""

    models: int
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
    routed = risks.then(_by_group, outcomes, ranks, horizon, groups)
    count = groups.models * groups.number
    found = deliver([routed], count, partial(_observed, horizon)).gather()
    return np.array(found).T.reshape(4, -1, groups.number)


def _by_group(
    risks: Floats, outcomes: Observed, ranks: Ranks, horizon: Horizon, groups: RiskGroups
) -> tuple[Arrays, Integers]:
    models = len(risks)
    own = (ranks.below * (groups.number / groups.weight) + _NUDGE).astype(np.int32)
    group = (
        np.minimum(own, groups.number - 1) + groups.number * np.arange(models)[:, None]
    ).ravel()
    status, time = outcomes.at(horizon)[0], np.minimum(outcomes.time, horizon.time)
    weight = np.tile(outcomes.weights(), models)
    table = tally(
        group,
        np.tile(time, models),
        np.tile(status, models),
        COMPETING + 1,
        weight=None if outcomes.weight is None else weight,
        frequency=groups.frequency,
    )
    # A group's sum of risks travels with its first time.
    predicted = np.bincount(group, weight * risks.ravel())[table.group]
    predicted[1:] *= np.diff(table.group) != 0
    cells = {"time": table.time, "exits": table.exits, "predicted": predicted}
    return cells | ({} if table.sampling is None else {"squares": table.sampling}), table.group


def _observed(horizon: Horizon, cells: Arrays) -> Floats:
    """One group's line of `calibration`."""
    if not cells["time"].size:
        return np.array([0.0, np.nan, np.nan, np.nan])
    # Merging the censorings between two events changes nothing either, and leaves far fewer times.
    failures = np.unique(cells["time"][cells["exits"][:, CASE:].any(axis=1)])
    cell = np.asarray(np.searchsorted(failures, cells["time"], "right"))
    exits, squares = (
        group_sums(cell, cells[name], failures.size + 1) if name in cells else None
        for name in ("exits", "squares")
    )
    assert exits is not None
    curves = Curves(
        Tally(
            np.zeros(len(exits), np.int32), np.arange(len(exits), dtype=float), exits, squares, None
        )
    )
    found = [exits.sum(), cells["predicted"].sum() / exits.sum(), np.nan, np.nan]
    if cells["time"].max() == horizon.time or curves.values[-1, -1] == 0:
        found[2:] = curves.values[0, -1], np.sqrt(curves.spread(0)[0][-1])
    return np.array(found)
