"""What the counts of a build say: who was left after each rule, what is wrong, and notes."""

from collections import Counter
from typing import Any

import pandas as pd

from riskset.pipelines.building.code_lists import unmatched
from riskset.pipelines.building.definition import Definition
from riskset.pipelines.building.tables import Census
from riskset.pipelines.errors import DataError, listing
from riskset.pipelines.readers.labels import Faults

_NOTES = {
    "no code": "Ignored {} events that have no code.",
    "no person": "Ignored {} of the chosen events, whose ids are missing or are no person's.",
    "periods without a person": "Ignored {} observation periods whose ids are no person's.",
    "overlapping periods": "Merged {} observation periods with an earlier one that they overlap.",
    "undated codes": "Left {} events out of the sparse codes, for want of a possible date.",
    "infinite values": "Took {} infinite values as missing.",
    "ties": "{} people had several outcomes on one day. The first-listed counted.",
}
_BY_NAME = {
    "undated": "Ignored {1} records of `{0}`, for want of a possible date.",
    "earlier": "{1} people are kept who had `{0}` before the washout.",
    "unobserved": "{1} people had `{0}` only after their observation ended, and are censored.",
}


def check_events(definition: Definition, census: Census) -> list[str]:
    """Refuse choices of events that found nothing, and give notes on codes that no record has."""
    faults, notes = [], []
    if count := census.counts["no id"]:
        faults.append(DataError(f"The id is missing in {count:,} rows of the people."))
    for i, (label, kind, values, descendants) in enumerate(definition.choices):
        if not census.counts["rows", i]:
            mend = {
                "codes": "Check the spelling, the dots and the letter case, and end a prefix in *.",
                "cohort": "Check its `cohort_definition_id`.",
            }.get(kind, "Leave it out, if the data have no such event.")
            faults.append(DataError(f"`{label}` matches no record. {mend}"))
        elif definition.needs_values(i) and not census.counts["values", i]:
            faults.append(DataError(f"`{label}` needs a `numeric_value`, and no record has one."))
        elif kind == "codes" and not descendants and (idle := unmatched(values, census.matched[i])):
            notes.append(f"No record has {len(idle):,} of the codes of `{label}`: {listing(idle)}.")
    if faults:
        raise Faults(faults)
    return notes


def attrition_of(definition: Definition, counts: Counter[Any], form: str) -> pd.DataFrame:
    """The people who are left after each rule that applies, and those whom it excludes."""
    washout = definition.washout
    when = "by the index" if washout is None else f"in the {washout:,} days up to the index"
    steps = {
        "people": "People in the source",
        "dates": "With no impossible dates",
        "observed": "With a period of observation" * (form != "plain"),
        "index": "With an index event",
        "in time": "Observed after the index",
        "history": f"With {definition.history:,} days of history" * bool(definition.history),
        "washout": f"With no outcome {when}",
        "filters": "Meeting the filters" * bool(definition.filters),
    }
    left = {text: counts["left", step] for step, text in steps.items() if text}
    table = pd.DataFrame({"people": left}).rename_axis("step")
    return table.assign(excluded=(-table.people.diff()).fillna(0).astype(int))


def check_people(counts: Counter[Any], attrition: pd.DataFrame) -> None:
    """Refuse what only the people's own records could show."""
    if count := counts["repeated ids"]:
        raise DataError(f"An id repeats in {count:,} rows of the people. Give each person one row.")
    if count := counts["open ends"]:
        raise DataError(
            f"The end of observation is missing, or is a placeholder, for {count:,} people in the "
            "cohort. If they are still observed, give `end`, the last day that the data cover."
        )
    if not attrition.people.iloc[-1]:
        steps = "; ".join(f"{step}: {count:,}" for step, count in attrition.people.items())
        raise DataError(f"Nobody is left in the cohort. {steps}.")


def notes_of(definition: Definition, counts: Counter[Any]) -> tuple[list[str], list[str]]:
    """Notes, and warnings, which change how results should be read."""
    notes = [text.format(f"{counts[key]:,}") for key, text in _NOTES.items() if counts[key]]
    names = [*definition.causes, *(each.name for each in definition.covariates)]
    notes += [
        text.format(name, f"{counts[key, name]:,}")
        for key, text in _BY_NAME.items()
        for name in dict.fromkeys(names)
        if counts[key, name]
    ]
    warnings = [
        f"Nobody in the cohort has the outcome `{name}`."
        for name in definition.causes
        if not counts["status", name]
    ]
    if count := counts["left", "people"] - counts["left", "dates"]:
        warnings.append(
            f"Left out {count:,} people with impossible dates: an observation that ends before it "
            "starts, an index before birth or after death, or no real date for a start, an index "
            "event, an outcome or a death."
        )
    if count := counts["near misses"]:
        warnings.append(
            f"{count:,} events were not chosen, though their codes differ from a listed one only "
            "in case, dots or spaces. If they are meant, list those spellings too."
        )
    if count := counts["censored by death"]:
        warnings.append(
            f"{count:,} people died and were censored, which overstates the risks of the outcomes. "
            'To let death compete, add "death" to `outcomes`.'
        )
    return notes, warnings
