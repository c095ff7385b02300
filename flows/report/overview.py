"""What the report says of the run as a whole: its cohort, and what moved since the run before."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.display import numbers
from riskset.pipelines.display.terms import term_names
from riskset.pipelines.display.words import Words
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.horizons import frame_table
from riskset.pipelines.tables.table import Row, Table

_MOST_CHANGES = 20


def settings(cohort: Mapping[str, Any]) -> dict[str, str]:
    """The cohort's keys that have a value. Those for dates and weights need their column."""
    needs = {"unit": "origin", "weight_type": "weight"}
    cohort = {**cohort.get("build", {}), **cohort, "build": None, "labels": None}
    if cohort.get("events"):
        cohort |= {"status": None, "censored": None}
    return {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in cohort.items()
        if cohort.get(needs.get(key, key)) is not None
    }


def attrition(tree: xr.DataTree, control: Control) -> pd.DataFrame:
    """Who is left after each rule of a build or the filters, and in the most demanding analysis.

    Under `control`, a rule that excludes few is joined with the next.
    """
    config = json.loads(tree.attrs["config"])
    steps = [
        (each["step"], each["people"]) for each in json.loads(tree.attrs.get("attrition", "[]"))
    ]
    own = [
        tree[name].attrs for name, keys in config["analyses"].items() if "validation" not in keys
    ]
    if own:
        fewest = min(own, key=lambda attrs: attrs["n_rows"])
        eligible = fewest["n_rows"] + fewest["n_dropped"]
        if not steps and "source_rows" in tree.attrs:
            weighted = ", with a weight above 0" * bool(config["cohort"].get("weight"))
            steps = [
                ("Rows in the source", int(tree.attrs["source_rows"])),
                (f"Meeting the filters{weighted}", eligible),
            ]
        steps = steps or [("Rows in the cohort", eligible)]
        steps += [("With every covariate recorded", fewest["n_rows"])] * bool(fewest["n_dropped"])
    if control and steps[1:] and all(config["cohort"].get(key) for key in ("id", "entry")):
        control.say("The attrition, since the rows that a rule excludes can be one patient's.")
        steps = []
    kept, waiting = steps[:1], []
    for step, people in steps[1:]:
        waiting.append(step)
        if control.enough(kept[-1][1] - people):
            kept, waiting = [*kept, (_joined(waiting), people)], []
    if waiting and len(kept) > 1:
        kept[-1] = _joined([kept[-1][0], *waiting]), steps[-1][1]
    if len(kept) < len(steps):
        control.say("How many were excluded by rules that exclude few. Those rules are joined.")
    table = pd.DataFrame(kept, columns=["step", "people"]).set_index("step")
    table = table.assign(people=control.counts(table.people)).dropna().astype(int)
    return table.assign(excluded=(-table.people.diff()).fillna(0).astype(int))


def _joined(steps: Sequence[str]) -> str:
    return "; ".join([steps[0], *(step[0].lower() + step[1:] for step in steps[1:])])


def rows_used(tree: xr.DataTree, names: Sequence[str]) -> Table:
    """Each analysis's rows: dropped, used, and by status."""
    counts: list[Any] = [
        tree[name].status_count.to_series() if "status_count" in tree[name] else {}
        for name in names
    ]
    codes = list(dict.fromkeys(code for own in counts for code in dict(own)))
    words, rows = Words.of(tree[names[0]].to_dataset()), []
    for name, own in zip(names, counts, strict=True):
        found = [
            tree[name].attrs["n_dropped"],
            tree[name].attrs["n_rows"],
            *(own.get(c, np.nan) for c in codes),
        ]
        rows.append(Row([name, *map(numbers.count, found)]))
    head = [
        "Analysis",
        "Dropped",
        "Used",
        *(words.cause(code).removeprefix("Cause ") for code in codes),
    ]
    note = "A row is dropped when it lacks a value that the analysis uses. Rows that filters or a "
    spans = [""] * 3 + ["Status"] * len(codes)
    return Table("Rows", head, rows, [note + "weight of 0 leave out are not counted."], spans)


def changes(moved: Mapping[str, Any], data: xr.Dataset, private: bool) -> list[Table]:
    """The counts before and after, and the coefficients and risks that moved most."""
    counts = {"Rows": moved["rows"]} | {f"Status {c}": pair for c, pair in moved["status"].items()}
    frame = pd.DataFrame(list(counts.values()), pd.Index(counts, name=""), ["before", "after"])
    found, words = (
        [frame_table("Counts", frame.assign(change=frame.after - frame.before))],
        Words.of(data),
    )
    if moved.get("coefficients"):
        frame = pd.DataFrame(moved["coefficients"]).set_index(["cause", "term"]).astype(float)
        frame = frame.rename(index=term_names(data, words), level="term")
        note = "The shift is the change in the earlier fit's standard errors."
        found.append(
            _most_moved(
                "Coefficients",
                frame.rename(columns={"shift_se": "shift"}),
                frame.shift_se,
                words,
                [note],
            )
        )
    if moved.get("risks"):
        frame = pd.DataFrame(moved["risks"]).set_index(["cause", "time"]).astype(float)
        # The largest shift in a whole cohort is one patient's.
        frame = frame.drop(columns="largest_shift") if private else frame
        found.append(_most_moved("Mean risks", frame, frame.after - frame.before, words, []))
    return found


def _most_moved(
    title: str, frame: pd.DataFrame, shift: pd.Series, words: Words, notes: list[str]
) -> Table:
    if len(frame) > _MOST_CHANGES:
        size = shift.fillna(frame.after - frame.before).abs().fillna(np.inf)
        notes = [f"These are the {_MOST_CHANGES} of {len(frame):,} that moved most.", *notes]
        frame = frame.iloc[np.sort(np.argsort(-size.to_numpy(), kind="stable")[:_MOST_CHANGES])]
    return frame_table(title, frame.rename(index=words.cause, level="cause"), notes)
