"""Predictions, and fits at the edges of what the data allow."""

import numpy as np
import pandas as pd
import pytest
from dense import draw_table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import riskset
from riskset import Cohort, RisksetError, RisksetWarning

MODELS = [(riskset.fine_gray, {"cause": 1}), (riskset.cause_specific_cox, {})]


@given(st.integers(0, 50), st.sampled_from([0, 3, 20]), st.floats(-2000, 2000), st.booleans())
def test_risks_are_monotone_probabilities_that_sum_to_one(seed, ties, x, product_limit):
    table = draw_table(120, seed, ties=ties, causes=3)
    fit = riskset.cause_specific_cox(Cohort(table), "x + z")
    profiles = {"x": [x, x / 200, 0], "z": [0, 1, 1]}
    cube = fit.predict(
        profiles, np.unique(table.time), product_limit=product_limit, uncertainty="none"
    )
    assert (cube.cif.diff("time") >= 0).all() and (cube.event_free.diff("time") <= 0).all()
    assert (
        cube.cif.min() >= 0
        and cube.event_free.min() >= 0
        and cube.cif.sum("cause").max() <= 1 + 1e-12
    )
    if product_limit:
        assert_allclose(cube.cif.sum("cause") + cube.event_free, 1, atol=1e-12)


@pytest.mark.parametrize("product_limit", [True, False])
def test_merged_runs_of_jumps_give_the_risks_of_single_jumps(monkeypatch, product_limit):
    fit = riskset.cause_specific_cox(Cohort(draw_table(40_000, 1)), "x + z")
    profiles, times = {"x": np.linspace(-6, 14, 30), "z": np.ones(30)}, [0.201, 0.3, 1, 2]
    merged = fit.predict(profiles, times, product_limit=product_limit, uncertainty="none")
    monkeypatch.setattr(
        "riskset.pipelines.semiparametric.prediction.jumps._MOST_SINGLE_JUMPS", np.inf
    )
    single = fit.predict(profiles, times, product_limit=product_limit, uncertainty="none")
    assert 0 < np.abs(merged.cif - single.cif).max() < 2e-7


@pytest.mark.parametrize(("model", "options"), MODELS)
def test_one_profile_at_unsorted_times_is_part_of_the_batch(model, options):
    fit = model(Cohort(draw_table(200, 2, ties=20)), "x + z", strata="stratum", **options)
    profiles = draw_table(9, 3)[["x", "z", "stratum"]]
    batch = fit.predict(profiles, np.arange(20))
    alone = fit.predict(profiles.iloc[[4]], [12, 0, 7, 12])
    for name in batch.data_vars:
        assert_allclose(
            alone[name][0], batch[name][4][..., [12, 0, 7, 12]], rtol=1e-10, err_msg=name
        )
    assert not batch.cif_upper.sel(time=0).any()


@pytest.mark.parametrize("transform", ["loglog", "log", "plain"])
def test_intervals_and_bands(transform):
    fit = riskset.fine_gray(Cohort(draw_table(400, 4)), "x + z", 1)
    profile, times = {"x": 0, "z": 1}, [0.4, 0.6, 0.9]
    cube = fit.predict(profile, times, level=0.9, transform=transform, band=True).squeeze()
    risk, margin = cube.cif.values, stats.norm.ppf(0.95) * cube.cif_se.values
    upper = {
        "loglog": risk ** np.exp(margin / (risk * np.log(risk))),
        "log": risk * np.exp(margin / risk),
        "plain": risk + margin,
    }
    assert_allclose(cube.cif_upper, upper[transform])
    if transform == "plain":
        influence = fit.influence(profile, times).cif_influence.values[:, 0, 0]
        critical = ((cube.cif_band_upper - risk) / cube.cif_se).values
        law = stats.multivariate_normal(cov=np.corrcoef(influence.T), seed=0)
        assert law.cdf(critical, lower_limit=-critical) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(("model", "options"), MODELS)
def test_past_the_last_follow_up_of_a_stratum(model, options):
    table = draw_table(200, 5)
    table = table[(table.stratum == "a") | (table.time < 0.8)]
    fit = model(Cohort(table), "x", strata="stratum", **options)
    profiles = {"x": [0, 0], "stratum": ["a", "b"]}
    with pytest.warns(RisksetWarning, match="past the last follow-up"):
        cube = fit.predict(profiles, [0.5, 1], band=True)
    assert cube.cif_band_lower.isnull().any("cause").values.tolist() == [
        [False, False],
        [False, True],
    ]
    carried = fit.predict(profiles, [0.8, 1], extrapolate=True).cif[1]
    assert_allclose(carried[:, 0], carried[:, 1])


