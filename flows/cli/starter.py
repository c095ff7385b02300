"""`riskset init`: a commented config, guessed from the start of a cohort."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from riskset.flows.cli.terminal import say
from riskset.flows.config.load import resolve
from riskset.flows.config.schema import json_schema
from riskset.pipelines.cohort.cohort import column_kinds
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers import columns as decode
from riskset.pipelines.readers.labels import absent_column, canonical, find_column, plain
from riskset.pipelines.readers.opening import open_source
from riskset.pipelines.readers.untyped import settle

SCHEMA_FILE = "riskset.schema.json"

# The usual names of each role, the likeliest first.
_NAMES = {
    "time": ("time", r"(.* )?\w?time( .*)?", r".*(follow ?up|duration).*", r"(fu )?(days|months)"),
    "status": ("status", "event|cause|outcome", r".*(status|event|cause|outcome).*"),
    "id": ("id", r"(patient|person|subject|study|pat|p) ?(id|no|number)|patient|subject|mrn"),
    "end": (r".*(end|exit|last|event|stop).*",),
    "origin": (r".*(index|origin|start|diagnosis|entry|baseline).*",),
    "entry": (r"entry( time)?|t?start",),
}
_CENSORING = (0, "censored", "censor", "censoring", "alive", "none", "no event", "event-free", "no")
_SAMPLED_PARTITIONS = 8
_MOST_CODES = 12
_MOST_TERMS = 12

_TEMPLATE = """\
# yaml-language-server: $schema={schema}
# A start, guessed from the cohort's columns. Read it through, then run `riskset check {name}`.

cohort:
  source: {source}  # paths are relative to this file
{outcome}
  missing: error  # or drop, to leave out rows that lack a value which an analysis uses

store: {store}  # each run gets a folder here

{times}  # the horizons of predictions, in the unit of `time`
{profiles}

analyses:
  incidence:  # the observed cumulative incidence of each cause
    model: aalen_johansen
    profiles: null  # its groups
    # by: a column, for a curve per group and Gray's test
{regressions}
{unused}
# dask: {{workers: 2, memory_limit: 4GB}}
# schedule: {{cron: "0 2 * * *", timezone: UTC}}  # for `riskset serve`
"""
_REGRESSIONS = """
  hazards:  # a hazard ratio for each term and cause, and risks that add up
    model: cause_specific_cox
    formula: {formula}  # keep only what is known at the start of follow-up

  subdistribution:  # the effect of each term on one cause's cumulative incidence
    model: fine_gray
    formula: {formula}
    cause: {cause}  # check this: the cause of interest
