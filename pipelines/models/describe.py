"""The baseline table of a cohort."""

from collections.abc import Iterator, Sequence

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import column_list
from riskset.pipelines.models.specification import Given, Reads, Specification
from riskset.pipelines.models.wording import words
from riskset.pipelines.nonparametric.description import Description, check_groups, describe_rows
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.results.variables import Variable

_BY_COLUMN, _BY_LEVEL, _BY_CAUSE = (("group", dim) for dim in ("column", "level", "cause"))


def _reads(given: Given) -> Reads:
    by = column_list("by", given.by)
    columns = [name for name in column_list("columns", given.columns) if name not in by]
    return Reads(groupings=[by], nullable=columns, check_groups=check_groups)


def _methods(given: Given, data: xr.Dataset) -> Iterator[str]:
    yield (
        "Measurements are summarised by their median and quartiles, and categories by their "
        "counts. Median follow-up was estimated by the reverse Kaplan-Meier method."
    )
    if given.by:
        yield (
            f"Patients were grouped by {words(given.by)}, and compared by standardised differences."
        )


@Specification(
    fit=Description,
    unpoolable="Describe the original rows, with their gaps.",
    check=_reads,
    reads=_reads,
    methods=_methods,
    traits=Traits(describes=True),
    variables={
        "patients": Variable(("group",), "Patients in the group; the first group is everyone"),
        "group_weight": Variable(("group",), "Their weight"),
        "effective_patients": Variable(("group",), "How many equal weights theirs are worth"),
        "event_patients": Variable(_BY_CAUSE, "Patients who had the event"),
        "event_weight": Variable(_BY_CAUSE, "Their weight"),
        "median_follow_up": Variable(("group",), "Median of the reverse Kaplan-Meier curve"),
        "level_patients": Variable(_BY_LEVEL, "Patients with the level"),
        "level_weight": Variable(_BY_LEVEL, "Their weight"),
        "column_missing": Variable(_BY_COLUMN, "Patients without a value"),
        "column_effective": Variable(_BY_COLUMN, "Effective patients with a measurement"),
        "column_mean": Variable(_BY_COLUMN, "Mean of a measurement"),
        "column_sd": Variable(_BY_COLUMN, "Its standard deviation"),
        "column_q1": Variable(_BY_COLUMN, "Its first quartile"),
        "column_median": Variable(_BY_COLUMN, "Its median"),
        "column_q3": Variable(_BY_COLUMN, "Its third quartile"),
        "standardized_difference": Variable(("column",), "The largest between two of the groups"),
    },
)
def describe(
    cohort: Cohort, columns: str | Sequence[str], by: str | Sequence[str] | None = None
) -> Description:
    """Describe the patients, their events and their follow-up. `table()` gives the paper's table.

    Args:
        cohort: One row a patient. Weights count, and imputed cells are still missing here.
        columns: What to describe. Text, and numbers with under ten values, are counted by level.
            A missing value is counted, and drops no row.
        by: Columns whose combinations each get a column of the table.
    """
    reads = _reads(Given(columns=columns, by=by))
    return describe_rows(cohort, list(reads.nullable), reads.groupings[0])
