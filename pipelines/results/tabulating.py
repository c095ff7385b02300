"""Which table a fit has, and the crude fits that it needs."""

import ast
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.design.periods import Periods
from riskset.pipelines.display.curves import round_times
from riskset.pipelines.display.terms import effects_in, encoders_in, term_names
from riskset.pipelines.display.words import TimeUnit, Words
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning
from riskset.pipelines.results.counting import counts_under
from riskset.pipelines.results.options import options_for_refit
from riskset.pipelines.results.periods import with_period_tests
from riskset.pipelines.tables import horizons
from riskset.pipelines.tables.baseline import baseline_table
from riskset.pipelines.tables.cause import Ratios
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.ratios import RatioTable
from riskset.pipelines.tables.table import Table

_MOST_CRUDE = 100
_WHOM = {"ate": "all patients", "att": "the treated", "overlap": "the overlap population"}


class Asked(NamedTuple):
    """The options of `Fit.table`, with their defaults."""

    level: float | None = None
    times: Any = None
    unit: Any = None
    crude: bool = False
    beside: Any = ()
    uncertainty: str | None = None
    means: bool = False

    def only(self, *names: str) -> None:
        """Refuse the others."""
        for name, default in self._field_defaults.items():
            if name not in names and getattr(self, name) is not default:
                raise OptionError(f"The table of this model has no use for `{name}`.")


def table_of(fit: Any, words: Words, asked: Asked) -> Table:
    """What `Fit.table` gives."""
    data, traits, unit = words.onto(fit.dataset), fit._traits, words.time(asked.unit)
    if traits.describes:
        asked.only("unit", "means")
        return baseline_table(data, words, unit, Control(), asked.means)
    if traits.effects:
        asked.only("unit")
        return effect_table(fit, data, unit)
    if traits.scores:
        asked.only("unit", "level")
        return score_table(fit, words, unit, asked.level)
    if traits.observed_curves:
        asked.only("unit", "level", "times")
        return _incidence_table(fit, words, unit, asked)
    if "coef" in data and "term" in data.coef.dims:
        asked.only("level", "crude", "beside", "uncertainty")
        return ratio_table(fit, words, asked, Control()).table
    asked.only("level")
    frame = fit.summary(level=asked.level or 0.95)
    if "term" in frame.index.names:
        frame = frame.rename(index=term_names(data, words), level="term")
        frame = frame.rename(index=words.cause, level="cause")
    return horizons.frame_table(fit._title, frame)


def effect_table(fit: Any, data: xr.Dataset, unit: TimeUnit) -> Table:
    """Of a treatment effect, whose numbers are `data`."""
    how = "Doubly robust" if fit._state["robust"] else "Weighted"
    data = data.assign_attrs(level=fit._state["level"], uncertainty="influence")
    whom = _WHOM[fit._state["estimand"]] + " after trimming" * bool(fit._state["trim"])
    return horizons.averages_table(data, f"{how} risks in {whom}", unit)


def score_table(
    fit: Any, words: Words, unit: TimeUnit, level: float | None, withheld: Any = False
) -> Table:
    """Of a score."""
    level, how = (
        level or fit._state["level"],
        "Cross-validation" if "cross" in fit.model else "Validation",
    )
    title = f"{how} of the predicted risks: {words.cause(fit._state['cause'])}"
    return horizons.scores_table(fit.summary(level=level), title, unit, level, withheld)


