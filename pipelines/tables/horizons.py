"""Tables with a column for each horizon: risks, contrasts between arms, and scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.display import numbers
from riskset.pipelines.display.cubes import laid_out
from riskset.pipelines.display.curves import limits_label
from riskset.pipelines.display.words import TimeUnit, Words, number
from riskset.pipelines.tables.table import Row, Table

MOST_TIMES = 6
_SCORES = {
    "c_index": "C-index",
    "auc": "Area under the ROC curve",
    "brier": "Brier score",
    "ipa": "Index of prediction accuracy",
    "observed_expected": "Observed over expected risk",
    "calibration_intercept": "Calibration intercept",
    "calibration_slope": "Calibration slope",
    "ici": "Integrated calibration index",
    "e50": "Median calibration error",
    "e90": "90th percentile of calibration error",
}
_AVERAGES = {
    "average_cif": "Risk (%)",
    "risk_difference": "Risk difference (points)",
    "risk_ratio": "Risk ratio",
    "average_time_lost": "Time lost",
    "time_lost_difference": "Difference in time lost",
}


def _plain(values: Sequence[float]) -> str:
    return numbers.interval(values, numbers.decimals_for(np.fmax.reduce(np.abs(values)), 3))


def _cells(data: xr.Dataset, name: str, text: Callable[..., str], per: float = 1.0) -> list[str]:
    """Of one row, by time. A time that `data` marks as `withheld` says so."""
    values = np.column_stack(
        [data[n] for n in (name, f"{name}_lower", f"{name}_upper") if n in data]
    )
    hidden = np.broadcast_to(data.get("withheld", False), len(values))
    return [
        numbers.WITHHELD if h else text(own / per) for own, h in zip(values, hidden, strict=True)
    ]


def _few(data: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    if (count := data.time.size) <= MOST_TIMES:
        return data, []
    chosen = np.linspace(0, count - 1, MOST_TIMES).round().astype(int)
    return data.isel(time=chosen), [f"These are {MOST_TIMES} of {count:,} times."]


def _table(
    title: str,
    first: list[str],
    data: xr.Dataset,
    unit: TimeUnit,
    rows: list[Row],
    notes: list[str],
    last: Sequence[str] = (),
) -> Table:
    times = [
        number(float(f"{time / unit.per:.3g}") if unit.per != 1 else time)
        for time in data.time.values
    ]
    spans = [*[""] * len(first), *[unit.label] * len(times), *[""] * len(last)]
    return Table(title, [*first, *times, *last], rows, notes, spans)


def _brackets(data: xr.Dataset) -> list[str]:
    has_limits = any(str(name).endswith("_lower") for name in data.data_vars)
    return [f"In brackets: {limits_label(data).lower()}."] * has_limits


def risks_table(data: xr.Dataset, title: str, unit: TimeUnit, name: str = "cif") -> Table:
    """A cube's incidence or time lost, by cause and series, with any counts and Gray's tests."""
    cube, notes = _few(laid_out(Words.of(data).in_order(data), name, bare=True))
    words, tests = Words.of(data), data.get("gray_p")
    counts = {"patients": "Patients", "all_events": "Events"} if "patients" in cube else {}
    if counts and data.attrs.get("counted"):
        counts["patients"] = data.attrs["counted"]
    text, per = (numbers.percent, 1.0) if name == "cif" else (_plain, unit.per)
    several, rows = cube.sizes["series"] > 1, []
    # A CSV file has no title, and the one group that is left must not pass for everyone.
    whose = f", {cube.attrs['shared']}" if data.attrs.get("named") else ""
    for k, cause in enumerate(cube.cause.values.tolist()):
        blanks = [""] * (len(counts) + cube.time.size)
        p = [] if tests is None else [*blanks, numbers.p_value(float(tests.sel(cause=cause)))]
        rows += [Row([words.cause(cause), *p], heading=True)] * several
        for s, label in enumerate(cube.series.values):
            own = cube.isel(cause=k, series=s)
            sizes = [numbers.count(float(own[each]), numbers.WITHHELD) for each in counts]
            cells = [*sizes, *_cells(own, name, text, per)]
            rows.append(
                Row([label if several else words.cause(cause) + whose, *cells], int(several))
            )
    last = ["p"] * (tests is not None and several)
    notes = [*_brackets(cube), *["The p-value is from Gray's test."] * len(last), *notes]
    title += f"; {cube.attrs['shared']}" if cube.attrs["shared"] else ""
    return _table(
        title,
        [cube.attrs["heading"] or "Cause" * (not several), *counts.values()],
        cube,
        unit,
        rows,
        notes,
        last,
    )


def averages_table(data: xr.Dataset, title: str, unit: TimeUnit) -> Table:
    """Each setting's average risk and time lost, and their contrasts with the first setting."""
    words, blocks, notes = Words.of(data), dict[Any, list[Row]](), list[str]()
    for name in (each for each in _AVERAGES if each in data):
        cube, notes = _few(laid_out(words.in_order(data), name, bare=True))
        lost, series = "lost" in name, cube.series.values
        text = _plain if lost else numbers.ratio if "ratio" in name else numbers.percent
        label = _AVERAGES[name] + f" ({unit.name})" * (lost and bool(unit.name))
        first = cube.attrs["first"]
        for k, s in np.ndindex(cube.sizes["cause"], series.size):
            contrast, own = not name.startswith("average"), cube.isel(cause=k, series=s)
            if contrast and s == first:
                continue
            if contrast and "withheld" in own:
                against = cube.withheld.isel(cause=k, series=first, missing_dims="ignore")
                own["withheld"] = own.withheld | against.values
            whom = f"{series[s]} vs {series[first]}" if contrast else series[s]
            rows = blocks.setdefault(own.cause.item(), [])
            cells = _cells(own, name, text, unit.per if lost else 1.0)
            rows.append(Row([f"{label}: {whom}" if whom else label, *cells], 1))
            if f"{name}_p" in own:
                rows.append(
                    Row(["p", *_cells(own, f"{name}_p", lambda p: numbers.p_value(p[0]))], 2)
                )
    rows = [
        r for cause, own in blocks.items() for r in (Row([words.cause(cause)], heading=True), *own)
    ]
    by = data.attrs.get("by")
    return _table(
        f"{title}, by {words.column(by)}" if by else title,
        [""],
        cube,
        unit,
        rows,
        _brackets(data) + notes,
    )


