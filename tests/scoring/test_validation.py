import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import expit, logit

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, cross_validate, score

BOTH = {"a": "a", "b": "b"}
pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


def tied(n, seed=0):
    """Ties in the times and in `a`. Each stratum starts with a case and a control, both treated."""
    rng = np.random.default_rng(seed)
    time, status, stratum = rng.integers(1, 9, n) * 1.0, rng.integers(0, 3, n), np.arange(n) % 2
    a, b = rng.integers(1, 5, n) / 5, expit(rng.normal(size=n) - time / 4)
    time[:4], status[:4], a[:4], b[:4] = (1, 1, 9, 9), (1, 1, 0, 0), 0.8, 0.9
    more = {"w": rng.uniform(0.2, 3, n), "family": rng.integers(0, n // 2, n), "stratum": stratum}
    return pd.DataFrame({"time": time, "status": status, "a": a, "b": b, **more})


def patients(n, seed=0, effect=0.7):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    ends = rng.exponential(np.array([4 + 0 * x, 4 * np.exp(-effect * x), 6 + 0 * x]))
    columns = {"time": ends.min(0), "status": ends.argmin(0), "x": x, "site": rng.choice(5, n)}
    return pd.DataFrame(columns).assign(a=expit(x - 1), b=expit(x / 3 + rng.normal(size=n) - 1))


def inverse_censoring(time, status, weight, stratum, at, own, inclusive):
    """1/G at the times `at`, or just before them, in the strata `own`."""
    inverse = np.ones(np.broadcast(at, own).shape, weight.dtype)
    for s, u in {(s, u) for s, u in zip(stratum[status == 0], time[status == 0], strict=True)}:
        if (stay := weight[(stratum == s) & (time > u)].sum()) != 0:
            step = 1 + weight[(stratum == s) & (time == u) & (status == 0)].sum() / stay
            inverse = inverse * np.where((own == s) & (u <= at if inclusive else u < at), step, 1)
    return inverse


def dense(table, weight, stratum, horizon, threshold=0.3):
    """The C-index, observed over expected, and net benefit, by model, from their definitions."""
    time, status = table.time.values, table.status.values
    case, rows = (status == 1) & (time <= horizon), (time, status, weight, stratum)
    before = inverse_censoring(*rows, time, stratum, False)
    outlives = (time > time[:, None]) * inverse_censoring(*rows, time[:, None], stratum, True)
    competed = (time <= time[:, None]) * (status == 2) * before
    pairs = (case * weight * before)[:, None] * (outlives + competed) * weight
    found = []
    for risk in table.a.values, table.b.values:
        concordant = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
        treated = weight * (risk > threshold)
        own = inverse_censoring(time, status, treated, stratum, time, stratum, False)
        cases = (treated * own * case).sum()
        benefit = (cases - (treated.sum() - cases) * threshold / (1 - threshold)) / weight.sum()
        found.append([concordant, (weight * before * case).sum() / (weight @ risk), benefit])
    return np.transpose(found)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(8, 36), st.integers(3, 60), *[st.booleans()] * 3)
def test_measures_and_errors_match_the_definitions(seed, n, block_rows, weighted, strata, clusters):
    table = tied(n, seed)
    weight, stratum = table.w.values if weighted else np.ones(n), table.stratum.values * strata
    found = score(
        Cohort(table, weight="w" if weighted else None, block_rows=block_rows),
        BOTH,
        1,
        5,
        measures=["c_index", "observed_expected"],
        thresholds=0.3,
        cluster="family" if clusters else None,
        censoring_strata="stratum" if strata else None,
    ).dataset.squeeze()
    steps = weight + 1e-30j * np.diag(weight)
    slopes = np.stack([dense(table, each, stratum, 5).imag * 1e30 for each in steps], axis=-1)
    slopes = slopes @ np.eye(n)[table.family] if clusters else slopes
    names = "c_index", "observed_expected", "net_benefit"
    for name, value, slope in zip(names, dense(table, weight, stratum, 5), slopes, strict=True):
        assert_allclose(found[name], value, atol=1e-12)
        assert_allclose(found[f"{name}_se"] ** 2, (slope**2).sum(axis=1), atol=1e-11)
        gap = found[f"{name}_difference_se"].sel(model="b", reference="a")
        assert_allclose(gap**2, ((slope[1] - slope[0]) ** 2).sum(), atol=1e-11)


def test_the_slope_is_the_least_squares_fit_to_pseudo_values():
    table = patients(150)
    time, status, n = table.time.values, table.status.values, 150

    def incidence(weight):
        inverse = inverse_censoring(time, status, weight, 0 * status, time, 0, False)
        return (weight * inverse * (status == 1) * (time <= 2)).sum() / weight.sum()

    pseudo = [incidence(w).real + n * 1e30 * incidence(w).imag for w in 1 + 1e-30j * np.eye(n)]
    z = np.log(-np.log1p(-table.a.values))
    line = least_squares(
        lambda c: 1 - np.exp(-np.exp(c[0] + c[1] * z)) - pseudo, [0, 1], xtol=1e-14, ftol=1e-14
    )
    influence = (line.jac * line.fun[:, None]) @ np.linalg.inv(line.jac.T @ line.jac)
    found = score(Cohort(table, block_rows=40), "a", 1, 2, measures="calibration_slope").dataset
    assert_allclose(found.calibration_slope, line.x[1], rtol=1e-5)
    assert_allclose(found.calibration_slope_se, np.linalg.norm(influence[:, 1]), rtol=1e-5)


def test_the_smooth_curve_is_a_fine_gray_fit_of_a_spline():
    table = patients(1500).assign(z=lambda d: np.log(-np.log1p(-d.a)))
    cut = table.assign(time=table.time.clip(upper=2), status=table.status * (table.time <= 2))
    fit = riskset.fine_gray(Cohort(cut), "ns(z, df=6)", cause=1)
    gaps = np.abs(fit.predict(cut, [2], uncertainty="none").cif.values.ravel() - table.a)
    found = score(Cohort(table, block_rows=400), "a", 1, 2, measures="ici").dataset.squeeze()
    expected = [gaps.mean(), *np.quantile(gaps, [0.5, 0.9])]
    assert_allclose([found.ici, found.e50, found.e90], expected, rtol=1e-5)


def test_frequency_weights_are_repeated_rows():
    table = patients(300).assign(copies=lambda d: 1 + d.site % 3)
    weighted = Cohort(table, weight="copies", weight_type="frequency")
    repeated = Cohort(table.loc[table.index.repeat(table.copies)].reset_index(drop=True))
    one, other = (score(each, BOTH, 1, 2, measures="all").dataset for each in (weighted, repeated))
    xr.testing.assert_allclose(
        *(each.drop_vars("status_count") for each in (one, other)), rtol=1e-5
    )


def test_subgroups_are_scored_alone_and_pooled_by_restricted_likelihood():
    table = patients(2000)
    table["a"] = expit(table.x - 1 + table.site * np.random.default_rng(1).normal(size=2000) / 2)
    found = score(Cohort(table), "a", 1, 2, measures="all", by="site").dataset.squeeze()
    for site, rows in table.groupby("site"):
        alone = score(Cohort(rows), "a", 1, 2, measures="all").dataset.squeeze()
        for name in "c_index", "c_index_se", "calibration_slope", "ici", "net_benefit", "brier":
            assert_allclose(found[f"subgroup_{name}"].sel(subgroup=site), alone[name], rtol=1e-6)
    c = found.subgroup_c_index.values
    y, variance = logit(c), (found.subgroup_c_index_se.values / (c * (1 - c))) ** 2

    def deviance(tau):
        w = 1 / (variance + tau**2)
        return w @ (y - np.average(y, weights=w)) ** 2 - np.log(w).sum() + np.log(w.sum())

    tau = minimize_scalar(deviance, bounds=(0, 3), options={"xatol": 1e-9}).x
    assert tau > 0.1
    assert_allclose(found.pooled_c_index_tau, tau, rtol=1e-5)
    assert_allclose(found.pooled_c_index, expit(np.average(y, weights=1 / (variance + tau**2))))


def test_with_delayed_entry_horizons_and_risks_start_at_entry():
    table = patients(600).assign(age=lambda d: (d.index % 40) / 20)
    on_age = Cohort(table.assign(time=table.time + table.age), entry="age")
    fit = riskset.cause_specific_cox(on_age, "x")
    for age, rows in table.groupby("age"):
        risk = fit.predict(rows, [age + 1], start=age, uncertainty="none").cif
        table.loc[rows.index, "risk"] = risk.values[:, 0, 0]
    found, expected = (
        score(cohort, risk, 1, 1, measures="all").summary().values
        for cohort, risk in ((on_age, fit), (Cohort(table), "risk"))
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_what_the_data_cannot_support_is_nan_with_a_reason():
    table = patients(400).assign(flat=0.2, sure=lambda d: (d.x > 0) * 1.0)
    table.loc[(table.site == 0) & (table.status == 1), "status"] = 2
    risks = {"flat": "flat", "sure": "sure"}
    with pytest.warns(RisksetWarning):
        found = score(Cohort(table), risks, 1, 2, measures="all", by="site")
    data = found.dataset.squeeze()
    assert data.c_index.sel(model="flat") == 0.5
    assert data.calibration_slope.sel(model="flat").isnull()
    assert data.subgroup_c_index.isnull().any("model").values.tolist() == [True] + [False] * 4
    assert data.pooled_c_index.sel(model="sure").notnull()
    assert all(
        any(words in note for note in found.notes) for words in ("slope", "0 or 1", "subgroup")
    )


def test_each_fold_is_predicted_by_a_fit_without_it():
    table, formula = patients(900), "ns(x, df=3)"
    for site, rows in table.groupby("site"):
        fit = riskset.fine_gray(Cohort(table[table.site != site]), formula, cause=1)
        table.loc[rows.index, "risk"] = fit.predict(
            rows, [2], uncertainty="none"
        ).cif.values.ravel()
    cohort = Cohort(table)
    found = cross_validate(cohort, fit, 1, 2, by="site", measures="all").dataset
    expected = score(cohort, "risk", 1, 2, by="site", measures="all").dataset
    for name in "c_index", "brier_se", "subgroup_observed_expected", "pooled_auc":
        assert_allclose(found[name], expected[name], rtol=1e-6)


def test_a_path_on_pure_noise_cross_validates_to_a_half():
    found, apparent = [], []
    for seed in range(4):
        noise = pd.DataFrame(np.random.default_rng(seed + 9).normal(size=(400, 60))).add_prefix("n")
        cohort = Cohort(patients(400, seed, effect=0).join(noise))
        fit = riskset.fine_gray_path(
            cohort, " + ".join(noise), cause=1, lambdas=[0.02, 0.01], select="aic"
        )
        apparent.append(score(cohort, fit, 1, 2, measures="c_index").dataset.c_index.item())
        found.append(cross_validate(cohort, fit, 1, 2, measures="c_index").dataset.c_index.item())
    assert abs(np.mean(found) - 0.5) < 0.04 < 0.12 < np.mean(apparent) - 0.5


def test_workers_give_the_scores_of_threads(cluster):
    cohort = Cohort(patients(1200), block_rows=250)

    def scores():
        fit = riskset.cause_specific_cox(cohort, "x")
        options = {"measures": "all", "censoring_strata": "site"}
        return [
            score(cohort, {"fit": fit, "b": ["b", "b"]}, 1, [1, 2], by="site", **options).dataset,
            cross_validate(cohort, fit, 1, 2, folds=3, **options).dataset,
        ]

    with Client(cluster):
        farmed = scores()
    for one, other in zip(farmed, scores(), strict=True):
        xr.testing.assert_allclose(one, other, rtol=1e-6)


def test_a_recalibrated_fit_suits_its_cohort_and_can_be_saved(tmp_path):
    fit = riskset.cause_specific_cox(Cohort(patients(2000, effect=1.4)), "x")
    other = Cohort(patients(4000, 1, effect=0.5))
    assert score(other, fit, 1, 2, measures="all").dataset.calibration_slope < 0.5
    moved = fit.recalibrate(other, 1, [1, 2])
    moved.save(tmp_path / "fit")
    data = score(other, riskset.load_fit(tmp_path / "fit"), 1, [1, 2], measures="all").dataset
    assert_allclose(data.calibration_slope, 1, atol=1e-5)
    assert_allclose(data.calibration_intercept, 0, atol=1e-5)
    with pytest.raises(RisksetError, match="only at the horizons"):
        moved.predict({"x": 0}, [3])
