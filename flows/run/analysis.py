"""One analysis of a run: fit it, predict from it, and write its group."""

import json
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from riskset.flows.config.load import EVERY_PATIENT, Analysis
from riskset.flows.run.inputs import Inputs
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import RisksetWarning, warn
from riskset.pipelines.execution.progress import Listener, report, watching
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.results.counting import counts_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.draft import Draft


class AnalysisRun:
    """The work of one analysis in one draft."""

    def __init__(self, analysis: Analysis, inputs: Inputs, draft: Draft, listener: Listener):
        self.analysis = analysis
        self.inputs = inputs
        self.draft = draft
        self.listener = listener
        self.key = inputs.keys[analysis.name]
        self.origin: dict[str, str] = {}

    def __call__(self) -> None:
        """Do the work, and record it as finished if the input has not changed meanwhile."""
        analysis, started = self.analysis, time.monotonic()
        target = self.draft.results / analysis.name
        with self._watched("fit"), recorded_warnings() as warned:
            report("Fitting")
            fit = self._fit()
            cube, standardized = self._cube(fit), self._standardized(fit)
            traits = analysis.specification.traits
            if not (traits.describes or traits.observed_curves):
                report("Counting")
                counts_of(fit, analysis.times or ())
            group = groups.join(
                fit.dataset,
                cube,
                cohort_fingerprint=self.inputs.cohort.fingerprint()
                if self.inputs.main.build
                else self.inputs.fingerprint,
                warnings=json.dumps(list(dict.fromkeys([*fit.notes, *warned()]))),
                remarks=json.dumps([note for note in fit.notes if not _among(note, warned())]),
                **self.origin,
            )
            report("Writing")
            groups.write_group(group, target)
            if standardized is not None:
                child = groups.as_child(standardized, group, "standardized_")
                groups.write_group(child, target / "standardized")
        self.inputs.check_unchanged()
        self.draft.finish(analysis.name, key=self.key, seconds=round(time.monotonic() - started, 3))

    def _watched(self, part: str) -> Any:
        return watching(self.listener, self.draft.batches(self.key, part))

    def _fit(self) -> Fit:
        analysis = self.analysis
        if analysis.risk is None:
            return _fitted(analysis, self.inputs.cohort)
        validation = analysis.validation or {}
        kept, scored = None, self.inputs.cohort_of(analysis.name)
        if "share" in validation:
            kept, scored = scored.split(validation["share"], seed=validation["seed"])
        risks = {label: self._risk(name, kept) for label, name in analysis.risk.items()}
        return _fitted(analysis, scored, **analysis.judging(risks))

    def _risk(self, name: Any, kept: Cohort | None) -> Any:
        """The analysis `name`, fitted again if only some rows are `kept`; else it names columns."""
        judged = self.inputs.config.analyses.get(name) if isinstance(name, str) else None
        if stored := self.inputs.stored_fit(self.analysis, name):
            self.origin = {"judged_run": self.inputs.stored_run(self.analysis).attrs["run"]}  # type: ignore[union-attr]
            return stored
        if judged is None:
            return name
        if self.analysis.run:
            warn(f"No earlier run has {name!r}, so this run's own fit was taken in its place.")
        if kept is None:
            return rebuild(groups.read_group(self.draft.results / name), self.inputs.cohort)
        with self._watched(f"kept-{name}"):
            return _fitted(judged, kept, without=judged.specification.not_for_risks)

    def _cube(self, fit: Fit) -> xr.Dataset | None:
        profiles, options = self.analysis.profiles, self.analysis.predict
        needs_profiles = self.analysis.specification.traits.needs_profiles
        if options is None or (profiles is None and needs_profiles):
            return None
        report("Predicting")
        whom = self.inputs.cohort if profiles == EVERY_PATIENT else profiles
        return fit.predict(whom, self.analysis.times, **options)

    def _standardized(self, fit: Any) -> xr.Dataset | None:
        if self.analysis.standardize is None:
            return None
        report("Standardising")
        return fit.standardize(self.analysis.times, **self.analysis.standardize)


def _among(note: str, warned: list[str]) -> bool:
    """A fit may repeat a warning with words in front, such as which copy gave it."""
    return any(text in note for text in warned)


def _fitted(analysis: Analysis, cohort: Cohort, without: Collection[str] = (), **given: Any) -> Fit:
    """Fit the analysis to `cohort`, `without` some of its options and with those `given`."""
    options = {key: value for key, value in analysis.options.items() if key not in without}
    return analysis.specification.function(cohort, **options, **given)


@contextmanager
def recorded_warnings() -> Iterator[Any]:
    """Gives a function that lists riskset's warnings so far."""
    with warnings.catch_warnings(record=True, action="always", category=RisksetWarning) as caught:
        yield lambda: [str(w.message) for w in caught if issubclass(w.category, RisksetWarning)]
