"""The page that comes with every run. It is one file, with no script and nothing to fetch."""

import xarray as xr


def render_report(tree: xr.DataTree, past: xr.Dataset | None = None) -> str:
    """A run's cohort, results, warnings, changes and methods, as HTML. `past` is its history."""
    # This loads matplotlib, which a check or a skipped refit should not wait for.
    from riskset.flows.report.page import Report

    return Report(tree, past=past).html()
