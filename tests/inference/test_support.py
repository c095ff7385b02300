"""No tight interval where the data say nothing, and no number for a cell that no row had."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dense import draw_table
from numpy.testing import assert_allclose
from scipy.integrate import quad

import riskset
from riskset import Cohort, RisksetError, RisksetWarning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODELS = {
    "cox": riskset.cause_specific_cox,
    "fine_gray": partial(riskset.fine_gray, cause=1),
    "logit": partial(riskset.fine_gray, cause=1, link="logit"),
    "parametric": riskset.parametric,
    "lognormal": partial(riskset.parametric, distribution="lognormal"),
    "case_base": partial(riskset.case_base, ratio=5),
}
BAYESIAN = partial(riskset.bayesian_weibull, draws=200, chains=2)


def without_events(level):
    table = draw_table(200, 0)
    return table.assign(status=table.status.mask((table.site == level) & (table.status == 1), 0))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("level", "weight"), [("u", None), ("w", "weight")])
def test_a_level_without_events_has_no_limits_and_the_others_keep_theirs(model, level, weight):
    with pytest.warns(RisksetWarning, match="infinite"):
        fit = MODELS[model](Cohort(without_events(level), weight=weight), "x + site")
    with pytest.warns(RisksetWarning, match="rest on an infinite"):
        cube = fit.predict({"x": 0, "site": [level, "v"]}, 0.6, transform="plain", band=True)
    for name in "cif_se", "cif_lower", "cif_upper", "cif_band_upper":
        assert cube[name].isnull().values[:, 0, 0].tolist() == [True, False]
    assert 0.02 < cube.cif_se.values[1, 0, 0] < 0.1
    assert cube.cif_se[:, 1:].notnull().all()
    if model != "case_base":
        with pytest.warns(RisksetWarning, match="rest on an infinite"):
            found = fit.standardize(0.6, by="site", values=["v", level]).isel(cause=0, time=0)
        assert found.average_cif_upper.isnull().values.tolist() == [False, True]
        assert found.risk_ratio_upper[1].isnull() and found.risk_difference_upper[1].isnull()
        assert fit.standardize(0.6, by="x", values=[0, 1]).risk_ratio_upper.notnull().all()


@pytest.mark.parametrize("model", ["fine_gray", "parametric", "case_base"])
def test_a_slope_within_a_level_without_events_is_not_determined(model):
    with pytest.warns(RisksetWarning, match="infinite"):
        fit = MODELS[model](Cohort(without_events("w"), weight="weight"), "x * site")
    se = fit.summary().se.loc[1]
    assert se.index[np.isinf(se)].tolist() == ["site[T.w]", "x:site[T.w]"]


def test_separation_within_one_stratum_spares_the_others_and_the_bootstrap_too(tmp_path):
    table = draw_table(200, 0, causes=1).query("status == 0 or z == 1 or stratum == 'b'")
    with pytest.warns(RisksetWarning, match="infinite"):
        fit = riskset.cause_specific_cox(Cohort(table), "z:stratum", strata="stratum")
    fit.save(tmp_path / "fit")
    fit = riskset.load_fit(tmp_path / "fit", cohort=Cohort(table))
    with pytest.warns(RisksetWarning, match="rest on an infinite"):
        cube = fit.predict({"z": [0, 1, 0, 1], "stratum": list("aabb")}, 0.6)
    assert cube.cif_upper.isnull().values.ravel().tolist() == [True, False, False, False]


def test_a_stratum_or_group_without_events_has_no_limits():
    cohort = Cohort(without_events("w"))
    with pytest.warns(RisksetWarning, match="no event of some cause"):
        curves = riskset.aalen_johansen(cohort, by="site")
    assert curves.summary().upper.isna().tolist() == [False] * 4 + [True, False]
    for fit in curves, riskset.cause_specific_cox(cohort, "x", strata="site"):
        with pytest.warns(RisksetWarning, match="no event of that cause"):
            cube = fit.predict({"x": 0, "site": ["w", "v"]}, 0.6)
        assert cube.cif_upper.isnull().values[..., 0].tolist() == [[True, False], [False, False]]
        assert cube.event_free_upper.notnull().all()


def by_age(*early):
    table = draw_table(300, 0).assign(entry=50.0).eval("time = 50 + time")
    rows = pd.DataFrame(early, columns=["entry", "time", "status"]).assign(x=0.0)
    return pd.concat([table[rows.columns], rows]).astype(float)


STEPS = {
    "cox": lambda cohort: riskset.cause_specific_cox(cohort, "x"),
    "fine_gray": lambda cohort: riskset.fine_gray(cohort, "x", 1),
    "aalen_johansen": riskset.aalen_johansen,
}


@pytest.mark.parametrize("model", STEPS)
@pytest.mark.parametrize("block_rows", [None, 7])
@pytest.mark.parametrize(
    ("early", "warning", "missing"),
    [
        ([], None, [True, True, False]),
        ([(30, 31, 1)], "Everyone at risk", [True, True, True]),
        ([(30, 31, 1)] * 9, "Everyone at risk", [True, True, True]),
        ([(30, 31, 0)], "long stretch", [True, True, False]),
        ([(30, 31, 1), (30, 51, 0)], "at most 5 had entered", [True, False, False]),
    ],
)
def test_late_entry_leaves_times_without_limits(model, block_rows, early, warning, missing):
    fit = STEPS[model](Cohort(by_age(*early), entry="entry", block_rows=block_rows))
    assert [warning in note for note in fit.notes] == [True] * bool(warning)
    with pytest.warns(RisksetWarning, match="NaN for limits"):
        cube = fit.predict({"x": 0}, [20, 40, 50.6])
    assert cube.cif_upper.isnull().values[0, 0].tolist() == missing


@pytest.mark.parametrize("model", [riskset.parametric, BAYESIAN])
def test_a_smooth_risk_from_before_any_entry_has_no_limits(model):
    table = draw_table(300, 0).assign(entry=1.0).eval("time = 1 + time")
    with pytest.warns(RisksetWarning, match="hazard before entry"):
        fit = model(Cohort(table, entry="entry"), "z")
    with pytest.warns(RisksetWarning, match="before anyone had entered"):
        assert fit.predict({"z": 0}, 1.5).cif_upper.isnull().all()
    with pytest.warns(RisksetWarning, match="before anyone had entered"):
        assert fit.standardize(1.5).average_cif_upper.isnull().all()
    usual = model(Cohort(draw_table(300, 0), entry="entry"), "z")
    assert usual.predict({"z": 0}, 1).cif_upper.notnull().all()


@pytest.mark.parametrize("codes", [(0, 1), (1, 2)])
def test_the_prior_of_a_rare_indicator_is_that_of_a_common_one(codes):
    table = pd.DataFrame({"time": 5.0, "status": 0, "r": [codes[1]] * 5 + [codes[0]] * 995})
    table.loc[900:, "status"], table.loc[900:, "time"] = 1, np.linspace(0.01, 4.99, 100)
    with pytest.warns(RisksetWarning, match="'r' on one side only"):
        draws = riskset.bayesian_weibull(Cohort(table), "r", draws=2000).dataset.coef_draws
    expected = 100 * 25 / table.time[5:].sum()

    def density(coef):
        return np.exp(-(coef**2) / (2 * 6.25**2) - expected * np.exp(coef))

    mean = quad(lambda b: b * density(b), -40, 6)[0] / quad(density, -40, 6)[0]
    assert draws.sel(term="r").mean().item() == pytest.approx(mean, abs=0.5)


@pytest.mark.parametrize("model", [*MODELS, "bayesian"])
@pytest.mark.parametrize("empty", [("w", "b"), ("u", "a")])
def test_an_empty_cell_is_dropped_and_has_no_prediction(model, empty, tmp_path):
    table = draw_table(240, 0).query("site != @empty[0] or stratum != @empty[1]")
    table = table.assign(cell=table.site + table.stratum)
    fit_to = partial(MODELS.get(model, BAYESIAN), Cohort(table))
    with pytest.warns(RisksetWarning, match=r"Dropped 'site\[T.w\]:stratum\[T.b\]'"):
        fit_to("x + site * stratum").save(tmp_path / "fit")
    fit = riskset.load_fit(tmp_path / "fit", cohort=Cohort(table))
    cells = table.drop_duplicates("cell")[["x", "site", "stratum", "cell"]]
    found, expected = fit.predict(cells, 0.6), fit_to("x + cell").predict(cells, 0.6)
    for name in "cif", "cif_se":
        assert_allclose(found[name], expected[name], atol=0.03 if model == "bayesian" else 1e-6)
    with pytest.warns(RisksetWarning, match="no row that the fit compared"):
        assert fit.predict({"x": 0, "site": empty[0], "stratum": empty[1]}, 0.6).cif.isnull().all()
    if model != "case_base":
        with pytest.warns(RisksetWarning, match="no row that the fit compared"):
            average = fit.standardize(0.6, by="stratum").average_cif
        assert average.isnull().values[:, 0, 0].tolist() == [empty[1] == "a", empty[1] == "b"]


@pytest.mark.parametrize("formula", ["C(z) * site", "C(z):site", "site / z"])
def test_effects_within_strata_are_those_of_separate_fits(formula):
    table = draw_table(240, 0)
    with pytest.warns(RisksetWarning, match="Dropped"):
        fit = riskset.cause_specific_cox(Cohort(table), formula, strata="site", bootstrap=2)
    alone = {k: riskset.cause_specific_cox(Cohort(own), "z") for k, own in table.groupby("site")}
    assert_allclose(fit.dataset.loglik, sum(each.dataset.loglik for each in alone.values()))
    for site, each in alone.items():
        found, expected = (f.predict({"z": [0, 1], "site": site}, 0.6) for f in (fit, each))
        assert_allclose(found.cif, expected.cif)
        assert_allclose(found.cif_se, expected.cif_se)


def test_a_matching_variable_is_dropped_but_a_repeated_column_is_refused():
    table = draw_table(240, 0).assign(set=np.arange(240) // 6).eval("age = 40 + set")
    with pytest.warns(RisksetWarning, match="Dropped 'age'"):
        fit = riskset.fine_gray(Cohort(table), "age + x", 1, strata="set")
    plain = riskset.fine_gray(Cohort(table), "x", 1, strata="set")
    assert_allclose(fit.dataset.coef_se, plain.dataset.coef_se)
    own = table.set[table.status == 1].iloc[0]
    with pytest.warns(RisksetWarning, match="no row that the fit compared"):
        cube = fit.predict({"x": 0, "set": own, "age": [40 + own, 41 + own]}, 0.2)
    assert cube.cif.isnull().values.ravel().tolist() == [False, True]
    with pytest.raises(RisksetError, match="is collinear with 'x'"):
        riskset.fine_gray(Cohort(table), "age + x + I(2 * x)", 1, strata="set")


def fine_gray_cohort(n, censoring=0.0, entry=0.0, competing=True):
    """A subdistribution log hazard ratio of 0.5 for z, which also moves censoring and entry."""
    rng = np.random.default_rng(0)
    z, u = rng.integers(2, size=n), rng.random(n)
    share = -np.log1p(-u) / (0.6 * np.exp(0.5 * z))
    first = share < 1
    time = np.where(first, -np.log1p(-share * first), rng.exponential(size=n))
    start = rng.uniform(0, 0.05 + entry * z) * bool(entry)
    end = start + rng.exponential(2 * np.exp(-censoring * z))
    status = np.where(first, 1, 2 * competing) * (time <= end)
    table = {"z": z, "x": rng.normal(size=n), "entry": start, "status": status}
    table = pd.DataFrame(table).assign(time=np.minimum(time, end)).query("time > entry")
    return Cohort(table, entry="entry" if entry else None, block_rows=n // 3)


@pytest.mark.parametrize(
    ("process", "n"), [("censoring", 1500), ("entry", 1500), ("entry", 90_000)]
)
def test_fine_gray_warns_of_weights_that_depend_on_a_term(process, n):
    cohort = fine_gray_cohort(n, **{process: 1.2})
    with pytest.warns(RisksetWarning, match=f"{process.title()} depends on 'z', which"):
        pooled = riskset.fine_gray(cohort, "x + z", 1)
    mended = riskset.fine_gray(cohort, "x + z", 1, censoring_strata="z")
    assert not any("depends" in note for note in mended.notes)
    assert abs(pooled.dataset.coef - mended.dataset.coef).values[0, 1] > 0.04


@pytest.mark.parametrize(
    "options", [{}, {"censoring": 0.2}, {"censoring": 1.2, "competing": False}]
)
def test_fine_gray_is_silent_where_the_weights_are_near_enough(options):
    cohort = fine_gray_cohort(16_000, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pooled = riskset.fine_gray(cohort, "x + z", 1)
    mended = riskset.fine_gray(cohort, "x + z", 1, censoring_strata="z")
    assert_allclose(pooled.dataset.coef, mended.dataset.coef, atol=0.02)


def test_case_base_needs_a_start_within_follow_up():
    fit = riskset.case_base(Cohort(by_age(), entry="entry"), "x", ratio=5)
    with pytest.warns(RisksetWarning, match="before"):
        assert fit.predict({"x": 0}, 50.5).cif_upper.isnull().all()
    assert fit.predict({"x": 0}, 50.5, start=50).cif_upper.notnull().all()


@pytest.mark.parametrize("method", ["glm", "gam"])
def test_a_hazard_ratio_has_limits_only_if_it_avoids_the_infinite_coefficient(method):
    cohort = Cohort(without_events("w"), weight="weight")
    with pytest.warns(RisksetWarning, match="infinite"):
        fit = riskset.case_base(cohort, "cr(time, df=3) + x + site", ratio=5, method=method)
    with pytest.warns(RisksetWarning, match="rest on an infinite"):
        ratio = fit.hazard_ratio({"x": 1, "site": ["w", "v"]}, {"x": 0, "site": "w"}, 0.5)
    assert ratio.hazard_ratio_upper.isnull().values[:, 0, 0].tolist() == [False, True]


def test_a_path_gives_the_same_warnings():
    path = partial(riskset.fine_gray_path, cause=1, lambdas=[0.05])
    with pytest.warns(RisksetWarning, match="Censoring depends on 'z'"):
        path(fine_gray_cohort(1500, censoring=1.2), "x + z")
    with pytest.warns(RisksetWarning, match="Everyone at risk"):
        path(Cohort(by_age((30, 31, 1)), entry="entry"), "x")
    with pytest.warns(RisksetWarning, match="rests on the penalty"):
        path(Cohort(draw_table(240, 0).query("site != 'w' or stratum != 'b'")), "site * stratum")