"""


def write_starter(
    cohort: str, out: Path, *, time: str | None, status: str | None, censored: str | None
) -> None:
    """Write a config for `cohort` to `out`, and its JSON Schema beside it."""
    if out.exists():
        raise OptionError(f"{out} exists already. Choose another name with --out.")
    source = resolve(cohort, Path.cwd())
    guess = _Guess(source, time, status, censored)
    text = _TEMPLATE.format(
        schema=SCHEMA_FILE,
        name=out.name,
        source=_yaml(source if "://" in source else _near(source, out.absolute().parent.resolve())),
        store=_yaml(f"runs/{out.stem}"),
        **guess.sections(),
    )
    schema = json_schema()
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
        out.with_name(SCHEMA_FILE).write_text(schema, encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Cannot write {out}: {error.strerror}.") from None
    todo = "Fill in `censored` and `cause`" if guess.censored is None else "Read it through"
    say(f"Wrote {out}. {todo}, then run `riskset check {out}`.")


class _Guess:
    def __init__(self, source: str, time: str | None, status: str | None, censored: Any) -> None:
        self.kinds = column_kinds(source)
        readable = self._of_kind("number", "text")
        self.sample = _sample(source, readable)
        coded = [name for name in readable if self.sample[name].nunique() <= _MOST_CODES]
        self.roles: dict[str, Any] = {}
        self.roles["status"] = self._role("status", status, _named("status", coded))
        spans = [
            name for name in self._of_kind("number", "duration") if name != self.roles["status"]
        ]
        dates = self._of_kind("date")
        self.roles["time"] = self._role("time", time, _named("time", spans) or _named("end", dates))
        if self.roles["time"] in dates:
            self.roles["origin"] = _named("origin", [d for d in dates if d != self.roles["time"]])
        if (subject := _named("id", readable)) and self.sample[subject].is_unique:
            self.roles["id"] = subject
        self.entry = _named("entry", spans)
        self.set_aside = {*self.roles.values(), subject, self.entry}
        self.codes = sorted(
            map(plain, self.sample[self.roles["status"]].dropna().unique()), key=str
        )
        wanted = _CENSORING if censored is None else [canonical(censored)]
        likely = [code for code in self.codes if canonical(code) in wanted]
        self.censored = likely[0] if len(likely) == 1 else censored

    def _of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def _role(self, role: str, given: str | None, guessed: str | None) -> str:
        if given and not find_column(given, self.kinds):
            raise absent_column(given, self.kinds)
        if name := find_column(given, self.kinds) if given else guessed:
            return name
        raise OptionError(
            f"Cannot tell which column is the {role}. Name it with --{role}.",
            f"The columns are {', '.join(self.kinds)}.",
        )

    def sections(self) -> dict[str, str]:
        """The parts of the template that come from the data."""
        reasons = {
            name: self._why_unused(name) for name in self.kinds if name not in self.set_aside
        }
        usable = [name for name, reason in reasons.items() if not reason]
        terms = usable[:_MOST_TERMS]
        reasons |= dict.fromkeys(usable[_MOST_TERMS:], "to keep the start short")
        if self.entry:
            reasons[self.entry] = "if it is the time of entry, name it as `entry` under `cohort`"
        unused = [f"#   {_yaml(name)}: {reason}\n" for name, reason in reasons.items() if reason]
        causes = [
            code for code in self.codes if self.censored is not None and code != self.censored
        ]
        formula = " + ".join(name if name.isidentifier() else f"`{name}`" for name in terms)
        regressions = _REGRESSIONS.format(
            formula=_yaml(formula), cause=_yaml(causes[0]) if causes else ""
        )
        return {
            "outcome": self._outcome(),
            "times": self._times(),
            "profiles": self._profiles(terms),
            "regressions": regressions if terms else "",
            "unused": "".join(["# Columns that are left out:\n", *unused]) if unused else "",
        }

    def _outcome(self) -> str:
        lines = [f"  {role}: {_yaml(name) if name else ''}" for role, name in self.roles.items()]
        codes = ", ".join(map(_yaml, self.codes))
        code = "" if self.censored is None else _yaml(self.censored)
        advice = "FILL IN" if self.censored is None else "check this"
        lines.append(f"  censored: {code}  # {advice}: every other code is a cause. Seen: {codes}")
        if self.kinds[self.roles["time"]] != "number":
            lines.append("  unit: days  # or weeks, months, years")
        return "\n".join(lines)

    def _times(self) -> str:
        if self.kinds[self.roles["time"]] != "number":
            return "times: [90, 365]"
        quartiles = self.sample[self.roles["time"]].quantile([0.25, 0.5, 0.75]).dropna()
        return f"times: [{', '.join(dict.fromkeys(_yaml(_rounded(q)) for q in quartiles))}]"

    def _profiles(self, terms: list[str]) -> str:
        typical = ", ".join(f"{_yaml(name)}: {_yaml(self._typical(name))}" for name in terms)
        about = "whom to predict for: a list, a file, or `cohort` for every patient"
        return f"profiles:  # {about}\n  - {{{typical}}}"

    def _typical(self, name: str) -> Any:
        column = self.sample[name]
        if self.kinds[name] == "text" or column.nunique() <= _MOST_CODES:
            return plain(column.mode()[0])
        return _rounded(column.median(), digits=4)

    def _why_unused(self, name: str) -> str:
        if self.kinds[name] not in ("number", "text"):
            return {"date": "dates", "duration": "durations", "empty": "empty"}.get(
                self.kinds[name], "unreadable"
            )
        column = self.sample[name]
        if absent := column.isna().mean():
            return f"{absent:.1%} missing; to use it, set `missing: drop`"
        if column.nunique() == 1:
            return "constant"
        if self.kinds[name] == "text" and column.nunique() > _MOST_CODES:
            return "many levels; it may suit `strata` or `cluster`"
        if _named("time", [name]) or _named("status", [name]):
            return "it may be another outcome"
        return ""


def _sample(path: str, columns: list[str]) -> pd.DataFrame:
    """The numbers and text of the first partitions, gaps and all."""
    source = open_source(path)
    names = {name: name for name in columns}
    fields, _ = settle(source, names, partitions=1)
    partitions = source.partitions(names, source.rows_per_partition(len(names)))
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


def _named(role: str, columns: Iterable[str]) -> str | None:
    """The first of `columns` with a name that is usual for `role`."""
    words = {name: re.sub(r"[\W_]+", " ", name.casefold()).strip() for name in columns}
    found = (name for usual in _NAMES[role] for name in words if re.fullmatch(usual, words[name]))
    return next(found, None)


def _near(path: str, folder: Path) -> str:
    """`path` relative to `folder`, unless they have only the root in common."""
    related = Path(path).parts[:2] == folder.parts[:2]
    return Path(os.path.relpath(path, folder)).as_posix() if related else path


def _rounded(value: float, digits: int = 2) -> Any:
    return plain(float(f"{value:.{digits}g}"))


def _yaml(value: Any) -> str:
    """`value` as YAML reads it back, in quotes only if it needs them."""
    text = str(value)
    if re.fullmatch(r"[\w./][\w ./+-]*", text) and YAML(typ="safe").load(text) == value:
        return text
    return json.dumps(value, ensure_ascii=False)
