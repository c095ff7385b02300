from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root
from scipy.special import log_softmax

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, case_base, sample_case_base
from riskset.pipelines.case_base import regression


def dense_fit(moments, x, weight=1.0):
    """Coefficients, the log-likelihood, each moment's score and the numerical information."""
    y = np.eye(moments.status.max() + 1)[moments.status]
    weight = np.broadcast_to(weight, len(x))[:, None]

    def log_p(coef):
        eta = x @ coef.reshape(-1, x.shape[1]).T + moments.offset.values[:, None]
        return log_softmax(np.column_stack([np.zeros(len(x)), eta]), axis=1)

    def scores(coef):
        residual = (weight * (y - np.exp(log_p(coef))))[:, 1:]
        return (residual[:, :, None] * x[:, None]).reshape(len(x), -1)

    coef = root(lambda b: scores(b).sum(0), np.zeros((y.shape[1] - 1) * x.shape[1]), tol=1e-12).x
    steps = 1e-5 * np.eye(coef.size)
    information = np.array([(scores(coef - h) - scores(coef + h)).sum(0) / 2e-5 for h in steps])
    return coef, (weight * y * log_p(coef)).sum(), scores(coef), information


def design(moments):
    return np.column_stack([np.ones(len(moments)), np.log(moments.time), moments.x])


def joint(fit):
    return fit.dataset.coef_cov_joint.values.reshape(fit.dataset.coef.size, -1)


@pytest.mark.parametrize("censored", [0, [0, 2]])
def test_the_fit_is_the_dense_multinomial_one(weibull, censored):
    cohort = Cohort(weibull(300), censored=censored, block_rows=70)
    moments = sample_case_base(cohort, ratio=5)
    coef, loglik, _, information = dense_fit(moments, design(moments))
    null = dense_fit(moments, design(moments)[:, :1])[1]
    fit = case_base(cohort, "log(time) + x", ratio=5)
    data = fit.dataset
    assert np.allclose(data.coef.values.ravel(), coef, rtol=1e-7)
    assert np.allclose(joint(fit), np.linalg.inv(information), rtol=1e-5)
    assert np.allclose(data.aic, -2 * loglik + 2 * coef.size, rtol=1e-12)
    assert np.allclose(data.bic, -2 * loglik + np.log(len(moments)) * coef.size, rtol=1e-12)
    test = fit.likelihood_ratio_test(case_base(cohort, "1", moments=moments))
    assert np.allclose(test, [2 * (loglik - null), coef.size * 2 / 3, data.lr_p[0]])
    assert "AIC" in repr(fit)


@pytest.mark.parametrize("cluster", [None, "centre"])
def test_sampling_weights_give_the_sandwich_over_subjects_or_clusters(weibull, cluster):
    table = weibull(300).assign(w=lambda t: 10.0 + 30 * (t.id % 3), centre=lambda t: t.id % 25)
    cohort = Cohort(table, weight="w", id="id", block_rows=70)
    moments = sample_case_base(cohort, ratio=5)
    coef, _, scores, information = dense_fit(moments, design(moments), moments.w.values)
    units = pd.DataFrame(scores).groupby(moments[cluster or "id"]).sum().values
    influence = units @ np.linalg.inv(information)
    for source in ({"ratio": 5}, {"moments": moments}):
        fit = case_base(cohort, "log(time) + x", cluster=cluster, **source)
        assert np.allclose(fit.dataset.coef.values.ravel(), coef, rtol=1e-7)
        assert np.allclose(joint(fit), influence.T @ influence, rtol=1e-5)
    with pytest.raises(RisksetError, match="does not hold"):
        fit.likelihood_ratio_test(fit)


def test_frequency_weights_are_repeated_rows(weibull):
    table = weibull(200).assign(w=lambda t: 1 + t.id % 4)
    cohort = Cohort(table, weight="w", weight_type="frequency")
    moments = sample_case_base(cohort, ratio=5)
    repeated = Cohort(table.loc[table.index.repeat(table.w)])
    expected = case_base(
        repeated, "bs(time, df=4) + x", moments=moments.loc[moments.index.repeat(moments.w)]
    )
    fit = case_base(cohort, "bs(time, df=4) + x", ratio=5)
    assert np.allclose(fit.summary(), expected.summary(), rtol=1e-6)
    assert np.allclose(fit.dataset.bic, expected.dataset.bic)


@pytest.mark.parametrize("late", [False, True])
def test_log_time_recovers_a_weibull_hazard(weibull, late):
    table = weibull(30_000)
    table["entry"] = late * np.random.default_rng(1).choice([0, 0.2, 0.6], len(table))
    cohort = Cohort(table.query("entry < time"), entry="entry")
    data = case_base(cohort, "log(time) + x", ratio=10).dataset
    truth = [[np.log(0.6), 0.5, 0.5], [np.log(0.21), -0.3, -0.4]]
    assert (np.abs(data.coef - truth) < 3 * data.coef_se).all()
    assert data.coef_se.max() < 0.03


