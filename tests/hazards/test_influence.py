"""An influence function is the slope of an estimate in a row's weight."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, draw_table, perturbed
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort
from riskset.pipelines.semiparametric.weights import _influence_factors as influence_factors

PROFILES = [
    {"x": 0.5, "z": 1, "stratum": "a", "site": "u"},
    {"x": -1, "z": 0, "stratum": "b", "site": "w"},
]
ROWS = [0, 1, 2, 3, 5, 8, 13]


def flat(dataset, names):
    return np.concatenate([np.ravel(dataset[name]) for name in names])


def check_slopes(fitted, table, times, names, tolerance, **options):
    def estimate(rows):
        fit = fitted(rows)
        cube = fit.predict(PROFILES, times, uncertainty="none", **options)
        return np.append(fit.dataset.coef, flat(cube, names))

    influence = fitted(table).influence(PROFILES, times, **options)
    variables = [f"{name}_influence" for name in ("coef", *names)]
    found = np.array([flat(influence.isel(subject=row), variables) for row in ROWS])
    expected = np.array([perturbed(estimate, table, row) for row in ROWS])
    scale = np.nanmax(np.abs(np.nan_to_num(expected)), axis=0) + 1e-9
    assert_allclose(found / scale, expected / scale, atol=tolerance)


def check_variance(fit, table, times, names, **options):
    influence = fit.influence(PROFILES, times, **options)
    cube = fit.predict(PROFILES, times, **options)
    for name in ("coef", *names):
        each = (
            influence[f"{name}_influence"].values.reshape(len(table), -1) * table[["weight"]].values
        )
        total = pd.DataFrame(each).groupby(table.family).sum(min_count=1).to_numpy()
        found = fit.dataset.coef_se if name == "coef" else cube[f"{name}_se"]
        assert_allclose(np.ravel(found), np.sqrt((total**2).sum(axis=0)), rtol=1e-8)


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_fine_gray_with_strata_clusters_weights_and_entry(link, monkeypatch):
    table = draw_table(300, 4)

    def fitted(rows):
        cohort = Cohort(rows, weight="weight", entry="entry", block_rows=len(table) // 2)
        options = {"strata": "stratum", "censoring_strata": "z", "administrative_end": "end"}
        return riskset.fine_gray(cohort, "x + z", 1, cluster="family", link=link, **options)

    times = [0.4, 0.7]
    check_variance(fitted(table), table, times, ["cif"])
    as_in_crr = fitted(table).dataset.coef_se

    # Fine and Gray divide G's term by π, where the derivative has π less the censored row itself.
    def exact_factors(table, jumping, at_risk):
        hazard, factor = influence_factors(table, jumping, at_risk)
        return hazard, factor / np.where(table.is_entry | (hazard == 1), 1, 1 - hazard)

    monkeypatch.setattr(
        "riskset.pipelines.semiparametric.weights._influence_factors", exact_factors
    )
    check_slopes(fitted, table, times, ["cif"], 1e-6)
    assert_allclose(as_in_crr, fitted(table).dataset.coef_se, rtol=2e-3)


@pytest.mark.parametrize("product_limit", [True, False])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_ties_and_a_formula_and_strata_per_cause(ties, product_limit):
    table = draw_table(200, 5, ties=12)

    def fitted(rows):
        cohort = Cohort(rows, weight="weight", entry="entry", block_rows=170)
        formula, strata = {1: "x + z", 2: "x"}, {1: "stratum", 2: "site"}
        return riskset.cause_specific_cox(
            cohort, formula, strata=strata, cluster="family", ties=ties
        )

    names = ["cif", "event_free", "cumhaz"]
    check_slopes(fitted, table, [4, 8], names, 1e-6, product_limit=product_limit)
    check_variance(fitted(table), table, [4, 8], names, product_limit=product_limit)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_variances_of_independent_rows(ties):
    table = draw_table(200, 6, ties=12, causes=3).assign(family=np.arange(200))
    cohort = Cohort(table, weight="weight", block_rows=23)
    fit = riskset.cause_specific_cox(cohort, "x + z", strata="stratum", ties=ties)
    check_variance(fit, table, [1, 4, 8], ["cif", "event_free", "cumhaz"])


def test_cox_variances_under_frequency_weights_in_many_passes(monkeypatch):
    table, times = draw_table(120, 12, ties=12), np.arange(3, 15)
    repeated = Cohort(table.loc[table.index.repeat(table.copies)])
    expected = riskset.cause_specific_cox(repeated, "x + z").predict(table[:9], times, band=True)
    monkeypatch.setattr("riskset.pipelines.semiparametric.prediction.linearised._BLOCK_VALUES", 1)
    weighted = Cohort(table, weight="copies", weight_type="frequency", block_rows=50)
    found = riskset.cause_specific_cox(weighted, "x + z").predict(table[:9], times)
    for name in found.data_vars:
        assert_allclose(found[name], expected[name], rtol=1e-8, err_msg=name)


def test_the_baseline():
    table = draw_table(150, 7).assign(status=lambda t: t.status.replace(0, 2))

    def estimate(rows):
        dense = Dense(rows, weight="weight", strata="stratum")
        return np.array([dense.cumulative(dense.fit(), s, [0.3, 0.8]) for s in "ab"])

    fit = riskset.fine_gray(Cohort(table, weight="weight"), "x + z", 1, strata="stratum")
    found = fit.influence(times=[0.3, 0.8]).baseline_influence
    for row in ROWS[:3]:
        assert_allclose(found[row, 0], perturbed(estimate, table, row), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"), [(riskset.fine_gray, {"cause": 1}), (riskset.cause_specific_cox, {})]
)
def test_standardised_risk_against_the_infinitesimal_jackknife(model, options):
    table = draw_table(45, 8, ties=10).assign(status=lambda t: t.status.replace(0, 2))
    names = ["average_cif", "risk_difference", "risk_ratio"]

    def fitted(rows):
        return model(Cohort(rows, weight="weight"), "x + z", strata="stratum", **options)

    def estimate(rows):
        fit = fitted(rows)
        cubes = [fit.predict(rows.assign(z=z), [5], uncertainty="none").cif for z in (0, 1)]
        average = np.array([np.average(cube, axis=0, weights=rows.weight) for cube in cubes])
        return np.ravel([average, average - average[0], average / average[0]])

    found = fitted(table).standardize([5], by="z")
    assert list(found.setting) == [0, 1]
    assert_allclose(flat(found, names), estimate(table), atol=1e-12)
    slopes = np.array([perturbed(estimate, table, row) * table.weight[row] for row in table.index])
    se = flat(found, [f"{name}_se" for name in names])
    assert_allclose(se, np.sqrt((slopes**2).sum(axis=0)), rtol=1e-5, atol=1e-7)


def test_the_average_of_a_subgroup(tmp_path):
    table = draw_table(40, 11, ties=10)
    table.to_parquet(tmp_path / "cohort.parquet", row_group_size=7)
    chosen = table.site == "u"

    def estimate(rows):
        fit = riskset.cause_specific_cox(Cohort(rows, weight="weight"), "x")
        risks = fit.predict(rows[chosen], 5, uncertainty="none").cif
        return np.average(risks, axis=0, weights=rows.weight[chosen])

    slopes = np.array([perturbed(estimate, table, row) * table.weight[row] for row in table.index])
    for source in (table, tmp_path / "cohort.parquet"):
        fit = riskset.cause_specific_cox(Cohort(source, weight="weight"), "x")
        found = fit.standardize(5, filters=[("site", "==", "u")])
        assert_allclose(found.average_cif[0], estimate(table))
        assert_allclose(found.average_cif_se[0], np.sqrt((slopes**2).sum(axis=0)), rtol=1e-6)


def test_standardising_on_cells_of_rows_barely_moves_the_standard_error(monkeypatch):
    fit = riskset.cause_specific_cox(Cohort(draw_table(3000, 9, ties=30)), "x + z")
    exact = fit.standardize([10, 20], by="z")
    monkeypatch.setattr(
        "riskset.pipelines.semiparametric.prediction.standardized._MOST_SINGLE_ROWS", 0
    )
    pooled = fit.standardize([10, 20], by="z")
    assert_allclose(pooled.average_cif, exact.average_cif, rtol=1e-13)
    assert_allclose(pooled.risk_difference_se, exact.risk_difference_se, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "dense_options"),
    [
        (riskset.fine_gray, {"cause": 1}, {}),
        (riskset.fine_gray, {"cause": 1, "link": "logit"}, {"logit": True}),
        (riskset.cause_specific_cox, {}, {"carried": False, "efron": True}),
    ],
)
def test_the_cumulative_score_and_its_null_distribution(model, options, dense_options):
    table = draw_table(60, 10, ties=6, causes=1).assign(status=1)
    cohort = Cohort(table, weight="weight", block_rows=11)
    fit = model(cohort, "x + z", strata="stratum", proportionality_test=True, **options)
    found = fit.dataset.squeeze("cause")

    def process(rows):
        dense = Dense(rows, weight="weight", strata="stratum", **dense_options)
        until = dense.jump_time <= found.proportionality_time.values[:, None]
        return (until @ dense.evaluate(dense.fit())[1]).T

    assert_allclose(found.proportionality_process, process(table), atol=1e-8)
    largest = np.abs(process(table)).max(axis=1)
    assert_allclose(found.proportionality_statistic, largest)
    slopes = np.array([perturbed(process, table, row) * table.weight[row] for row in table.index])
    draws = np.tensordot(np.random.default_rng(0).normal(size=(20_000, len(table))), slopes, 1)
    expected = (np.abs(draws).max(axis=2) >= largest).mean(axis=0)
    assert_allclose(found.proportionality_p, expected, atol=0.02)
