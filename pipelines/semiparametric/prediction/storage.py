"""Fitted hazards as the variables of a dataset, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.kernels.sorting import distinct_pairs, group_starts, search
from riskset.pipelines.errors import warn
from riskset.pipelines.inference.support import saved_supports, supports_in
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.semiparametric.baseline import Baseline
from riskset.pipelines.semiparametric.prediction.model import CauseModel
from riskset.pipelines.semiparametric.records import Terms
from riskset.pipelines.semiparametric.risk_sets import Outcome


def all_terms(terms: Sequence[Terms]) -> list[str]:
    """The terms of all causes, each once."""
    return list(dict.fromkeys(name for own in terms for name in own.names))


def by_term(terms: Sequence[Terms], values: Sequence[Floats], axes: Sequence[int] = (0,)) -> Floats:
    """Each cause's `values`, whose `axes` run over its own terms, on the terms of all causes."""
    place = {name: j for j, name in enumerate(all_terms(terms))}
    spread = []
    for own, array in zip(terms, values, strict=True):
        for axis in axes:
            wide = np.full((len(place), *np.delete(array.shape, axis)), np.nan)
            wide[[place[name] for name in own.names]] = np.moveaxis(array, axis, 0)
            array = np.moveaxis(wide, 0, axis)
        spread.append(array)
    return np.stack(spread)


def own_terms(terms: Terms, array: xr.DataArray) -> Floats:
    """The inverse of `by_term`, for one cause."""
    return array.isel(term=array.get_index("term").get_indexer(terms.names)).values


def _at_centre(terms: Terms, coef: Floats, time: Floats | None) -> Floats:
    """η at the covariates' centre, (…, time). Only a model with periods needs the `time`."""
    eta = coef[..., terms.places] @ terms.encoder.centre
    return eta if time is None or not terms.periods.cuts else eta[..., terms.periods.window(time)]


def to_origin(
    jumps: Floats, terms: Terms, coef: Floats, time: Floats | None = None, out: Floats | None = None
) -> Floats:
    """Jumps at the centre as logs at x = 0, which always exist and depend on no centre."""
    with np.errstate(divide="ignore"):
        logs = np.log(jumps, out=out)
    logs -= _at_centre(terms, coef, time)
    return logs


def from_origin(logs: Floats, terms: Terms, coef: Floats, time: Floats) -> Floats:
    """The inverse of `to_origin`."""
    return np.exp(logs + _at_centre(terms, coef, time))


def stored_estimate(
    cause: CauseModel, coef: Floats, logs: Floats, copies: int
) -> tuple[Floats, Baseline]:
    """One of `copies` other estimates of `cause`, from its stored sums over stretches."""
    stretch = cause.baseline.stretches(copies)
    times = cause.baseline.stretch_times(stretch)
    totals = from_origin(logs[: times.size], cause.terms, coef, times)
    return coef, cause.baseline.rescaled(stretch, totals)


def store_hazards(
    causes: Sequence[CauseModel], labels: Sequence[Any]
) -> tuple[xr.Dataset, dict[str, Any], list[str]]:
    """The coefficients and baselines of `causes`, the state that reading them needs, and notes."""
    terms = [cause.terms for cause in causes]
    distinct = list({id(own): own for own in terms}.values())
    strata, first = _strata(terms)
    keys = [
        (c.baseline.stratum + start, c.baseline.time)
        for c, start in zip(causes, first, strict=True)
    ]
    stratum, time = distinct_pairs(*map(np.concatenate, zip(*keys, strict=True)))
    starts = group_starts(stratum, len(strata))
    jump, log_jump, cumulative = np.zeros((3, len(causes), time.size))
    follow_up, notes = np.full((len(causes), len(strata)), np.nan), []
    for k, cause in enumerate(causes):
        own = slice(first[k], first[k] + cause.baseline.follow_up.size)
        follow_up[k, own] = cause.baseline.follow_up
        jump[k, search(starts, time, keys[k][0].astype(np.int32), keys[k][1], False)] = (
            cause.baseline.jump
        )
        shift = -_at_centre(cause.terms, cause.coef, time)
        log_jump[k] = to_origin(jump[k], cause.terms, cause.coef, time)
        if np.abs(shift).max() > 600:
            shift = shift * np.nan
            notes.append(
                warn(
                    f"For cause {labels[k]!r}, the baseline at x = 0 is too far from the data to "
                    "be a number, so `baseline_cumhaz` is NaN. Predictions are not affected."
                )
            )
        cumulative[k] = Baseline(stratum, time, jump[k] * np.exp(shift), follow_up[k]).cumulative()
        cumulative[k, np.isnan(follow_up[k])[stratum]] = np.nan
    dataset = labelled(
        {
            "coef": by_term(terms, [cause.coef for cause in causes]),
            "baseline_cumhaz": cumulative,
            "baseline_log_jump": log_jump,
            "baseline_jumps": np.diff(starts),
            "follow_up": follow_up,
        },
        cause=list(labels),
        term=np.array(all_terms(terms), object),
        stratum=strata,
        jump_time=("jump", time),
        jump_stratum=("jump", strata[stratum]),
    )
    state = {
        "terms": [own.to_json() for own in distinct],
        "terms_of_cause": [[id(own) for own in distinct].index(id(own)) for own in terms],
        "outcomes": [cause.outcome._asdict() for cause in causes],
        **saved_supports([cause.support for cause in causes]),
    }
    return dataset, state, notes


def load_hazards(dataset: xr.Dataset, state: dict[str, Any]) -> list[CauseModel]:
    """The inverse of `store_hazards`."""
    distinct = [Terms.from_json(saved) for saved in state["terms"]]
    terms = [distinct[i] for i in state["terms_of_cause"]]
    counts = dataset.baseline_jumps.values
    stratum = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
    causes, supports = [], supports_in(state, len(terms))
    for k, (own, first) in enumerate(zip(terms, _strata(terms)[1], strict=True)):
        coef = own_terms(own, dataset.coef.isel(cause=k))
        jump = from_origin(dataset.baseline_log_jump.values[k], own, coef, dataset.jump_time.values)
        used = np.flatnonzero(jump)
        follow_up = dataset.follow_up.values[k, first : first + own.strata.size]
        baseline = Baseline(
            stratum[used] - first, dataset.jump_time.values[used], jump[used], follow_up
        )
        causes.append(CauseModel(own, Outcome(**state["outcomes"][k]), coef, baseline, supports[k]))
    return causes


def _strata(terms: Sequence[Terms]) -> tuple[Any, list[int]]:
    """The strata of all causes, and where each cause's begin. Equal strata are shared."""
    labels: list[str] = []
    first: dict[tuple[str, ...], int] = {}
    for own in terms:
        if tuple(own.strata.columns) not in first:
            first[tuple(own.strata.columns)] = len(labels)
            labels += own.strata.labels
    return np.array(labels, object), [first[tuple(own.strata.columns)] for own in terms]
