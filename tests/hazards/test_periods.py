"""Coefficients that step in time, against covariates that are rebuilt at every event time."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, Solution, cox_risks, draw_table, slopes, standard_errors
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import riskset
from riskset import Cohort

PROFILES = pd.DataFrame({"x": [0.5, -1, 0.2], "z": [1, 0, 1], "stratum": ["a", "b", "a"]})
ROLES = {"entry": "entry", "weight": "weight"}
OPTIONS = {"strata": "stratum", "censoring_strata": "z", "administrative_end": "end"}
CUTS, TIMES = {"x": [4, 6], "z": [5]}, np.array([3, 5.5, 8])


def at(x, time):
    """The columns x and z as five, of which those of other periods are 0."""
    on = [time <= 4, 4 < time <= 6, time > 6, time <= 5, time > 5]
    return x[:, [0, 0, 0, 1, 1]] * on


class Stepped(Dense):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.plain, self.x = self.x, at(self.x, 0)

    def evaluate(self, coef):
        loglik, scores, jumps = 0.0, [], []
        for time, w, tied in zip(self.jump_time, self.w, self.tied, strict=True):
            x, mass = at(self.plain, time), self.v * tied
            score, jump, count = mass @ x, 0.0, tied.sum() if self.efron else 1
            loglik += score @ coef
            for f in np.arange(count) / count:
                risk = self.v * np.exp(x @ coef) * (w - f * tied)
                loglik -= mass.sum() / count * np.log(risk.sum())
                score = score - mass.sum() / count * risk @ x / risk.sum()
                jump += mass.sum() / count / risk.sum()
            scores.append(score)
            jumps.append(jump)
        return loglik, np.array(scores), np.array(jumps)

    def at(self, coef):
        return SteppedSolution(self, coef, *self.evaluate(coef)[1:])


class SteppedSolution(Solution):
    def hazard(self, profiles, times):
        dense, x = self.dense, profiles[["x", "z"]].to_numpy(float)
        risk = np.exp(np.array([at(x, time) @ self.coef for time in dense.jump_time]).T)
        if dense.names[2]:
            risk = risk * (profiles.stratum.to_numpy()[:, None] == dense.jump_stratum)
        return (risk * self.jumps) @ (dense.jump_time[:, None] <= np.asarray(times))


def area(curve):
    """Times are whole numbers, so a curve is flat between them."""
    return curve(np.arange(9.0)) @ np.clip(TIMES - np.arange(9.0)[:, None], 0, 1)


def assert_agrees(fit, table, estimate, hazards, names, cluster, curves):
    cube = fit.predict(PROFILES, TIMES, time_lost=True)
    found = [(fit.dataset.coef, fit.dataset.coef_se), *((cube[n], cube[f"{n}_se"]) for n in names)]
    value, se = (np.concatenate([np.ravel(pair[j]) for pair in found]) for j in (0, 1))
    solutions = [dense.at(dense.fit()) for dense in hazards]
    assert_allclose(value, estimate(*solutions), rtol=1e-7, atol=1e-10)
    expected = slopes(estimate, *hazards, curves=curves)
    errors = standard_errors(expected, hazards[0].v, table[cluster] if cluster else None)
    assert_allclose(se, errors, rtol=1e-6, atol=1e-12)
    influence = fit.influence(PROFILES, TIMES)
    each = [influence[f"{n}_influence"].values.reshape(len(table), -1) for n in ("coef", "cif")]
    assert_allclose(np.hstack(each), expected[:, : sum(e.shape[1] for e in each)], atol=1e-7)


def check_fine_gray(table, size, roles, options, cluster):
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.fine_gray(cohort, "x + z", 1, periods=CUTS, cluster=cluster, **options)

    def estimate(own):
        risks = own.incidence(PROFILES, TIMES), area(lambda t: own.incidence(PROFILES, t))
        return np.append(own.coef, risks)

    dense = Stepped(table, **roles, **options)
    assert_agrees(fit, table, estimate, [dense], ["cif", "time_lost"], cluster, "crr")
    assert_allclose(fit.dataset.loglik, dense.evaluate(dense.fit())[0])


@pytest.mark.parametrize("size", [None, 19])
def test_fine_gray_with_every_option(size):
    check_fine_gray(draw_table(140, 4, ties=10), size, ROLES, OPTIONS, "family")


def some_of(columns):
    return st.fixed_dictionaries({}, optional={key: st.just(name) for key, name in columns.items()})


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([None, 11, 40]), some_of(ROLES), some_of(OPTIONS))
def test_fine_gray_with_any_options(seed, size, roles, options):
    check_fine_gray(draw_table(130, seed, ties=10), size, roles, options, None)


@pytest.mark.parametrize(
    ("roles", "cluster", "ties"),
    [(ROLES, "family", "breslow"), ({"weight": "weight"}, None, "efron")],
)
def test_cox(roles, cluster, ties):
    table = draw_table(140, 5, ties=10)
    cohort, shared = Cohort(table, block_rows=37, **roles), {"strata": "stratum"}
    fit = riskset.cause_specific_cox(
        cohort, "x + z", periods=CUTS, cluster=cluster, ties=ties, **shared
    )
    hazards = [
        Stepped(table, k, carried=False, efron=ties == "efron", **roles, **shared) for k in (1, 2)
    ]

    def estimate(*own):
        cumhaz = np.stack([each.hazard(PROFILES, TIMES) for each in own], axis=1)
        cif, lost = cox_risks(own, PROFILES, TIMES), area(lambda t: cox_risks(own, PROFILES, t))
        return np.append([each.coef for each in own], [cif, cumhaz, lost])

    assert_agrees(fit, table, estimate, hazards, ["cif", "cumhaz", "time_lost"], cluster, "exact")


@pytest.mark.parametrize("model", ["fine_gray", "cause_specific_cox"])
def test_standardised_risks_and_time_lost_match_weight_perturbation(model):
    table = draw_table(110, 8, ties=10)
    table["x"] = table.x.clip(-0.7, 0.7)  # The oracle lets a step of the hazard exceed 1.
    cox, cohort = model != "fine_gray", Cohort(table, weight="weight", block_rows=40)
    fit = getattr(riskset, model)(cohort, "x + z", *[1] * (not cox), periods=CUTS)
    hazards = [Stepped(table, k, carried=not cox, efron=cox, weight="weight") for k in (1, 2)]

    def estimate(*own):
        v = own[0].dense.v

        def difference(times):
            each = [table.assign(z=z) for z in (0, 1)]
            risks = [cox_risks(own, e, times) if cox else own[0].incidence(e, times) for e in each]
            return np.tensordot(v, risks[1] - risks[0], 1) / v.sum()

        return np.append(difference(TIMES), area(difference))

    hazards, names = hazards[: 1 + cox], ["risk_difference", "time_lost_difference"]
    found = fit.standardize(TIMES, by="z", time_lost=True).isel(setting=1)
    assert_allclose(
        np.ravel([found[n] for n in names]), estimate(*(h.at(h.fit()) for h in hazards)), atol=1e-12
    )
    errors = standard_errors(slopes(estimate, *hazards, curves="crr"), table.weight)
    assert_allclose(np.ravel([found[f"{n}_se"] for n in names]), errors, rtol=1e-6, atol=1e-12)


def test_names_the_wald_test_and_a_saved_fit(mgus2, tmp_path):
    cohort = Cohort(mgus2, censored="censored")
    fit = riskset.fine_gray(cohort, "age + sex", "death", periods={"age": [12, 120]}, bootstrap=8)
    labels = [f"age:period[{each}]" for each in ("0-12", "12-120", ">120")]
    assert list(fit.dataset.term.values) == [*labels, "sex[T.M]"]
    # cmprsk 2.2.11: crr with cov2 and tf.
    assert_allclose(fit.dataset.coef[0, :3], [0.0330471042, 0.0667708579, 0.0620238077], rtol=1e-7)
    contrast = np.array([[1, -1, 0, 0], [1, 0, -1, 0]])
    gaps, cov = contrast @ fit.dataset.coef.values[0], fit.dataset.coef_cov.values[0]
    statistic = gaps @ np.linalg.solve(contrast @ cov @ contrast.T, gaps)
    assert_allclose(fit.dataset.periods_p.sel(varying="age"), chi2.sf(statistic, 2))
    assert "one effect of age in all periods" in repr(fit)
    assert "test of one ratio" in fit.plot("periods").get_title("left").replace("\n", " ")
    fit.save(tmp_path / "fit")
    saved, asked = riskset.load_fit(tmp_path / "fit"), ({"age": 70, "sex": "F"}, [6, 60, 180])
    again = saved.predict(*asked, uncertainty="bootstrap")
    assert_allclose(again.cif, fit.predict(*asked).cif)
    assert_allclose(again.cif_se, fit.predict(*asked).cif_se, rtol=0.7)
    assert_allclose(fit.refit(cohort).dataset.coef, fit.dataset.coef)


def test_cox_is_the_model_of_split_rows_with_its_bootstrap_test_and_later_start():
    table = draw_table(500, 2, ties=10).assign(id=np.arange(500), entry=0.0)
    early = table.assign(time=table.time.clip(upper=5), status=table.status * (table.time <= 5))
    late = table[table.time > 5].assign(entry=5.0)
    split = pd.concat([early.assign(a=early.x, b=0.0), late.assign(a=0.0, b=late.x)])
    options = {"bootstrap": 6, "proportionality_test": True, "cluster": "id"}
    fit = riskset.cause_specific_cox(Cohort(table), "x + z", periods={"x": 5}, **options)
    other = riskset.cause_specific_cox(
        Cohort(split, entry="entry", id="id"), "a + b + z", **options
    )
    for name in "coef", "coef_se", "loglik", "coef_bootstrap", "proportionality_statistic":
        assert_allclose(fit.dataset[name], other.dataset[name], rtol=1e-5, err_msg=name)
    assert_allclose(fit.dataset.baseline_cumhaz, other.dataset.baseline_cumhaz)
    assert_allclose(fit.dataset.proportionality_p, other.dataset.proportionality_p, atol=1e-3)
    for uncertainty in "none", "influence", "bootstrap":
        own = {"times": [7, 9], "start": 5, "uncertainty": uncertainty, "time_lost": True}
        found = fit.predict({"x": 1.0, "z": 1.0}, **own)
        expected = other.predict({"a": 0.0, "b": 1.0, "z": 1.0}, **own)
        for name in expected.data_vars:
            assert_allclose(found[name], expected[name], rtol=1e-5, err_msg=name)


def test_a_cluster_gives_the_same(on_cluster):
    table = draw_table(400, 3, ties=10)
    fit = riskset.fine_gray(Cohort(table, block_rows=90), "x + z", 1, periods=CUTS)
    dense = Stepped(table)
    assert_allclose(fit.dataset.coef[0], dense.fit(), rtol=1e-7)
    cube = fit.predict(PROFILES, TIMES, time_lost=True)
    assert_allclose(cube.cif[:, 0], dense.at(dense.fit()).incidence(PROFILES, TIMES), rtol=1e-7)
    assert (cube.time_lost_se[..., 1:] > 0).all()


def test_imputed_copies_pool_the_test(mgus2):
    cohort = riskset.impute(Cohort(mgus2, censored="censored"), ["hgb", "age"], imputations=5)
    fit = riskset.cause_specific_cox(cohort, "age + hgb", periods={"age": 24})
    whole = riskset.cause_specific_cox(
        Cohort(mgus2, censored="censored", missing="drop"), "age + hgb", periods={"age": 24}
    )
    assert_allclose(
        fit.dataset.periods_statistic, whole.dataset.periods_statistic, rtol=0.2, atol=0.1
    )
    cube = fit.predict({"age": 70, "hgb": 13}, [60], time_lost=True)
    assert (cube.time_lost_lower < cube.time_lost).all()


def test_a_level_without_events_in_one_period_loses_its_limits_from_then_on():
    table = draw_table(400, 3, ties=10)
    table.loc[(table.z == 1) & (table.time > 5) & (table.status == 1), "status"] = 0
    with pytest.warns(riskset.RisksetWarning, match=r"period\[>5\].* is infinite"):
        fit = riskset.fine_gray(Cohort(table), "x + z", 1, periods={"z": 5})
    with pytest.warns(riskset.RisksetWarning, match="infinite coefficient"):
        lower = fit.predict(PROFILES[:2], [4, 8]).cif_lower.values[:, 0]
    assert np.isnan(lower).tolist() == [[False, True], [False, False]]
    assert np.isnan(fit.dataset.periods_p).all()


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ({"x": [5, 900]}, "no event in the period >900"),
        ({"x": [6, 5]}, "must rise"),
        ({"x": [0]}, "after 0"),
        ({"x": []}, "after 0"),
        ([5], "for each term"),
        ({"y": [5]}, "formula lacks"),
        ({"early": [5]}, "constant or collinear"),
    ],
)
def test_refusals(periods, message):
    table = draw_table(200, 1, ties=10)
    table["early"] = (table.time <= 5) * table["shift"]
    with pytest.raises(riskset.RisksetError, match=message):
        riskset.cause_specific_cox(Cohort(table), "x + early", periods=periods)


def test_a_rejecting_test_points_to_periods(mgus2):
    cohort = Cohort(mgus2, censored="censored")
    fit = riskset.fine_gray(cohort, "age + sex", "progression", proportionality_test=True)
    assert any("'age'" in note and "`periods`" in note for note in fit.notes)
