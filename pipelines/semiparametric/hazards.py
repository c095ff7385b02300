"""What Fine-Gray and Cox models share before any solver runs: their rows, terms and blocks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels import head_start
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.execution.memory import check_by_time
from riskset.pipelines.execution.parts import thread_count
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.inference.unit_choice import choose_unit
from riskset.pipelines.semiparametric.blocks import Blocks, sorted_blocks
from riskset.pipelines.semiparametric.records import EXIT, Records, Terms
from riskset.pipelines.semiparametric.risk_sets import Outcome

Columns = str | Sequence[str] | None

# Offsets are not centred, and a risk's square must stay a number.
_LARGEST_OFFSET = 300
# The numbers at each time in a baseline and in a censoring table, while they are made.
_BASELINE_COLUMNS, _CENSORING_COLUMNS = 16, 10


class Hazards(NamedTuple):
    """The hazards to be fitted, one for each of `outcomes`."""

    rows: Rows
    terms: list[Terms]
    outcomes: list[Outcome]
    cluster: str | None

    @property
    def labels(self) -> list[Any]:
        """The causes, in the cohort's own codes."""
        return [self.rows.causes[outcome.cause - 1] for outcome in self.outcomes]

    def with_periods(self, cuts: Mapping[str, list[float]]) -> "Hazards":
        """The same hazards, in which some terms have a coefficient for each period."""
        if self.rows.cohort.tie_times:
            cuts = {key: tied(np.array(times)).tolist() for key, times in cuts.items()}
        distinct = {id(terms): terms for terms in self.terms}
        found = Periods.of(cuts, [terms.encoder for terms in distinct.values()])
        for (key, terms), periods in zip(list(distinct.items()), found, strict=True):
            distinct[key] = terms._replace(periods=periods)
        return self._replace(terms=[distinct[id(terms)] for terms in self.terms])

    def blocks(self, *, narrowed: bool = False) -> list[Blocks]:
        """Each hazard's blocks. Hazards with the same strata and offset share one sort."""
        distinct = {id(terms): terms for terms in self.terms}
        made: dict[int, Blocks] = {}
        self._check_tables(variance=not narrowed)
        sorts = defaultdict(list)
        for terms in distinct.values():
            sorts[tuple(terms.strata.columns), tuple(terms.encoder.formula.offsets)].append(terms)
        for own in sorts.values():
            found = sorted_blocks(self.rows, own, self.cluster, narrowed=narrowed)
            made |= dict(zip(map(id, own), found, strict=True))
        for key, terms in distinct.items():
            if terms.encoder.has_offset and (far := made[key].records.sum(_far_offsets)):
                raise DataError(
                    f"The formula's offset lies beyond ±{_LARGEST_OFFSET} in {far:,} rows. It "
                    "adds to the log hazard: take its log, or subtract a constant, which changes "
                    "no estimate."
                )
        return [made[id(terms)] for terms in self.terms]

    def _check_tables(self, variance: bool) -> None:
        """Refuse, before the sort, the tables by time that this process could not hold."""
        rows, terms = self.rows, self.terms[0]
        events = sum(rows.events[outcome.cause - 1] for outcome in self.outcomes)
        jumps = rows.cells(max(own.strata.size for own in self.terms), min(events, rows.n_rows))
        check_by_time(jumps, _BASELINE_COLUMNS * len(self.outcomes), "The baseline")
        if self.outcomes[0].carried and len(rows.causes) > 1 and not active_client():
            censored = min(rows.n - sum(rows.events), rows.n_rows)
            jumping = censored + rows.n_rows * (rows.cohort.entry is not None)
            check_by_time(
                rows.cells(terms.censoring_strata.size, jumping),
                _CENSORING_COLUMNS + len(terms.encoder.terms) * variance,
                "The censoring curve",
                ", or start a `distributed.Client`",
            )


def _far_offsets(records: Records) -> int:
    assert records.offset is not None
    return int(((abs(records.offset) > _LARGEST_OFFSET) & (records.kind == EXIT)).sum())


