"""Everything that a config reads, as it is now: for skipping, resuming and noticing a change."""

import hashlib
import json
from typing import Any

import fsspec

from riskset import __version__
from riskset.flows.config.load import EVERY_PATIENT, PATH_ARGUMENTS, Analysis, Config
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import DataError, RisksetError


class InputChanged(DataError):
    """The input was replaced under a run, so nothing that the run computed can be trusted."""


class Inputs:
    """A config's cohorts and other files, with a key for all that decides each analysis."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.cohort = Cohort(**config.cohort)
        self.fingerprint = self.cohort.fingerprint()
        self.validation_cohorts = {
            name: Cohort(**analysis.validation["cohort"])
            for name, analysis in config.analyses.items()
            if analysis.validation and "cohort" in analysis.validation
        }
        self.keys = self._keys(self.fingerprint)
        self.key = _digest(self.keys)

    def check_unchanged(self) -> None:
        """Refuse to go on if any input is no longer what it was at the start."""
        try:
            unchanged = self._keys(self.cohort.fingerprint()) == self.keys
        except (RisksetError, OSError):
            unchanged = False
        if not unchanged:
            raise InputChanged(
                "The input files changed during the run, so its results were thrown away. "
                "Run it again when they are complete."
            )

    def _keys(self, fingerprint: str) -> dict[str, str]:
        config, settings = self.config, self.config.resolved()["analyses"]
        keys: dict[str, str] = {}
        for name, analysis in config.analyses.items():
            judged = [keys.get(risk) for risk in analysis.scored]
            files = [fingerprint, *self._other_files(analysis)]
            keys[name] = _digest(__version__, config.cohort, settings[name], files, judged)
        return keys

    def _other_files(self, analysis: Analysis) -> list[str]:
        named = [analysis.profiles, *map(analysis.arguments.get, PATH_ARGUMENTS)]
        marks = [_file_mark(p) for p in named if isinstance(p, str) and p != EVERY_PATIENT]
        if other := self.validation_cohorts.get(analysis.name):
            marks.append(other.fingerprint())
        return marks


def _file_mark(url: str) -> str:
    fs, path = fsspec.url_to_fs(url, use_listings_cache=False)
    files = fs.find(path) if fs.exists(path) else fs.glob(path)
    return _digest([(file, fs.ukey(file)) for file in sorted(files)])


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:20]
