"""`riskset init`: a commented config, guessed from the start of a cohort."""

import json
import os
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from riskset.flows.cli.guesses import MOST_CODES, Guess
from riskset.flows.cli.terminal import say
from riskset.flows.config.load import resolve
from riskset.flows.config.schema import json_schema
from riskset.pipelines.errors import OptionError
from riskset.pipelines.readers.labels import plain
from riskset.pipelines.readers.opening import open_source
from riskset.pipelines.readers.source import ReadOptions

SCHEMA_FILE = "riskset.schema.json"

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
    cause: {cause}  # {advice}: the cause of interest
"""


def write_starter(
    cohort: str,
    out: Path,
    *,
    time: str | None,
    status: str | None,
    censored: str | None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> None:
    """Write a config for `cohort` to `out`, and its JSON Schema beside it."""
    if out.exists():
        raise OptionError(f"{out} exists already. Choose another name with --out.")
    source = resolve(cohort, Path.cwd())
    number = int(sheet) if sheet and sheet.isdecimal() and int(sheet) else None
    opened = open_source(source, options=ReadOptions(encoding, number or sheet))
    guess = Guess(opened, time, status, censored)
    sections = _sections(guess, opened.options)
    text = _TEMPLATE.format(
        schema=SCHEMA_FILE,
        name=out.name,
        source=_yaml(source if "://" in source else _near(source, out.absolute().parent.resolve())),
        store=_yaml(f"runs/{out.stem}"),
        **sections,
    )
    schema = json_schema()
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
        out.with_name(SCHEMA_FILE).write_text(schema, encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Cannot write {out}: {error.strerror}.") from None
    for note in opened.notes:
        say(f"Note: {note}", aside=True)
    if guess.id_repeats:
        say(f"`{guess.roles['id']}` repeats, so some patients have several rows. See `id` there.")
    blank = [f"`{key}`" for key in re.findall(r"(?m)^ +(\w+): +# FILL IN", text)]
    todo = f"Fill in {' and '.join(blank)}" if blank else "Read it through"
    say(f"Wrote {out}. {todo}, then run `riskset check {out}`.")


def _sections(guess: Guess, options: ReadOptions) -> dict[str, str]:
    """The parts of the template that come from the data."""
    open_roles = [guess.candidates[role] for role, name in guess.roles.items() if name is None]
    taken = {*guess.roles.values(), *(name for names in open_roles for name in names)}
    taken |= {name for columns in guess.events.values() for name in columns}
    reasons = {name: guess.why_unused(name) for name in guess.kinds if name not in taken}
    usable = [name for name, reason in reasons.items() if not reason]
    terms = usable[:_MOST_TERMS]
    reasons |= dict.fromkeys(usable[_MOST_TERMS:], "to keep the start short")
    unused = [f"#   {_yaml(name)}: {reason}\n" for name, reason in reasons.items() if reason]
    causes = [code for code in guess.codes if guess.censored and code not in guess.censored]
    causes = list(guess.events) or causes
    regressions = _REGRESSIONS.format(
        formula=_yaml(" + ".join(name if name.isidentifier() else f"`{name}`" for name in terms)),
        cause=_yaml(causes[0]) if causes else "",
        advice="check this" if causes else "FILL IN",
    )
    given = [f"  {key}: {_yaml(value)}" for key, value in options._asdict().items() if value]
    return {
        "outcome": "\n".join([*given, *_outcome(guess)]),
        "times": _times(guess),
        "profiles": _profiles(guess, terms),
        "regressions": regressions if terms else "",
        "unused": "".join(["# Columns that are left out:\n", *unused]) if unused else "",
    }


def _outcome(guess: Guess) -> list[str]:
    lines = []
    for role, name in guess.roles.items():
        if name is None:
            about = "the column of index dates" if role == "origin" else f"the column of {role}"
            choices = ", ".join(map(_yaml, guess.candidates[role])) or "none was found"
            lines.append(f"  {role}:  # FILL IN: {about}. Candidates: {choices}")
        else:
            lines.append(f"  {role}: {_yaml(name)}")
    if guess.id_repeats:
        lines[-1] += "  # it repeats: remove duplicate rows, or give `entry` for start-stop rows"
    code = ", ".join(map(_yaml, guess.censored))
    code = f"[{code}]" if len(guess.censored) > 1 else code
    advice = "check this" if code else "FILL IN"
    seen = ", ".join(map(_yaml, guess.codes)) or "none yet"
    if guess.events:
        lines.append("  events:  # check these: the earliest counts, and on a tie the first listed")
        for cause, columns in guess.events.items():
            listed = ", ".join(map(_yaml, columns))
            lines.append(f"    {_yaml(cause)}: {f'[{listed}]' if columns[1:] else listed}")
    else:
        lines.append(f"  censored: {code}  # {advice}: every other code is a cause. Seen: {seen}")
    if guess.kinds[guess.time] != "number":
        lines.append("  unit: days  # or weeks, months, years")
    return lines


def _times(guess: Guess) -> str:
    if guess.kinds[time := guess.time] != "number":
        return "times: [90, 365]"
    quartiles = guess.sample[time].quantile([0.25, 0.5, 0.75]).dropna()
    return f"times: [{', '.join(dict.fromkeys(_yaml(_rounded(q)) for q in quartiles))}]"


def _profiles(guess: Guess, terms: list[str]) -> str:
    typical = ", ".join(f"{_yaml(name)}: {_yaml(_typical(guess, name))}" for name in terms)
    about = "whom to predict for: a list, a file, or `cohort` for every patient"
    return f"profiles:  # {about}\n  - {{{typical}}}"


def _typical(guess: Guess, name: str) -> Any:
    column = guess.sample[name]
    if guess.kinds[name] == "text" or column.nunique() <= MOST_CODES:
        return plain(column.mode()[0])
    return _rounded(column.median(), digits=4)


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
