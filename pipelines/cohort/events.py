"""An outcome that is spread over several columns: one time, or a time and an indicator, a cause."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import OptionError
from riskset.pipelines.readers.columns import Labels
from riskset.pipelines.readers.labels import canonical, rows_of

CENSORED = "censored"
_WORDS = {"yes": 1, "y": 1, 1: 1, "no": 0, "n": 0, 0: 0}

Problems = Counter[tuple[str, str]]


class Event(NamedTuple):
    """The columns of one cause. Without an `indicator`, a missing `time` means never."""

    cause: str
    time: str
    indicator: str | None = None

    @property
    def columns(self) -> list[str]:
        """Its one or two columns."""
        return [self.time, *filter(None, [self.indicator])]


def cause_names(option: str, given: Any) -> list[str]:
    """The keys of `given`, as the names of causes."""
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"`{option}` must be a mapping with an entry for each cause.")
    names = [str(name).strip() for name in given]
    keys = [canonical(name) for name in (*names, CENSORED, "")]
    if len(set(keys)) < len(keys):
        raise OptionError(
            f'The causes in `{option}` need names that differ from each other and from "censored".'
        )
    return names


def parse_events(events: Any) -> tuple[Event, ...]:
    """The option `events` of a cohort, checked."""
    if events is None:
        return ()
    parsed = []
    for cause, given in zip(cause_names("events", events), events.values(), strict=True):
        columns = [given] if isinstance(given, str) else given
        is_list = isinstance(columns, list | tuple) and all(isinstance(c, str) for c in columns)
        if not (is_list and 1 <= len(set(columns)) == len(columns) <= 2):
            raise OptionError(
                "Each of `events` must be a column of times, or a list of a time and an indicator."
            )
        parsed.append(Event(cause, *columns))
    return tuple(parsed)


def indicated(column: Floats | Labels) -> Floats:
    """An indicator as numbers. Words other than yes and no come out as 2."""
    if not isinstance(column, Labels):
        return column
    known = [_WORDS.get(canonical(label), 2) for label in column.values.to_pylist()]
    return np.array([*known, np.nan])[column.codes]


class Ending(NamedTuple):
    """When and how each row's follow-up ends, and when each event came (infinite for never)."""

    time: Floats
    status: Labels
    happened: Floats

    @classmethod
    def of(cls, events: Sequence[Event], end: str, values: Mapping[str, Any]) -> "Ending":
        """The earliest of all the times, and the first-listed event at that time."""
        time, happened = values[end], []
        for event in events:
            own = values[event.time]
            if event.indicator is None:
                own = np.where(np.isnan(own), np.inf, own)
                happened.append(own)
            else:
                happened.append(np.where(indicated(values[event.indicator]) == 1, own, np.inf))
            time = np.minimum(time, own)
        codes = np.vstack([np.equal(happened, time), np.ones(time.size, bool)]).argmax(axis=0)
        labels = pa.array([*(event.cause for event in events), CENSORED], pa.large_string())
        return cls(time, Labels(codes, labels), np.array(happened))

    def counts(self, events: Sequence[Event], keep: Flags) -> Problems:
        """The ties and the uncounted events, among the rows in `keep`."""
        time, happened = self.time[keep], self.happened[:, keep]
        found = Counter({("tied events", ""): int(((happened == time).sum(axis=0) > 1).sum())})
        censored = self.status.codes[keep] == len(events)
        for event, own in zip(events, happened, strict=True):
            later = np.isfinite(own) & (own > time)
            found["after an event", event.cause] = int((later & ~censored).sum())
            found["after censoring", event.cause] = int((later & censored).sum())
        return found


def ending_notes(problems: Problems) -> list[str]:
    """Sentences on the `counts` of all partitions."""
    notes = []
    if tied := problems["tied events", ""]:
        notes.append(
            f"Several events fell at the same time in {rows_of(tied)}. The first-listed counted."
        )
    reasons = {
        "after an event": "another event had come first",
        "after censoring": "follow-up of some cause had ended before them",
    }
    for kind, reason in reasons.items():
        if counts := [f"{name} {n:,}" for (own, name), n in problems.items() if own == kind and n]:
            notes.append(f"Some events were not counted, because {reason}: {', '.join(counts)}.")
    return notes
