"""A case-base fit, and the hazards and risks that it gives."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.case_base import curves
from riskset.pipelines.case_base.boosting import Trees
from riskset.pipelines.case_base.clock import Clock
from riskset.pipelines.case_base.population import population_time
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.display.view import Method, keywords
from riskset.pipelines.errors import DataError, OptionError, check_choice, warn
from riskset.pipelines.inference.intervals import Request, normal_quantile
from riskset.pipelines.inference.late_entry import starts_late
from riskset.pipelines.inference.support import Doubts, supports_in
from riskset.pipelines.quadrature.incidence import within_tolerance
from riskset.pipelines.quadrature.profiles import in_batches
from riskset.pipelines.results.fit import Fit, checked_times
from riskset.pipelines.results.supported import supported_cube
from riskset.pipelines.results.variables import labelled

# A risk that the quadrature cannot pin down to this is not given.
_LOOSEST = 1e-4


class CaseBaseFit(Fit):
    """Smooth cause-specific hazards. The causes share one likelihood, and so one AIC.

    `predict`, `hazard` and `hazard_ratio` take `lambda_` for another point of a path, and
    `exposed_from` for the time at which exposed profiles become so. `predict` also takes `start`,
    for the risks of those who are free of events then.
    """

    model = "case_base"
    _title = "Case-base regression"

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Coefficients with hazard ratios; for boosted trees, each term's share of the gain."""
        if "importance" in self.dataset:
            return self.dataset.importance.to_series().drop("Intercept", level="term").to_frame()
        if "coef_se" in self.dataset:
            return super().summary(level=level)
        coef = self.dataset.coef.to_series()
        return pd.DataFrame({"coef": coef, self._ratio: np.exp(coef), "selected": coef != 0})

    def hazard(
        self, profiles: Any, times: Any, *, level: float = 0.95, **options: Any
    ) -> xr.Dataset:
        """`hazard` by profile, cause and time, with `_se`, `_lower` and `_upper` if it has them."""
        return self._on_log_scale("hazard", profiles, None, times, level, **options)

    def hazard_ratio(
        self, profiles: Any, reference: Any, times: Any, *, level: float = 0.95, **options: Any
    ) -> xr.Dataset:
        """`hazard_ratio` of `profiles` to `reference`, which is one profile, or one for each."""
        against = self._read_profiles(reference)
        return self._on_log_scale("hazard_ratio", profiles, against, times, level, **options)

    def likelihood_ratio_test(self, other: "CaseBaseFit") -> pd.Series:
        """The `statistic`, `df` and `p` between two nested fits on the same moments."""
        for fit in (self, other):
            if not isinstance(fit, CaseBaseFit) or fit.dataset.attrs["method"] != "glm":
                raise OptionError('A likelihood-ratio test needs case-base fits by method="glm".')
            if not fit._state["independent"]:
                raise OptionError(
                    "A likelihood-ratio test does not hold with sampling weights or clusters, nor "
                    "with recurrent events. Use the Wald tests of `summary`."
                )
        if self._state["digest"] != other._state["digest"]:
            raise OptionError(
                "These fits were made on different moments, so their likelihoods cannot be "
                "compared. Give both the same rows, `ratio` and `seed`, or the same `moments`."
            )
        small, large = sorted((self, other), key=lambda fit: fit.dataset.sizes["term"])
        df, gain = ((large.dataset[n] - small.dataset[n]).values[0] for n in ("df", "loglik"))
        if not df or gain < -1e-6 or not set(small._formula.columns) <= set(large._formula.columns):
            raise OptionError("Neither fit is a special case of the other. Compare their `aic`.")
        statistic = max(2 * gain, 0.0)
        return pd.Series({"statistic": statistic, "df": df, "p": chdtrc(df, statistic)})

    def population_time(
        self, by: str | Sequence[str] | None = None, *, points: int = 2000
    ) -> xr.Dataset:
        """The number at risk by group and time, and up to `points` moments of each series."""
        if self.cohort is None:
            raise OptionError(
                "Population-time needs the patient rows, which a saved fit lacks: pass `cohort=` "
                "to `load_fit`."
            )
        state = self._state
        return population_time(
            self.cohort,
            by=by,
            exposure=self._clock.starts,
            ratio=state["ratio"],
            points=points,
            seed=state["seed"],
            columns=self._columns if state["drawn"] else (),
        )

    def _plotted_methods(self) -> dict[str, Method]:
        options = [*keywords(self._on_log_scale), "level"]
        return super()._plotted_methods() | {
            "hazard": Method(self.hazard, options),
            "hazard_ratio": Method(self.hazard_ratio, [*options, "reference"]),
            "population_time": Method(self.population_time, ["by", "points"]),
        }

    @cached_property
    def _clock(self) -> Clock:
        return Clock(**self._state["clock"])

    @cached_property
    def _formula(self) -> Formula:
        return Formula.stored(self._state["encoder"]["formula"])

    @property
    def _columns(self) -> list[str]:
        fixed = [name for name in self._formula.columns if name not in self._clock.moving]
        return [*fixed, *self._clock.starts]

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        return ("influence", "none") if "coef_cov_joint" in self.dataset else ("none",)

    def _mend(self, uncertainty: str) -> str:
        if "coef_cov_joint" in self.dataset:
            return super()._mend(uncertainty)
        return "Penalised paths and boosted trees have no valid intervals."

    def _curves(self, lambda_: float | None, exposed_from: Any) -> curves.Curves:
        data, state, names = self.dataset, self._state, self._clock.starts
        if exposed_from and not names:
            raise OptionError("`exposed_from` needs a fit with an `exposure`.")
        if not isinstance(exposed_from, Mapping):
            exposed_from = dict.fromkeys(names, exposed_from)
        for name in exposed_from:
            check_choice("exposed_from", name, names)
        starts = {name: _time("exposed_from", exposed_from.get(name, 0)) for name in names}
        timeline = curves.Timeline(state["encoder"], self._clock, starts)
        if lambda_ is not None:
            return curves.LinearHazards(timeline, self._path_at(lambda_), None)
        if "boosters" in state:
            return curves.TreeHazards(timeline, Trees(state["boosters"], state["constants"]))
        joint = data.get("coef_cov_joint")
        covariance = None if joint is None else joint.values.reshape(data.coef.size, -1)
        return curves.LinearHazards(timeline, data.coef.values, covariance)

    def _path_at(self, lambda_: float) -> Floats:
        data = self.dataset
        if "coef_path" not in data:
            raise OptionError('`lambda_` belongs to `method="path"`.')
        stored = np.isclose(data.lambda_.values, _time("lambda_", lambda_), rtol=1e-9, atol=0)
        if not stored.any():
            raise OptionError("Take `lambda_` from `dataset.lambda_`, or fit with it in `lambdas`.")
        if not data.converged_path.values[stored].all():
            raise DataError("The path did not converge at this `lambda_`. Choose a larger one.")
        return data.coef_path.values[stored][0]

    def _unknown(self, model: curves.Curves, times: Floats, extrapolate: bool) -> Flags:
        """The times past follow-up, for B-splines and trees, which say nothing about them."""
        late = (times > self._state["follow_up"][1]) & (not extrapolate)
        if isinstance(model, curves.LinearHazards):
            late &= model.timeline.beyond_splines(times)
        if late.any():
            warn(
                f"{late.sum():,} of the times lie past the last follow-up, so the results there "
                "are NaN. Pass `extrapolate=True` to carry the hazard forward."
            )
        return late

    def _risks(  # type: ignore[override]
        self,
        profiles: pd.DataFrame,
        times: Floats,
        request: Request,
        *,
        lambda_: float | None = None,
        exposed_from: float | Mapping[str, float] = 0,
    ) -> xr.Dataset:
        start = float(request.start)
        model = self._curves(lambda_, exposed_from)
        first, last = self._state["follow_up"]
        if first - start > 0.01 * (last - first):
            warn(
                f"Nobody was followed before time {first:g}, so the hazard up to then is a guess. "
                "Pass `start=` for the risks of those who are free of events at a later time."
            )
        late = self._unknown(model, times, request.extrapolate)
        if request.band is not None:
            request = request._replace(band=request.band & ~late)
        table: Any = profiles[self._columns]
        spans = np.maximum(times - start, 0.0)
        size = model.batch_size(times, request)
        risks = in_batches(curves.incidence, table, size, model, spans, start, request)
        error = risks.pop("cif_error", np.zeros(risks["cif"].shape))
        lost = (~within_tolerance(risks["cif"], error, _LOOSEST)).any(axis=1)
        if lost.any():
            warn(
                f"The hazard cannot be integrated for {lost.any(axis=1).sum():,} of the profiles, "
                "so their risks are NaN. It may grow too fast towards time 0: use log(time + 1) "
                "or a spline, or pass `start=`."
            )
        for values in risks.values():
            np.copyto(values, np.nan, where=(lost if values.ndim == 2 else lost[:, None]) | late)
        doubts = self._doubts(model, table, times)
        if starts_late(first, last, start):
            doubts.add("extrapolated", (times > start)[None])
        return supported_cube(risks, doubts)

    def _doubts(
        self, model: curves.Curves, profiles: Any, times: Floats, reference: Any = None
    ) -> Doubts:
        supports = supports_in(self._state, self.dataset.sizes["cause"])
        return model.timeline.doubts(supports, profiles, times, reference)

    def _on_log_scale(
        self,
        name: str,
        profiles: Any,
        reference: pd.DataFrame | None,
        times: Any,
        level: float,
        *,
        lambda_: float | None = None,
        exposed_from: Any = 0,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        z, asked = normal_quantile(level), checked_times(times)
        table, model = self._read_profiles(profiles), self._curves(lambda_, exposed_from)
        log, design = model.log_hazard(table, asked), model.timeline.design(table, asked)
        if reference is not None:
            if len(reference) not in (1, len(table)):
                raise OptionError("`reference` must be one profile, or one for each of `profiles`.")
            log = log - model.log_hazard(reference, asked)
            design = design - model.timeline.design(reference, asked)
        undefined = (asked == 0) & self._clock.is_infinite_at_zero(self._formula)
        log[..., undefined | self._unknown(model, asked, extrapolate)] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            values = {name: np.exp(log)}
            if (se := model.standard_errors(design)) is not None:
                values[f"{name}_se"] = values[name] * se
                values |= {f"{name}_lower": np.exp(log - z * se)}
                values |= {f"{name}_upper": np.exp(log + z * se)}
        self._doubts(model, table, asked, reference).apply(values)
        taken = {"profile", "cause", "time", *values}
        covariates = {
            f"{column}_" if column in taken else column: ("profile", np.asarray(table[column]))
            for column in table
        }
        axes = {"profile": np.arange(len(table)), "cause": self.dataset.cause.values, "time": asked}
        return labelled(values).assign_coords(labelled({}, **axes, **covariates).coords)

    def _headline(self) -> list[str]:
        data, state = self.dataset, self._state
        lines = [*super()._headline()[:2], f"Base series: {data.attrs['n_base']:,} moments"]
        if "trees" in data:
            return [*lines, f"Boosted trees: {', '.join(map(str, data.trees.values))}"]
        first = data.isel(cause=0)
        lines.append(
            f"Log-likelihood {first.loglik.item():.2f} on {first.df.item():.4g} df, "
            f"AIC {first.aic.item():.1f}, BIC {first.bic.item():.1f}"
        )
        if "selected_lambda" in data:
            chosen = ", ".join(f"{value:.4g}" for value in data.selected_lambda.values)
            lines.append(
                f"Penalty {state['penalty']['name']}: λ = {chosen}, "
                f"chosen by {state['select']} among {data.lambda_.size}"
            )
        return lines


def _time(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise OptionError(f"`{option}` must be one number that is not negative.")
    return float(value)
