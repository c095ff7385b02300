"""The page that comes with every run."""

import json
from html import escape

import xarray as xr

from riskset.pipelines.store.runs import rebuild


def render_report(tree: xr.DataTree) -> str:
    """A self-contained HTML page with the table of each analysis in `tree`."""
    title = escape(f"riskset run {tree.attrs['run']}")
    warnings = [f"<p>Warning: {escape(text)}</p>" for text in json.loads(tree.attrs["warnings"])]
    sections = [
        f"<h2>{escape(name)}</h2>{rebuild(tree[name].to_dataset())._repr_html_()}"
        for name in json.loads(tree.attrs["analyses"])
    ]
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
    return "\n".join([head, f"<h1>{title}</h1>", *warnings, *sections, "</html>"])
