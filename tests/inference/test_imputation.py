import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, impute
from riskset.pipelines.cohort.copies import copies_of
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.imputation.chains import matched

COLUMNS, PROFILE = ["x", "z", "g"], {"x": 0.5, "z": 0.0, "g": "b"}
MODELS = {
    "fine_gray": {"formula": "x + z + g", "cause": 1},
    "cause_specific_cox": {"formula": "x + z", "strata": "g"},
    "parametric": {"formula": "x + z + g"},
    "case_base": {"formula": "time + x + z + g", "ratio": 5},
}
pytestmark = pytest.mark.filterwarnings("ignore:The Monte Carlo error")


def patients(n=600, seed=0, gaps=True):
    """x and g are missing more often in those without an event."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x, g = 0.6 * z + 0.8 * rng.normal(size=n), (z + rng.logistic(size=n)).clip(-0.9, 1.9) // 1 + 1
    ends = rng.exponential(np.array([2 + 0 * x, 3 * np.exp(-0.5 * x - 0.3 * g), 4 + 0 * x]))
    columns = {"id": range(n), "time": ends.min(0), "status": ends.argmin(0), "x": x, "z": z}
    table = pd.DataFrame(columns).assign(
        g=np.array(list("abc"))[g.astype(int)], site=g * 0 + np.arange(n) % 3
    )
    for name in ("x", "g") if gaps else ():
        table[name] = table[name].mask(rng.random(n) < expit(0.8 * z - 2.5 * (table.status == 1)))
    return table


def completed(cohort):
    copies, tables = copies_of(cohort), []
    for j in range(copies.size):
        rows = select_rows(copies.one(j), COLUMNS)
        tables.append(pd.concat(rows.collect(lambda p: pd.DataFrame(dict(p.columns), p.place))))
    return tables


@pytest.fixture(scope="module")
def imputed():
    return impute(Cohort(patients(), id="id"), COLUMNS, 4, rounds=3)


@pytest.fixture(scope="module")
def tables(imputed):
    return [patients().assign(x=own.x, g=own.g.astype(str)) for own in completed(imputed)]


def rubin(estimates, errors):
    m, between = len(estimates), np.var(estimates, axis=0, ddof=1)
    r = (1 + 1 / m) * between / (within := np.mean(np.square(errors), axis=0))
    return np.mean(estimates, axis=0), np.sqrt(within * (1 + r)), (m - 1) * (1 + 1 / r) ** 2, r


def test_only_gaps_are_filled_and_with_values_that_occur(tables):
    original = patients()
    for table in tables:
        pd.testing.assert_frame_equal(table.mask(original.isna()), original, check_dtype=False)
        assert table.x.isin(original.x.dropna()).all() and table.g.isin(list("abc")).all()
    assert not tables[0].equals(tables[1])


@pytest.mark.parametrize("model", MODELS)
def test_coefficients_and_risks_follow_rubins_rules(model, imputed, tables, tmp_path):
    function = getattr(riskset, model)
    fit = function(imputed, **MODELS[model])
    each = [function(Cohort(table, id="id"), **MODELS[model]) for table in tables]
    coef, se, df, r = rubin(*([own.dataset[n].values for own in each] for n in ("coef", "coef_se")))
    assert_allclose(fit.dataset.coef, coef, rtol=1e-7)
    assert_allclose(fit.dataset.missing_information, (r + 2 / (df + 3)) / (r + 1), rtol=1e-5)
    assert_allclose(fit.summary().p, 2 * stats.t.sf(abs(coef) / se, df).ravel(), rtol=1e-4)
    assert_allclose(
        fit.dataset.joint_p.sel(effect="x"), fit.summary().p.xs("x", level="term"), 1e-4
    )
    cubes = [own.predict(PROFILE, [1, 2]) for own in each]
    hazard = np.array([-np.log1p(-own.cif.values) for own in cubes])
    errors = np.array([own.cif_se.values for own in cubes]) * np.exp(hazard) / hazard
    centre, se, df, _ = rubin(np.log(hazard), errors)
    fit.save(tmp_path / "fit")
    loaded = riskset.load_fit(tmp_path / "fit", cohort=imputed)
    for own in fit, loaded, pickle.loads(pickle.dumps(fit)):
        found = own.predict(PROFILE, [1, 2])
        assert_allclose(found.cif, -np.expm1(-np.exp(centre)), rtol=1e-6)
        upper = -np.expm1(-np.exp(centre + stats.t.ppf(0.975, df) * se))
        assert_allclose(found.cif_upper, upper, rtol=1e-5)
    assert "pooled over 4 imputations" in str(loaded)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_stacked_copies_give_the_same_fit_and_leave_out_the_original(
    imputed, tables, form, tmp_path
):
    stacked = pd.concat([table.assign(copy=j) for j, table in enumerate([patients(), *tables])])
    getattr(stacked, f"to_{form}")(path := tmp_path / f"copies.{form}", index=False)
    options = {"formula": "ns(x, df=3) + g", "cause": 1}
    fit = riskset.fine_gray(Cohort(path, id="id", imputation="copy"), **options)
    assert_allclose(fit.summary(), riskset.fine_gray(imputed, **options).summary(), rtol=1e-6)
    assert any("taken for the original" in note for note in fit.notes)


def test_the_copies_have_the_first_ones_knots(imputed, tables):
    knots = np.quantile(tables[0].x, [1 / 3, 2 / 3]).tolist()
    ends = [tables[0].x.min(), tables[0].x.max()]
    formula = f"ns(x, knots={knots}, Boundary.knots=c({ends[0]}, {ends[1]}))"
    each = [riskset.fine_gray(Cohort(table), formula, 1).dataset.coef.values for table in tables]
    found = riskset.fine_gray(imputed, "ns(x, df=3)", 1).dataset.coef
    assert_allclose(found, np.mean(each, axis=0), rtol=1e-6)


def test_standardised_risks_scores_and_every_patients_risk_are_pooled(imputed, tables):
    fit = riskset.cause_specific_cox(imputed, "x + z + g")
    each = [riskset.cause_specific_cox(Cohort(table), "x + z + g") for table in tables]
    averages = [own.standardize([1], by="g").isel(setting=[1, 2]) for own in each]
    value, se, *_ = rubin(
        *([own[f"risk_difference{end}"] for own in averages] for end in ("", "_se"))
    )
    found = fit.standardize([1], by="g").isel(setting=[1, 2])
    assert_allclose([found.risk_difference, found.risk_difference_se], [value, se], rtol=1e-6)

    options = {
        "cause": 1,
        "times": 1,
        "measures": "all",
        "by": "site",
        "groups": 2,
        "thresholds": 0.3,
    }
    scores = [riskset.score(Cohort(table), fit, **options).dataset for table in tables]
    found = riskset.score(imputed, fit, **options)
    for name in "c_index", "subgroup_brier", "calibration_slope":
        value, se, *_ = rubin(*([own[name + end] for own in scores] for end in ("", "_se")))
        assert_allclose([found.dataset[name], found.dataset[f"{name}_se"]], [value, se], rtol=1e-6)
    assert found.summary().lower["c_index"].item() == found.dataset.c_index_lower.item()
    assert found.dataset.pooled_c_index.notnull().all()

    risks = [
        own.predict(table, [1], uncertainty="none").cif
        for own, table in zip(each, tables, strict=True)
    ]
    expected = -np.expm1(-np.exp(np.log(-np.log1p(-np.array(risks))).mean(axis=0)))
    assert_allclose(fit.predict(imputed, [1]).cif, expected, rtol=1e-6)


def test_a_split_is_imputed_from_its_own_rows(imputed):
    kept = completed(imputed.split(0.3)[0])[0]
    held_out = ~patients().index.isin(kept.index)
    changed = patients().assign(x=lambda d: d.x + 5 * held_out)
    again = impute(Cohort(changed, id="id"), COLUMNS, 4, rounds=3).split(0.3)[0]
    pd.testing.assert_frame_equal(completed(again)[0], kept)


def test_cross_validation_imputes_inside_each_fold(imputed, tables):
    table, each = patients(), [own.copy() for own in tables]
    for site in range(3):
        others = impute(
            Cohort(table, id="id", filters=[("site", "!=", site)]), COLUMNS, 4, rounds=3
        )
        fit = riskset.fine_gray(others, "x + g", 1)
        for own in each:
            risk = fit.predict(own[own.site == site], [1], uncertainty="none").cif
            own.loc[own.site == site, "risk"] = risk.values.ravel()
    expected = np.mean(
        [riskset.score(Cohort(own), "risk", 1, 1, groups=2).dataset.brier for own in each]
    )
    found = riskset.cross_validate(imputed, fit, 1, 1, by="site", groups=2)
    assert_allclose(found.dataset.brier, expected, rtol=1e-7)


def test_workers_and_partitions_change_no_value(cluster):
    table = patients(40_000)

    def made(**options):
        cohort = impute(Cohort(table, **options), COLUMNS, 2, rounds=2)
        return completed(cohort), riskset.fine_gray(cohort, "x + g", 1).dataset.coef

    with Client(cluster):
        farmed, coef = made(block_rows=9_000)
    here, expected = made()
    for one, other in zip(farmed, here, strict=True):
        pd.testing.assert_frame_equal(one, other)
    xr.testing.assert_allclose(coef, expected, rtol=1e-7)


def test_imputation_removes_the_bias_of_dropping_rows():
    def coefficients(cohort):
        return riskset.cause_specific_cox(cohort, "x + z + g").dataset.coef.values[0]

    whole, table = coefficients(Cohort(patients(30_000, gaps=False))), patients(30_000)
    assert abs(coefficients(Cohort(table, missing="drop")) - whole).max() > 0.15
    assert abs(coefficients(impute(Cohort(table), COLUMNS, 4)) - whole).max() < 0.04


@given(st.integers(0, 999), st.integers(5, 40), st.booleans())
def test_a_donor_is_one_of_the_five_nearest(seed, n, ties):
    rng = np.random.default_rng(seed)
    donors, wanted = rng.normal(size=n).round(0 if ties else 8), 1.5 * rng.normal(size=30)
    gaps = abs(wanted[:, None] - donors)
    chosen = matched(donors, wanted, rng.random(30))
    assert (gaps[range(30), chosen] <= np.sort(gaps)[:, 4] + 1e-12).all()


def test_equal_donors_are_all_used():
    chance = np.random.default_rng(0).random(5000)
    assert np.bincount(matched(np.zeros(50), np.ones(5000), chance), minlength=50).min() > 60


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": np.nan}, {}, "missing in every row"),
        ({"g": lambda d: d.g.mask(d.id == 3, "rare")}, {}, "Too rare: 'rare'"),
        ({"time": lambda d: d.time.mask(d.id == 3)}, {}, "`time`"),
        ({}, {"columns": ["x", "status"]}, "never imputed"),
        ({}, {"imputations": 1}, "at least 2"),
    ],
)
def test_what_cannot_be_imputed_is_refused(change, options, message):
    with pytest.raises(RisksetError, match=message):
        impute(Cohort(patients().assign(**change)), **{"columns": COLUMNS} | options)


def test_what_cannot_be_pooled_is_refused_with_its_reason(imputed, tables):
    fit = riskset.fine_gray(imputed, "x", 1)
    stacked = pd.concat([table.assign(copy=j + 1) for j, table in enumerate(tables)])
    shifted = Cohort(
        stacked.assign(time=stacked.time + stacked["copy"]), id="id", imputation="copy"
    )
    calls = {
        "other terms": lambda: riskset.cox_path(imputed, "x + z"),
        "Leave out `bootstrap`": lambda: riskset.fine_gray(imputed, "x", 1, bootstrap=9),
        "other patients": lambda: riskset.aalen_johansen(imputed, by="g"),
        "no `band`": lambda: fit.predict(PROFILE, [1, 2], band=True),
        "imputed column": lambda: fit.standardize([1], filters=[("x", ">", 0)]),
        "is imputed": lambda: impute(
            Cohort(patients(), filters=[[("x", ">", 0)], [("z", ">", 0)]]), COLUMNS
        ),
        "differ in their patients": lambda: riskset.fine_gray(shifted, "x", 1),
        "learned from every fold": lambda: riskset.cross_validate(
            Cohort(stacked, id="id", imputation="copy"), fit, 1, 1
        ),
    }
    for message, call in calls.items():
        with pytest.raises(RisksetError, match=message):
            call()
    with pytest.warns(RisksetWarning, match="did not use 'site'"):
        riskset.fine_gray(imputed, "x + site", 1)
    plain = riskset.aalen_johansen(imputed, by="site").dataset
    assert_allclose(
        plain.curve_cif, riskset.aalen_johansen(Cohort(patients()), by="site").dataset.curve_cif
    )


def test_a_fit_of_complete_columns_hands_on_no_imputed_value(imputed, tables, tmp_path):
    stacked = pd.concat([table.assign(copy=j + 1) for j, table in enumerate(tables)])
    for cohort, refusal in (
        (imputed, "missing"),
        (riskset.Cohort(stacked, id="id", imputation="copy"), "several imputed copies"),
    ):
        kept = riskset.cause_specific_cox(cohort, "z").cohort
        assert riskset.aalen_johansen(kept).dataset.n_rows == len(tables[0])
        with pytest.raises(riskset.RisksetError, match=refusal):
            riskset.cause_specific_cox(kept, "x")
        fit = riskset.cause_specific_cox(cohort, "z")
        fit.save(folder := tmp_path / refusal)
        loaded = riskset.load_fit(folder, cohort=cohort)
        assert loaded.standardize([1]).average_cif_se.equals(fit.standardize([1]).average_cif_se)
    with pytest.raises(riskset.RisksetError, match=refusal):
        loaded.standardize([1], filters=[("x", ">", 0)])


def test_stacked_copies_are_cross_validated_where_no_imputed_column_is_read():
    table = riskset.simulate(400, terms=2, seed=1).assign(id=range(400))
    stacked = pd.concat([table.assign(copy=j, x2=table.x2 + j) for j in (1, 2)])
    found, expected = (
        riskset.cross_validate(
            own, riskset.fine_gray(own, "x1", 1), 1, table.time.median(), folds=3
        )
        for own in (Cohort(stacked, id="id", imputation="copy"), Cohort(table, id="id"))
    )
    assert_allclose(found.dataset.auc, expected.dataset.auc, rtol=1e-10)
    assert_allclose(found.dataset.brier_se, expected.dataset.brier_se, rtol=1e-10)


def test_joint_tests_do_not_depend_on_how_levels_are_written():
    table = riskset.simulate(400, terms=2, seed=2)
    table.loc[::4, "x2"] = np.nan
    found = []
    for levels in list("abc"), ["(0,25]", "[25,30)", "[30,60]"]:
        own = table.assign(g=np.array(levels)[table.index % 3])
        fit = riskset.fine_gray(impute(Cohort(own), ["x2", "g"], imputations=3), "g + x2", 1)
        assert fit.dataset.effect.values.tolist() == ["g", "x2"]
        found.append((fit.dataset.joint_p.values, fit.table().to_frame().p["g"]))
    assert_allclose(found[0][0], found[1][0], rtol=1e-9)
    assert found[0][1] == found[1][1]
