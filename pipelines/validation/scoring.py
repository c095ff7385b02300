"""From a cohort and the sources of its risks to the dataset of a score."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import copies_of
from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.design.transforms import extrapolations
from riskset.pipelines.errors import LIMITS, OptionError, check_choice, check_count, warn
from riskset.pipelines.execution.exchange import Arrays
from riskset.pipelines.execution.parts import Parts, share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import normal_quantile
from riskset.pipelines.results.fit import checked_times, describe
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.validation.censoring import CASE, COMPETING, UNKNOWN, just_after
from riskset.pipelines.validation.horizons import Found, Scoring, score_rows
from riskset.pipelines.validation.measures import Wanted
from riskset.pipelines.validation.reasons import gaps_by_subgroup, gaps_of
from riskset.pipelines.validation.scores import subgroup_variables, variables_of
from riskset.pipelines.validation.sources import Source, Supplied
from riskset.pipelines.validation.subgroups import score_subgroups


class ScoreOptions(NamedTuple):
    """The checked options of a score. `times` are as they were asked for."""

    cause: Any
    times: Floats
    wanted: Wanted
    level: float = 0.95
    extrapolate: bool = False
    by: Sequence[str] = ()
    cluster: str | None = None
    censoring_strata: Sequence[str] = ()

    @classmethod
    def of(cls, given: Any) -> "ScoreOptions":
        """From the arguments of `score`, or an error that names the wrong one."""
        normal_quantile(given.level)
        times = checked_times(given.times)
        check_count("groups", given.groups, 1)
        check_choice("extrapolate", given.extrapolate, (True, False))
        if np.unique(times).size < times.size:
            raise OptionError("`times` has a horizon twice. Give each once.")
        wanted = Wanted.of(given.measures, given.thresholds, given.groups)
        by, strata = (
            column_list(name, getattr(given, name)) for name in ("by", "censoring_strata")
        )
        return cls(
            given.cause, times, wanted, given.level, given.extrapolate, by, given.cluster, strata
        )

    def horizons(self, cohort: Cohort) -> Floats:
        """`times`, rounded as the cohort's are."""
        return tied(self.times) if getattr(cohort, "tie_times", False) else self.times

    def rows(self, cohort: Cohort, columns: Sequence[str]) -> Rows:
        """The rows to score, whose risks come from these `columns`."""
        return select_rows(
            cohort, [*columns, *self.by, *self.censoring_strata], cluster=self.cluster
        )

    def each_copy(self, cohort: Cohort, columns: Sequence[str]) -> Iterator[Rows]:
        """`rows`, for each completed copy if some of the `columns` are imputed."""
        if not getattr(cohort, "_is_imputed", False):
            return iter([self.rows(cohort, columns)])
        copies = copies_of(cohort)
        imputed = copies.varying([*columns, *self.by, *self.censoring_strata])
        if set(imputed) & set(self.by):
            raise OptionError("`by` names an imputed column, whose subgroups differ by copy.")
        return (self.rows(own, columns) for own in islice(copies.each(), None if imputed else 1))


class Scored(NamedTuple):
    """The whole cohort's results, the rows that they came from, and warnings so far."""

    found: Found
    rows: Parts[Arrays]
    scoring: Scoring
    subgroups: Grouping
    cause: Any
    notes: list[str]


def scored(rows: Rows, sources: Mapping[str, Source], options: ScoreOptions) -> Scored:
    """Predict every row once, and score the whole cohort."""
    for column in (c for own in sources.values() if isinstance(own, Supplied) for c in own.columns):
        rows.check_numeric("risk", column)
    index, cohort = rows.cause_index(options.cause), rows.cohort
    strata, by = (Grouping.fit(names, rows) for names in (options.censoring_strata, options.by))
    if by.size > LIMITS["subgroups"]:
        raise OptionError(
            f"`by` gives {by.size:,} subgroups, and may give {LIMITS['subgroups']:,}."
        )
    times, clustered = options.horizons(cohort), options.cluster is not None
    scoring = Scoring(
        options.wanted,
        times,
        len(sources),
        strata.size,
        rows.frequency,
        clustered,
        cohort.block_rows,
    )
    report("Predicting")
    with single_threaded_blas():
        shared = share((list(sources.values()), strata, by))
        read = (
            rows.filled_partitions()
            .then(_read, shared, index, times.max(), cohort.tie_times)
            .keep()
        )
        notes = sorted({note for each in read.pick(1).gather() for note in each})
        found = score_rows(read.pick(0), scoring)
    notes += gaps_of(found, list(sources), times)
    return Scored(found, read.pick(0), scoring, by, rows.causes[index - 1], notes)


def score_dataset(
    model: str,
    rows: Rows,
    sources: Mapping[str, Source],
    options: ScoreOptions,
    notes: Sequence[str],
) -> xr.Dataset:
    """The dataset of the score `model`, with these `notes` after its own."""
    found, read, scoring, by, cause, warned = scored(rows, sources, options)
    names, wanted = list(sources), options.wanted
    values = variables_of(found, wanted.thresholds, normal_quantile(options.level))
    axes = {"model": names, "time": options.times, "risk_group": np.arange(1, wanted.groups + 1)}
    axes |= {"reference": names} if len(names) > 1 else {}
    axes |= {"threshold": wanted.thresholds} if "net_benefit" in found else {}
    if options.by:
        with single_threaded_blas():
            each = score_subgroups(read, by.size, scoring)
        axes["subgroup"] = labels = by.labels if options.by[1:] else by.table.iloc[:, 0].tolist()
        values |= subgroup_variables(each, wanted.thresholds, options.level)
        warned += gaps_by_subgroup(each, labels, names, scoring.times)
    stated = ["Each horizon counts from the row's entry."] * (rows.cohort.entry is not None)
    stated += ["The limits of the risk groups take rows as independent."] * scoring.clustered
    state = {"cause": cause, "level": options.level}
    notes = [*map(warn, warned), *stated, *notes]
    return describe(labelled(values, **axes), model, rows, notes=notes, **state)


def _read(
    partition: Partition, shared: Any, cause: int, last: float, tie_times: bool
) -> tuple[Arrays, list[str]]:
    (sources, strata, by), n, time = shared, partition.time.size, partition.time
    with extrapolations() as notes:
        risks = np.stack([each(partition) for each in sources], axis=1)
    if partition.entry is not None:
        time = tied(time - partition.entry) if tie_times else time - partition.entry
    # Nothing after the last horizon matters, and merging it shortens the censoring table.
    status = np.where(partition.cause == cause, CASE, COMPETING) * (time <= last)
    rows = {
        "time": np.minimum(time, just_after(np.float64(last))),  # type: ignore[arg-type]
        "status": np.where(partition.cause == 0, UNKNOWN, status).astype(np.int8),
        "group": strata.codes(partition.columns, n),
        "weight": partition.weight,
        "unit": partition.cluster,
        "subgroup": by.codes(partition.columns, n) if by.columns else None,
        "risks": np.moveaxis(risks, -1, 0),
    }
    return {name: values for name, values in rows.items() if values is not None}, notes