def _incidence_table(fit: Any, words: Words, unit: TimeUnit, asked: Asked) -> Table:
    data = fit.dataset
    if asked.times is None:
        ticks = round_times(0, float(data.follow_up.min()) / unit.per)[1:]
        times = (
            ticks[:: -(-ticks.size // 3)] if ticks.size else data.follow_up.values.min() / unit.per
        )
    else:
        times = asked.times
    cube = fit.predict(None, np.multiply(times, unit.per), level=asked.level or 0.95)
    starts = np.append(0, np.cumsum(data.curve_jumps.values)[:-1])
    events = np.add.reduceat(data.curve_events.values, starts, axis=1).T
    patients = events.sum(axis=1) + np.add.reduceat(data.curve_censored.values, starts)
    cube = cube.assign(patients=("profile", patients), all_events=(("profile", "cause"), events))
    if "gray_p" in data and data.gray_p.notnull().any():
        cube = cube.assign(gray_p=data.gray_p)
    reading = fit._reading
    counted = (
        "Weighted patients" if reading.get("sampled") else "Spells" * reading.get("start_stop", 0)
    )
    return horizons.risks_table(
        words.onto(cube).assign_attrs(counted=counted), "Cumulative incidence (%)", unit
    )


def ratio_table(fit: Any, words: Words, asked: Asked, control: Control) -> RatioTable:
    """Of a regression, and of those `beside` it."""
    others = asked.beside if isinstance(asked.beside, list | tuple) else [asked.beside]
    if not all("coef" in getattr(other, "dataset", ()) for other in others):
        raise OptionError("`beside` must be one or more other regressions.")
    if asked.uncertainty is not None and "coef_bootstrap" not in fit.dataset:
        raise OptionError("`uncertainty` in a table needs a fit with `bootstrap`.")
    level, causes = 0.95 if asked.level is None else asked.level, []
    options = {} if asked.uncertainty is None else {"uncertainty": asked.uncertainty}
    for each in (fit, *others):
        summary, counts = each.summary(level=level, **options), counts_under(control, each)
        crude = _crude(each, level, options) if asked.crude else None
        data, resampled = each.dataset, asked.uncertainty == "bootstrap"
        if resampled:
            data = with_period_tests(
                data, data.coef, data.coef_cov_bootstrap, data.coef_se_bootstrap
            )
        for cause in words.in_order(each.dataset).cause.values.tolist():
            if control and counts and not control.enough(counts.total[counts.column(cause)]):
                control.say("A cause with too few events, and its name.")
                continue
            own, *alone = (
                t[t.index.isin([cause], "cause")].droplevel("cause")
                for t in (summary, crude)
                if t is not None
            )
            terms, place = set(own.index), each.dataset.cause.values.tolist().index(cause)
            effects = {
                effect.key: effect
                for effect in effects_in(
                    each.dataset, words._replace(discreet=bool(control)), place
                )
                if not terms.isdisjoint(effect.terms)
            }
            causes.append(
                Ratios(
                    data.sel(cause=cause),
                    own,
                    each._ratio,
                    effects,
                    counts,
                    next(iter(alone), None),
                    resampled,
                )
            )
    return RatioTable(causes, words, control, fit._title.removesuffix(","), level)


def _crude(fit: Any, level: float, asked: dict[str, str]) -> pd.DataFrame:
    """The summaries of a model of each variable alone, with the fit's other options and rows."""
    data = fit.dataset
    if "coef_se" not in data:
        raise OptionError("A penalised fit has no `crude` ratios. Fit the plain model for those.")
    if fit.cohort is None or "rows" not in fit._reading:
        raise OptionError(
            "`crude` needs the patient rows. Fit again, or give `load_fit` the cohort."
        )
    effects = [e for e in effects_in(data, Words()) if len(e.factors) == 1 and not e.curve]
    if len(effects) > _MOST_CRUDE:
        raise OptionError(f"`crude` would fit over {_MOST_CRUDE} models.")
    options, periods = options_for_refit(data, fit._function), Periods.stored_in(data)
    idle = set(fit._function.specification.not_for_risks) - {asked.get("uncertainty")}
    options = {name: value for name, value in options.items() if name not in idle}
    request, found = fit._reading["rows"], []
    needed = [name for name in request["columns"] if name not in request["nullable"]]
    cohort = fit.cohort._complete_in(needed)
    for effect in effects:
        formula = next(
            (e.formula for e in encoders_in(data) if effect.source in e.formula.factors), None
        )
        if formula is None:
            continue
        # An offset stays, and so does the baseline of a model that has it in its formula.
        timed = [
            t[0]
            for t in formula.terms
            if len(t) == 1 and set(columns_in(formula.factors[t[0]])) == {cohort.time}
        ]
        parts = dict.fromkeys([effect.source, *formula.offsets, *timed])
        own = {
            "formula": " + ".join(
                f"`{n}`" if isinstance(formula.factors[n], ast.Name) else n for n in parts
            )
        }
        if periods.cuts:
            keys = {
                key
                for term, key in periods.keys.items()
                if periods.names([term])[0] in effect.terms
            }
            own["periods"] = {key: periods.cuts[key] for key in keys}  # type: ignore[assignment]
        with warnings.catch_warnings(action="ignore", category=RisksetWarning):
            alone = fit._function(cohort, **options | own)
        if not np.array_equal(alone.dataset.status_count, data.status_count):
            raise DataError("The cohort has changed since the fit, so `crude` cannot use its rows.")
        summary = alone.summary(level=level, **asked)
        found.append(summary[summary.index.isin(effect.terms, "term")])
    return pd.concat([fit.summary()[:0], *found])