def test_incidence_agrees_with_aalen_johansen():
    cohort = Cohort(riskset.simulate(40_000, terms=2))
    times = [0.05, 0.2, 0.5, 0.8]
    smooth = case_base(cohort, "cr(sqrt(time), df=4)", ratio=10).predict(None, times)
    steps = riskset.aalen_johansen(cohort).predict(None, times)
    assert np.abs(smooth.cif.values - steps.cif.values).max() < 0.003
    assert np.allclose(smooth.cif_se.values, steps.cif_se.values, rtol=0.2)


def test_intervals_on_the_incidence_cover_the_truth(weibull):
    curves = [riskset.curves.weibull(1.5, 0.4), riskset.curves.weibull(0.7, 0.3)]
    truth = riskset.cumulative_incidence(curves, [1.0]).cif.values
    z = []
    for seed in range(60):
        fit = case_base(Cohort(weibull(500, seed)), "log(time) + x", ratio=3, seed=seed)
        risks = fit.predict({"x": 0}, [1.0])
        z.append((risks.cif.values[0] - truth) / risks.cif_se.values[0])
    assert abs(np.mean(z)) < 0.25
    assert 0.85 < np.std(z) < 1.15


def solved(hazard, start, end):
    """Both incidences, from the differential equations."""

    def slopes(t, cif):
        return (1 - cif.sum()) * hazard(t)

    return solve_ivp(slopes, (start, end), [0.0, 0.0], method="DOP853", rtol=1e-11, atol=1e-13).y[
        :, -1
    ]


@pytest.mark.parametrize("start", [0, 0.5])
def test_incidence_and_its_error_are_the_integral_and_its_slope(weibull, start):
    fit = case_base(Cohort(weibull(400)), "time * x", ratio=5)
    coef = fit.dataset.coef.values

    def risk(coef):
        return solved(lambda t: np.exp(coef @ [1, t, 0.7, 0.7 * t]), start, 2)

    steps = 1e-4 * np.eye(coef.size).reshape(-1, *coef.shape)
    gradient = np.array([(risk(coef + h) - risk(coef - h)) / 2e-4 for h in steps])
    found = fit.predict({"x": [-1, 0.7]}, [2, 0, 1], band=True, start=start).isel(profile=1)
    assert np.allclose(found.cif[:, 0], risk(coef), rtol=1e-6)
    assert np.allclose(
        found.cif_se[:, 0] ** 2, np.diag(gradient.T @ joint(fit) @ gradient), rtol=1e-4
    )
    assert np.allclose(found.cif.sum("cause") + found.event_free, 1)
    assert (found.cif[:, 1] == 0).all()
    assert (found.cif_band_lower <= found.cif_lower).all()


def test_hazards_and_their_ratios_follow_the_coefficients(weibull):
    table = weibull(400).assign(dose=0.3)
    fit = case_base(Cohort(table), "log(time) * arm + offset(dose)", ratio=5)
    data, t = fit.dataset, np.array([2.0, 0.5])
    a, b = {"arm": "a", "dose": 1}, {"arm": "b", "dose": 1}
    hazard = fit.hazard(a, [*t, 0]).hazard.values[0]
    assert np.allclose(hazard[:, :2], np.exp(data.coef.values[:, :2] @ [[1, 1], np.log(t)] + 1))
    assert np.isnan(hazard[:, 2]).all()
    contrast = np.column_stack([0 * t, 0 * t, t**0, np.log(t)])
    se = np.sqrt(np.einsum("ti,kij,tj->kt", contrast, data.coef_cov.values, contrast))
    ratio = fit.hazard_ratio([a, b], a, t, level=0.9)
    assert np.allclose(ratio.hazard_ratio[0], 1)
    assert np.allclose(
        ratio.hazard_ratio_upper[1], np.exp(data.coef.values @ contrast.T + 1.644854 * se)
    )


def test_an_exposure_equals_an_added_column_and_start_stop_rows(stanford):
    cohort = Cohort(stanford, id="id")
    fit = case_base(cohort, "exposed * time", exposure="transplant_day", ratio=400)
    moments = sample_case_base(cohort, ratio=400)
    moments["exposed"] = moments.transplant_day < moments.time
    assert np.allclose(
        case_base(cohort, "exposed * time", moments=moments).summary(), fit.summary()
    )

    moved = stanford.transplant_day < stanford.time
    after = stanford[moved].assign(entry=stanford.transplant_day, exposed=1)
    before = stanford.assign(entry=0.0, exposed=0, status=stanford.status * ~moved)
    before["time"] = np.fmin(stanford.time, stanford.transplant_day)
    rows = pd.concat([before, after]).query("entry < time")
    split = case_base(Cohort(rows, entry="entry", id="id"), "exposed * time", ratio=400).dataset
    assert (np.abs(split.coef - fit.dataset.coef) < 0.25 * split.coef_se).all()


