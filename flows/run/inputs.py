"""Everything that a config reads, as it is now: for skipping, resuming and noticing a change."""

import hashlib
import json
import secrets
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from riskset import __version__
from riskset.flows.config.cohorts import source_paths
from riskset.flows.config.load import EVERY_PATIENT, PREVIOUS, Analysis, Config
from riskset.flows.run.cohorts import CohortInput
from riskset.flows.run.faults import InputUnavailable
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, OptionError, RisksetError
from riskset.pipelines.execution.progress import report
from riskset.pipelines.models.stored import rebuild
from riskset.pipelines.readers.files import files_fingerprint, list_files
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import latest
from riskset.pipelines.results.store.runs import open_run

_SECONDS_BEFORE_RETRIES = (1, 2, 4)


class InputChanged(DataError):
    """The input was replaced under a run, so nothing that the run computed can be trusted."""


class Inputs:
    """A config's cohorts and other files, with a key for all that decides each analysis."""

    def __init__(self, config: Config) -> None:
        self.config = config
        # How to take each input's digest again, and what it was at the start.
        self._watched: list[tuple[Callable[[], str], str]] = []
        self._file_marks: dict[str, str] = {}
        self.main = CohortInput(config.cohort)
        self.fingerprint = self._mark(self.main)
        self.validation = {
            name: CohortInput(analysis.validation["cohort"])
            for name, analysis in config.analyses.items()
            if analysis.validation and "cohort" in analysis.validation
        }
        self.keys: dict[str, str] = {}
        self._stored: dict[str, xr.DataTree | None] = {}
        settings, lasting = config.resolved()["analyses"], {}
        for name, analysis in config.analyses.items():
            judged = [self.keys.get(risk) for risk in analysis.scored]
            files = [self.fingerprint, *self._other_files(analysis)]
            own = {key: value for key, value in settings[name].items() if key != "limits"}
            lasting[name] = _digest(__version__, config.cohort, settings[name], files)
            earlier = self.stored_run(analysis)
            judged += [earlier.attrs["run"]] if earlier else []
            self.keys[name] = _digest(__version__, config.cohort, own, files, judged)
        # Not of which run is the previous one, or every refit would call for another.
        self.key = _digest(lasting)

    def stored_run(self, analysis: Analysis) -> xr.DataTree | None:
        """The run whose fits `analysis` judges, if it names one and there is one yet."""
        if analysis.run is None:
            return None
        if analysis.run not in self._stored:
            store = self.config.store
            name = latest(Location(store)) if analysis.run == PREVIOUS else analysis.run
            self._stored[analysis.run] = None if name is None else open_run(store, name)
        return self._stored[analysis.run]

    def stored_fit(self, analysis: Analysis, name: Any) -> Fit | None:
        """The fit `name` of that run. The previous run may lack it, and a pinned one may not."""
        run = self.stored_run(analysis)
        if run is None or not isinstance(name, str):
            return None
        if name in run.children:
            return rebuild(run[name].to_dataset())
        if analysis.run != PREVIOUS and (
            name in self.config.analyses or analysis.specification.judged == "fit"
        ):
            raise OptionError(f"The run that `run` names has no analysis `{name}`.")
        return None

    @property
    def cohort(self) -> Cohort:
        """The config's own cohort."""
        return self.main.cohort

    def cohort_of(self, analysis: str) -> Cohort:
        """The cohort whose rows an analysis reads."""
        return self.validation.get(analysis, self.main).cohort

    @property
    def built(self) -> list[CohortInput]:
        """The cohorts that come from dated records."""
        return [each for each in (self.main, *self.validation.values()) if each.build]

    def build(self, *, force: bool) -> bool:
        """Build those, unless their records and rules are unchanged. Says whether any was built."""
        builds = [each.build for each in self.built if each.build]
        stale = [build for build in builds if force or not build.is_current()]
        for build in stale:
            build.run(force=True)
        self.check_unchanged()
        for each in self.built:
            self._watch(each.cohort.fingerprint)
        return bool(stale)

    def _mark(self, source: CohortInput) -> str:
        if source.build is None:
            return self._watch(source.cohort.fingerprint)
        for url in source_paths(source.keys):
            self._file_mark(url)
        return source.build.key

    def check_unchanged(self) -> None:
        """Refuse to go on unless every input is seen to be what it was at the start."""
        if any(_patiently(take) != first for take, first in self._watched):
            raise InputChanged(
                "The input files changed during the run, so its results were thrown away. "
                "Run it again when they are complete."
            )

    def _watch(self, take: Callable[[], str]) -> str:
        first = take()
        self._watched.append((take, first))
        return first

    def _other_files(self, analysis: Analysis) -> list[str]:
        named = [analysis.profiles, *map(analysis.arguments.get, analysis.specification.files)]
        named.append((analysis.predict or {}).get("codes"))
        marks = [self._file_mark(p) for p in named if isinstance(p, str) and p != EVERY_PATIENT]
        if other := self.validation.get(analysis.name):
            marks.append(self._mark(other))
        return marks

    def _file_mark(self, url: str) -> str:
        if url not in self._file_marks:
            try:
                self._file_marks[url] = self._watch(partial(_files_digest, url))
            except (RisksetError, OSError):
                # The checks report this among the other faults. No earlier work may match.
                self._file_marks[url] = secrets.token_hex()
        return self._file_marks[url]


def _patiently(take: Callable[[], str]) -> str:
    """An input's digest. An expired token or a lost mount can look just like a removed folder."""
    for seconds in (0, *_SECONDS_BEFORE_RETRIES):
        time.sleep(seconds)
        try:
            return take()
        except (RisksetError, OSError) as error:
            reason = f" {error.public}" if isinstance(error, RisksetError) else ""
            report("Waiting for the input, which cannot be listed")
    raise InputUnavailable(
        f"The input went out of reach during the run.{reason} Restore it, or renew the "
        "credentials, and run again."
    )


def _files_digest(url: str) -> str:
    return files_fingerprint(list_files(url))


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:20]
