"""The one pass that checks a cohort for an analysis, and chooses its rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from riskset.pipelines.cohort import survey as checks
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.codes import CodeSource, Joined
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.narrow import joined_tally
from riskset.pipelines.cohort.outcomes import outcomes
from riskset.pipelines.cohort.partitions import Coding, Loader
from riskset.pipelines.cohort.placeholders import placeholder_faults
from riskset.pipelines.cohort.plan import (
    Plan,
    Reading,
    date_faults,
    locate,
    make_plan,
)
from riskset.pipelines.cohort.rows import FirstPass, Partition, Rows, partitions_of
from riskset.pipelines.cohort.subjects import Repeats, count_repeats
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.execution.memory import free_memory
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.tasks import active_client, cluster_identity
from riskset.pipelines.readers.labels import (
    Faults,
    flat_labels,
    plain,
    rows_of,
    with_codes,
)
from riskset.pipelines.readers.source import RawPartition, Source

_KEPT_SELECTIONS = 8
_DESIGN_VALUES = 2**25


def select_rows(
    cohort: Cohort,
    columns: Sequence[str],
    *,
    cluster: str | None = None,
    start_stop: bool = False,
    nullable: Collection[str] = (),
    ties: bool = True,
    times: Collection[str] = (),
) -> Rows:
    """Check the outcome and `columns` of a cohort in one pass, and give the rows to analyse.

    An id may repeat only with `start_stop`, on disjoint intervals. `nullable` columns may hold NaN.
    Dates come as time since the origin. All that is wrong is raised together, as `Faults`.
    With `ties`, the cohort's rule for tied times applies, to the columns in `times` too. A model
    that is smooth in time has no use for it.
    """
    if not isinstance(cohort, Cohort):
        raise OptionError(
            f"A model takes a riskset.Cohort, not {type(cohort).__name__}. Wrap the table or path:"
            " riskset.Cohort(source, time=..., status=...)."
        )
    if cluster is not None and not isinstance(cluster, str):
        raise OptionError("`cluster` must name one column.")
    cohort._check()
    if cohort._is_imputed:
        raise OptionError(
            "This has no rule for pooling imputed copies. Give it a cohort without them."
        )
    source, columns = cohort._open(), list(dict.fromkeys([*columns, *nullable, *cohort._required]))
    if cohort._check_columns:
        cohort._check_columns([*columns, *cohort._filtered_columns])
    asked = {"columns": columns, "cluster": cluster, "nullable": list(nullable), "ties": ties}
    codes = cohort._open_codes() if CODES in columns else None
    if CODES in columns and codes is None:
        raise OptionError("`codes()` needs the patients' codes. Give the cohort its `codes`.")
    columns = [name for name in columns if name != CODES]
    roles, names, faults = locate(cohort, source, columns, cluster)
    to_tie = frozenset(times) if ties and cohort.tie_times else None
    request = (
        cohort._settings,
        cohort.block_rows,
        tuple(columns),
        cluster,
        frozenset(nullable),
        to_tie,
        codes is not None,
    )
    state = None if faults else source.state(list(names.values()))
    if codes and state is not None:  # The joined codes stay on the workers.
        state = None if (own := codes.state()) is None else (state, own, cluster_identity())
    token = None if state is None else (state, request)
    kept = cohort._selections
    rows = kept.pop(request, None)
    if rows is None or token is None or rows.token != token:
        for earlier in kept.values():
            earlier.release()
        plan = make_plan(cohort, source, roles, names, columns, nullable, to_tie, faults)
        kept_codes = [key for key, earlier in kept.items() if codes and earlier.sparse]
        for key in kept_codes[:-1]:
            del kept[key]
        rows = replace(_checked(cohort, source, plan, names, faults), token=token)
        if codes:
            rows.sparse = _joined_codes(codes, rows, plan, source, names)
            rows.notes += [*rows.sparse.notes, *rows.sparse.warnings]
            rows.warnings += rows.sparse.warnings
    if token is not None:
        # Without the way back, a cohort's blocks are freed with it, and not by the next collection.
        kept[request] = replace(rows, cohort=None)
        while len(kept) > _KEPT_SELECTIONS:
            del kept[next(iter(kept))]
    if rows.start_stop and not start_stop:
        raise DataError(
            f"`{cohort.id}` repeats, and this model does not take start-stop rows: it would read"
            " the end of each interval as a censoring. Give it one row for each subject."
        )
    for warning in rows.warnings:
        warn(warning)
    words = _words(cohort, source, names, columns)
    asked["times"] = list(times)
    return replace(rows, cohort=cohort, notes=list(rows.notes), request=asked, words=words)


def _words(
    cohort: Cohort, source: Source, names: Mapping[str, str], columns: Sequence[str]
) -> dict[str, Any]:
    """The file's labels of these `columns` and the cohort's own, with the unit of time if known."""
    known = {name: names.get(name) for name in columns} | {"time": names.get(cohort.time)}
    labels = {
        key: text for key, name in known.items() if (text := source.variable_labels.get(str(name)))
    }
    given = flat_labels(cohort.labels)
    labels |= ({"time": given[cohort.time]} if cohort.time in given else {}) | given
    labels |= {name: name for name in cohort.events or () if name not in labels}  # For their order.
    # The default unit says nothing of times that are plain numbers.
    dated = cohort.origin is not None or cohort.attrition is not None or cohort.unit != "days"
    if not (labels or dated):
        return {}
    reserved = [name for name in source.names if name in labels]
    return {
        "labels": labels,
        "reserved": reserved,
        "status": cohort.status,
        "unit": cohort.unit * dated,
    }


def _checked(
    cohort: Cohort, source: Source, plan: Plan, names: Mapping[str, str], faults: list[DataError]
) -> Rows:
    if dates := date_faults(plan):
        raise Faults([*faults, *dates])
    names = {name: own for name, own in names.items() if name in plan.fields | plan.key_fields}
    size = min(source.rows_per_partition(len(names)), cohort.block_rows or np.inf)
    partitions = source.partitions(names, int(size), plan.filters)
    surveys, readings = _surveyed(partitions, source, plan)
    texts = (
        {name: [s.texts[name] for s in surveys] for name in surveys[0].texts} if partitions else {}
    )
    warnings = list(source.notes)
    found = {n: checks.global_levels(n, plan.fields[n], t, warnings) for n, t in texts.items()}
    levels = {name: each for name, (each, _) in found.items()}
    # Levels may become columns of the design, so many of them call for smaller partitions.
    width = len(names) + sum(n for n in map(len, levels.values()) if n <= checks.MOST_LEVELS)
    if max((partition.rows for partition in partitions), default=0) * width > 2 * _DESIGN_VALUES:
        partitions = source.partitions(names, int(min(size, _DESIGN_VALUES // width)), plan.filters)
        del readings
        surveys, readings = _surveyed(partitions, source, plan)
    bad_rows, notes = checks.row_faults(surveys, plan, cohort.missing == "drop")
    odd_dates = [each for part in surveys for each in part.placeholders]
    bad_dates, doubtful_dates = placeholder_faults(
        odd_dates, {*plan.roles.values(), *cohort._outcome_columns}
    )
    faults += [*bad_dates, *bad_rows]
    try:
        codes, spare = cohort._censoring_codes, cohort._spare_codes
        status = outcomes(surveys, cohort.status, plan.key_fields[cohort.status], codes, spare)
    except DataError as fault:
        raise Faults([*faults, fault]) from None
    n_rows = sum(part.rows for part in surveys)
    if not n_rows and not faults:
        why = notes or (["No row meets `filters`."] if plan.filters else [])
        faults.append(DataError(" ".join(["The cohort has no rows to analyse.", *why])))
    coding = Coding(plan, status.cause_of, levels)
    loaders: list[Callable[[], Partition]] = [
        Loader(partition, part.clean, coding)
        for partition, part in zip(partitions, surveys, strict=True)
    ]
    filled = [part.tallies for part in surveys if part.rows]
    tallies = {name: joined_tally([each.get(name) for each in filled]) for name in plan.columns}
    first_pass = FirstPass(loaders, {n: t for n, t in tallies.items() if t}, coding, readings)
    repeats = Repeats(0, 0, 0)
    if cohort.id and n_rows and not checks.ids_never_repeat(surveys):
        repeats = count_repeats(partitions_of(loaders, first_pass), n_rows, cohort.tie_times)
        if repeats.overlaps:
            faults.append(_overlap_fault(cohort, repeats))
    if faults:
        raise Faults(
            [*faults, *(DataError("A date may be a placeholder.", d) for d in doubtful_dates)]
        )
    warnings += [*doubtful_dates, *status.warnings]
    for name in dict.fromkeys([plan.roles["time"], *plan.columns]):
        warnings += checks.label_warnings(name, plan.fields[name], levels.get(name), surveys)
    fields = plan.fields | plan.key_fields
    warnings += checks.label_warnings(cohort.status, fields[cohort.status], status.causes, surveys)
    doubts = {name: checks.doubt_about(name, levels[name], texts[name]) for name in levels}
    return Rows(
        cohort,
        loaders,
        [part.rows for part in surveys],
        n_rows,
        n=float(sum(status.counts.values())),
        n_dropped=sum(part.problems["incomplete", ""] for part in surveys),
        causes=status.causes,
        status_counts=status.counts,
        events=[float(status.counts[cause]) for cause in status.causes],
        levels={n: with_codes(map(plain, each), fields[n].codes) for n, each in levels.items()},
        max_time=max(part.max_time for part in surveys),
        start_stop=repeats.rows > 0,
        notes=[*cohort._notes, *notes, *warnings, *(n for _, ns in found.values() for n in ns)],
        frequency=plan.frequency,
        doubts={name: doubt for name, doubt in doubts.items() if doubt},
        warnings=warnings,
        codes={name: each.codes for name, each in fields.items() if each.codes},
        undeclared=frozenset(name for name in levels if not fields[name].declared),
        distinct_times=checks.distinct_times(surveys),
        first_pass=first_pass,
    )


def _joined_codes(
    codes: CodeSource, rows: Rows, plan: Plan, source: Source, names: Mapping[str, str]
) -> Joined:
    if codes.is_matrix:
        read: list[Any] = rows.loaders
        spans = [
            range(each.partition.first, each.partition.first + each.partition.rows) for each in read
        ]
        total = sum(each.rows for each in source.partitions({"": names[plan.roles["time"]]}, 2**30))
        return codes.by_place(rows.map(attrgetter("place")), spans, total)
    some = bool(plan.filters or plan.sides or rows.n_dropped)
    return codes.by_id(rows.map(attrgetter("subject")), plan.key_fields[plan.roles["id"]], some)


def _surveyed(
    partitions: list[RawPartition], source: Source, plan: Plan
) -> tuple[list[checks.Survey], Parts[Reading] | None]:
    """Check every partition. What is costly to read again is kept, if there is room for it."""
    most = 8 * sum(each.rows for each in partitions) * (len(plan.fields) + len(plan.key_fields))
    if not (partitions and source.costly and (active_client() or most < free_memory() / 4)):
        found = Parts(partitions).collect(checks.survey, plan, False) if partitions else []
        return [survey for survey, _ in found], None
    kept = Parts(partitions).map(checks.survey, plan, True)
    return kept.pick(0).gather(), kept.pick(1)


def _overlap_fault(cohort: Cohort, repeats: Repeats) -> DataError:
    where = f"{rows_of(repeats.overlaps)}, first in row {repeats.first + 1:,} of the data"
    if cohort.entry:
        return DataError(
            f"`{cohort.id}` repeats on overlapping intervals in {where}. A subject's"
            f" intervals from `{cohort.entry}` to `{cohort.time}` must be disjoint."
        )
    return DataError(
        f"`{cohort.id}` repeats in {where}. Remove duplicates, give `entry` for start-stop"
        " rows, or pass the column as `cluster` instead if related rows share it."
    )
