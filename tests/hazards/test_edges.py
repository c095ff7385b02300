"""Inputs and combinations of options that are easy to get silently wrong."""

import numpy as np
import pytest
from dense import draw_table
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, RisksetError, RisksetWarning

PROFILE = {"x": 0.3, "z": 1}


def separated_table():
    table = draw_table(150, 0)
    return table.assign(z=((table.status == 0) & (table.x > 0)) * 1.0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (riskset.fine_gray, {"cause": 1}),
        (riskset.fine_gray, {"cause": 1, "link": "logit"}),
        (riskset.cause_specific_cox, {}),
        (riskset.parametric, {}),
    ],
)
def test_separation_is_found_whatever_the_scale_of_the_weights(model, options):
    table, fits = separated_table(), []
    for scale in (1, 1e-12, 1e12):
        cohort = Cohort(table.assign(weight=table.weight * scale), weight="weight")
        with pytest.warns(RisksetWarning, match="'z' is infinite"):
            fits.append(model(cohort, "x + z", **options).dataset)
    for fit in fits[1:]:
        assert_allclose(fit.coef.sel(term="x"), fits[0].coef.sel(term="x"), rtol=1e-7)
        assert_allclose(fit.coef_se, fits[0].coef_se, rtol=1e-5)


def test_a_separated_term_is_significant_in_no_test():
    with pytest.warns(RisksetWarning, match="'z' is infinite"):
        fit = riskset.fine_gray(
            Cohort(separated_table()), "x + z", 1, bootstrap=8, proportionality_test=True
        )
    table = fit.summary(uncertainty="bootstrap").loc[1]
    assert table.loc["z", ["p", "percentile_lower", "percentile_upper"]].tolist() == [1, 0, np.inf]
    assert np.isfinite(table.loc["x"]).all()
    assert fit.dataset.proportionality_p.isnull().values.tolist() == [[False, True]]


def test_a_path_names_a_separated_term_that_no_penalty_holds():
    with pytest.warns(RisksetWarning, match="of 'z' is infinite"):
        riskset.fine_gray_path(Cohort(separated_table()), "x + z", 1, lambdas=[0])
    twins = draw_table(150, 0).eval("twin = 2 * x")
    assert not riskset.fine_gray_path(Cohort(twins), "x + z + twin", 1, lambdas=[0]).notes


def test_a_cause_whose_risk_sets_are_too_few_is_named():
    table = draw_table(100, 0)
    table.loc[table.time.idxmax(), "status"] = 3
    with pytest.raises(RisksetError, match="cause 3, which may have too few events"):
        riskset.cause_specific_cox(Cohort(table), "x + z")


def test_as_many_folds_as_clusters_leave_one_out_whatever_the_seed():
    cohort, options = Cohort(draw_table(120, 0)), {"select": "cv", "lambdas": 3, "folds": 3}
    fits = [
        riskset.fine_gray_path(cohort, "x + z", 1, cluster="site", seed=seed, **options).dataset
        for seed in range(4)
    ]
    for fit in fits[1:]:
        assert_allclose(fit.cv_deviance, fits[0].cv_deviance)
        assert_allclose(fit.cv_deviance_se, fits[0].cv_deviance_se)
    with pytest.raises(RisksetError, match="fewer clusters"):
        riskset.case_base(cohort, "x + z", method="path", cluster="stratum", ratio=2, **options)
    smooth = riskset.case_base(cohort, "x + z", method="path", cluster="site", ratio=2, **options)
    assert np.isfinite(smooth.dataset.cv_deviance_se).all()


def test_cross_validation_needs_events_in_two_folds():
    table = draw_table(120, 0).query("status != 1 or site == 'u'")
    with pytest.raises(RisksetError, match="one of the `folds`"):
        riskset.fine_gray_path(Cohort(table), "x", 1, select="cv", folds=3, cluster="site")


def test_factors_by_term_are_matched_by_name():
    cohort = Cohort(draw_table(120, 0))
    factors = 1 / riskset.fine_gray(cohort, "z + x", 1).summary().coef.abs()
    given = factors, factors[1], factors[1].to_xarray(), dict(factors[1])
    paths = [
        riskset.fine_gray_path(cohort, "x + z", 1, lambdas=4, penalty_factor=each).dataset.coef_path
        for each in given
    ]
    assert all(path.equals(paths[-1]) for path in paths)


def test_numpy_scalars_are_options():
    cohort = Cohort(draw_table(120, 0))
    options = {"penalty": "mcp", "gamma": np.int64(3), "standardize": np.True_, "lambdas": 4}
    fit = riskset.fine_gray_path(cohort, "x + z", 1, **options)
    chosen = fit.predict(PROFILE, 1, lambda_=fit.dataset.selected_lambda[0], level=np.float32(0.9))
    assert_allclose(chosen.cif, fit.predict(PROFILE, 1).cif)


def test_predictions_refuse_what_they_would_misread():
    table = draw_table(120, 0)
    fit = riskset.cause_specific_cox(Cohort(table), "x + z + site")
    profile = PROFILE | {"site": "u"}
    for times in (np.timedelta64(1, "D"), [np.datetime64("2020-01-01")]):
        with pytest.raises(RisksetError, match="not dates or durations"):
            fit.predict(profile, times)
    for name, value in (("extrapolate", "no"), ("band", [1, [2]])):
        with pytest.raises(RisksetError, match=name):
            fit.predict(profile, 1, **{name: value})
    with pytest.raises(RisksetError, match="never saw"):
        fit.standardize(1, by="site", values="uv")
    assert fit.standardize(1, by="site", values=table.site.unique()).sizes["setting"] == 3
    with np.errstate(over="raise", invalid="raise"):
        extreme = fit.predict(profile | {"x": 1e4}, [0.5, 1], band=True)
    assert np.isfinite(extreme.cif_band_upper).all()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_an_unstandardised_path_does_not_depend_on_the_unit(scale):
    table = draw_table(120, 0)

    def path(unit):
        cohort = Cohort(table.assign(x=table.x * unit, z=table.z * unit))
        lambdas = np.array([0.05, 0.005]) * unit
        fit = riskset.fine_gray_path(cohort, "x + z", 1, standardize=False, lambdas=lambdas)
        return fit.dataset.coef_path.values * unit

    assert_allclose(path(scale), path(1), atol=1e-7)


def test_an_offset_that_would_overflow_is_named():
    with pytest.raises(RisksetError, match=r"offset lies beyond .* in 50 rows"):
        riskset.cause_specific_cox(Cohort(draw_table(50, 0).assign(year=2020)), "x + offset(year)")


def test_clusters_that_changed_since_the_fit_are_refused():
    table = draw_table(120, 0)
    fit = riskset.fine_gray(Cohort(table), "x + z", 1, cluster="family")
    expected = fit.predict(PROFILE, 1).cif_se
    for name, column in table.sort_values("x").items():
        table[name] = column.to_numpy()
    assert_allclose(fit.predict(PROFILE, 1).cif_se, expected)
    table["family"] = table.family.to_numpy()[::-1]
    with pytest.raises(RisksetError, match="does not have the rows"):
        fit.predict(PROFILE, 1)
