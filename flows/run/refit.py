"""A run from start to end, in a few coarse steps that Prefect may or may not watch."""

import json
import warnings
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from riskset.flows.config.load import PREVIOUS, Config
from riskset.flows.report import render_report
from riskset.flows.run import faults
from riskset.flows.run.analysis import AnalysisRun
from riskset.flows.run.cluster import check_shared, running_cluster
from riskset.flows.run.inputs import InputChanged, Inputs
from riskset.flows.run.observer import Observer
from riskset.flows.run.overview import root_attributes
from riskset.flows.run.preflight import survey
from riskset.pipelines.execution.progress import report, watching
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.draft import Draft
from riskset.pipelines.results.store.history import complete_runs, stacked
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import RECORD, remove_runs, surplus

_RUNS_PLOTTED = 23
_ENDS_THE_RUN = InputChanged, faults.InputUnavailable, CancelledError


class Published(NamedTuple):
    """The run that holds the results, whether it was there already, and the limits it broke."""

    run: str
    skipped: bool = False
    held: tuple[str, ...] = ()


def refit(config: Config, observer: Observer, *, force: bool = False) -> Published:
    """Fit what has to be fitted, and publish the run. `force` reuses nothing."""
    store = Location(config.store)
    draft = Draft(store)
    try:
        with watching(observer.progress):
            draft.wait_for_turn()
            inputs = Inputs(config)
            if not force and (same := draft.repeated(inputs.key)):
                draft.discard()
                observer.note("The cohort and the config are unchanged, so nothing was refitted.")
                return Published(same.name, True, tuple(same.held) * (same.standing == "held"))
            if not force:
                draft.inherit(inputs.keys)
            _complete(inputs, draft, observer, force)
    except BaseException as error:
        if isinstance(error, InputChanged):
            draft.discard()
        elif draft.fail("Interrupted." if _is_signal(error) else faults.for_log(error)):
            observer.note("The finished work is kept, and the next run resumes from it.")
        raise
    finally:
        if draft.left_behind:
            observer.note(
                "The store refused to delete files that are no longer needed. "
                "Check your permission to delete, and see `riskset show`."
            )
    for name in remove_runs(store, surplus(store, config.keep)) if config.keep else ():
        observer.note(f"Deleted the older run {name}.")
    return Published(draft.name, held=tuple(draft.record.held))


def _complete(inputs: Inputs, draft: Draft, observer: Observer, force: bool) -> None:
    config = inputs.config
    waiting = [name for name in config.analyses if name not in draft.record.analyses]
    for name in draft.record.analyses:
        observer.note(f"{name} is reused from an earlier run.")

    # Each analysis stores its own warnings. None may reach the standard error, which may be a log.
    with warnings.catch_warnings(record=True), ExitStack() as cluster:

        def build() -> None:
            cluster.enter_context(running_cluster(config.dask))
            if not inputs.build(force=force):
                observer.note("The records and the rules are unchanged, so the cohort is reused.")

        def check() -> None:
            if not inputs.built:
                cluster.enter_context(running_cluster(config.dask))
            check_shared(draft.folder / RECORD)
            faults.raise_all(survey(inputs, waiting).faults)

        try:
            if inputs.built:
                observer.step("build", build)
            if waiting:
                observer.step("check", check)
            _analyse(inputs, draft, observer, waiting)
        except (InputChanged, faults.InputUnavailable):
            raise
        except Exception:
            # Files that change, or go out of reach, under a reader cause errors that mislead.
            inputs.check_unchanged()
            raise
        observer.step("publish", partial(_publish, inputs, draft))


def _analyse(inputs: Inputs, draft: Draft, observer: Observer, names: list[str]) -> None:
    """Run every analysis that can run, and only then raise the failures."""
    failures: list[Exception] = []
    for name in names:
        analysis = inputs.config.analyses[name]
        needed = set(analysis.scored) & set(inputs.config.analyses)
        if needed <= set(draft.record.analyses):
            with faults.collecting(failures, name):
                observer.step(name, AnalysisRun(analysis, inputs, draft, observer.progress))
        if failures and isinstance(failures[-1], _ENDS_THE_RUN):
            raise failures[-1]
    faults.raise_all(failures)


def _publish(inputs: Inputs, draft: Draft) -> None:
    report("Writing the report")
    groups.seal(draft.results, root_attributes(inputs, draft))
    tree = groups.read_tree(draft.results)
    held = [rule for rule, _ in json.loads(tree.attrs.get("held", "[]"))]
    past = None
    # An older run that cannot be read must not cost this one its results.
    with suppress(Exception):
        earlier = complete_runs(draft.store, _RUNS_PLOTTED)
        past = stacked([*earlier, (tree, "held" if held else "complete")]) if earlier else None
    pinned = {each.run for each in inputs.config.analyses.values() if each.run} - {PREVIOUS}
    draft.publish(inputs.key, render_report(tree, past), held, sorted(pinned))


def _is_signal(error: BaseException) -> bool:
    return not isinstance(error, Exception)
