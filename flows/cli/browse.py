"""The commands that look after a store: show, promote and prune."""

import json
from typing import Any

from riskset.flows.cli.terminal import say, say_table
from riskset.pipelines.errors import StoreError
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import (
    REPORT,
    RESULTS,
    Record,
    latest,
    promote,
    records,
    remains,
    remove_runs,
    surplus,
)


def list_runs(store: str) -> None:
    """Print every run with its state, oldest first, and why those that failed did."""
    root = Location(store)
    runs, newest = _runs(root), latest(root)
    rows = [
        (
            run.name,
            _state(run) + (", latest" if run.name == newest else ""),
            f"{run.updated - run.started:,.0f} s",
            ", ".join(run.analyses),
        )
        for run in runs
    ]
    rows += [(name, "partly deleted", "", "") for name in remains(root)]
    say_table(("Run", "State", "Took", "Finished analyses"), sorted(rows))
    for run in runs:
        if reason := " ".join(run.held) if run.standing == "held" else run.error:
            say(f"\n{run.name}: {reason}")


def promote_run(store: str, run: str) -> None:
    """Make `run` the latest."""
    promote(Location(store), run)
    say(f"The latest run is now {run}.")


def prune_runs(store: str, keep: int, *, dry_run: bool) -> None:
    """Delete the complete runs before the newest `keep`."""
    root = Location(store)
    _runs(root)
    doomed = surplus(root, keep)
    for name in doomed if dry_run else remove_runs(root, doomed):
        say(f"{'Would delete' if dry_run else 'Deleted'} {name}")
    if not doomed:
        say("Nothing to delete.")


def _runs(store: Location) -> list[Record]:
    if runs := records(store):
        return runs
    raise StoreError(f"{store} holds no runs. Give the folder that a config names as `store`.")


def _state(run: Record) -> str:
    return "interrupted" if run.state == "running" and not run.alive else run.standing


def say_attrition(steps: list[dict[str, Any]]) -> None:
    """Print who is left after each rule of a built cohort."""
    rows = [(s["step"], f"{s['people']:>12,}", f"{s['excluded']:>10,}") for s in steps]
    say_table(("Cohort", f"{'People':>12}", f"{'Excluded':>10}"), rows)


def show_run(store: str, run: str) -> None:
    """Print each analysis's table, the warnings, what moved, and where the run is."""
    from riskset.pipelines.models import specification_of
    from riskset.pipelines.models.stored import rebuild
    from riskset.pipelines.results.access import printed
    from riskset.pipelines.results.store.runs import open_run

    tree = open_run(store, run)
    changes = json.loads(tree.attrs["changes"]) or {"analyses": {}}
    if "attrition" in tree.attrs:
        say_attrition(json.loads(tree.attrs["attrition"]))
    for name in json.loads(tree.attrs["analyses"]):
        group = tree[name].to_dataset()
        fit = rebuild(group)
        # Observed curves say more at the config's times than where the last patient leaves.
        observed = specification_of(fit.model).traits.observed_curves
        when = {"times": group.time.values} if observed and "cif" in group else {}
        say(f"\n{name}\n{'-' * len(name)}\n{printed(fit, **when)}")
        for warning in json.loads(tree[name].attrs["warnings"]):
            if warning not in fit.notes:
                say(f"Note: {warning}")
        if name in changes["analyses"]:
            say(f"Since the last refit: {_moved(changes['analyses'][name])}.")
    for warning in json.loads(tree.attrs["warnings"]):
        say(f"\nWarning: {warning}")
    for rule, found in json.loads(tree.attrs.get("held", "[]")):
        say(f"\nBroken limit: {rule} {found}")
    folder = Location(store) / tree.attrs["run"]
    say(f"\nResults: {folder / RESULTS}\nReport:  {folder / REPORT}")


def _moved(changes: dict[str, Any]) -> str:
    before, after = changes["rows"]
    parts = [f"{after - before:+,} rows"]
    if terms := [each for each in changes.get("coefficients", ()) if each["shift_se"]]:
        most = max(terms, key=lambda each: abs(each["shift_se"]))
        parts.append(f"{most['term']} moved most, by {most['shift_se']:+.2f} standard errors")
    if shifts := [
        each["largest_shift"] for each in changes.get("risks", ()) if each["largest_shift"]
    ]:
        parts.append(f"risks moved by up to {max(shifts):.2g}")
    return "; ".join(parts)