def scores_table(
    summary: pd.DataFrame, title: str, unit: TimeUnit, level: float, withheld: Any = False
) -> Table:
    """A score's `summary` by measure and model, with each model's difference from the first."""
    names = {"estimate": "value", "lower": "value_lower", "upper": "value_upper"}
    whole = summary.rename(columns=names).to_xarray()
    whole = whole.sel(model=summary.index.unique("model")).assign(withheld=withheld)
    data, notes = _few(whole)
    rows, models = [], data.model.values
    for name in (each for each in _SCORES if each in data.score):
        digits = 2 if name.startswith(("calibration", "observed")) else 3
        own, text = data.sel(score=name), partial(numbers.interval, decimals=digits)
        cells = [_cells(own.sel(model=model), "value", text) for model in models]
        if models.size == 1:
            rows.append(Row([_SCORES[name], *cells[0]]))
            continue
        rows.append(Row([_SCORES[name]], heading=True))
        for j, model in enumerate(models):
            rows.append(Row([str(model), *cells[j]], 1))
            if j and "p" in own and own.p[j].notnull().any():
                p = _cells(own.isel(model=j), "p", lambda p: numbers.p_value(p[0]))
                rows.append(Row([f"p against {models[0]}", *p], 2))
    notes.insert(0, f"In brackets: {100 * level:g}% confidence interval.")
    return _table(title, ["Measure"], data, unit, rows, notes)


def frame_table(title: str, frame: pd.DataFrame, notes: Sequence[str] = ()) -> Table:
    """Any table of numbers, with its index as the names of the rows."""
    labels, flat = frame.index.nlevels, frame.reset_index(allow_duplicates=True)
    rows = [
        Row([*map(number, row[:labels]), *map(_figure, row[labels:])])
        for row in flat.itertuples(index=False, name=None)
    ]
    head = [str(name).replace("_", " ").capitalize() for name in flat.columns]
    return Table(title, head, rows, notes, labels=labels)


def _figure(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float | np.number):
        whole = isinstance(value, int | np.integer)
        return numbers.fixed(
            float(value), 0 if whole else min(numbers.decimals_for(abs(float(value)), 3), 6)
        )
    return numbers.ABSENT if pd.isna(value) else str(value)
