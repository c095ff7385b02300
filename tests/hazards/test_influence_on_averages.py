"""Standardised risks against the infinitesimal jackknife of their dense definition."""

import numpy as np
import pytest
from dense import Dense, cox_risks, draw_table, flat, slopes, standard_errors
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

NAMES = ["average_cif", "risk_difference", "risk_ratio"]
TIMES = [3, 5]
DESIGNS = {
    "plain": ({}, {}, None),
    "weighted": ({"weight": "weight"}, {"strata": "stratum"}, None),
    "clustered": ({"weight": "weight", "entry": "entry"}, {"strata": "stratum"}, "family"),
}


def risks(solutions, rows):
    """(row, cause, time)."""
    if len(solutions) == 1:
        return solutions[0].incidence(rows, TIMES)[:, None]
    return cox_risks(solutions, rows, TIMES)


def check(found, names, estimate, hazards, units=None):
    assert_allclose(flat(found, names), estimate(*(h.at(h.fit()) for h in hazards)), atol=1e-9)
    expected = standard_errors(slopes(estimate, *hazards, curves="crr"), hazards[0].v, units)
    assert_allclose(flat(found, [f"{name}_se" for name in names]), expected, rtol=1e-8, atol=1e-12)


def check_contrasts(fit, table, hazards, cluster):
    settings = [table.assign(z=z) for z in (0, 1)]

    def estimate(*solutions):
        v = solutions[0].dense.v
        average = np.array([np.tensordot(v, risks(solutions, rows), 1) for rows in settings])
        return np.ravel([average / v.sum(), (average - average[0]) / v.sum(), average / average[0]])

    found = fit.standardize(TIMES, by="z")
    assert list(found.setting) == [0, 1]
    check(found, NAMES, estimate, hazards, table[cluster] if cluster else None)


@pytest.mark.parametrize("link", ["cloglog", "logit"])
@pytest.mark.parametrize("design", DESIGNS)
def test_fine_gray(design, link):
    table, (roles, options, cluster) = draw_table(70, 8, ties=10), DESIGNS[design]
    if cluster:
        options = {**options, "censoring_strata": "z", "administrative_end": "end"}
    cohort = Cohort(table, block_rows=19, **roles)
    fit = riskset.fine_gray(cohort, "x + z", 1, link=link, cluster=cluster, **options)
    check_contrasts(fit, table, [Dense(table, logit=link == "logit", **roles, **options)], cluster)


@pytest.mark.parametrize("design", DESIGNS)
def test_cox(design):
    table, (roles, options, cluster) = draw_table(70, 8, ties=10), DESIGNS[design]
    cohort = Cohort(table, block_rows=19, **roles)
    fit = riskset.cause_specific_cox(cohort, "x + z", cluster=cluster, **options)
    hazards = [Dense(table, k, carried=False, efron=True, **roles, **options) for k in (1, 2)]
    check_contrasts(fit, table, hazards, cluster)


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("carried", [False, True])
def test_the_average_of_a_subgroup(carried, from_file, tmp_path):
    source = table = draw_table(50, 11, ties=10)
    if from_file:
        table.to_parquet(source := tmp_path / "cohort.parquet", row_group_size=7)
    cohort = Cohort(source, weight="weight")
    fit = riskset.fine_gray(cohort, "x", 1) if carried else riskset.cause_specific_cox(cohort, "x")
    shared = {"carried": carried, "efron": not carried, "weight": "weight", "columns": ["x"]}
    hazards = [Dense(table, cause, **shared) for cause in fit.dataset.cause.values]

    def estimate(*solutions):
        v = solutions[0].dense.v * (table.site == "u").to_numpy()
        return np.ravel(np.tensordot(v, risks(solutions, table), 1) / v.sum())

    check(fit.standardize(TIMES, filters=[("site", "==", "u")]), NAMES[:1], estimate, hazards)


def test_sharing_gradients_above_ten_thousand_rows_barely_moves_the_standard_error():
    table = draw_table(3000, 9, ties=30).assign(copies=4)
    weighted = Cohort(table, weight="copies", weight_type="frequency")
    exact, pooled = (
        riskset.cause_specific_cox(cohort, "x + z").standardize([10, 20], by="z")
        for cohort in (weighted, Cohort(table.loc[table.index.repeat(4)]))
    )
    assert_allclose(pooled.average_cif, exact.average_cif, rtol=1e-9)
    assert_allclose(pooled.risk_difference_se, exact.risk_difference_se, rtol=1e-3)