@pytest.mark.parametrize(("model", "options"), MODELS)
def test_a_calendar_year_and_a_cost_in_cents(model, options):
    table = draw_table(200, 6)
    wild = table.assign(x=table.x + 20_000, z=table.z * 1e9)
    with pytest.warns(RisksetWarning, match="baseline at x = 0"):
        found = model(Cohort(wild), "x + z", **options).predict(wild[:3], 0.5)
    expected = model(Cohort(table), "x + z", **options).predict(table[:3], 0.5)
    assert_allclose(found.cif, expected.cif, rtol=1e-8)
    assert_allclose(found.cif_se, expected.cif_se, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"), [*MODELS, (riskset.fine_gray, {"cause": 1, "link": "logit"})]
)
@pytest.mark.parametrize("n", [200, 70_000])
def test_a_level_without_events_is_named_as_infinite(model, options, n):
    table = draw_table(n, 7, ties=50)
    table["level"] = np.where((table.status == 0) & (table.site == "u"), "quiet", "busy")
    with pytest.warns(RisksetWarning, match=r"level\[T.quiet\].* is infinite"):
        fit = model(Cohort(table), "x + level", **options)
    assert np.isinf(fit.dataset.coef_se.sel(term="level[T.quiet]")).all()
    if model is riskset.cause_specific_cox:
        without = model(Cohort(table[table.level == "busy"]), "x").dataset
        assert_allclose(fit.dataset.coef.sel(term="x"), without.coef[:, 0], rtol=1e-6)
        assert_allclose(fit.dataset.coef_se.sel(term="x"), without.coef_se[:, 0], rtol=1e-6)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("riskset.pipelines.solvers.newton._MOST_STEPS", 1)
    with pytest.warns(RisksetWarning, match="did not converge"):
        fit = riskset.fine_gray(Cohort(draw_table(100, 8)), "x", 1)
    assert not fit.dataset.converged.item() and "did not converge" in repr(fit)


def test_matched_pairs_are_conditional_logistic_regression():
    rng = np.random.default_rng(0)
    exposed = rng.random((20_000, 2)) < [0.5, 0.3]
    table = pd.DataFrame({"x": exposed.ravel() * 1.0, "pair": np.arange(40_000) // 2})
    table = table.assign(time=1.0, status=1 - table.index % 2)
    fit = riskset.cause_specific_cox(Cohort(table, block_rows=9999), "x", strata="pair").dataset
    case_only, control_only = (np.sum(exposed[:, k] & ~exposed[:, 1 - k]) for k in (0, 1))
    assert_allclose(fit.coef.item(), np.log(case_only / control_only))
    assert_allclose(fit.coef_se.item(), np.sqrt(1 / case_only + 1 / control_only))


@pytest.mark.parametrize(("model", "options"), MODELS)
def test_a_model_without_covariates_is_near_aalen_johansen(model, options):
    cohort = Cohort(draw_table(500, 9))
    found = model(cohort, "1", bootstrap=4, **options).predict(None, [0.4, 0.8]).sel(cause=1)
    expected = riskset.aalen_johansen(cohort).predict(None, [0.4, 0.8]).sel(cause=1)
    assert_allclose(found.cif, expected.cif, rtol=3e-3)
    assert_allclose(found.cif_se, expected.cif_se, rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(z=2 * t.x + 1), {}, "'z' is collinear with 'x'"),
        (lambda t: t.assign(z=0.1), {}, "'z' is constant"),
        (lambda t: t.assign(z=0.1), {"strata": "site"}, "'z' is constant"),
        (lambda t: t.assign(status=0), {}, "censored"),
        (lambda t: t.assign(end=t.time - 0.1), {"administrative_end": "end"}, "comes before"),
        (lambda t: t.assign(site="u"), {"cluster": "site"}, "one value"),
        (lambda t: t, {"strata": "status"}, "is the outcome"),
        (lambda t: t, {"link": "logti"}, "Did you mean 'logit'"),
        (lambda t: t, {"bootstrap": True}, "whole number"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(change, options, message):
    with pytest.raises(RisksetError, match=message):
        riskset.fine_gray(Cohort(change(draw_table(80, 10))), "x + z", 1, **options)


def test_a_gap_in_the_risk_set_is_refused():
    early, late = draw_table(40, 11), draw_table(40, 12)
    table = pd.concat([early, late.assign(entry=late.entry + 50, time=late.time + 50)])
    with pytest.raises(RisksetError, match="empties"):
        riskset.fine_gray(Cohort(table, entry="entry"), "x", 1)


def test_a_saved_fit_gives_what_its_summaries_allow(tmp_path):
    table, profile = draw_table(150, 13), {"x": 0, "z": 1, "site": "v"}
    cohort = Cohort(table)
    fit = riskset.cause_specific_cox(cohort, {1: "x", 2: "x + z"}, strata={2: "site"}, bootstrap=6)
    fit.save(tmp_path / "fit")
    saved = riskset.load_fit(tmp_path / "fit")
    assert saved.predict(profile, 0.5).equals(fit.predict(profile, 0.5, uncertainty="bootstrap"))
    with pytest.raises(RisksetError, match="cohort="):
        saved.predict(profile, 0.5, uncertainty="influence")
    again = riskset.load_fit(tmp_path / "fit", cohort=cohort)
    assert_allclose(again.predict(profile, 0.5).cif_se, fit.predict(profile, 0.5).cif_se)
    with pytest.warns(RisksetWarning, match="not the input"):
        wrong = riskset.load_fit(tmp_path / "fit", cohort=Cohort(table.assign(x=-table.x)))
    with pytest.raises(RisksetError, match="fitted"):
        wrong.predict(profile, 0.5)
