"""A look at the input before any long work: what each analysis would use, and all that is wrong."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import partial

from riskset.flows.config.load import EVERY_PATIENT, Analysis
from riskset.flows.run import capacity
from riskset.flows.run.analysis import recorded_warnings
from riskset.flows.run.faults import collecting
from riskset.flows.run.inputs import Inputs
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import copies_of
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import DataError, OptionError, RisksetError, check_choice, nearest
from riskset.pipelines.execution.progress import report, watching
from riskset.pipelines.imputation.fitting import refuse_unsound
from riskset.pipelines.inference.intervals import TRANSFORMS, normal_quantile
from riskset.pipelines.models.specification import Reads
from riskset.pipelines.readers.labels import Faults, find_column
from riskset.pipelines.results.access import profile_columns


@dataclass
class Needs:
    """What one analysis uses, as far as its faults let that be known."""

    rows: Rows | None = None
    terms: list[str] = field(default_factory=list)
    n_profiles: int = 0
    block_bytes: int = 0
    cube_bytes: int = 0
    notes: list[str] = field(default_factory=list)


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
        with recorded_warnings() as warned, look.checking():
            look.at_everything()
        needs = found.needs[name] = look.needs
        of_rows = needs.rows.notes if needs.rows else []
        needs.notes = list(dict.fromkeys([*of_rows, *needs.notes, *warned()]))
    with collecting(found.faults, "store"):
        capacity.check_store(inputs.config.store, sum(n.cube_bytes for n in found.needs.values()))
    return found


class _Look:
    def __init__(self, analysis: Analysis, inputs: Inputs, faults: list[Exception]) -> None:
        self.analysis = analysis
        self.arguments = analysis.arguments
        self.specification = analysis.specification
        self.inputs = inputs
        self.faults = faults
        self.needs = Needs()
        self.copy: Cohort | None = None
        self.checking = partial(collecting, faults, analysis.name)

    def at_everything(self) -> None:
        specification, cohort = self.specification, self._cohort()
        analysis, risks = self.analysis, self.analysis.risk or {}
        given = specification.given(analysis.options | (risks and analysis.judging(risks)), cohort)
        with self.checking():
            specification.check(given)
        if judged := specification.judged:
            setattr(given, judged, {label: self._columns_of(risk) for label, risk in risks.items()})
        reads = specification.reads(given)
        if cohort._is_imputed:
            self._take_one_copy(reads)
        self.needs.notes = [note for formula in reads.formulas for note in formula.notes]
        rows = self.needs.rows = self._rows(reads)
        for name in sorted(rows.levels.keys() & {c for each in reads.groupings for c in each}):
            with self.checking():
                Grouping.fit([name], rows)
        if self.arguments.get("cause") is not None:
            with self.checking():
                rows.cause_index(self.arguments["cause"])
        known = [*cohort.columns, *[CODES] * bool(rows.sparse)]
        if not all(find_column(column, known) for column in reads.covariates):
            return
        if reads.check_groups:
            for names in reads.groupings:
                with self.checking():
                    reads.check_groups(Grouping.fit(names, rows))
        # Terms in columns that the model has yet to make can only be named.
        later = [each for each in reads.formulas if set(reads.made) & set(each.columns)]
        encoders = [Encoder.fit(each, rows) for each in reads.formulas if each not in later]
        terms = [term for encoder in encoders for term in encoder.terms]
        terms += [":".join(term) for each in later for term in each.terms]
        self.needs.terms = list(dict.fromkeys(terms))
        if reads.formulas:
            with self.checking():
                memory, width = specification.memory(given), len(self.needs.terms)
                self.needs.block_bytes = capacity.check_fit(rows, encoders, width, memory)
        if self.analysis.predict is not None:
            self._size_cube(rows, self._count_profiles(rows, reads, encoders))

    def _cohort(self) -> Cohort:
        return self.copy or self.inputs.cohort_of(self.analysis.name)

    def _take_one_copy(self, reads: Reads) -> None:
        """Look at a copy from now on. A single round of imputation shows what is wrong."""
        cohort = copy(self._cohort())
        if cohort._imputer:
            cohort._imputer = cohort._imputer._replace(imputations=1, rounds=1)
        with watching(None):
            copies = copies_of(cohort)
        imputed = copies.varying([*reads.of_rows, *reads.nullable])
        if imputed and self.specification.pools(cohort):
            with self.checking():
                refuse_unsound(self.arguments, self.specification.unpoolable, imputed)
        self.copy = copies._replace(notes=[]).one(0)

    def _columns_of(self, risk: str | list[str]) -> list[str]:
        """The columns that one scored model's risks come from: its covariates, or the risks."""
        analyses, known = self.inputs.config.analyses, self._cohort().columns
        if stored := self.inputs.stored_fit(self.analysis, risk):
            return profile_columns(stored)
        if isinstance(risk, str) and (judged := analyses.get(risk)):
            if judged.risk:
                return _Look(judged, self.inputs, self.faults)._columns_of(judged.scored[0])
            given = judged.specification.given(judged.options, self.inputs.cohort)
            return judged.specification.reads(given).of_profiles
        names = [risk] if isinstance(risk, str) else risk
        for name in names:
            if not find_column(name, known):
                hint = nearest(name, [*analyses, *known]).strip()
                raise OptionError(f"`risk` names `{name}`, which is no analysis or column.", hint)
        return names

    def _rows(self, reads: Reads) -> Rows:
        """The rows. After faults in covariates, those that are sound, so that checks go on."""
        cohort, columns = self._cohort(), reads.of_rows
        # The same request as the model's own, which then finds this pass already made.
        select = partial(
            select_rows,
            cluster=reads.cluster,
            nullable=reads.nullable,
            ties=reads.ties,
            times=reads.times,
            start_stop=self.specification.traits.start_stop,
        )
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

    def _count_profiles(self, rows: Rows, reads: Reads, encoders: list[Encoder]) -> int:
        profiles = self.analysis.profiles
        if profiles == EVERY_PATIENT:
            return rows.n_rows
        if profiles is None:
            needed = self.specification.traits.needs_profiles
            return 0 if needed else Grouping.fit(reads.covariates, rows).size
        try:
            sparse, id = (self.analysis.predict or {}).get("codes"), rows.cohort.id
            table = read_profiles(
                profiles, reads.of_profiles, id=id, codes=rows.codes, sparse=sparse
            )
            for encoder in encoders:
                encoder.without_codes().encode(table)
            for grouping in reads.groupings:
                Grouping.fit(grouping, rows).codes(table, len(table))
        except DataError as error:
            raise DataError(f"In `profiles`: {error.public}", error.private) from None
        return len(table)

    def _size_cube(self, rows: Rows, n_profiles: int) -> None:
        options, lazy = self.analysis.predict or {}, self.analysis.profiles == EVERY_PATIENT
        traits = self.specification.traits
        normal_quantile(options["level"])
        check_choice("transform", options["transform"], TRANSFORMS)
        uncertainty, resampled = options["uncertainty"], self.arguments.get("bootstrap")
        if uncertainty == "bootstrap" and "bootstrap" in self.arguments and not resampled:
            raise OptionError(
                "`uncertainty: bootstrap` needs replicates, such as `bootstrap: 200`."
            )
        bare = uncertainty == "none" or (lazy and not uncertainty and not options["band"])
        by_influence = uncertainty == "influence" or not (bare or uncertainty)
        if lazy and by_influence and traits.intervals_need_rows:
            from riskset.pipelines.results.cubes import check_few_enough

            check_few_enough(n_profiles)
        variables = 1 if bare else 6 if options["band"] else 4
        curves = variables if traits.one_cause else variables * len(rows.causes) + 1
        self.needs.n_profiles = n_profiles
        self.needs.cube_bytes = 8 * n_profiles * curves * len(self.analysis.times or ())
        if not lazy:
            capacity.check_cube_in_memory(self.needs.cube_bytes)
