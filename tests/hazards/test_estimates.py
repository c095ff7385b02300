"""Fine-Gray and Cox against their dense definitions, and against R."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, absolute_risk, draw_table
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

tables = st.builds(
    draw_table,
    st.integers(70, 110),
    st.integers(0, 10**6),
    st.sampled_from([0, 3, 10]),
    st.integers(2, 3),
)
block_rows = st.sampled_from([None, 5, 13, 40])


def optional(**columns):
    return st.fixed_dictionaries({}, optional={key: st.just(name) for key, name in columns.items()})


@given(
    tables,
    block_rows,
    optional(entry="entry", weight="weight"),
    optional(strata="stratum", censoring_strata="site", administrative_end="end"),
    st.sampled_from(["cloglog", "logit"]),
)
def test_fine_gray_solves_the_dense_equations(table, size, roles, options, link):
    dense = Dense(table, **roles, **options, logit=link == "logit", offset="shift")
    assume(np.isfinite(dense.w).all())
    try:
        cohort = Cohort(table, block_rows=size, **roles)
        fit = riskset.fine_gray(cohort, "x + z + offset(shift)", 1, link=link, **options)
    except riskset.RisksetError as error:
        assume("empties" not in str(error))
        raise
    coef = dense.fit()
    assert_allclose(fit.dataset.coef[0], coef, rtol=1e-8, atol=1e-9)
    if link == "cloglog":
        assert_allclose(fit.dataset.loglik, dense.evaluate(coef)[0], rtol=1e-10)
        assert_allclose(fit.dataset.loglik_null, dense.evaluate(np.zeros(2))[0], rtol=1e-10)
    times = np.quantile(table.time, [0.2, 0.6])
    profile = {"x": 0.3, "z": 1, "shift": 0.1, "stratum": "b"}
    hazard = dense.cumulative(coef, "b" if "strata" in options else 0, times)
    hazard *= np.exp(coef @ [0.3, 1] + 0.1)
    expected = hazard / (1 + hazard) if link == "logit" else 1 - np.exp(-hazard)
    assert_allclose(fit.predict(profile, times, uncertainty="none").cif[0, 0], expected, rtol=1e-7)


@given(
    tables,
    block_rows,
    optional(weight="weight"),
    optional(strata="stratum", censoring_strata="site", administrative_end="end"),
    st.sampled_from([None, "family"]),
)
def test_the_sandwich_is_fine_and_grays(table, size, roles, options, cluster):
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.fine_gray(cohort, "x + z", 1, cluster=cluster, **options)
    dense, coef = Dense(table, **roles, **options), fit.dataset.coef.values[0]
    each = pd.DataFrame(dense.score_contributions(coef) * dense.v[:, None])
    each = each.groupby(table[cluster] if cluster else table.index).sum().to_numpy()
    bread = np.linalg.inv(dense.information(coef))
    assert_allclose(fit.dataset.coef_cov[0], bread @ each.T @ each @ bread.T, rtol=1e-6, atol=1e-9)


@given(
    tables,
    block_rows,
    optional(entry="entry", weight="weight"),
    optional(strata="stratum"),
    st.sampled_from(["efron", "breslow"]),
    st.booleans(),
)
def test_cox_and_its_risks_match_the_dense_version(
    table, size, roles, options, ties, product_limit
):
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.cause_specific_cox(cohort, "x + z", ties=ties, **options)
    grid = np.unique(table.time[table.time <= table.time.median()])
    jumps = []
    for cause in fit.dataset.cause.values:
        dense = Dense(table, cause, carried=False, efron=ties == "efron", **roles, **options)
        coef, found = dense.fit(), fit.dataset.sel(cause=cause)
        assert_allclose(found.coef, coef, rtol=1e-8, atol=1e-9)
        assert_allclose(found.loglik, dense.evaluate(coef)[0], rtol=1e-10)
        if "weight" not in roles:
            assert_allclose(found.coef_cov, np.linalg.inv(dense.information(coef)), rtol=1e-6)
        cumulative = dense.cumulative(coef, "a" if options else 0, grid) * np.exp(coef[0] / 10)
        jumps.append(np.diff(cumulative, prepend=0))
    expected = absolute_risk(np.transpose(jumps), product_limit)
    assume(expected.sum() < 1 and np.sum(jumps, axis=0).max() < 1)
    profile = {"x": 0.1, "z": 0, "stratum": "a"}
    cube = fit.predict(profile, grid[-1], product_limit=product_limit, uncertainty="none")
    assert_allclose(cube.cif[0, :, 0], expected, rtol=1e-7)
    assert_allclose(cube.cumhaz[0, :, 0], np.sum(jumps, axis=1), rtol=1e-7)


def test_without_competing_events_fine_gray_is_breslows_cox():
    table = draw_table(200, 1, ties=8, causes=1)
    cohort = Cohort(table, entry="entry", weight="weight")
    fine_gray = riskset.fine_gray(cohort, "x + z", 1, strata="stratum").dataset
    cox = riskset.cause_specific_cox(cohort, "x + z", strata="stratum", ties="breslow").dataset
    for name in ("coef", "coef_cov", "loglik", "baseline_cumhaz"):
        assert_allclose(fine_gray[name], cox[name], rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (riskset.fine_gray, {"cause": 1, "censoring_strata": "site"}),
        (riskset.fine_gray, {"cause": 1, "link": "logit", "cluster": "family"}),
        (riskset.cause_specific_cox, {"proportionality_test": True}),
        (riskset.cause_specific_cox, {"cluster": "family"}),
    ],
)
def test_frequency_weights_equal_repeated_rows(model, options):
    table = draw_table(150, 2, ties=6)
    weighted = Cohort(table, entry="entry", weight="copies", weight_type="frequency", block_rows=60)
    repeated = Cohort(table.loc[table.index.repeat(table.copies)], entry="entry")
    fits = [model(cohort, "x + z", strata="stratum", **options) for cohort in (weighted, repeated)]
    profile = {"x": 1, "z": 0, "stratum": "a"}
    for results in (
        [fit.dataset for fit in fits],
        [fit.predict(profile, [2, 4], band=True) for fit in fits],
        [fit.standardize([2, 4], by="z") for fit in fits],
    ):
        for name in results[0].data_vars:
            assert_allclose(results[0][name], results[1][name], rtol=1e-7, atol=1e-7, err_msg=name)


def test_splitting_follow_up_into_start_stop_rows_changes_nothing():
    table = draw_table(120, 3, ties=10).assign(id=np.arange(120))
    middle = (table.entry + table.time) / 2
    split = pd.concat([table.assign(time=middle, status=0), table.assign(entry=middle)])
    whole, parts = (
        riskset.cause_specific_cox(
            Cohort(rows, entry="entry", id="id", weight="weight"), "x + z", bootstrap=4
        )
        for rows in (table, split)
    )
    for name in ("coef", "coef_se", "coef_bootstrap"):
        assert_allclose(parts.dataset[name], whole.dataset[name], rtol=1e-7)
    profile = {"x": 0, "z": 1}
    assert_allclose(parts.predict(profile, 5).cif_se, whole.predict(profile, 5).cif_se, rtol=1e-8)
    assert_allclose(parts.influence().coef_influence, whole.influence().coef_influence, atol=1e-10)


def test_late_entries_with_huge_risks_do_not_swamp_the_early_sums():
    # Each period's rows have risks e^9 times those of the period before.
    periods = [draw_table(60, seed).assign(period=seed) for seed in range(3)]
    table = pd.concat(periods, ignore_index=True)
    table = table.assign(time=table.time + 10 * table.period, entry=10.0 * table.period)
    table["shift"] = 9.0 * table.period
    shifted = riskset.cause_specific_cox(Cohort(table, entry="entry"), "x + z + offset(shift)")
    apart = riskset.cause_specific_cox(Cohort(table, entry="entry"), "x + z", strata="period")
    assert_allclose(shifted.dataset.loglik_null, apart.dataset.loglik_null, rtol=1e-13)
    assert_allclose(shifted.dataset.coef, apart.dataset.coef, rtol=1e-6)


def test_fine_gray_gives_the_numbers_of_crr(mgus2):
    # cmprsk 2.2.11:
    # crr(time, status, cbind(age, sex == "M", hgb, mspike), failcode = "progression")
    cohort = Cohort(mgus2, censored="censored", missing="drop")
    found = riskset.fine_gray(cohort, "age + sex + hgb + mspike", "progression").dataset.squeeze()
    assert_allclose(
        found.coef, [-0.0181356477721, -0.201177027001, -0.0138022742868, 0.922210561175], rtol=1e-6
    )
    assert_allclose(
        found.coef_se,
        [0.00602173406225, 0.190389642539, 0.0477232970767, 0.155236118656],
        rtol=1e-6,
    )
    assert_allclose(found.lr_statistic, 2 * (-765.058351362 + 785.148332505), rtol=1e-6)
    assert_allclose(found.bic - found.aic, 4 * (np.log(found.attrs["n_rows"]) - 2))


def test_the_melanoma_example_of_the_risk_regression_paper(melanoma):
    formula = {1: "age + logthick + epicel", 2: "age"}
    fit = riskset.cause_specific_cox(Cohort(melanoma), formula, strata="sex")
    profiles = [
        {"age": 45, "logthick": 0.1, "epicel": "present", "sex": "Female"},
        {"age": 67, "logthick": 0.2, "epicel": "not present", "sex": "Male"},
    ]
    risks = fit.predict(profiles, [867, 3500]).cif.sel(cause=1)
    assert_allclose(risks, [[0.021, 0.117], [0.149, 0.428]], atol=5e-4)
    assert list(fit.summary().loc[2].index) == ["age"]
