import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, score

MEASURES = ("brier", "ipa", "auc")
BOTH = {"a": "a", "b": "b"}
pytestmark = pytest.mark.filterwarnings("ignore:.*Some risk groups")


def drawn(n, seed=0):
    """Ties in the times and in the risks `a`. The first rows are a case and a control."""
    rng = np.random.default_rng(seed)
    time, status = rng.integers(1, 9, n).astype(float), rng.integers(0, 3, n)
    time[:2], status[:2] = (1, 9), (1, 0)
    return pd.DataFrame(
        {
            "time": time,
            "status": status,
            "a": rng.integers(0, 5, n) / 4,
            "b": expit(rng.normal(size=n) - time / 4),
            "w": rng.uniform(0.2, 3, n),
            "copies": rng.integers(1, 4, n),
        }
    )


def dense(table, weight, horizon):
    """The scores (measure, model) from their definitions."""
    time, status = table.time.values, table.status.values
    inverse = np.ones_like(weight)
    for u in np.unique(time[(status == 0) & (time <= horizon)]):
        stay = weight[time > u].sum()
        inverse[time > u] *= 1 + weight[(time == u) & (status == 0)].sum() / stay
    known = weight * inverse * ((status > 0) | (time > horizon))
    case = (status == 1) & (time <= horizon)
    pairs = np.outer(known * case, known * ~case)

    def brier(risk):
        return (known * (case - risk) ** 2).sum() / weight.sum()

    def auc(risk):
        return (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()

    null = brier((known * case).sum() / weight.sum())
    risks = table.a.values, table.b.values
    return np.transpose([[brier(risk), 1 - brier(risk) / null, auc(risk)] for risk in risks])


@given(st.integers(0, 999), st.integers(5, 45), st.booleans(), st.integers(3, 90))
def test_scores_and_errors_match_the_definition(seed, n, weighted, block_rows):
    table, times = drawn(n, seed), [5, 1, 2.5]
    weight = table.w.values if weighted else np.ones(n)
    cohort = Cohort(table, weight="w" if weighted else None, block_rows=block_rows)
    data = score(cohort, {"a": ["a"] * 3, "b": ["b"] * 3}, 1, times).dataset
    for horizon in times:
        found = data.sel(time=horizon)
        # Each row's weight times the slope in it, by a complex step.
        steps = weight + 1e-30j * np.diag(weight)
        slopes = np.stack([dense(table, each, horizon).imag * 1e30 for each in steps], axis=-1)
        for name, value, slope in zip(MEASURES, dense(table, weight, horizon), slopes, strict=True):
            assert_allclose(found[name], value, atol=1e-12)
            assert_allclose(found[f"{name}_se"] ** 2, (slope**2).sum(axis=1), atol=1e-11)
            pair = found.sel(model="b", reference="a")
            assert_allclose(pair[f"{name}_difference"], value[1] - value[0], atol=1e-12)
            variance = ((slope[1] - slope[0]) ** 2).sum()
            assert_allclose(pair[f"{name}_difference_se"] ** 2, variance, atol=1e-11)


def test_riskregressions_values(melanoma):
    # Score(list(a = m$a, b = m$b), Hist(time, status) ~ 1, data = m, times = 1800, cause = 1,
    #       summary = "ipa"), riskRegression 2022.11.28. Its variances divide by n - 1.
    table = melanoma.assign(a=expit(melanoma.logthick - 2), b=melanoma.age / 200)
    data = score(Cohort(table), BOTH, 1, 1800).dataset.squeeze()
    assert_allclose(data.brier, [0.153799933623, 0.175646375060])
    assert_allclose(data.brier_null, 0.173569646360)
    assert_allclose(data.ipa, [0.1139007490737, -0.0119648149521])
    assert_allclose(data.auc, [0.743186819915, 0.565850122300])
    assert_allclose(data.brier_se, [0.0141906653167, 0.0145364210240], rtol=0.005)
    assert_allclose(data.auc_se, [0.0410194083765, 0.0511750410271], rtol=0.005)
    pair = data.sel(model="b", reference="a")
    assert_allclose(pair.auc_difference_se, 0.0637638595856, rtol=0.005)
    assert_allclose(pair.brier_difference_p, 0.0263318369233, rtol=0.03)


@pytest.mark.filterwarnings("ignore:Gray's test", "ignore:Some times lie past")
@pytest.mark.parametrize("horizon", [4, 6.5, 8])
def test_calibration_is_aalen_johansen_in_each_risk_group(horizon):
    table = drawn(150)
    data = score(Cohort(table, weight="w", block_rows=40), BOTH, 1, horizon, groups=8).dataset
    for name in BOTH:
        risk, weight = table[name].values, table.w.values
        below = (1 + np.sign(risk[:, None] - risk)) / 2 @ weight
        table["group"] = 1 + (8 * below / weight.sum()).astype(int)
        curves = riskset.aalen_johansen(Cohort(table, weight="w"), by="group")
        expected = curves.predict(None, horizon).sel(cause=1).squeeze()
        found = data.sel(model=name, risk_group=expected.group.values).squeeze()
        for suffix in ("", "_se", "_lower", "_upper"):
            assert_allclose(found[f"calibration_observed{suffix}"], expected[f"cif{suffix}"])
        size = table.w.groupby(table.group).sum()
        assert_allclose(found.calibration_size, size)
        mean = (table.w * risk).groupby(table.group).sum() / size
        assert_allclose(found.calibration_predicted, mean)


def test_frequency_weights_equal_repeated_rows():
    table = drawn(70)
    counted = Cohort(table, weight="copies", weight_type="frequency")
    repeated = Cohort(table.loc[table.index.repeat(table.copies)])
    xr.testing.assert_allclose(*(score(c, BOTH, 1, 5).dataset for c in (counted, repeated)))


def test_fits_score_as_their_predictions_do_on_a_cluster_too(mgus2, request):
    table, times = mgus2.dropna(subset="hgb"), [120, 24]
    cohort = Cohort(table, censored="censored")
    fits = {
        "cox": riskset.cause_specific_cox(cohort, "age + sex"),
        "fine_gray": riskset.fine_gray(cohort, "hgb", "progression"),
        "weibull": riskset.parametric(cohort, "age"),
        "curves": riskset.aalen_johansen(cohort),
    }
    for name, fit in fits.items():
        cif = fit.predict(table, times, uncertainty="none").cif.sel(cause="progression")
        table = table.assign(**{f"{name}{t}": cif.sel(time=t).values for t in times})
    columns = {name: [f"{name}{t}" for t in times] for name in fits}
    expected = score(Cohort(table, censored="censored"), columns, "progression", times).dataset
    assert_allclose(expected.ipa.sel(model="curves"), 0, atol=1e-12)
    assert_allclose(expected.auc.sel(model="curves"), 0.5)
    assert (expected.auc_se.sel(model="curves") == 0).all()
    request.getfixturevalue("on_cluster")
    # The rows that one model cannot use are dropped for all.
    blocks = Cohort(mgus2, censored="censored", missing="drop", block_rows=700)
    found = score(blocks, fits, "progression", times).dataset
    xr.testing.assert_allclose(found, expected, atol=1e-8)


def test_equal_profiles_tie_wherever_they_stand_in_a_block():
    table = riskset.simulate(1501, terms=9)
    columns = [f"x{i}" for i in range(1, 10)]
    table[columns] = table[columns] > 1
    fit = riskset.fine_gray(Cohort(table), " + ".join(columns), 1)
    profiles = table[columns].drop_duplicates()
    profiles["risk"] = fit.predict(profiles, 0.3, uncertainty="none").cif.values.ravel()
    found = score(Cohort(table, block_rows=103), fit, 1, 0.3).dataset
    expected = score(Cohort(table.merge(profiles)), "risk", 1, 0.3).dataset
    assert_allclose(found.auc, expected.auc, rtol=1e-12)


def test_empty_partitions(tmp_path):
    table = drawn(60)
    for i, part in enumerate([table.assign(w=0.0), table[:30], table[:0], table[30:]]):
        part.to_parquet(tmp_path / f"{i}.parquet", index=False)
    cohorts = Cohort(tmp_path, weight="w", block_rows=30), Cohort(table, weight="w")
    xr.testing.assert_allclose(*(score(cohort, "b", 1, 5).dataset for cohort in cohorts))


def test_horizons_that_cannot_be_scored():
    with pytest.warns(RisksetWarning) as caught:
        data = score(Cohort(drawn(60)), ["b"] * 3, 1, [0.5, 5, 9], groups=1).dataset.squeeze()
    late, early = (str(each.message) for each in caught)
    assert late.startswith("At time 9: Everyone still followed has been censored")
    assert early.startswith("At time 0.5: There are no cases")
    assert data.brier_se.notnull().values.tolist() == [True, True, False]
    assert data.auc.notnull().values.tolist() == [False, True, False]


def test_no_controls_and_no_censoring():
    table = drawn(20).assign(status=1)
    with pytest.warns(RisksetWarning, match="no controls"):
        data = score(Cohort(table), "b", 1, 20).dataset
    assert_allclose(data.brier, ((1 - table.b) ** 2).mean())
    assert data.ipa.isnull().all()


def test_a_horizon_past_one_fits_follow_up_spares_the_others():
    table = drawn(80)
    risks = {"short": riskset.aalen_johansen(Cohort(table[table.time < 4])), "b": "b"}
    with pytest.warns(RisksetWarning, match="Model 'short' gives no risk"):
        data = score(Cohort(table), risks, 1, 5).dataset.squeeze()
    alone = score(Cohort(table), "b", 1, 5).dataset
    assert_allclose(data.auc_se, [np.nan, alone.auc_se.item()])
    assert data.auc_difference_p.isnull().all()
    assert score(Cohort(table), risks, 1, 5, extrapolate=True).dataset.brier.notnull().all()


def test_a_score_is_saved_and_printed_and_does_not_predict(tmp_path):
    cohort = Cohort(drawn(80))
    found = score(cohort, {**BOTH, "null": riskset.aalen_johansen(cohort)}, 1, 5, level=0.9)
    found.save(tmp_path / "score")
    loaded = riskset.load_fit(tmp_path / "score")
    xr.testing.assert_identical(loaded.dataset, found.dataset)
    assert_allclose(loaded.summary().loc["auc"].lower, found.dataset.auc_lower.squeeze())
    assert "Scores for cause 1 on 80 rows" in repr(loaded)
    assert "optimistic: 'null'" in loaded.notes[-1]
    with pytest.raises(RisksetError, match="judges risks"):
        loaded.predict(None, 5)
    with pytest.raises(RisksetError, match="judges risks"):
        score(cohort, loaded, 1, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk": "w"}, "`w` must hold risks between 0 and 1"),
        ({"risk": "text"}, "needs numbers"),
        ({"risk": "absent"}, "absent"),
        ({"risk": np.zeros(40)}, "Put an array of predictions in the cohort"),
        ({"risk": {}}, "`risk` must be"),
        ({"times": [2, 5]}, "belongs to one horizon"),
        ({"risk": ["a", "b"], "times": [5, 5]}, "horizon twice"),
        ({"cause": 7}, "`cause` must be a code"),
        ({"groups": 0}, "`groups` must be"),
        ({"level": 95}, "`level` must"),
        ({"measures": "c-index"}, "Did you mean 'c_index'"),
        ({"thresholds": [10, 20]}, "between 0 and 1"),
    ],
)
def test_refusals(change, message):
    cohort = Cohort(drawn(40).assign(text="high"))
    with pytest.raises(RisksetError, match=message):
        score(**{"cohort": cohort, "risk": "a", "cause": 1, "times": 5} | change)


def test_a_fit_of_another_cause_is_refused():
    cohort = Cohort(drawn(80))
    with pytest.raises(RisksetError, match="does not predict `cause`"):
        score(cohort, riskset.fine_gray(cohort, "b", 2), 1, 5)
