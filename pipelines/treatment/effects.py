"""The effect of a treatment on each cause's incidence, from the rows to the fit."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.hashing import streams, uniforms
from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.grouping import Grouping
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.execution.memory import check_blocks
from riskset.pipelines.execution.parts import share
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.intervals import contrasts, lost_contrasts, normal_quantile
from riskset.pipelines.inference.rubin import two_sided
from riskset.pipelines.inference.sandwich import FEW_UNITS, few_units_notes
from riskset.pipelines.inference.unit_choice import Unit
from riskset.pipelines.inference.units import RowUnits, gram, some_units, sum_over_units
from riskset.pipelines.results.averaging import NEEDS_COHORT
from riskset.pipelines.results.fit import Fit, describe
from riskset.pipelines.results.interventions import Interventions
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.fits import CoxFit
from riskset.pipelines.semiparametric.prediction.standardized import unit_records
from riskset.pipelines.treatment.diagnostics import BINS, diagnostics
from riskset.pipelines.treatment.estimators import Estimated, estimate, weighed
from riskset.pipelines.treatment.outcome import OutcomeModel
from riskset.pipelines.treatment.propensity import lasso, logistic, patients_of

RESULTS = (
    "average_cif",
    "risk_difference",
    "risk_ratio",
    "average_time_lost",
    "time_lost_difference",
)
_NO_RISKS = "A treatment effect is an average, and predicts for no one patient. See `summary()`."


class TreatmentEffect(Fit):
    """Each arm's adjusted incidence and time lost, with their contrasts and diagnostics."""

    @property
    def _title(self) -> str:  # type: ignore[override]
        how = "Doubly robust" if self._state["robust"] else "Weighted"
        by, (control, treated) = self.dataset.attrs["by"], self.dataset.setting.values
        return f"{how} effect ({self._state['estimand']}) of {by}={treated} against {by}={control}"

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """By cause and time: each arm's risk, and the second arm's contrasts with the first."""
        data, tables = self.dataset, {}
        rows = [(f"risk, {arm}", "average_cif", a) for a, arm in enumerate(data.setting.values)]
        rows += [(name, name, 1) for name in RESULTS if not name.startswith("average")]
        for label, name, arm in rows:
            ends = {"estimate": "", "se": "_se", "lower": "_lower", "upper": "_upper", "p": "_p"}
            ends["bootstrap_se"] = "_se_bootstrap"
            own = {key: data[name + end][arm] for key, end in ends.items() if name + end in data}
            tables[label] = pd.DataFrame({key: each.to_series() for key, each in own.items()})
        table = pd.concat(tables, names=["quantity"]).reorder_levels([1, 2, 0])
        return table.sort_index(level=[0, 1], sort_remaining=False, kind="stable")

    def predict(self, *arguments: Any, **options: Any) -> xr.Dataset:
        """Refused: an effect has no risks for profiles."""
        raise OptionError(_NO_RISKS)

    def weighted_cohort(self) -> Cohort:
        """The cohort with each patient's weight as a sampling weight, for any other model.

        That model's standard errors take the weights as known.
        """
        if self.cohort is None:
            raise OptionError(NEEDS_COHORT)
        state = self._state
        rows = select_rows(self.cohort, state["columns"], cluster=state["cluster"])
        if rows.frequency:
            raise OptionError("Frequency weights and these cannot be one column. Repeat the rows.")
        if not np.array_equal(list(rows.status_counts.values()), self.dataset.status_count):
            raise DataError("The cohort does not have the rows that this effect was estimated on.")
        found = rows.filled_partitions().then(_weights, self._bare).collect()
        return self.cohort._weighted(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _bare(self) -> tuple[Any, ...]:
        state = self._state
        read = Encoder.from_json(state["encoder"]), Grouping.from_json(state["arms"]), Unit()
        return read, (self.dataset.propensity_coef.values, state["estimand"], state["trim"])

    @property
    def _untrimmed(self) -> Callable[[Partition], Flags] | None:
        """What marks the rows that `trim` keeps."""
        return partial(_is_kept, given=self._bare) if self._state["trim"] else None

    @property
    def _columns(self) -> list[str]:
        raise OptionError(_NO_RISKS)


def _weights(partition: Partition, given: tuple[Any, ...]) -> tuple[Integers, Floats]:
    rows = patients_of(partition, *given[0])
    return partition.place, rows.weight * weighed(rows, *given[1]).weight


def _is_kept(partition: Partition, given: tuple[Any, ...]) -> Flags:
    return _weights(partition, given)[1] > 0


class Study(NamedTuple):
    """The arguments of `treatment_effect`, checked. `times` are distinct."""

    treatment: str
    times: Floats
    propensity: Formula
    outcome: Formula | None
    estimand: str
    trim: float
    cluster: str | None
    level: float
    seed: int

    @property
    def columns(self) -> list[str]:
        """Those that a row needs."""
        outcome = self.outcome.columns if self.outcome else []
        return list(dict.fromkeys([self.treatment, *self.propensity.columns, *outcome]))


def _checked_rows(cohort: Cohort, study: Study) -> tuple[Rows, Grouping]:
    rows = select_rows(cohort, study.columns, cluster=study.cluster)
    if cohort.entry is not None:
        raise OptionError(
            "A treatment effect counts from the time of treatment, so it takes no `entry`."
        )
    if set(study.columns) & set(cohort._outcome_columns):
        raise OptionError("The outcome cannot be the treatment, or a confounder.")
    if not rows.causes:
        raise DataError("Every row is censored, and an effect needs events. Check `censored`.")
    if (arms := Grouping.fit([study.treatment], rows)).size != 2:
        raise DataError(
            f"`{study.treatment}` has {arms.size:,} values, and a treatment must have two. Choose "
            "two with `filters`, or use `standardize` of a Cox model."
        )
    return rows, arms


def estimate_effect(cohort: Cohort, study: Study, cox: Callable[[], CoxFit]) -> TreatmentEffect:
    """The work of `riskset.treatment_effect`. `cox` fits the outcome model."""
    rows, arms = _checked_rows(cohort, study)
    times, order = np.unique(
        tied(study.times) if cohort.tie_times else study.times, return_inverse=True
    )
    encoder, unit = Encoder.fit(study.propensity, rows, intercept=True), Unit()
    nbytes = 8 * rows.n_rows * (min(len(encoder.terms), 200) + 16 * len(rows.causes) * times.size)
    check_blocks(nbytes, f"A treatment effect on {rows.n_rows:,} rows at {times.size:,} times")
    report("Propensity")
    partitions = rows.filled_partitions()
    patients = partitions.then(patients_of, share(encoder), arms, unit).keep()
    records = partitions.then(unit_records, unit).keep()
    mean_weight = records.sum(_weight) / rows.n_rows
    fitted = (
        lasso(patients, encoder, study.seed, nbytes)
        if encoder.n_codes
        else logistic(patients, encoder.terms, mean_weight)
    )
    weights = patients.map(weighed, fitted.coef, study.estimand, study.trim)
    checks, notes = diagnostics(patients, weights, encoder.terms[1:], rows.frequency)
    settings = Interventions(study.treatment, arms.table.iloc[:, 0].tolist())
    model = OutcomeModel(cox(), settings, times) if study.outcome else None
    report("Effects")
    sizes, predicted = (
        [n for n in rows.partition_rows if n],
        model.predicted(partitions) if model else None,
    )
    found = estimate(
        partitions, sizes, patients, weights, fitted, len(rows.causes), times, predicted
    )
    units = RowUnits(records, bool(study.cluster), rows.frequency and not study.cluster)
    pieces = model.influences(partitions, patients, weights, rows.n_rows) if model else []
    covariance = sum_over_units([*pieces, (units, found.slopes)], gram)
    if study.cluster:
        notes += few_units_notes(some_units(units, FEW_UNITS).size, study.cluster)
    values, gaps = _results(found, covariance, times, normal_quantile(study.level))
    dataset = labelled(
        {name: own[..., order] for name, own in values.items()}
        | checks
        | {"propensity_coef": fitted.coef},
        setting=settings.values,
        cause=rows.causes,
        time=study.times,
        propensity_term=encoder.terms,
        term=np.array(encoder.terms[1:], object),
        propensity=(np.arange(BINS) + 0.5) / BINS,
    )
    dataset.attrs = {"by": study.treatment, "level": study.level, "uncertainty": "influence"}
    dataset.attrs["independent_unit"] = unit.name(rows, study.cluster)
    own = (
        [f"In the outcome model: {n}" for n in model.fit.notes if n not in rows.notes]
        if model
        else []
    )
    state = {
        name: getattr(study, name) for name in ("estimand", "trim", "cluster", "level", "columns")
    }
    state |= {"encoder": encoder.to_json(), "arms": arms.to_json(), "robust": model is not None}
    notes = [*fitted.notes, *notes, *own, *gaps]
    return TreatmentEffect(
        describe(dataset, TreatmentEffect.model, rows, notes=notes, **state), cohort
    )


def _weight(records: Any) -> float:
    return float(records.weights().sum())


def _results(
    found: Estimated, covariance: Floats, times: Floats, z: float
) -> tuple[dict[str, Floats], list[str]]:
    """The variables, without limits where an arm has no case, and with the reasons."""
    shape, notes = found.values.shape, []
    between = np.einsum("aibi->abi", covariance.reshape(2, len(covariance) // 2, 2, -1)).reshape(
        2, *shape
    )
    values = np.where(found.followed[:, None, None], found.values, np.nan)
    results = contrasts(values[:, 0], between[:, :, 0], z)
    results |= lost_contrasts(values[:, 1], between[:, :, 1], times, z)
    for name in ("risk_difference", "time_lost_difference"):
        se = results[f"{name}_se"]
        results[f"{name}_p"] = two_sided(results[name] / np.where(se > 0, se, np.nan))
    eventless = found.cases == 0
    for name in (each for each in results if each.endswith(("_lower", "_upper", "_p"))):
        own = eventless if name.startswith("average") else eventless.any(axis=0)
        results[name] = np.where(own, np.nan, results[name])
    if eventless.any():
        notes.append(
            warn("An arm has no event of some cause by some time, so those results have no limits.")
        )
    if not found.followed.all():
        notes.append(
            warn("Some times lie past an arm's last follow-up, so the results there are NaN.")
        )
    return results, notes


def resampler(cohort: Cohort, study: Study) -> Callable[[int], Cohort]:
    """What gives each bootstrap replicate of the rows, as a weighted cohort."""
    rows = _checked_rows(cohort, study)[0]
    if rows.frequency and not study.cluster:
        raise OptionError("The bootstrap of an effect takes no frequency weights. Repeat the rows.")
    place, units, weight = map(np.concatenate, zip(*rows.collect(_unit_weights), strict=True))
    return partial(_replicate, cohort, study.seed, place, units, weight)


def _unit_weights(partition: Partition) -> tuple[Integers, Keys, Floats]:
    records = unit_records(partition, Unit())
    return partition.place, records.units(), records.weights()


def _replicate(
    cohort: Cohort, seed: int, place: Integers, units: Keys, weight: Floats, k: int
) -> Cohort:
    # Exponential weights leave every patient in, so no replicate loses a level or an arm.
    draws = -np.log(uniforms(units, streams(seed, f"effect {k}", 1))[:, 0])
    return cohort._weighted(place, weight * draws)
