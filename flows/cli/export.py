"""`riskset export`: a run's tables and figures as files, under disclosure control if asked."""

import os
import re
import shutil
from collections import Counter
from pathlib import Path

from riskset.flows.cli.terminal import say
from riskset.flows.report.page import Report
from riskset.pipelines.errors import OptionError
from riskset.pipelines.results.store.runs import open_run
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.files import save_tables
from riskset.pipelines.tables.table import Table

_USUAL_STEP = 5


def export_run(
    store: str, out: Path, run: str | None, min_count: int | None, round_to: int | None
) -> None:
    """Write a new folder, which appears only when it is whole."""
    if round_to is not None and min_count is None:
        raise OptionError("`--round-to` is part of disclosure control, so give `--min-count` too.")
    control = Control(min_count, round_to or _USUAL_STEP) if min_count else Control()
    out = out.expanduser().resolve()
    # An older file that stayed would leave with the new ones, unchecked.
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise OptionError(f"{out} exists already. Name a new folder.")
    report = Report(open_run(store, run), control=control)
    staged = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        staged.mkdir(0o700, parents=True)
        tables, pictures = _write(report, staged)
        staged.replace(out)
    except OSError as error:
        raise OptionError(f"Cannot write {out}: {error.strerror}.") from None
    finally:
        shutil.rmtree(staged, ignore_errors=True)
    say(f"Wrote {tables} tables and {pictures} figures to {out}.")
    for chapter in report.chapters:
        for failure in chapter.failures:
            say(f"Note: {chapter.name}: {failure}")
    if "held" in report.run:
        say("Note: this run broke a limit of its config, and was held for review.")
    if control:
        say("withheld.csv lists what was left out. Have the files checked before they leave.")
    else:
        say("They show small counts and event times. For disclosure control, give --min-count.")


def _write(report: Report, folder: Path) -> tuple[int, int]:
    tables, seen = [], Counter[str]()
    for name, part in report.parts():
        kind = "table" if isinstance(part, Table) else "figure"
        seen[kind] += 1
        stem = f"{kind}-{seen[kind]}-{re.sub(r'[^0-9A-Za-z_-]', '_', name)[:80]}"
        if isinstance(part, Table):
            tables.append(part)
            for suffix in "csv", "tex":
                part.save(folder / f"{stem}.{suffix}")
        else:
            for suffix in "png", "pdf":
                (folder / f"{stem}.{suffix}").write_bytes(part.as_file(suffix))
    for suffix in ("docx", "xlsx") if tables else ():
        save_tables(tables, folder / f"tables.{suffix}")
    if report.control:
        report.withheld().save(folder / "withheld.csv")
    (folder / "report.html").write_text(report.html(), "utf-8")
    return seen["table"], seen["figure"]