def subdistribution_hazard(
    cohort: Cohort,
    formula: str,
    cause: Any,
    *,
    strata: Columns,
    censoring_strata: Columns,
    cluster: str | None,
    administrative_end: str | None,
    link: str = "cloglog",
) -> Hazards:
    """The one hazard of a Fine-Gray model."""
    groups = column_list("strata", strata), column_list("censoring_strata", censoring_strata)
    end = column_list("administrative_end", administrative_end)
    parsed = Formula(formula, cohort, [*groups[0], *end, cluster])
    rows = _rows(
        cohort,
        [*parsed.columns, *groups[0], *groups[1], *end],
        cluster,
        start_stop=False,
        times=end,
    )
    for column in end:
        rows.check_numeric("administrative_end", column)
    outcome = Outcome(rows.cause_index(cause), carried=True, logit=link == "logit")
    strata_found, censoring_found = (Grouping.fit(columns, rows) for columns in groups)
    unit = choose_unit(rows, cluster, [strata_found])
    terms = Terms(Encoder.fit(parsed, rows), strata_found, censoring_found, end[0] if end else None)
    return Hazards(rows, [terms._replace(unit=unit)], [outcome], cluster)


def cause_specific_hazards(
    cohort: Cohort,
    formula: str | Mapping[Any, str],
    *,
    strata: Columns | Mapping[Any, Columns],
    cluster: str | None,
    ties: str,
) -> Hazards:
    """A Cox hazard for every cause. Rows are dropped for all causes alike, so risks add up."""
    grouped = [column for each in _values(strata) for column in column_list("strata", each)]
    parsed = {text: Formula(text, cohort, [*grouped, cluster]) for text in _values(formula)}
    columns = [column for each in parsed.values() for column in each.columns] + grouped
    rows = _rows(cohort, columns, cluster, start_stop=True)
    formulas = _by_cause(rows, "formula", formula)
    if absent := [cause for cause, text in zip(rows.causes, formulas, strict=True) if text is None]:
        raise OptionError(
            'Absolute risk needs a `formula` for every cause; "1" is one without covariates.',
            f"There is none for {listing(absent)}.",
        )
    groups = [tuple(column_list("strata", each)) for each in _by_cause(rows, "strata", strata)]
    keys, pooled = list(zip(formulas, groups, strict=True)), Grouping.fit([], rows)
    found = {group: Grouping.fit(group, rows) for group in dict.fromkeys(groups)}
    unit = choose_unit(rows, cluster, list(found.values()))
    terms = {
        (text, group): Terms(Encoder.fit(parsed[text], rows), found[group], pooled, unit=unit)
        for text, group in dict.fromkeys(keys)
    }
    outcomes = [Outcome(k + 1, carried=False, efron=ties == "efron") for k in range(len(keys))]
    return Hazards(rows, [terms[key] for key in keys], outcomes, cluster)


def _rows(
    cohort: Cohort,
    columns: list[str],
    cluster: str | None,
    *,
    start_stop: bool,
    times: Sequence[str] = (),
) -> Rows:
    if not active_client() and thread_count() > 1:
        head_start.start()
    rows = select_rows(cohort, columns, cluster=cluster, start_stop=start_stop, times=times)
    if outcome := set(cohort._outcome_columns).intersection(columns):
        raise OptionError(
            f"{listing(sorted(outcome))} is the outcome, and cannot be a covariate or a stratum. "
            "For an effect that changes with time, use `periods` or `case_base`."
        )
    if not rows.causes:
        raise DataError("Every row is censored, and a regression needs events. Check `censored`.")
    return rows


def _values(option: Any) -> list[Any]:
    return list(option.values()) if isinstance(option, Mapping) else [option]


def _by_cause(rows: Rows, name: str, option: Any) -> list[Any]:
    if not isinstance(option, Mapping):
        return [option] * len(rows.causes)
    given = {rows.cause_index(cause): value for cause, value in option.items()}
    if len(given) < len(option):
        raise OptionError(f"`{name}` names one cause twice.")
    return [given.get(k + 1) for k in range(len(rows.causes))]
