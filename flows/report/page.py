"""A run's tables and figures in a paper's order, and the page that shows them."""

import hashlib
import json
import warnings
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import xarray as xr
from markupsafe import Markup

from riskset.flows.report import figures, overview
from riskset.flows.report.release import ReleasedChapter
from riskset.flows.report.sections import Chapter
from riskset.pipelines.display.attrition import attrition
from riskset.pipelines.models import specification_of
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.horizons import frame_table
from riskset.pipelines.tables.table import Row, Table, style_sheet

_MOST_ROWS = 200
Part = Table | figures.Picture


class Report:
    """Of the run `tree`. Under `control`, it holds only what may be released."""

    def __init__(
        self, tree: xr.DataTree, past: xr.Dataset | None = None, control: Control | None = None
    ):
        names = ("analyses", "config", "versions", "timings", "warnings", "changes")
        self.run: dict[Any, Any] = tree.attrs | {
            name: json.loads(tree.attrs[name]) for name in names
        }
        self.control, self.cited = control or Control(), list[str]()
        settings, moved = (
            self.run["config"]["analyses"],
            (self.run["changes"] or {}).get("analyses", {}),
        )
        chapter: Any = partial(ReleasedChapter, control=control) if control else Chapter
        # A warning here could quote a label, and would end up in a log.
        with warnings.catch_warnings(action="ignore"):
            self.opening = list(self._opening(tree))
            self.chapters = [
                chapter(name, tree.children[name], settings[name], self.cited)
                for name in sorted(self.run["analyses"], key=lambda name: _place(settings[name]))
            ]
            for each in self.chapters if not control else ():
                each.add_history(past, moved.get(each.name))
        # What only those who may see the cohort are shown.
        self.private = (
            None
            if control
            else self.run
            | {
                "held": json.loads(self.run.get("held", "[]")),
                "cohort": overview.settings(self.run["config"]["cohort"]),
                "rows": overview.rows_used(tree, [each.name for each in self.chapters]),
            }
        )

    def _opening(self, tree: xr.DataTree) -> Iterator[Part]:
        steps = overview.attrition(tree, self.control)
        if steps.excluded.any():
            yield figures.picture(partial(attrition, steps), "Attrition")
        if len(steps) > 1 and (self.control or "attrition" in self.run):
            steps = steps if "attrition" in self.run else steps.rename(columns={"people": "rows"})
            yield frame_table("Attrition", steps, [self.control.note] * bool(self.control))

    def parts(self) -> Iterator[tuple[str, Part]]:
        """Each table and figure, with the name of its analysis."""
        yield from (("cohort", part) for part in self.opening)
        yield from ((each.name, part) for each in self.chapters for part in each.parts)

    def withheld(self) -> Table:
        """What disclosure control left out."""
        found = [("cohort", self.control), *((each.name, each.control) for each in self.chapters)]
        rows = [Row([name, text]) for name, control in found for text in control.withheld]
        return Table(
            "Withheld", ["Analysis", "What was left out"], rows, [self.control.note], labels=2
        )

    def html(self) -> str:
        """The page."""
        home, run = files(__package__), self.run
        sheet = (home / "report.css").read_text("utf-8") + style_sheet()
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["table"] = _shortened
        return environment.from_string((home / "report.html.jinja").read_text("utf-8")).render(
            run={name: run[name] for name in ("run", "created", "versions")},
            private=self.private,
            was_held="held" in run,
            withheld=self.withheld() if self.control else None,
            opening=self.opening,
            sections=self.chapters,
            cited=self.cited,
            sheet=sheet,
            sheet_digest=b64encode(hashlib.sha256(sheet.encode()).digest()).decode(),
        )


def _place(settings: dict[str, Any]) -> int:
    """A paper describes its patients, says what happened, models that, and judges the model."""
    traits = specification_of(settings["model"]).traits
    return 0 if traits.describes else 1 if traits.observed_curves else 2 + traits.scores


def _shortened(table: Table) -> Markup:
    if len(table.rows) > _MOST_ROWS:
        note = (
            f"These are the first {_MOST_ROWS} of {len(table.rows):,} rows. `riskset export` "
            "writes all."
        )
        table = replace(table, rows=table.rows[:_MOST_ROWS], notes=[*table.notes, note])
    return Markup(table.html())
