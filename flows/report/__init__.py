"""The page that comes with every run. It is one file, with no script and nothing to fetch."""

import hashlib
import json
import warnings
from base64 import b64encode
from importlib.resources import files
from typing import Any

import jinja2
import xarray as xr


def render_report(tree: xr.DataTree, past: xr.Dataset | None = None) -> str:
    """A run's cohort, results, warnings, changes and methods, as HTML. `past` is its history."""
    # These load matplotlib, which a check or a skipped refit should not wait for.
    from riskset.flows.report import tables
    from riskset.flows.report.sections import Chapter

    names = ("analyses", "config", "versions", "timings", "warnings", "changes")
    run: dict[Any, Any] = tree.attrs | {name: json.loads(tree.attrs[name]) for name in names}
    moved = (run["changes"] or {}).get("analyses", {})
    # A warning here could quote a label, and would end up in a log.
    with warnings.catch_warnings(action="ignore"):
        sections = [
            Chapter(name, tree.children[name], run["config"]["analyses"][name], moved.get(name))
            for name in run["analyses"]
        ]
        for section in sections if past is not None else ():
            section.add_history(past)  # type: ignore[arg-type]
    home = files(__name__)
    sheet = (home / "report.css").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((home / "report.html.jinja").read_text("utf-8")).render(
        run=run,
        cohort=tables.settings(run["config"]["cohort"]),
        attrition=tables.attrition(json.loads(run["attrition"])) if "attrition" in run else None,
        rows=tables.rows_used(tree, run["analyses"]),
        held=json.loads(run.get("held", "[]")),
        sections=sections,
        sheet=sheet,
        sheet_digest=b64encode(hashlib.sha256(sheet.encode()).digest()).decode(),
    )
