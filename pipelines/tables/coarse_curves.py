"""Aalen-Johansen curves on a grid so coarse that each step has enough events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.display import numbers
from riskset.pipelines.display.cubes import laid_out
from riskset.pipelines.display.curves import round_times
from riskset.pipelines.display.words import TimeUnit, Words, number
from riskset.pipelines.inference.intervals import limits, normal_quantile
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.table import Row, Table

_STEPS_PER_TICK = 5
# Among more times than these, the first with enough events would be the day of one.
_MOST_FREE_TIMES = 12


def coarse_curves(fit: Any, times: Sequence[float], control: Control) -> xr.Dataset | None:
    """The releasable cube of an Aalen-Johansen `fit`, at `times` and on a grid of round times.

    A risk is scaled to what it would be if the rounded counts were the true ones. It is NaN, and
    `withheld`, where its step would have too few events. None means that nothing can be released.
    """
    data = fit.dataset
    starts = np.append(0, np.cumsum(data.curve_jumps.values)[:-1])
    size = np.maximum.reduceat(data.curve_at_risk.values, starts)
    groups = ~np.isnan(control.parts(size))
    causes = control.enough(data.curve_events.values.sum(axis=1))
    if not (groups.any() and causes.any()):
        return None
    if not (groups.all() and causes.all()):
        control.say("Small groups and rare causes, with their names.")
    # The end must not be the last patient's.
    ticks = round_times(
        0, data.jump_time.values[control.enough(data.curve_at_risk.values)].max() or 1
    )
    step = ticks[1] / _STEPS_PER_TICK
    regular = np.round(step * np.arange(_STEPS_PER_TICK * ticks.size), 10)
    grid = np.union1d(regular, times)
    exact = fit.predict(None, grid, extrapolate=True).isel(profile=groups, cause=causes)
    events, size = exact.events.values, size[groups, None, None]
    thin = (data.curve_events.values.sum(axis=0) > 0) & ~control.enough(data.curve_at_risk.values)
    # With late entry, one event among a few at risk would set the rest of the curve.
    until = np.minimum.reduceat(np.where(thin, data.jump_time.values, np.inf), starts)[groups]
    followed = control.enough(exact.at_risk.values) & (grid < until[:, None])
    asked = np.isin(grid, _spaced(times, step))
    allowed = followed & (asked | np.isin(grid, regular))
    kept = np.zeros(events.shape, bool)
    for g, k in np.ndindex(events.shape[:2]):
        kept[g, k] = control.steps(events[g, k] * allowed[g], asked)
    rounded = np.where(kept, control.rounded(events), np.nan)
    more, fewer = rounded / np.maximum(events, 1), size / control.rounded(size)
    cif = np.where(kept, np.fmax.accumulate(exact.cif.values * more * fewer, axis=-1), np.nan).clip(
        0, 1
    )
    se = np.where(exact.cif_lower.isnull(), np.nan, exact.cif_se.values * np.sqrt(more) * fewer)
    risks = np.round(
        [cif, *limits(cif, se, normal_quantile(0.95), "loglog")], 3 + (size.max() > 1e4).item()
    )
    dims = exact.cif.dims
    cube = xr.Dataset(
        {
            name: (dims, own)
            for name, own in zip(("cif", "cif_lower", "cif_upper"), risks, strict=True)
        }
        | {"events": (dims, rounded), "withheld": (dims, ~kept)}
        | {"at_risk": (exact.at_risk.dims, control.counts(exact.at_risk.values))}
        | {
            "followed": (
                exact.at_risk.dims,
                np.maximum.accumulate(followed[:, ::-1], axis=1)[:, ::-1],
            )
        },
        exact.coords,
        {"level": 0.95, "uncertainty": "influence", "ticks": ticks.tolist()}
        | {"named": not groups.all()},
    )
    control.say(
        "Event times, and the steps of curves that have too few events or patients at risk."
    )
    totals = np.add.reduceat(data.curve_events.values, starts, axis=1)[causes]
    if "gray_p" in data and control.enough(totals).all() and groups.all():
        cube = cube.assign(gray_p=data.gray_p[causes])
    return cube.isel(time=cube.followed.any("profile").values | np.isin(grid, times))


def _spaced(times: Sequence[float], step: float) -> Floats:
    """`times`, or if they are many, the last in each `step`."""
    falling = np.unique(times)[::-1]
    if falling.size <= _MOST_FREE_TIMES:
        return falling
    return falling[np.unique(np.ceil(falling / step), return_index=True)[1]]


def steps_table(data: xr.Dataset, unit: TimeUnit, control: Control) -> Table:
    """Every released step of `coarse_curves`."""
    cube, words, rows = laid_out(data, "cif"), Words.of(data), []
    for k, s in np.ndindex(cube.sizes["cause"], cube.sizes["series"]):
        own = cube.isel(cause=k, series=s)
        group = own.series.item() if cube.series.size > 1 else cube.attrs["shared"]
        name = ", ".join(filter(None, [words.cause(own.cause.item()), group]))
        rows.append(Row([name], heading=True))
        for step in own.reset_coords(drop=True).to_dataframe().itertuples():
            shown = not np.isnan(step.cif)
            if shown or (step.Index in data.attrs["ticks"] and not np.isnan(step.at_risk)):
                risk = [
                    numbers.count(step.events),
                    numbers.percent([step.cif, step.cif_lower, step.cif_upper]),
                ]
                rows.append(
                    Row([number(step.Index), numbers.count(step.at_risk), *risk * shown], 1)
                )
    head = [unit.label, "At risk", "Events so far", "Incidence, % (95% CI)"]
    note = "Each step has at least that many events, and its incidence follows the rounded counts."
    return Table("Steps of the released curves", head, rows, [control.note, note])
