import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, treatment_effect

TIMES = [3, 1.5]
pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


def patients(n, seed=0):
    """x raises both the chance of treatment and the first hazard, which treatment lowers."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    arm = (rng.random(n) < expit(0.8 * x)).astype(int)
    ends = rng.exponential(np.array([8 + 0 * x, 4 * np.exp(0.5 * arm - 0.7 * x), 7 + 0 * x]))
    columns = {"time": np.ceil(4 * ends.min(0)) / 4, "status": ends.argmin(0), "x": x, "arm": arm}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), family=rng.integers(0, n // 2, n))


def dense(table, weight, estimand):
    """Each arm's weighted Aalen-Johansen incidence of cause 1 at time 3, and the area under it."""
    x, coef = np.column_stack([np.ones(len(table)), table.x]), np.zeros(2)
    time, status, arm = table.time.values, table.status.values, table.arm.values
    for _ in range(12):
        e = 1 / (1 + np.exp(-x @ coef))
        coef = coef + np.linalg.solve(x.T * (weight * e * (1 - e)) @ x, x.T @ (weight * (arm - e)))
    tilt = {"ate": 1, "att": e, "overlap": e * (1 - e)}[estimand]
    found = np.zeros((2, 2), weight.dtype)
    for a in 0, 1:
        own, free = weight * tilt / (e if a else 1 - e) * (arm == a), 1
        for u in np.unique(time[(time <= 3) & (arm == a)]):
            jumps = [own[(time == u) & (status == k)].sum() / own[time >= u].sum() for k in (1, 2)]
            found[:, a] += free * jumps[0] * np.array([1, 3 - u])
            free *= 1 - sum(jumps)
    return found


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from(["ate", "att", "overlap"]),
    st.integers(9, 99),
    st.booleans(),
)
def test_weighted_effects_and_errors_match_the_definition(seed, estimand, block_rows, clusters):
    table = patients(70, seed)
    table.loc[:1, ["time", "arm"]] = [[9, 0], [9, 1]]
    cohort, cluster = (
        Cohort(table, weight="w", block_rows=block_rows),
        "family" if clusters else None,
    )
    fit = treatment_effect(cohort, "arm", TIMES, "x", estimand=estimand, cluster=cluster)
    found, weight = fit.dataset.sel(cause=1, time=3), table.w.values
    steps = weight + 1e-30j * np.diag(weight)
    slopes = np.stack([dense(table, each, estimand).imag * 1e30 for each in steps], axis=-1)
    slopes = slopes @ np.eye(70)[table.family] if clusters else slopes
    names = ("average_cif", "risk_difference"), ("average_time_lost", "time_lost_difference")
    for (mean, gap), value, slope in zip(
        names, dense(table, weight, estimand), slopes, strict=True
    ):
        assert_allclose(found[mean], value, atol=1e-9)
        assert_allclose(found[f"{mean}_se"], np.linalg.norm(slope, axis=1), atol=1e-9)
        assert_allclose(found[f"{gap}_se"][1], np.linalg.norm(slope[1] - slope[0]), atol=1e-9)


@pytest.mark.parametrize("cluster", [None, "family"])
def test_doubly_robust_errors_match_weight_perturbation(cluster):
    table = patients(60, 3)

    def estimated(weight):
        cohort = Cohort(table.assign(w=weight), weight="w", block_rows=25)
        return treatment_effect(cohort, "arm", TIMES, "x", "arm + x", cluster=cluster).dataset

    found, weight = estimated(table.w), table.w.values
    moved = [estimated(weight * (1 + 1e-6 * row)) for row in np.eye(60)]
    for name in "average_cif", "risk_difference", "risk_ratio", "time_lost_difference":
        slopes = (np.array([each[name] for each in moved]) - found[name].values) / 1e-6
        slopes = np.tensordot(np.eye(60)[table.family].T, slopes, 1) if cluster else slopes
        assert_allclose(found[f"{name}_se"], np.sqrt((slopes**2).sum(axis=0)), rtol=2e-4, atol=1e-8)


def test_the_doubly_robust_effect_survives_either_wrong_model():
    x, steps = np.random.default_rng(1).normal(size=200_000), np.arange(0.25, 3.01, 0.25)
    rates = np.exp(0.7 * x[:, None, None] - [[0], [0.5]]) / 4
    risks = (rates / (rates + 1 / 7) * -np.expm1(-(rates + 1 / 7) * steps)).mean(axis=0)
    truth = np.diff(risks[:, -1]).item(), np.diff(risks[:, :-1].sum(axis=1) / 4).item()
    cohort = Cohort(patients(60_000))

    def errors(propensity, outcome):
        data = treatment_effect(cohort, "arm", 3, propensity, outcome).dataset.sel(
            cause=1, setting=1
        )
        return np.abs(
            [data.risk_difference.item(), data.time_lost_difference.item()] - np.array(truth)
        )

    for models in ("x", None), ("x", "arm"), ("1", "arm + x"):
        assert (errors(*models) < [0.015, 0.035]).all()
    assert (errors("1", "arm") > [0.1, 0.2]).all()


