import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, aalen_johansen

TIMES = np.array([0.5, 2, 3.5, 5, 8])
no_test = pytest.mark.filterwarnings("ignore:Gray's test", "ignore:Everyone at risk")


def drawn(n, seed=0):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 11, n).astype(float)
    return pd.DataFrame(
        {
            "time": time,
            "status": np.arange(n) % 3,
            "entry": np.floor(time * rng.random(n) ** 2 * 2) / 2,
            "w": rng.uniform(0.2, 3, n),
            "copies": rng.integers(1, 4, n),
            "arm": rng.choice(["a", "b", "c"], n),
        }
    )


def patterned():
    """Three groups, three causes and heavy ties, by arithmetic that R repeats."""
    i = np.arange(300)
    time = 1 + (i * i + 3 * i) % 23 + (i % 3) * (i % 5)
    columns = {"status": (i * 7 + i // 11) % 4, "g": i % 3, "w": 1 + (i % 7) / 4}
    return pd.DataFrame({"time": time, "entry": np.maximum(0, time - 1 - i % 13), **columns})


def dense(table, weight, entry):
    """Both incidences and event-free survival at TIMES, from the definition."""
    time, status = table.time.values, table.status.values
    start = table.entry.values if entry else -1
    out = np.zeros((3, TIMES.size), weight.dtype)
    out[2] = free = 1
    for t in np.unique(time[status > 0]):
        at_risk = weight[(start < t) & (time >= t)].sum()
        hazard = np.array([weight[(time == t) & (status == k)].sum() for k in (1, 2)]) / at_risk
        out[:2, t <= TIMES] += free * hazard[:, None]
        out[2, t <= TIMES] = free = free * (1 - hazard.sum())
    return out


def influence(table, weight, entry):
    """Each row's weight times the slope in it, by a complex step."""
    steps = weight + 1e-30j * np.diag(weight)
    return np.array([dense(table, each, entry).imag for each in steps]) * 1e30


def stacked(cube, suffix=""):
    return np.vstack([cube[f"cif{suffix}"].values, cube[f"event_free{suffix}"].values])


@no_test
@given(st.integers(0, 999), st.integers(6, 50), st.booleans(), st.booleans(), st.integers(4, 60))
def test_curves_and_errors_match_the_definition(seed, n, weighted, entry, block_rows):
    table = drawn(n, seed)
    roles = {"weight": "w" if weighted else None, "entry": "entry" if entry else None}
    fit = aalen_johansen(Cohort(table, **roles, block_rows=block_rows), by="arm")
    cube = fit.predict(None, TIMES, extrapolate=True)
    for g, (arm, rows) in enumerate(table.groupby("arm")):
        found, weight = cube.isel(profile=g), rows.w.values if weighted else np.ones(len(rows))
        assert found.arm == arm
        assert_allclose(stacked(found), dense(rows, weight, entry), atol=1e-12)
        variance = (influence(rows, weight, entry) ** 2).sum(axis=0)
        assert_allclose(stacked(found, "_se") ** 2, variance, atol=1e-12)
        start = rows.entry.values if entry else -1
        at_risk = [weight[(start < t) & (rows.time >= t)].sum() for t in TIMES]
        assert_allclose(found.at_risk, at_risk, atol=1e-12)


@pytest.mark.parametrize("roles", [{}, {"weight": "w"}, {"weight": "w", "entry": "entry"}])
def test_covariance_between_times_is_that_of_the_influence(roles):
    table = drawn(80)
    fit = aalen_johansen(Cohort(table, **roles, block_rows=30))
    group = np.zeros(1, np.int32)
    [found] = fit._covariances(group, fit._last_jump(group, TIMES[None]))
    slopes = influence(table, table.w.values if roles else np.ones(80), "entry" in roles)
    assert_allclose(found, np.einsum("iks,ikt->kst", slopes, slopes), atol=1e-14)


def test_stored_covariance_with_delayed_entry_is_near_that_of_the_influence():
    table = drawn(5000).assign(one=1.0)
    cohorts = Cohort(table, entry="entry"), Cohort(table, entry="entry", weight="one")
    stored, exact = (aalen_johansen(c).predict(None, TIMES, band=True) for c in cohorts)
    assert_allclose(stored.cif_band_upper - stored.cif, exact.cif_band_upper - exact.cif, rtol=0.01)


def test_survfit_with_weights_and_delayed_entry():
    # survfit(Surv(entry, time, factor(status)) ~ 1, d, weights = w, id = id), survival 3.5.3
    cube = aalen_johansen(Cohort(patterned(), entry="entry", weight="w")).predict(None, 15)
    found = cube.isel(profile=0)
    expected = [0.254992250031, 0.286296527647, 0.233228798275, 0.225482424048]
    assert_allclose(stacked(found)[:, 0], expected, rtol=1e-9)
    expected = [0.0414034370401, 0.0416361611586, 0.0393870563803, 0.0290363378995]
    assert_allclose(stacked(found, "_se")[:, 0], expected, rtol=1e-9)


def test_grays_test_is_cumincs():
    # cuminc(d$time, d$status, d$g)$Tests, cmprsk 2.2.11
    fit = aalen_johansen(Cohort(patterned(), block_rows=70), by="g")
    assert_allclose(fit.dataset.gray_statistic, [2.58261559434, 2.76713815253, 2.07548234814])
    assert_allclose(fit.dataset.gray_p, [0.274911020039, 0.250682250455, 0.354253976954])
    assert "Gray's test 2.58 on 2 df" in repr(fit)


def test_a_group_gone_before_any_event_adds_no_degree_of_freedom():
    early = pd.DataFrame({"time": [0.1, 0.2], "status": 0, "g": 9})
    more, plain = (
        aalen_johansen(Cohort(table), by="g").dataset
        for table in (pd.concat([patterned(), early]), patterned())
    )
    assert_allclose(more.gray_p, plain.gray_p)
    assert (more.gray_df == 2).all()


@pytest.mark.parametrize(
    ("roles", "by", "reason"),
    [
        ({"weight": "w"}, "arm", "sampling weights"),
        ({"entry": "entry"}, "arm", "delayed entry"),
        ({}, "w", "at most 300 groups"),
        ({"filters": [("arm", "==", "a")]}, "arm", "only one group"),
    ],
)
def test_grays_test_is_declined_with_the_reason(roles, by, reason):
    with pytest.warns(RisksetWarning, match=reason):
        fit = aalen_johansen(Cohort(drawn(400), **roles), by=by)
    assert fit.dataset.gray_p.isnull().all()
    assert reason in fit.notes[-1]
    assert fit.dataset.curve_cif.notnull().all()


@no_test
@pytest.mark.parametrize("entry", [None, "entry"])
def test_frequency_weights_equal_repeated_rows(entry):
    table = drawn(90)
    counted = Cohort(table, entry=entry, weight="copies", weight_type="frequency")
    repeated = Cohort(table.loc[table.index.repeat(table.copies)], entry=entry)
    xr.testing.assert_allclose(*(aalen_johansen(c, by="arm").dataset for c in (counted, repeated)))


@no_test
def test_a_cluster_gives_the_same_as_one_block(request):
    def cube(**options):
        cohort = Cohort(drawn(200), entry="entry", weight="w", **options)
        return aalen_johansen(cohort, by="arm").predict(None, TIMES, band=True)

    here = cube()
    request.getfixturevalue("on_cluster")
    xr.testing.assert_allclose(cube(block_rows=45), here)


def test_a_saved_fit_gives_bands_without_the_cohort(mgus2, tmp_path):
    fit = aalen_johansen(Cohort(mgus2, censored="censored"), by="sex")
    fit.save(tmp_path / "fit")
    cubes = [
        each.predict([{"sex": "M"}, {"sex": "F"}], [120, 12, 60], band=(10, 100))
        for each in (fit, riskset.load_fit(tmp_path / "fit"))
    ]
    xr.testing.assert_identical(*cubes)
    inside = cubes[0].sel(time=[12, 60])
    assert (inside.cif_band_lower < inside.cif_lower).all()
    assert (inside.event_free_band_upper > inside.event_free_upper).all()
    assert cubes[0].cif_band_lower.sel(time=120).isnull().all()


def test_a_band_with_weights_and_entry_needs_the_same_rows():
    fit = aalen_johansen(Cohort(drawn(80), entry="entry", weight="w"))
    with pytest.raises(RisksetError, match="pass `cohort=`"):
        type(fit)(fit.dataset).predict(None, TIMES, band=True)
    other = Cohort(drawn(80, seed=1), entry="entry", weight="w")
    with pytest.raises(RisksetError, match="does not have the rows"):
        type(fit)(fit.dataset, other).predict(None, TIMES, band=True)


def test_past_the_last_follow_up():
    fit = aalen_johansen(Cohort(drawn(50)))
    with pytest.warns(RisksetWarning, match="past the last follow-up"):
        cube = fit.predict(None, [10, 11])
    assert cube.cif.isnull().values.tolist() == [[[False, True]] * 2]
    assert cube.at_risk.sel(time=11) == 0
    assert_allclose(fit.predict(None, 11, extrapolate=True).cif, cube.cif.sel(time=[10]))


def test_everybody_censored(tmp_path):
    with pytest.warns(RisksetWarning, match="Everybody is censored"):
        aalen_johansen(Cohort(drawn(30).assign(status=0)), by="arm").save(tmp_path / "fit")
    fit = riskset.load_fit(tmp_path / "fit")
    cube = fit.predict(None, [1, 3], band=True)
    assert cube.cif.shape == (3, 1, 2)
    assert (cube.cif == 0).all() and cube.cif_band_upper.isnull().all()
    assert (cube.event_free == 1).all() and cube.event_free_lower.isnull().all()
    assert "arm=c" in repr(fit)


def test_everybody_fails_of_one_cause():
    table = pd.DataFrame({"time": np.arange(49.0), "status": 1})
    cube = aalen_johansen(Cohort(table)).predict(None, [0, 48]).squeeze()
    assert_allclose(cube.cif, [1 / 49, 1])
    assert_allclose(cube.cif_se, [np.sqrt(48 / 49**3), 0])
    assert_allclose(cube.cif_lower[1], 1)


def test_a_risk_set_that_empties_early_is_pointed_out():
    table = pd.DataFrame({"entry": [0, 2, 2], "time": [1, 3, 4], "status": [1, 2, 0]})
    with pytest.warns(RisksetWarning, match="before others had entered"):
        aalen_johansen(Cohort(table, entry="entry"))


def test_summary(mgus2):
    fit = aalen_johansen(Cohort(mgus2, censored="censored"), by="sex")
    events = mgus2[mgus2.status != "censored"].groupby(["sex", "status"], observed=True).size()
    assert fit.summary().events.tolist() == events.tolist()
    table, cube = fit.summary(times=[12, 60], level=0.9), fit.predict(None, [12, 60], level=0.9)
    assert_allclose(table.upper, cube.cif_upper.values.ravel())
    assert table.at_risk.iloc[0] == ((mgus2.sex == "F") & (mgus2.time >= 12)).sum()


def test_every_patient_gets_the_curve_of_their_group():
    cohort = Cohort(table := drawn(40))
    fit = aalen_johansen(cohort, by="arm")
    assert_allclose(fit.predict(cohort, 3).cif, fit.predict(table, 3).cif)


def test_refusals():
    stays = pd.DataFrame({"id": 1, "entry": [0, 1], "time": [1, 2], "status": [0, 1], "n": [1, 2]})
    with pytest.raises(RisksetError, match="one weight"):
        aalen_johansen(Cohort(stays, entry="entry", id="id", weight="n", weight_type="frequency"))
    with pytest.raises(RisksetError, match="arm"):
        aalen_johansen(Cohort(drawn(40)), by="arm").predict({"arm": "z"}, 1)