def test_the_incidence_bends_where_an_exposure_starts(weibull):
    table = weibull(400).assign(begun=lambda t: np.where(t.id % 2, t.id / 400, np.nan))
    formula = "time + on + I(time - begun)"
    fit = case_base(Cohort(table), formula, exposure={"on": "begun"}, ratio=5)
    coef = fit.dataset.coef.values
    early = solved(lambda t: np.exp(coef @ [1, t, 0, 0]), 0, 0.7)
    later = solved(lambda t: np.exp(coef @ [1, t, 1, t - 0.7]), 0.7, 2)
    found = fit.predict({"on": 1}, [2], exposed_from=0.7).cif.values.ravel()
    assert np.allclose(found, early + (1 - early.sum()) * later, rtol=1e-6)
    with pytest.raises(RisksetError, match="0 or 1"):
        fit.predict({"on": 30}, [2])


def test_moments_beyond_memory_are_drawn_again(weibull, monkeypatch):
    cohort = Cohort(weibull(200))
    expected = case_base(cohort, "time + x", ratio=5)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=0))
    assert case_base(cohort, "time + x", ratio=5).dataset.equals(expected.dataset)


def test_a_pilot_fit_changes_nothing(weibull, monkeypatch):
    cohort = Cohort(weibull(2000))
    expected = case_base(cohort, "log(time) + x", ratio=5).summary()
    monkeypatch.setattr(regression, "_PILOT_MOMENTS", 100)
    monkeypatch.setattr(regression, "_PILOT_EVENTS", 5)
    assert np.allclose(case_base(cohort, "log(time) + x", ratio=5).summary(), expected, rtol=1e-7)


def test_a_saved_fit_predicts_for_a_whole_cohort(mgus2, tmp_path):
    cohort = Cohort(mgus2, censored="censored")
    fit = case_base(cohort, "bs(log(Time), df=4) + age + sex", ratio=5)
    fit.save(tmp_path / "fit")
    loaded = riskset.load_fit(tmp_path / "fit")
    expected = fit.predict(mgus2[:3], [12, 120])
    assert loaded.predict(mgus2[:3], [12, 120]).equals(expected)
    assert np.allclose(loaded.predict(cohort, [12, 120]).cif[:3], expected.cif, rtol=1e-6)
    with pytest.warns(RisksetWarning, match="past the last follow-up"):
        assert np.isnan(fit.predict(mgus2[:1], [12, 500]).cif[..., 1]).all()
    assert np.isfinite(fit.predict(mgus2[:1], [500], extrapolate=True).cif).all()
    with pytest.raises(RisksetError, match="`cohort=`"):
        loaded.population_time()


def test_doubtful_results_are_flagged(weibull):
    table = weibull(300)
    spared = table.assign(arm=np.where((table.status != 2) & (table.id < 40), "c", table.arm))
    with pytest.warns(RisksetWarning, match=r"cause 2, the coefficient of 'arm\[T.c\]' is inf"):
        fit = case_base(Cohort(spared), "time + arm", ratio=5)
    assert np.isinf(fit.dataset.coef_se).sum() == 1

    late = Cohort(table.assign(entry=5.0, time=table.time + 5), entry="entry")
    with pytest.warns(RisksetWarning, match="Nobody was followed before time 5"):
        case_base(late, "time", ratio=5).predict(None, [6])

    steep = case_base(Cohort(table), "log(time)", ratio=5)
    steep.dataset.coef[:, 1] = -1.2
    with pytest.warns(RisksetWarning, match="cannot be integrated"):
        assert np.isnan(steep.predict(None, [1]).cif).all()

    with pytest.warns(RisksetWarning, match="drawn from this cohort"):
        case_base(Cohort(table), "x", moments=sample_case_base(Cohort(table[:99]), ratio=5))


def test_faults_say_what_to_do(weibull, stanford):
    with pytest.raises(RisksetError, match=r"0 at 1 of the events.*log\(time \+ 1\)"):
        case_base(Cohort(stanford), "bs(log(time)) + age")
    cohort = Cohort(weibull(100))
    fit, moments = case_base(cohort, "x", ratio=5), sample_case_base(cohort, ratio=5)
    faults = {
        "collinear": {"formula": "x + I(2 * x)"},
        "is the outcome": {"formula": "status"},
        'belongs to `method="path"`': {"formula": "x", "penalty": "ridge"},
        "no column 'offset'": {"formula": "x", "moments": moments.drop(columns="offset")},
        "no base series": {"formula": "x", "moments": moments.query("status > 0")},
        "needs numbers": {"formula": "exposed", "exposure": "arm"},
        "already has a column": {"formula": "x", "exposure": {"x": "id"}},
        "needs a spline": {"formula": "x", "method": "gam"},
    }
    for message, options in faults.items():
        with pytest.raises(RisksetError, match=message):
            case_base(cohort, **options)
    with pytest.raises(RisksetError, match="different moments"):
        fit.likelihood_ratio_test(case_base(cohort, "x + time", ratio=5, seed=1))
    with pytest.raises(RisksetError, match="special case"):
        fit.likelihood_ratio_test(case_base(cohort, "arm + time", ratio=5))