def test_the_bootstrap_agrees_with_the_influence_and_workers_with_threads(cluster):
    cohort = Cohort(patients(1500), block_rows=400)
    with Client(cluster):
        farmed = treatment_effect(cohort, "arm", 3, "x", "arm + x", bootstrap=3).dataset
    here = treatment_effect(cohort, "arm", 3, "x", "arm + x", bootstrap=3).dataset
    xr.testing.assert_allclose(farmed, here, rtol=1e-7)
    data = treatment_effect(cohort, "arm", 3, "x", bootstrap=120).dataset
    assert_allclose(data.risk_difference_se_bootstrap, data.risk_difference_se, rtol=0.2)


def test_the_weighted_cohort_gives_the_same_curves_after_saving(tmp_path):
    table = patients(800).assign(x=lambda d: d.x.mask(d.index % 50 == 49))
    table.to_csv(tmp_path / "rows.csv", index=False)
    cohort = Cohort(tmp_path / "rows.csv", weight="w", missing="drop", block_rows=300)
    fit = treatment_effect(cohort, "arm", TIMES, "x", trim=0.2)
    fit.save(tmp_path / "fit")
    loaded = riskset.load_fit(tmp_path / "fit", cohort=cohort)
    curves = riskset.aalen_johansen(loaded.weighted_cohort(), by="arm")
    assert_allclose(curves.predict(None, TIMES).cif, fit.dataset.average_cif)
    assert fit.dataset.trimmed.sum() > 0 and str(loaded) == str(fit)
    assert treatment_effect(cohort, "arm", 3, "x", "arm").dataset.attrs["n_rows"] == 784


def test_overlap_weights_balance_exactly_and_the_plots_show_it():
    table = patients(2000)
    fit = treatment_effect(Cohort(table), "arm", TIMES, "x", estimand="overlap")
    by_arm = table.x.groupby(table.arm)
    expected = by_arm.mean().diff()[1] / np.sqrt(by_arm.var(ddof=0).mean())
    assert_allclose(
        [fit.dataset.imbalance_before, fit.dataset.imbalance_after], [[expected], [0]], atol=1e-8
    )
    assert fit.plot("balance").lines[0].get_xdata() == pytest.approx(expected)
    assert [
        patch.get_data().values.sum() for patch in fit.plot("overlap").patches
    ] == pytest.approx([100, 100])
    assert fit.plot().get_ylabel() == "Average cumulative incidence"
    pyplot.close("all")


def test_a_lasso_finds_the_code_that_confounds():
    rng, table = np.random.default_rng(5), patients(6000)
    codes = rng.random((6000, 80)) < 0.05
    codes[:, 0] = table.x > 0
    cohort = Cohort(table, codes=sparse.csr_array(codes.astype(float)))
    fit = treatment_effect(cohort, "arm", 3, "codes()")
    coef = fit.dataset.propensity_coef.to_series()
    assert coef.abs()[1:].idxmax() == "codes[0]" and (coef == 0).sum() > 50
    known = treatment_effect(Cohort(table.assign(high=codes[:, 0])), "arm", 3, "high").dataset
    assert_allclose(fit.dataset.risk_difference, known.risk_difference, atol=0.015)
    assert "take it as known" in str(fit)


def test_effects_are_pooled_over_imputed_copies():
    tables = [
        patients(500).assign(x=lambda d, j=j: d.x + (d.index % 3 == j), copy=j + 1)
        for j in range(3)
    ]
    stacked = Cohort(pd.concat(tables).reset_index(names="id"), id="id", imputation="copy")
    found = treatment_effect(stacked, "arm", 3, "x")
    each = xr.concat(
        [treatment_effect(Cohort(own), "arm", 3, "x").dataset for own in tables], "copy"
    )
    variance = (each.risk_difference_se**2).mean("copy") + 4 / 3 * each.risk_difference.var(
        "copy", ddof=1
    )
    assert_allclose(found.dataset.risk_difference, each.risk_difference.mean("copy"))
    assert_allclose(found.dataset.risk_difference_se**2, variance)
    assert found.summary().p.notnull().sum() == 4


def test_doubtful_effects_are_never_tight():
    table = patients(400)
    table.loc[(table.arm == 1) & (table.status == 2), "status"] = 0
    with pytest.warns(RisksetWarning, match="no event of some cause"):
        data = treatment_effect(Cohort(table), "arm", 3, "x").dataset.sel(setting=1, time=3)
    assert data.risk_difference_lower.isnull().values.tolist() == [False, True]
    with pytest.warns(RisksetWarning, match="overlap poorly"):
        nearly = table.arm + np.random.default_rng(0).normal(size=400) / 4
        treatment_effect(
            Cohort(table.assign(z=nearly.mask(table.index == 0, 1 - nearly))), "arm", 3, "z"
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"arm": lambda d: d.index % 3}, {}, "has 3 values"),
        ({"x": lambda d: d.arm + d.w / 10}, {}, "separates the arms"),
        (
            {"z": lambda d: (d.arm == 1) & (d.w > 1.8)},
            {"propensity": "x + z"},
            "separates the arms",
        ),
        ({}, {"propensity": "x + arm"}, "neither the treatment"),
        ({}, {"outcome": "x"}, "must hold the treatment"),
        ({}, {"outcome": "arm", "estimand": "att"}, "weighting alone"),
        ({}, {"trim": 5}, "below 0.5"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(RisksetError, match=message):
        treatment_effect(
            Cohort(patients(300).assign(**change)), "arm", 3, **{"propensity": "x"} | options
        )
