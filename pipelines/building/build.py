"""`build_cohort`: from dated records to a cohort with one row a person."""

import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import pandas as pd

from riskset.pipelines.building.assembly import assemble
from riskset.pipelines.building.definition import define
from riskset.pipelines.building.folder import CODES_FOLDER, BuiltFolder
from riskset.pipelines.building.sources import open_layout
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.events import CENSORED
from riskset.pipelines.errors import OptionError, nearest, warn
from riskset.pipelines.readers.source import ReadOptions

COHORT_OPTIONS = (
    "weight",
    "weight_type",
    "missing",
    "block_rows",
    "encoding",
    "tie_times",
    "labels",
)
# Raised when the same input would give another cohort, so that old ones are built again.
_RULES_VERSION = 1


def build_cohort(
    source: Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    index: Mapping[str, Any] | str,
    outcomes: Mapping[str, Any],
    history: int = 0,
    washout: int | None = None,
    follow_up: int | None = None,
    end: Any = None,
    covariates: Mapping[str, Any] | None = None,
    codes: Mapping[str, Any] | None = None,
    filters: Sequence[Any] | None = None,
    columns: Mapping[str, str] | None = None,
    **options: Any,
) -> Cohort:
    """Build a cohort from dated records, with `id`, `time` in days from the index, and `status`.

    Events are chosen by {"codes": [...]}, by {"column": name} of the people, by {"cohort": id} in
    OMOP, or by "death" in OMOP and MEDS. The cohort's `attrition` counts who each rule leaves.

    Args:
        source: {"people": table, "events": one or more tables}, an OMOP folder or a MEDS folder.
        out: The folder for the cohort's Parquet files. If it holds the same build, that is reused.
        index: The events, of which the first during observation starts follow-up.
        outcomes: The events of each cause. On one day, the first-listed wins.
        history: The days of observation that a person must have before the index.
        washout: Leave out those with an outcome in so many days up to the index. The default is
            all earlier records.
        follow_up: The last day of follow-up.
        end: The study's last date or day number. MEDS needs one, or "last_event".
        covariates: For each name, its events, a `window` such as [-730, 0], and a `value`: "any",
            "count", "last", "mean", "min", "max" or "days_since".
        codes: Add every code as a sparse covariate, given a `window` and `min_patients`.
        filters: Conditions on what is known at the index, such as [("age", ">=", 18)].
        columns: The standard name of each column that has another, such as {"patid": "subject_id"}.
        **options: Those of `Cohort` that still apply, such as `missing` and `weight`.
    """
    given = dict(locals())
    build = Build(**given.pop("options"), **given)
    build.run()
    return build.cohort()


class Build:
    """The arguments of `build_cohort`, checked, and what its source holds as of now."""

    def __init__(self, source: Any, out: Any, columns: Any = None, **given: Any) -> None:
        rules = list(inspect.signature(define).parameters)
        self.options = {name: value for name, value in given.items() if name not in rules}
        for name in self.options.keys() - COHORT_OPTIONS:
            hint = nearest(name, [*rules, *COHORT_OPTIONS])
            raise OptionError(f"A built cohort has no option `{name}`.{hint}")
        self.folder = BuiltFolder(out)
        Cohort(self.folder.url, **self.options)  # Wrong options must not wait for the build.
        self.definition = define(**{name: given[name] for name in rules})
        self.layout = open_layout(
            source, self.definition, columns, ReadOptions(given.get("encoding"))
        )
        # Its files would be read as records the next time.
        roots = [
            os.path.commonpath([f.path for f in files])
            for table in self.layout.tables
            if (files := getattr(table.source, "files", None))
        ]
        if any(f"{self.folder.path}/".startswith(f"{root}/") for root in roots):
            raise OptionError("`out` is inside a folder of the source's tables. Name another.")

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the cohort."""
        tables = [
            (each.source.fingerprint(), each.names, each.streams) for each in self.layout.tables
        ]
        parts = _RULES_VERSION, self.definition, tables, self.options.get("encoding")
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def is_current(self) -> bool:
        """Whether `out` holds this very build."""
        return (self.folder.record() or {}).get("key") == self.key

    def run(self, *, force: bool = False) -> None:
        """Write the cohort, unless it is there already."""
        if force or not self.is_current():
            self._write(self.folder)

    def _write(self, folder: BuiltFolder) -> None:
        folder.check_free()
        with folder.beside() as staged:
            record = {"key": self.key, **assemble(self.layout, self.definition, staged.url)}
            folder.take_over(staged, record)

    def cohort(self) -> Cohort:
        """The cohort in `out`."""
        return built_cohort(self.folder.url, **self.options)

    @contextmanager
    def apart(self) -> Iterator[Cohort]:
        """The cohort, built beside `out` and removed afterwards."""
        self.folder.check_free()
        with self.folder.beside() as scratch:
            self._write(scratch)
            yield built_cohort(scratch.url, **self.options)


def built_cohort(out: str, **options: Any) -> Cohort:
    """The cohort that a build wrote to `out`. It warns as that build did."""
    record = BuiltFolder(out).record()
    if record is None:
        raise OptionError("The built cohort is gone, or its files have changed. Build it again.")
    codes = f"{out}/{CODES_FOLDER}" if record["has_codes"] else None
    own = {name: value for name, value in options.items() if name != "encoding"}
    cohort = Cohort(out, censored=CENSORED, id="id", codes=codes, **own)
    cohort.attrition = pd.DataFrame(record["attrition"]).set_index("step")
    cohort._notes = [*map(warn, record["warnings"]), *record["notes"]]
    cohort._reserved = ["index_date"]
    cohort._check_columns = partial(_still_built, out, record["key"])
    return cohort


def _still_built(out: str, key: str, _: Sequence[str]) -> None:
    BuiltFolder(out).check_holds(key)
