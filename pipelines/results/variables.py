"""Every stored variable, declared once. Attributes and the reference in the docs come from here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Variable(NamedTuple):
    """A variable's dimensions and meaning."""

    dims: tuple[str, ...]
    meaning: str


_CAUSE = ("cause",)
_TERM = ("cause", "term")
_CUBE = ("profile", "cause", "time")
_VARYING = ("cause", "varying")
_PATH = ("lambda_", "cause")
_AVERAGE = ("setting", "cause", "time")
_SCORE = ("model", "time")
_PAIR = ("model", "reference", "time")
_CURVE = (*_SCORE, "risk_point")
_RISK_GROUP = (*_SCORE, "risk_group")


def estimate_variables(
    name: str, dims: tuple[str, ...], what: str, band: bool = False
) -> dict[str, Variable]:
    """An estimate with its standard error and limits."""
    meanings = {
        "": f"The {what}",
        "_se": f"Standard error of the {what}",
        "_lower": f"Lower pointwise limit of the {what}",
        "_upper": f"Upper pointwise limit of the {what}",
    }
    if band:
        meanings["_band_lower"] = f"Lower limit of the simultaneous band of the {what}"
        meanings["_band_upper"] = f"Upper limit of the simultaneous band of the {what}"
    return {name + suffix: Variable(dims, meaning) for suffix, meaning in meanings.items()}


def _also_by_subgroup(own: dict[str, Variable]) -> dict[str, Variable]:
    return own | {
        f"subgroup_{name}": Variable((*dims, "subgroup"), f"{meaning}, in the subgroup")
        for name, (dims, meaning) in own.items()
    }


def _score(name: str, what: str, more: tuple[str, ...] = ()) -> dict[str, Variable]:
    """A measure, its differences between models, its subgroups and their pooling."""
    dims, pair, pooled = (*_SCORE, *more), (*_PAIR, *more), f"pooled_{name}"
    return {
        **_also_by_subgroup(estimate_variables(name, dims, what)),
        **estimate_variables(f"{name}_difference", pair, f"{what} less that of the reference"),
        f"{name}_difference_p": Variable(pair, f"P-value of the difference in the {what}"),
        **estimate_variables(pooled, dims, f"subgroups' pooled {what}"),
        f"{pooled}_prediction_lower": Variable(dims, f"Lower limit of a new subgroup's {what}"),
        f"{pooled}_prediction_upper": Variable(dims, f"Upper limit of a new subgroup's {what}"),
        f"{pooled}_tau": Variable(
            dims, "Standard deviation between subgroups, on the pooled scale"
        ),
    }


