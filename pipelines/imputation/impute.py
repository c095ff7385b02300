"""Multiple imputation of a cohort's covariates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Integers
from riskset.pipelines.cohort.cells import Cells
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import Copies, copies_of
from riskset.pipelines.cohort.grouping import column_list
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.errors import OptionError, check_count, listing, warn
from riskset.pipelines.execution.allocator import give_back
from riskset.pipelines.execution.farm import farm
from riskset.pipelines.execution.memory import check_here
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.imputation.chains import Block, Chain, fixed_grams, run_chain
from riskset.pipelines.imputation.diagnostics import diagnostics
from riskset.pipelines.imputation.predictors import columns_of, dealt
from riskset.pipelines.readers.labels import find_column


def impute(
    cohort: Cohort,
    columns: str | Sequence[str],
    imputations: int = 20,
    auxiliary: str | Sequence[str] | None = None,
    seed: int = 0,
    *,
    rounds: int = 10,
) -> Cohort:
    """The cohort with its missing covariates filled in several times, by chained equations.

    A model of it is fitted to each copy and pooled. Each part of a split of it, and each fold of
    `cross_validate`, is imputed again from its own rows.

    Args:
        cohort: One row a patient, with a time and a status in every row.
        columns: The covariates of the analysis. Those with gaps are filled, and all predict.
        imputations: The number of completed copies.
        auxiliary: More columns that help to predict the gaps.
        seed: Of the draws. It gives the same values on any number of workers.
        rounds: How often a chain goes through the columns.
    """
    imputed = to_be_imputed(cohort, columns, imputations, auxiliary, seed, rounds)
    copies_of(imputed)
    return imputed


def to_be_imputed(
    cohort: Cohort, columns: Any, imputations: int, auxiliary: Any, seed: int, rounds: int
) -> Cohort:
    """`impute`, with the work left until a model needs it."""
    if not isinstance(cohort, Cohort) or cohort._is_imputed:
        raise OptionError("`impute` takes a riskset.Cohort that is not imputed already.")
    check_count("imputations", imputations, 2)
    check_count("seed", seed)
    check_count("rounds", rounds, 1)
    names = tuple(
        dict.fromkeys([*column_list("columns", columns), *column_list("auxiliary", auxiliary)])
    )
    if not names:
        raise OptionError("`columns` must name the covariates of the analysis.")
    roles = {*cohort._outcome_columns, cohort.entry, cohort.origin, cohort.weight, cohort.id}
    if taken := [name for name in names if name in roles]:
        raise OptionError(
            f"{listing(taken)} is part of the outcome or the design, which is never imputed and "
            "predicts already. Leave it out of `columns` and `auxiliary`."
        )
    if cohort.weight and cohort.weight_type == "frequency":
        raise OptionError(
            "A row with a frequency weight stands for patients whose missing values may differ, so "
            "it cannot be imputed. Give each patient a row."
        )
    imputed = cohort._apart()
    imputed._imputer = Imputer(names, int(imputations), int(seed), int(rounds))
    return imputed


class Imputer(NamedTuple):
    """The settings of `impute`, which a cohort keeps so that any part of it can be imputed."""

    names: tuple[str, ...]
    imputations: int
    seed: int
    rounds: int

    def copies(self, cohort: Cohort) -> Copies:
        """The completed copies, which are made again if the rows have changed."""
        source, slot = cohort._open(), ("imputed", self, cohort._settings)
        state = source.state(source.names) or source.fingerprint()
        if slot not in cohort.cache or cohort.cache[slot][0] != state:
            with single_threaded_blas():
                cohort.cache[slot] = state, self._made(cohort)
            give_back()
        return cohort.cache[slot][1]

    def _made(self, cohort: Cohort) -> Copies:
        report("Imputing")
        plain = cohort._apart()
        plain._imputer = None
        rows = select_rows(plain, self.names, nullable=self.names)
        complete, targets = columns_of(rows, self.names)
        if not targets:
            note = warn("No value of `columns` is missing, so nothing was imputed.")
            return Copies(plain._apart(), cells=[{}] * self.imputations, notes=[note])
        blocks, nbytes = dealt(rows, complete, targets)
        rows.release()
        give_back()
        places = [np.concatenate(own) for own in zip(*blocks.collect(_gaps), strict=True)]
        cells = sum(map(len, places))
        check_here(
            cells * (24 + 4 * self.imputations),
            f"Holding {cells:,} imputed cells",
            "Make fewer copies.",
        )
        chain = Chain(blocks, targets, blocks.sum(fixed_grams), self.rounds, self.seed)
        stage = f"Imputations of {rows.n_rows:,} rows in {self.rounds} rounds"
        batches = farm(run_chain, chain, range(self.imputations), nbytes=2 * nbytes, stage=stage)
        found = diagnostics(chain, batches, rows.levels)
        filled: list[dict[str, Cells]] = [{} for _ in batches]
        assert rows.first_pass is not None
        for j, (target, place) in enumerate(zip(targets, places, strict=True)):
            order = np.argsort(place)
            place, name = place[order], str(find_column(target.name, cohort.columns))
            for own, batch in zip(filled, batches, strict=True):
                values = batch[f"values {j}"]
                if target.levels:
                    values = rows.first_pass.coding.levels[target.name].take(values.astype(int))
                own[name] = Cells(place, batch.pop(f"codes {j}")[order], values)
        counts = ", ".join(
            f"`{t.name}` {len(own):,}" for t, own in zip(targets, places, strict=True)
        )
        note = f"Imputed missing values {self.imputations} times ({counts})."
        return Copies(plain._apart(), (), filled, self.names, found, [note])


def _gaps(block: Block) -> list[Integers]:
    return [block.place[np.isnan(own)] for own in block.values]
