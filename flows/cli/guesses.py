"""What the start of a cohort suggests about its columns. What could do harm is left open."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from riskset.flows.cli.event_columns import event_columns
from riskset.pipelines.cohort.outcomes import LIKE_CENSORING
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.labels import (
    absent_column,
    canonical,
    find_column,
    plain,
    positions,
    with_codes,
)
from riskset.pipelines.readers.source import Source
from riskset.pipelines.readers.untyped import settle

MOST_CODES = 12
# The usual names of each role, the likeliest first.
_NAMES = {
    "time": (
        "time|aval",
        r"(.* )?(\w|fu|surv|os)?time( .*)?",
        r".*(follow ?up|duration).*",
        r"(fu )?(days|months)",
    ),
    "status": ("status|cnsr", "event|cause|outcome", r".*(status|event|cause|outcome).*"),
    "id": (
        "id|usubjid",
        r"(patient|person|subject|subj|participant|record|study|pat|p|e) ?(id|no|nr|num|number)",
        "patient|subject|person|participant|mrn|nhs (no|number)",
    ),
    "end": (r".*(end|exit|last|event|stop).*",),
    "origin": (r".*(index|origin|start|diagnosis|entry|baseline).*",),
    "entry": (r"entry( time)?|t?start( time)?",),
}
_AT_BASELINE = re.compile(
    r"\b(smok\w*|marital|performance|ecog|menopaus\w*|insurance|employ\w*|er|pr|her2|hiv|cmv|nod\w*"
    r"|prior|previous|history|hx|baseline|wait\w*)\b"
)
_OUTCOME = re.compile(
    r"death|\bdth|dead\b|died|deceased|mortal|surviv|\bsurv|alive|relaps|recurr|progress|\bcens"
    r"|cnsr|event|evnt|outcome|follow ?up|time\b|\b(fu|os|pfs|dfs|efs|rfs|tte|ttp|lost|ltfu|last"
    r"|exit|end|stop|tstop|vital|fail\w*|\w{1,2}stat|fustat|dod|py|pyrs|person years)\b"
)
# In such a column, 0 or "no" may as well be the event.
_EITHER_WAY = re.compile(r"cens|cnsr|alive|living|surviv|vital|free\b")
_IDENTIFIER = re.compile(r"(.* )?(id|key|uuid)|unnamed.*|index|row( ?(names?|no|number))?")
_CENSORING = (0, "censored", "censor", "censoring", "alive", "none", "no event", "event-free", "no")
_SAMPLED_PARTITIONS = 8
_ENOUGH_ROWS = 20


class Guess:
    """The columns of a cohort by role. A role that is None has several `candidates`, or none."""

    def __init__(self, source: Source, time: str | None, status: str | None, censored: Any) -> None:
        self.fields, _ = settle(source, {name: name for name in source.names}, partitions=1)
        self.kinds = {n: self.fields[n].kind if n in self.fields else "other" for n in source.names}
        readable, dates = self._of_kind("number", "text"), self._of_kind("date")
        self.sample = _sample(source, {name: self.fields[name] for name in readable})
        self.roles: dict[str, str | None] = {}
        self.candidates: dict[str, list[str]] = {}
        self._hint = source.hint
        self.events = {} if status else event_columns(self.kinds, self.sample, _words)
        coded = [name for name in readable if self.sample[name].nunique() <= MOST_CODES]
        in_events = {name for columns in self.events.values() for name in columns}
        if [
            name
            for name in _named("status", coded)
            if name not in in_events and _words(name) == "status"
        ]:
            self.events, in_events = {}, set()
        if not self.events:
            self._choose("status", status, _named("status", coded))
        taken = {self.roles.get("status"), *in_events}
        spans = [n for n in self._of_kind("number", "duration") if n not in taken]
        self.entry = next(iter(_named("entry", spans)), None)
        spans = [name for name in spans if name != self.entry]
        dates = [name for name in dates if name not in taken]
        if time or not self.events or any(len(columns) == 1 for columns in self.events.values()):
            ends = _named("end", dates)
            self._choose(
                "time", time, ends or dates if self.events else _named("time", spans) or ends
            )
        self.time = self.candidates.get("time", next(iter(self.events.values()), []))[0]
        if self.kinds[self.time] == "date":
            others = [name for name in dates if name != self.roles.get("time")]
            likely = _named("origin", others)
            self.roles["origin"] = likely[0] if len(likely) == 1 else None
            self.candidates["origin"] = likely or others
        if subjects := _named("id", readable):
            self.roles["id"] = subjects[0]
        self.codes: list[Any] = []
        if name := self.roles.get("status"):
            if name not in readable:
                raise OptionError(f"`{name}` holds neither numbers nor text, so it is no status.")
            codes = sorted(map(plain, self.sample[name].dropna().unique()), key=str)
            self.codes = with_codes(codes, self.fields[name].codes)
        self.censored = self._censored(censored)

    def _of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def _choose(self, role: str, given: str | None, likely: list[str]) -> None:
        if given:
            if not (name := find_column(given, self.kinds)):
                raise absent_column(given, self.kinds, hint=self._hint)
            likely = [name]
        if not likely:
            raise OptionError(
                f"Cannot tell which column is the {role}. Name it with --{role}."
                + (self._hint and f" {self._hint}"),
                f"The columns are {', '.join(self.kinds)}.",
            )
        self.roles[role], self.candidates[role] = likely[0] if len(likely) == 1 else None, likely

    def _censored(self, given: str | None) -> list[Any]:
        """The codes of censoring, or none if the data do not show them."""
        if given is not None:
            (at,) = positions([given], self.codes)
            return [self.codes[at] if at >= 0 else given]
        name = _words(self.roles.get("status") or "")
        if name == "cnsr" and 0 in self.codes:  # CDISC codes the event as 0.
            return [code for code in self.codes if code != 0]
        likely = [code for code in self.codes if canonical(code) in _CENSORING]
        rivals = [code for code in self.codes if LIKE_CENSORING.search(str(canonical(code)))]
        if len(likely) != 1 or set(rivals) - set(likely):
            return []
        says_nothing = canonical(likely[0]) in (0, "no", "none")
        return [] if says_nothing and _EITHER_WAY.search(name) else likely

    @property
    def id_repeats(self) -> bool:
        """Whether a subject has several rows in the sample."""
        return "id" in self.roles and not self.sample[self.roles["id"]].dropna().is_unique

    def why_unused(self, name: str) -> str:
        """Why a column without a role should stay out of a first formula, if it should."""
        if name == self.entry:
            return "if it is the time of entry, name it as `entry` under `cohort`"
        if self.kinds[name] not in ("number", "text"):
            return {"date": "dates", "duration": "durations", "empty": "empty"}.get(
                self.kinds[name], "unreadable"
            )
        column, words = self.sample[name], _words(name)
        by_name = _named("time", [name]) or _named("status", [name]) or _OUTCOME.search(words)
        if (by_name and not _AT_BASELINE.search(words)) or self._tells_outcome(name):
            return "it may be another outcome"
        if _IDENTIFIER.fullmatch(words) or _named("id", [name]):
            return "an identifier; it may suit `id`, `strata` or `cluster`"
        if absent := column.isna().mean():
            return f"{absent:.1%} missing; to use it, set `missing: drop`"
        if column.nunique() == 1:
            return "constant"
        if self.kinds[name] == "text" and column.nunique() > MOST_CODES:
            return "many levels; it may suit `strata` or `cluster`"
        return ""

    def _tells_outcome(self, name: str) -> bool:
        """Whether a column follows the status or the time more closely than a covariate could."""
        column = self.sample[name]
        if column.count() < _ENOUGH_ROWS or column.nunique() < 2:
            return False
        for status in self.candidates.get("status", ()) if column.nunique() <= MOST_CODES else ():
            table = pd.crosstab(column, self.sample[status]).to_numpy()
            if table.shape[1] > 1 and _lockstep(table):
                return True
        times = [
            self.sample[t]
            for t in self.candidates.get("time", [self.time])
            if self.kinds[t] == "number"
        ]
        return self.kinds[name] == "number" and any(_follows(column, time) for time in times)


def _lockstep(table: Any) -> bool:
    """Whether some level fixes the status, or some status the level, far beyond chance."""
    for counts in (table, table.T):
        shares = counts.sum(axis=0) / counts.sum()
        pure = counts[np.count_nonzero(counts, axis=1) == 1]
        if (pure @ np.log(shares) < np.log(1e-6)).any():
            return True
    return False


def _follows(column: pd.Series, time: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        alike = time.nunique() > MOST_CODES and abs(column.rank().corr(time.rank())) > 0.8
    return bool(alike or (column.nunique() > MOST_CODES and (column == time).mean() > 0.25))


def _sample(source: Source, fields: dict[str, decode.Field]) -> pd.DataFrame:
    """The numbers and text of the first partitions, gaps and all."""
    partitions = source.partitions(
        {n: n for n in fields}, source.rows_per_partition(len(source.names))
    )
    # Only the first partition of a text file was judged, so only that one is sure to decode.
    count = 1 if any(field.spelled for field in fields.values()) else _SAMPLED_PARTITIONS
    tables = [
        pd.DataFrame({name: _values(raw, fields[name]) for name, raw in partition.read().items()})
        for partition in partitions[:count]
    ]
    if not sum(map(len, tables)):
        raise DataError("The cohort has no rows.")
    return pd.concat(tables, ignore_index=True)


def _values(raw: decode.Raw, field: decode.Field) -> Any:
    if field.kind == "number":
        return decode.numbers(raw, field)
    codes, labels = decode.labels(raw, field)
    return np.array([*labels.to_pylist(), None], object)[codes]


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()).strip()


def _named(role: str, columns: Iterable[str]) -> list[str]:
    """Those of `columns` with the likeliest kind of name for `role` that any of them has."""
    words = {name: _words(name) for name in columns}
    if role in ("time", "status"):
        words = {name: each for name, each in words.items() if not _AT_BASELINE.search(each)}
    found = ([name for name in words if re.fullmatch(usual, words[name])] for usual in _NAMES[role])
    return next(filter(None, found), [])
