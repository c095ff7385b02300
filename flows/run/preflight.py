"""A look at the input before any long work: what each analysis would use, and all that is wrong."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

from riskset.flows.config.load import EVERY_PATIENT, Analysis
from riskset.flows.run import capacity
from riskset.flows.run.analysis import call_model, needs_profiles
from riskset.flows.run.faults import collecting
from riskset.flows.run.inputs import Inputs
from riskset.pipelines.case_base.clock import exposures
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping, column_list
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.rows import Rows, select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import DataError, OptionError, RisksetError, check_choice, nearest
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.intervals import TRANSFORMS, normal_quantile
from riskset.pipelines.readers.labels import Faults, find_column


@dataclass
class Needs:
    """What one analysis uses, as far as its faults let that be known."""

    rows: Rows | None = None
    terms: list[str] = field(default_factory=list)
    n_profiles: int = 0
    block_bytes: int = 0
    cube_bytes: int = 0


@dataclass
class Preflight:
    """The needs of some analyses, and every fault that was found."""

    needs: dict[str, Needs] = field(default_factory=dict)
    faults: list[Exception] = field(default_factory=list)


def survey(inputs: Inputs, names: Iterable[str]) -> Preflight:
    """Check the analyses with these `names` against the data and the machines."""
    found = Preflight()
    for name in names:
        report(f"Reading the rows of {name}")
        look = _Look(inputs.config.analyses[name], inputs, found.faults)
        with look.checking():
            look.at_everything()
        found.needs[name] = look.needs
    with collecting(found.faults, "store"):
        capacity.check_store(inputs.config.store, sum(n.cube_bytes for n in found.needs.values()))
    return found


class _Look:
    def __init__(self, analysis: Analysis, inputs: Inputs, faults: list[Exception]) -> None:
        self.analysis = analysis
        self.arguments = analysis.arguments
        self.inputs = inputs
        self.faults = faults
        self.needs = Needs()
        self.checking = partial(collecting, faults, analysis.name)

    def at_everything(self) -> None:
        with self.checking():
            _check_options(self.analysis)
        formulas, groupings = _formulas(self.analysis), _groupings(self.analysis)
        covariates = _covariates(self.analysis)
        supplied = _supplied(self.analysis, self._cohort().columns)
        columns = [column for column in covariates if column not in supplied]
        others = [
            column
            for key in ("censoring_strata", "administrative_end")
            for column in column_list(key, self.arguments.get(key))
        ]
        # The same request as the model's own, which then finds this pass already made.
        rows = self.needs.rows = self._rows([*columns, *others, *self._scored_columns()])
        if self.arguments.get("cause") is not None:
            with self.checking():
                rows.cause_index(self.arguments["cause"])
        cohort = rows.cohort
        if not all(find_column(column, cohort.columns) for column in columns):
            return
        # The time column stands for moments, which the model has yet to draw.
        fixed = [each for each in formulas if not {cohort.time, *supplied} & set(each.columns)]
        encoders = [Encoder.fit(formula, rows) for formula in fixed]
        terms = [term for encoder in encoders for term in encoder.terms]
        terms += [":".join(term) for each in formulas if each not in fixed for term in each.terms]
        self.needs.terms = list(dict.fromkeys(terms))
        if formulas:
            with self.checking():
                self._size_fit(rows)
        if self.analysis.predict is not None:
            needed = [column for column in columns if column != cohort.time]
            self._size_cube(rows, self._count_profiles(rows, needed, encoders, groupings))

    def _cohort(self) -> Cohort:
        return self.inputs.validation_cohorts.get(self.analysis.name, self.inputs.cohort)

    def _scored_columns(self) -> list[str]:
        analyses, known = self.inputs.config.analyses, self._cohort().columns
        columns = []
        for name in self.analysis.scored:
            if judged := analyses.get(name):
                columns += [c for c in _covariates(judged) if c not in _supplied(judged, known)]
            elif find_column(name, known):
                columns.append(name)
            else:
                hint = nearest(name, [*analyses, *known]).strip()
                raise OptionError(f"`risk` names `{name}`, which is no analysis or column.", hint)
        return columns

    def _rows(self, columns: list[str]) -> Rows:
        """The rows. After faults in covariates, those that are sound, so that checks go on."""
        cohort = self._cohort()
        select = partial(select_rows, cluster=self.arguments.get("cluster"), start_stop=True)
        try:
            return select(cohort, columns)
        except Faults as found:
            for fault in found.faults:
                with self.checking():
                    raise fault from None
        lenient = copy(cohort)
        lenient.missing = "drop"
        try:
            return select(lenient, [name for name in columns if find_column(name, cohort.columns)])
        except RisksetError:
            raise self.faults.pop() from None

    def _size_fit(self, rows: Rows) -> None:
        terms = len(self.needs.terms)
        self.needs.block_bytes = capacity.block_bytes(rows.n_rows, terms, bool(rows.cohort.entry))
        if "penalty" not in self.arguments or self.arguments.get("method", "path") != "path":
            capacity.check_terms(terms)
        capacity.check_blocks(self.needs.block_bytes)

    def _count_profiles(
        self, rows: Rows, columns: list[str], encoders: list[Encoder], groupings: list[list[str]]
    ) -> int:
        profiles = self.analysis.profiles
        if profiles == EVERY_PATIENT:
            return rows.n_rows
        if profiles is None:
            return 0 if needs_profiles(self.analysis) else Grouping.fit(columns, rows).size
        try:
            table = read_profiles(profiles, columns)
            for encoder in encoders:
                encoder.encode(table)
            for grouping in groupings:
                Grouping.fit(grouping, rows).codes(table, len(table))
        except DataError as error:
            raise DataError(f"In `profiles`: {error.public}", error.private) from None
        return len(table)

    def _size_cube(self, rows: Rows, n_profiles: int) -> None:
        options, lazy = self.analysis.predict or {}, self.analysis.profiles == EVERY_PATIENT
        normal_quantile(options["level"])
        check_choice("transform", options["transform"], TRANSFORMS)
        uncertainty, resampled = options["uncertainty"], self.arguments.get("bootstrap")
        if uncertainty == "bootstrap" and "bootstrap" in self.arguments and not resampled:
            raise OptionError(
                "`uncertainty: bootstrap` needs replicates, such as `bootstrap: 200`."
            )
        bare = uncertainty == "none" or (lazy and not uncertainty and not options["band"])
        by_influence = uncertainty == "influence" or not (bare or uncertainty)
        if lazy and by_influence and "bootstrap" in self.arguments:
            from riskset.pipelines.results.cubes import check_few_enough

            check_few_enough(n_profiles)
        variables = 1 if bare else 6 if options["band"] else 4
        curves = variables if "cause" in self.arguments else variables * len(rows.causes) + 1
        self.needs.n_profiles = n_profiles
        self.needs.cube_bytes = 8 * n_profiles * curves * len(self.analysis.times or ())
        if not lazy:
            capacity.check_cube_in_memory(self.needs.cube_bytes)


class _RowsWanted(Exception):
    pass


class _Unreadable(Cohort):
    def _open(self) -> NoReturn:
        raise _RowsWanted


def _check_options(analysis: Analysis) -> None:
    """Let the model judge its own options, which it does before it reads a row."""
    if analysis.risk is None:
        with suppress(_RowsWanted):
            call_model(analysis, _Unreadable(""))


def _for_each_cause(option: Any) -> list[Any]:
    return list(option.values()) if isinstance(option, dict) else [option]


def _formulas(analysis: Analysis) -> list[Formula]:
    texts = _for_each_cause(analysis.arguments.get("formula", {}))
    return [Formula(text) for text in dict.fromkeys(texts)]


def _groupings(analysis: Analysis) -> list[list[str]]:
    return [
        column_list(key, each)
        for key in ("strata", "by")
        for each in _for_each_cause(analysis.arguments.get(key))
    ]


def _covariates(analysis: Analysis) -> list[str]:
    lists = [*(formula.columns for formula in _formulas(analysis)), *_groupings(analysis)]
    return list(dict.fromkeys(column for columns in lists for column in columns))


def _supplied(analysis: Analysis, known: list[str]) -> set[str]:
    """The covariates that person-moments have, and the cohort with columns `known` has not."""
    if analysis.arguments.get("moments"):
        return {name for name in _covariates(analysis) if not find_column(name, known)}
    return set(exposures(analysis.arguments.get("exposure")))
