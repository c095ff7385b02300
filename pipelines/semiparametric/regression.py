"""Unpenalised Fine-Gray and Cox regression: from hazards to the dataset of a fit."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.errors import OptionError, check_choice, check_count, listing, warn
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.criteria import SamplingDesign, fit_criteria
from riskset.pipelines.inference.resampling import RESAMPLINGS, Replicates, replicates
from riskset.pipelines.inference.sandwich import (
    FEW_UNITS,
    few_units_notes,
    is_sampled,
    likelihood_holds,
    sandwich,
)
from riskset.pipelines.inference.separation import standard_errors
from riskset.pipelines.inference.support import Support, spans_of
from riskset.pipelines.inference.units import some_units, unit_digest
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.periods import with_period_tests
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.baseline import Baseline, joined_baseline, padded
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.bootstrap import bootstrap
from riskset.pipelines.semiparametric.coverage import separated
from riskset.pipelines.semiparametric.fitting import Estimate, solve
from riskset.pipelines.semiparametric.hazards import Hazards
from riskset.pipelines.semiparametric.influence import score_products
from riskset.pipelines.semiparametric.prediction.model import CauseModel
from riskset.pipelines.semiparametric.prediction.storage import by_term, store_hazards, to_origin
from riskset.pipelines.semiparametric.proportionality import proportionality
from riskset.pipelines.semiparametric.records import Terms
from riskset.pipelines.semiparametric.review import StrataReview, review_strata


class Extras(NamedTuple):
    """What is asked for besides the estimates."""

    proportionality_test: bool
    bootstrap: int
    resampling: str
    seed: int

    def checked(self) -> "Extras":
        """These options, or an error that names the wrong one."""
        check_choice("proportionality_test", self.proportionality_test, (True, False))
        check_count("bootstrap", self.bootstrap)
        if self.bootstrap == 1:
            raise OptionError("`bootstrap` is the number of replicates, and one has no spread.")
        check_choice("resampling", self.resampling, RESAMPLINGS)
        check_count("seed", self.seed)
        return self


def regress(model: str, hazards: Hazards, extras: Extras) -> xr.Dataset:
    """Fit every hazard."""
    with single_threaded_blas():
        blocks = hazards.blocks()
        unit, notes = hazards.terms[0].unit, []
        if blocks[0].clustered or unit.recurrent:
            notes += few_units_notes(some_units(blocks[0], FEW_UNITS).size, hazards.cluster)
        counts = None
        if extras.bootstrap:
            counts = replicates(blocks[0], extras.bootstrap, extras.resampling, extras.seed)
        shared = review_strata(hazards, blocks, notes)
        fitted = [
            _fit_cause(hazards, k, own, shared[k], extras, counts, notes)
            for k, own in enumerate(blocks)
        ]
    causes, found = zip(*fitted, strict=True)
    hazards = hazards._replace(terms=[cause.terms for cause in causes])
    dataset, state, more = store_hazards(causes, hazards.labels)
    values = _variables(hazards, {name: [each[name] for each in found] for name in found[0]})
    dataset = dataset.merge(labelled(values, term2=dataset.term.values))
    if counts is not None:
        dataset = dataset.assign_coords(replicate=np.arange(extras.bootstrap))
    options = {
        "cluster": hazards.cluster,
        "units": unit_digest(blocks[0]) if blocks[0].clustered or hazards.rows.start_stop else None,
        "resampling": extras.resampling,
        "seed": int(extras.seed),
    }
    dataset.attrs["independent_unit"] = unit.name(hazards.rows, hazards.cluster)
    dataset = describe(dataset, model, hazards.rows, notes=notes + more, **state, **options)
    return with_period_tests(dataset, dataset.coef, dataset.coef_cov, dataset.coef_se)


def _support(estimate: Estimate, baseline: Baseline, strata: StrataReview) -> Support:
    eventless = (np.diff(baseline.starts()) == 0) & ~strata.whole
    return strata.support.with_spans({"no events": spans_of(np.flatnonzero(eventless))})._replace(
        redundant=estimate.redundant.directions if estimate.redundant else None,
        separated=separated(estimate.solution, estimate.terms),
    )


def _fit_cause(
    hazards: Hazards,
    k: int,
    blocks: Blocks,
    strata: StrataReview,
    extras: Extras,
    counts: Replicates | None,
    notes: list[str],
) -> tuple[CauseModel, dict[str, Any]]:
    rows, outcome, label = hazards.rows, hazards.outcomes[k], hazards.labels[k]
    estimate = solve(blocks, outcome, hazards.terms[k], label, rows.events[outcome.cause - 1])
    solution, null, warned, terms, redundant = estimate
    notes += [*(redundant.notes(label) if redundant else ()), *warned]
    here = solution.point.evaluation
    blocks = here.blocks
    independent = likelihood_holds(rows, hazards.cluster, terms.unit.recurrent)
    report("Variance")
    meat = None if independent and not outcome.carried else score_products(here)
    covariance, design = sandwich(solution.information, meat), None
    if meat is not None and is_sampled(rows):
        total = here.weights.event_total()
        design = SamplingDesign(solution.information, meat, blocks.mean_weight, total)
    tested = slice(None) if independent or design else None
    baseline = joined_baseline(here, terms.strata.size)
    found: dict[str, Any] = {
        "coef_cov": covariance,
        "coef_se": standard_errors(np.diagonal(covariance), solution.infinite),
        "loglik": solution.point.loglik,
        "loglik_null": null,
        "converged": solution.converged,
        **fit_criteria(solution.point.loglik, null, here.width, rows.n, tested, design),
    }
    if extras.proportionality_test and blocks.width:
        test = proportionality(here, baseline.time, extras.seed)
        test.p[solution.infinite] = np.nan
        notes += _advice(test.p, terms, outcome.logit, label)
        found |= {f"proportionality_{name}": value for name, value in test._asdict().items()}
    elif extras.proportionality_test:
        raise OptionError("`proportionality_test` needs a formula with terms, for every cause.")
    if counts is not None:
        whole = strata.whole if strata.whole.any() else None
        coef, totals = bootstrap(
            solution, baseline, terms.periods.edges, counts._replace(whole=whole)
        )
        times = baseline.stretch_times(baseline.stretches(len(coef)))
        found |= _replicate_summary(coef, np.isnan(totals[:, 0]), label, notes)
        found["baseline_bootstrap"] = to_origin(totals, terms, coef, times, out=totals)
        # Replicates of an infinite coefficient differ only in where their solver stopped.
        found["coef_se_bootstrap"][solution.infinite] = np.inf
        found["coef_se_bootstrap_error"][solution.infinite] = np.nan
    support = _support(estimate, baseline, strata)
    return CauseModel(terms, outcome, solution.point.coef, baseline, support), found


def _advice(p: Floats, terms: Terms, logit: bool, label: Any) -> list[str]:
    """What to do about the terms whose test rejects. It is a result, and so no warning."""
    rejected = [name for name, own in zip(terms.names, p, strict=True) if own < 0.05]
    if not rejected:
        return []
    return [
        f"For cause {label!r}, the effect of {listing(rejected)} seems to change with time "
        "(p < 0.05), so its ratio is an average over follow-up. `periods` gives a term a ratio "
        f"for each period{', with the default `link`' * logit}."
    ]


def _replicate_summary(coef: Floats, failed: Any, label: Any, notes: list[str]) -> dict[str, Any]:
    good, width = coef[~failed], coef.shape[1]
    covariance, error = np.full((width, width), np.nan), np.full(width, np.nan)
    if len(good) > 1:
        moved = good - good.mean(axis=0)
        covariance = moved.T @ moved / (len(good) - 1)
        # The delta method on the mean of the squared deviations, which assumes no normality.
        with np.errstate(invalid="ignore"):
            error = (moved**2).std(axis=0) / (2 * np.sqrt(len(good) * np.diagonal(covariance)))
    if failed.any():
        notes.append(
            warn(
                f"For cause {label!r}, {failed.sum()} of {failed.size} bootstrap replicates failed "
                "(a rare level was absent or had no events, say). They are NaN and left out, so "
                "the spread of the rest may be too small."
            )
        )
    return {
        "coef_bootstrap": coef.T,
        "coef_cov_bootstrap": covariance,
        "coef_se_bootstrap": np.sqrt(np.diagonal(covariance)),
        "coef_se_bootstrap_error": error,
        "bootstrap_failed": failed.sum(),
    }


def _variables(hazards: Hazards, found: dict[str, list[Any]]) -> dict[str, Any]:
    """Each cause's results, stacked into the declared dimensions."""
    values: dict[str, Any] = {}
    for name, by_cause in found.items():
        if name in ("proportionality_process", "proportionality_null"):
            points = max(array.shape[-1] for array in by_cause)
            by_cause = [padded([array], 0, points)[0] for array in by_cause]
        if np.ndim(by_cause[0]) == 0:
            values[name] = np.array(by_cause)
        elif name in ("baseline_bootstrap", "proportionality_time"):
            values[name] = padded(by_cause, by_cause[0].ndim - 1)
        else:
            values[name] = by_term(hazards.terms, by_cause, (0, 1) if "_cov" in name else (0,))
    if "coef_bootstrap" in values:
        values["coef_bootstrap"] = np.moveaxis(values["coef_bootstrap"], -1, 0)
    return values