VARIABLES = {
    # Every model
    "status_count": Variable(("status",), "Rows used, by status code"),
    # Regression
    "coef": Variable(_TERM, "Coefficient, on the scale of the user's columns"),
    "coef_se": Variable(_TERM, "Standard error of the coefficient"),
    "coef_cov": Variable((*_TERM, "term2"), "Covariance of the coefficients"),
    "loglik": Variable(_CAUSE, "Log-likelihood at the estimate"),
    "loglik_null": Variable(_CAUSE, "Log-likelihood without covariates"),
    "lr_statistic": Variable(_CAUSE, "Likelihood-ratio statistic against no covariates"),
    "lr_p": Variable(_CAUSE, "P-value of the likelihood-ratio statistic"),
    "aic": Variable(_CAUSE, "Akaike's information criterion"),
    "bic": Variable(_CAUSE, "Bayesian information criterion"),
    "converged": Variable(_CAUSE, "Whether the solver reached its tolerance"),
    # Imputation
    "coef_df": Variable(_TERM, "Degrees of freedom of a pooled coefficient"),
    "missing_information": Variable(_TERM, "Fraction of missing information"),
    "coef_monte_carlo_error": Variable(_TERM, "Monte Carlo error of a pooled coefficient"),
    "joint_statistic": Variable(("cause", "effect"), "Pooled F statistic of an effect's terms"),
    "joint_p": Variable(("cause", "effect"), "P-value of that statistic"),
    "gap_pattern": Variable(("pattern", "imputed"), "Whether a common pattern lacks the column"),
    "gap_pattern_rows": Variable(("pattern",), "Rows with that pattern of missing values"),
    "chain_mean": Variable(("chain_copy", "round", "imputed"), "Mean of the imputed values"),
    "chain_sd": Variable(("chain_copy", "round", "imputed"), "Their standard deviation"),
    "observed_rows": Variable(("imputed", "bin"), "Rows whose known value is in the bin"),
    "imputed_rows": Variable(("imputed", "bin"), "Rows whose imputed value is, in a mean copy"),
    # Fine-Gray and Cox
    "baseline_cumhaz": Variable(
        ("cause", "jump"), "Cumulative baseline hazard at x = 0; baseline odds for the logit link"
    ),
    "baseline_log_jump": Variable(("cause", "jump"), "Log of the baseline's jump at x = 0"),
    "baseline_jumps": Variable(("stratum",), "Number of jumps in the stratum"),
    "follow_up": Variable(
        ("cause", "stratum"), "Last time at which the stratum has anyone at risk"
    ),
    "proportionality_statistic": Variable(_TERM, "Largest absolute cumulative score"),
    "proportionality_p": Variable(_TERM, "P-value of the test that the effect is constant in time"),
    "proportionality_time": Variable(("cause", "point"), "Times of the cumulative score"),
    "proportionality_process": Variable((*_TERM, "point"), "Cumulative score"),
    "proportionality_null": Variable(
        (*_TERM, "null_draw", "point"), "Cumulative scores drawn under a constant effect"
    ),
    "periods_statistic": Variable(_VARYING, "Wald statistic for one effect in all its periods"),
    "periods_df": Variable(_VARYING, "Degrees of freedom of that statistic"),
    "periods_p": Variable(_VARYING, "P-value of that statistic"),
    "coef_influence": Variable(
        ("subject", *_TERM), "Slope of the coefficient in the subject's weight"
    ),
    "baseline_influence": Variable(
        ("subject", "cause", "stratum", "time"), "Slope of the cumulative baseline in that weight"
    ),
    "cif_influence": Variable(("subject", *_CUBE), "Slope of the incidence in that weight"),
    "cumhaz_influence": Variable(
        ("subject", *_CUBE), "Slope of the cumulative hazard in that weight"
    ),
    "event_free_influence": Variable(
        ("subject", "profile", "time"), "Slope of event-free survival in that weight"
    ),
    # Bootstrap
    "coef_bootstrap": Variable(
        ("replicate", *_TERM), "Coefficient of a replicate; NaN if it failed"
    ),
    "coef_se_bootstrap": Variable(_TERM, "Standard deviation of the replicates"),
    "coef_se_bootstrap_error": Variable(_TERM, "Monte Carlo error of that standard deviation"),
    "coef_cov_bootstrap": Variable((*_TERM, "term2"), "Covariance of the replicates"),
    "baseline_bootstrap": Variable(
        ("replicate", "cause", "stretch"), "Log of a replicate's baseline jumps, by stretch"
    ),
    "bootstrap_failed": Variable(_CAUSE, "Number of replicates that failed"),
    # Penalised paths
    "coef_path": Variable(("lambda_", *_TERM), "Coefficient at each λ, on the user's scale"),
    "loglik_path": Variable(_PATH, "Log-likelihood at each λ"),
    "df_path": Variable(_PATH, "Degrees of freedom at each λ"),
    "aic_path": Variable(_PATH, "Akaike's information criterion at each λ"),
    "bic_path": Variable(_PATH, "Bayesian information criterion at each λ"),
    "converged_path": Variable(_PATH, "Whether the optimality conditions hold at each λ"),
    "cv_deviance": Variable(_PATH, "Cross-validated deviance per event"),
    "cv_deviance_se": Variable(_PATH, "Standard error of that deviance over the folds"),
    "baseline_path": Variable(
        (*_PATH, "stretch"), "Log of the baseline's jumps at each λ, by stretch"
    ),
    "selected_lambda": Variable(_CAUSE, "The chosen λ, to which `coef` belongs"),
    # Aalen-Johansen
    "curve_cif": Variable(("cause", "jump"), "Cumulative incidence of the group"),
    "curve_cif_se": Variable(("cause", "jump"), "Standard error of that incidence"),
    "curve_event_free": Variable(("jump",), "Event-free survival of the group"),
    "curve_event_free_se": Variable(("jump",), "Standard error of that survival"),
    "curve_at_risk": Variable(("jump",), "Weight at risk at this time, and since the one before"),
    "curve_events": Variable(("cause", "jump"), "Weight of the events at this time"),
    "curve_censored": Variable(("jump",), "Weight of the rows censored at this time"),
    "curve_jumps": Variable(("stratum",), "Number of distinct times in the group"),
    "curve_covariance": Variable(
        ("curve", "factor", "jump"), "Factors of the covariance between times; event-free is last"
    ),
    "at_risk": Variable(("profile", "time"), "Weight at risk in the profile's group"),
    "events": Variable(_CUBE, "Weight of the events so far in the profile's group"),
    "gray_statistic": Variable(_CAUSE, "Gray's statistic for equal incidence in all groups"),
    "gray_df": Variable(_CAUSE, "Degrees of freedom of Gray's statistic"),
    "gray_p": Variable(_CAUSE, "P-value of Gray's statistic"),
    # Parametric and Bayesian
    "scale": Variable(_CAUSE, "Scale of the error in log time; 1 for the exponential"),
    "log_scale_se": Variable(_CAUSE, "Standard error of the log of the scale"),
    "parameter_cov": Variable(
        ("cause", "parameter", "cause2", "parameter2"),
        "Joint covariance of the coefficients and log scales, with the intercept at the mean row",
    ),
    "coef_draws": Variable(("draw", *_TERM), "Posterior draws of the coefficients of the log rate"),
    "shape_draws": Variable(("draw", "cause"), "Posterior draws of the Weibull shape"),
    "shape": Variable(_CAUSE, "Posterior mean of the Weibull shape"),
    "ess_bulk": Variable(("cause", "parameter"), "Effective sample size in the posterior's bulk"),
    "ess_tail": Variable(("cause", "parameter"), "Effective sample size at its 5% and 95% points"),
    "r_hat": Variable(("cause", "parameter"), "Rank-normalised split R-hat"),
    "acceptance": Variable(_CAUSE, "Share of the sampler's proposals that it accepted"),
    "cif_draws": Variable(("draw", *_CUBE), "Cumulative incidence under each posterior draw"),
    "cif_unadjusted": Variable(_CUBE, "One minus the cause's own survival, ignoring the others"),
    "cif_error": Variable(_CUBE, "Estimated quadrature error of the cumulative incidence"),
    "tolerance_met": Variable(_CUBE, "Whether the quadrature error is within its tolerance"),
    "average_cif_unadjusted": Variable(
        ("setting", "cause", "time"), "Average of one minus the cause's own survival"
    ),
    # Case-base
    "df": Variable(_CAUSE, "Degrees of freedom of the likelihood that the causes share"),
    "coef_cov_joint": Variable(
        (*_TERM, "cause2", "term2"), "Covariance of the coefficients of all causes"
    ),
    "smooth_df": Variable(("cause", "smooth"), "Effective degrees of freedom of a smoothed term"),
    "importance": Variable(_TERM, "The term's share of the gain of the boosted trees"),
    "trees": Variable(_CAUSE, "Number of boosted trees"),
    **estimate_variables("hazard", _CUBE, "cause-specific hazard"),
    **estimate_variables("hazard_ratio", _CUBE, "hazard over that of the reference"),
    "population": Variable(("group", "time"), "Number at risk, for a population-time plot"),
    "person_time": Variable(("group",), "Total follow-up"),
    "series_size": Variable(("series", "group"), "Moments in the series; expected, for the base"),
    "point_series": Variable(("point",), "Position in `series` of a sampled moment"),
    "point_group": Variable(("point",), "Position in `group` of a sampled moment"),
    "point_time": Variable(("point",), "Time of a sampled moment"),
    "point_height": Variable(("point",), "A random height under the group's number at risk"),
    # Scores
    **_score("brier", "censoring-weighted Brier score"),
    **_score("ipa", "index of prediction accuracy"),
    **_score("auc", "time-dependent area under the ROC curve"),
    **_score("c_index", "C-index"),
    **_score("observed_expected", "ratio of observed to expected risk"),
    **_score("calibration_intercept", "calibration intercept"),
    **_score("calibration_slope", "calibration slope"),
    **_score("net_benefit", "net benefit of treating above the threshold", ("threshold",)),
    **_also_by_subgroup(
        {
            **estimate_variables(
                "net_benefit_all", ("time", "threshold"), "net benefit of treating everyone"
            ),
            "ici": Variable(_SCORE, "Mean gap between predicted risk and the smooth curve"),
            "e50": Variable(_SCORE, "Median of that gap"),
            "e90": Variable(_SCORE, "90th percentile of that gap"),
        }
    ),
    "smooth_predicted": Variable(_CURVE, "Predicted risk at a point of the calibration curve"),
    "smooth_observed": Variable(_CURVE, "Observed risk there"),
    "smooth_share": Variable(_CURVE, "Share of the rows whose risk is nearest to that point"),
    "smooth_knots": Variable(_SCORE, "Inner knots of the calibration curve"),
    "subgroup_size": Variable(("subgroup",), "Rows in the subgroup"),
    "brier_null": Variable(("time",), "Brier score of the cohort's own incidence, given to all"),
    "calibration_size": Variable(_RISK_GROUP, "Weight of the rows in the risk group"),
    "calibration_predicted": Variable(_RISK_GROUP, "Mean predicted risk of the risk group"),
    **estimate_variables(
        "calibration_observed", _RISK_GROUP, "Aalen-Johansen incidence of the risk group"
    ),
    # Predictions
    **estimate_variables("cif", _CUBE, "cumulative incidence", band=True),
    **estimate_variables("event_free", ("profile", "time"), "probability of no event", band=True),
    **estimate_variables("cumhaz", _CUBE, "cause-specific cumulative hazard", band=True),
    **estimate_variables("time_lost", _CUBE, "area under the cumulative incidence"),
    **estimate_variables("average_time_lost", _AVERAGE, "average time lost to the cause"),
    **estimate_variables(
        "time_lost_difference", _AVERAGE, "average time lost less that of the first setting"
    ),
    **estimate_variables("average_cif", _AVERAGE, "cohort's average incidence"),
    **estimate_variables(
        "risk_difference", _AVERAGE, "average incidence less that of the first setting"
    ),
    **estimate_variables(
        "risk_ratio", _AVERAGE, "average incidence over that of the first setting"
    ),
}


def labelled(values: Mapping[str, Any], **coords: Any) -> xr.Dataset:
    """A dataset of declared variables, from arrays laid out in their declared dimensions."""
    variables = {
        name: (VARIABLES[name].dims, array, {"long_name": VARIABLES[name].meaning})
        for name, array in values.items()
    }
    return xr.Dataset(variables, {name: _coordinate(labels) for name, labels in coords.items()})


def _coordinate(labels: Any) -> Any:
    if isinstance(labels, tuple):
        array = _coordinate(labels[1])
        # xarray would otherwise send every text through pandas and back, to look for dates.
        is_text = array.size > 0 and isinstance(array.flat[0], str)
        return xr.Variable(labels[0], array, fastpath=is_text)
    array = np.asarray(labels)
    return array.astype(object) if array.dtype.kind == "U" else array
