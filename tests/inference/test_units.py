"""Matched sets and subjects with several events are the independent unit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import draw_table
from distributed import Client
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, RisksetWarning
from riskset.kernels.hashing import streams
from riskset.kernels.resampling import poisson_counts
from riskset.pipelines.cohort.subjects import subject_keys

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The variance of log(60/40), from 60 and 40 discordant pairs.
PAIRED_SE = np.sqrt(1 / 60 + 1 / 40)
MODELS = [(riskset.fine_gray, {"cause": 1}), (riskset.cause_specific_cox, {})]


def pairs():
    exposed = np.tile([1, 0], 100)
    fails = np.repeat(np.arange(100) < 60, 2) == (exposed == 1)
    table = {"pair": np.arange(200) // 2, "x": exposed, "time": 2 - fails, "status": fails * 1}
    return pd.DataFrame(table)


def sets(size=4, n=240, ties=0):
    return draw_table(n, 1, ties).assign(set=np.arange(n) // size, id=np.arange(n))


def readmissions():
    rng, rows = np.random.default_rng(1), []
    for subject in range(200):
        start, rate = 0.0, rng.gamma(0.5, 2)
        while (stop := start + rng.exponential(1 / rate)) < 5:
            rows.append((subject, subject % 2, start, stop, 1))
            start = stop
        rows.append((subject, subject % 2, start, 5.0, 0))
    return pd.DataFrame(rows, columns=["id", "treated", "start", "time", "status"])


@pytest.mark.parametrize(("model", "options"), MODELS)
@pytest.mark.parametrize("weight", [None, "w"])
def test_pairs_have_the_variance_of_the_discordant_pairs(model, options, weight):
    fit = model(Cohort(pairs().assign(w=3.0), weight=weight), "x", strata="pair", **options)
    assert fit.dataset.coef_se.item() == pytest.approx(PAIRED_SE)
    assert fit.dataset.attrs["independent_unit"] == "stratum (pair)"
    assert "100 strata are small" in str(fit)


@pytest.mark.parametrize(("model", "options"), MODELS)
@pytest.mark.parametrize("labels", [int, str])
def test_sets_are_clusters_in_everything(model, options, labels):
    table = sets()
    table["set"] = table.set if labels is int else pd.Categorical("s" + table.set.astype(str))
    options = options | {"strata": "set", "bootstrap": 6, "proportionality_test": True}
    fit = model(Cohort(table, weight="weight", id="id", block_rows=37), "x + z", **options)
    stated = model(Cohort(table, weight="weight", id="id"), "x + z", cluster="set", **options)
    for name in "coef_se", "coef_bootstrap", "proportionality_p":
        assert_allclose(fit.dataset[name], stated.dataset[name], rtol=1e-5)
    averages = [each.standardize(0.6, by="z", extrapolate=True) for each in (fit, stated)]
    assert (averages[0].risk_difference_se[1] > 0).all()
    assert_allclose(averages[0].risk_difference_se, averages[1].risk_difference_se)


def test_folds_keep_sets_whole():
    options = {"strata": "set", "select": "cv", "folds": 3, "lambdas": [0.1, 0.01]}
    found, stated = (
        riskset.fine_gray_path(Cohort(sets()), "x + z", 1, cluster=cluster, **options).dataset
        for cluster in (None, "set")
    )
    assert_allclose(found.cv_deviance, stated.cv_deviance)


def test_a_large_stratum_among_sets_keeps_its_subjects_apart():
    table = sets(2).assign(set=lambda t: t.set.clip(upper=60), half=lambda t: t.id % 2 * 0)
    table["unit"] = np.where(table.set < 60, table.set, 1000 + table.id)
    found, stated = (
        riskset.fine_gray(Cohort(table, id="id"), "x", 1, strata=["half", "set"], cluster=cluster)
        for cluster in (None, "unit")
    )
    assert_allclose(found.dataset.coef_se, stated.dataset.coef_se)


def test_a_few_large_strata_are_not_units():
    fit = riskset.fine_gray(Cohort(sets(40)), "x", 1, strata="set")
    stated = riskset.fine_gray(Cohort(sets(40)), "x", 1, strata="set", cluster="id")
    assert fit.dataset.attrs["independent_unit"] == "row"
    assert_allclose(fit.dataset.coef_se, stated.dataset.coef_se)


def test_sets_are_counted_in_subjects_however_their_rows_are_split():
    table = pairs().assign(id=np.arange(200), w=2.0)
    pieces = [
        table.assign(start=table.time * k / 20, time=table.time * (k + 1) / 20, status=0)
        for k in range(20)
    ]
    pieces[-1]["status"] = table.status
    cohort = Cohort(pd.concat(pieces), id="id", entry="start", weight="w", block_rows=999)
    fit = riskset.cause_specific_cox(cohort, "x", strata="pair")
    assert fit.dataset.coef_se.item() == pytest.approx(PAIRED_SE)


def test_a_cluster_that_splits_the_sets_is_obeyed_with_a_warning():
    with pytest.warns(RisksetWarning, match="`id` splits small strata"):
        fit = riskset.fine_gray(
            Cohort(pairs().assign(id=range(200))), "x", 1, strata="pair", cluster="id"
        )
    residuals = 60 * (0.16**2 + 0.24**2) + 40 * (0.36**2 + 0.24**2)
    assert fit.dataset.coef_se.item() == pytest.approx(np.sqrt(residuals) / 24)


def test_a_set_drawn_twice_is_two_sets():
    table = sets(6, ties=2)
    fit = riskset.cause_specific_cox(Cohort(table, block_rows=50), "x", strata="set", bootstrap=2)
    keys = subject_keys(table.set.to_numpy())
    counts = poisson_counts(keys, np.ones(len(table), int), streams(0, "bootstrap", 2), 1.0)
    for found, count in zip(fit.dataset.coef_bootstrap, counts.T, strict=True):
        drawn = pd.concat([table[count > k].assign(copy=k) for k in range(int(count.max()))])
        by_hand = riskset.cause_specific_cox(Cohort(drawn), "x", strata=["set", "copy"])
        assert_allclose(found, by_hand.dataset.coef, atol=1e-6)


def test_one_set_gives_no_interval_for_its_own_risk(tmp_path):
    cohort = Cohort(pairs())
    riskset.fine_gray(cohort, "x", 1, strata="pair").save(tmp_path / "fit")
    fit = riskset.load_fit(tmp_path / "fit", cohort=cohort)
    with pytest.warns(RisksetWarning, match="within one matched set"):
        cube = fit.predict({"x": 1, "pair": 3}, 1)
    assert cube.cif.item() == pytest.approx(1 - np.exp(-0.6))
    assert np.isnan(cube.cif_upper.item())


def test_several_events_make_the_subject_the_unit():
    cohort = Cohort(readmissions(), entry="start", id="id", block_rows=300)
    fit = riskset.cause_specific_cox(cohort, "treated")
    # coxph(Surv(start, time, status) ~ treated, id = id)
    assert fit.dataset.coef_se.item() == pytest.approx(0.2201145, rel=1e-6)
    assert np.isnan(fit.dataset.lr_p.item())
    assert fit.dataset.attrs["independent_unit"] == "subject (id)"
    smooth, stated = (
        riskset.case_base(cohort, "treated", ratio=10, cluster=cluster) for cluster in (None, "id")
    )
    assert_allclose(smooth.dataset.coef_se, stated.dataset.coef_se)
    assert smooth.dataset.coef_se.values[0, 1] == pytest.approx(0.22, rel=0.05)


def test_strata_by_event_number_leave_the_subject_as_the_unit():
    table = readmissions().assign(number=lambda t: t.groupby("id").cumcount())
    found, stated = (
        riskset.cause_specific_cox(
            Cohort(table, entry="start", id="id"), "treated", strata="number", cluster=cluster
        )
        for cluster in (None, "id")
    )
    assert_allclose(found.dataset.coef_se, stated.dataset.coef_se)


def test_workers_find_the_same_units_and_the_same_support(cluster):
    table = sets(ties=3).assign(age=lambda t: t.set % 7)

    def results():
        cohort = Cohort(table, entry="entry", block_rows=100)
        matched = riskset.fine_gray(cohort, "x + age", 1, strata="set", bootstrap=2)
        late = riskset.cause_specific_cox(cohort, "z * site", strata="site")
        rows = Cohort(readmissions(), entry="start", id="id", block_rows=300)
        again, curves = riskset.cause_specific_cox(rows, "treated"), riskset.aalen_johansen(rows)
        return [fit.dataset for fit in (matched, late, again, curves)]

    with pytest.warns(RisksetWarning):
        here = results()
        with Client(cluster):
            there = results()
    for one, other in zip(here, there, strict=True):
        xr.testing.assert_allclose(one, other)
        assert one.attrs["notes"] == other.attrs["notes"]
