import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import riskset
from riskset.kernels.absolute_risk import absolute_risk, later_risk, merged_jumps, single_jumps

PROFILES = pd.DataFrame({"x": [-1.0, 0.3, 1.0], "g": ["a", "b", "a"], "s": [0.4, 0.0, 0.9]})
TIMES = [0.2, 0.8, 1.5]
MODELS = {
    "cox": lambda c: riskset.cause_specific_cox(c, "x", strata="g"),
    "path": lambda c: riskset.cox_path(c, "x + g", select="bic"),
    "parametric": lambda c: riskset.parametric(c, "x"),
    "bayesian": lambda c: riskset.bayesian_weibull(c, "x", draws=200),
    "case_base": lambda c: riskset.case_base(c, "x + time"),
    "curves": lambda c: riskset.aalen_johansen(c, by="g"),
}


def patients(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    ends = rng.exponential(np.array([3 + 0 * x, 2 * np.exp(-0.6 * x), 3 + 0 * x]))
    columns = {"time": ends.min(0).round(2) + 0.01, "status": ends.argmin(0), "x": x}
    return pd.DataFrame(columns | {"g": rng.choice(["a", "b"], n)})


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@pytest.mark.parametrize("model", MODELS)
def test_a_later_start_conditions_on_being_free_of_events(model):
    fit = MODELS[model](riskset.Cohort(patients()))
    more = {"draws": True} if model == "bayesian" else {}
    for uncertainty in None, "none":
        own = fit.predict(PROFILES, TIMES, start="s", uncertainty=uncertainty)
        for i, start in enumerate(PROFILES.s):
            whole = fit.predict(PROFILES[i : i + 1], [start, *np.maximum(TIMES, start)], **more)
            cif = whole.get("cif_draws", whole.cif).values
            expected = (cif[..., 1:] - cif[..., :1]) / (1 - cif[..., :1].sum(-2, keepdims=True))
            expected = expected.reshape(-1, 2, 3).mean(0)
            shared = fit.predict(PROFILES, TIMES, start=start, uncertainty=uncertainty)
            for found in own, shared:
                np.testing.assert_allclose(found.cif[i], expected, atol=2e-5 if more else 1e-6)


@pytest.mark.parametrize("model", ["cox", "parametric"])
def test_errors_from_a_later_start_match_a_jackknife_of_groups(model):
    data, ask = patients(3000), {"profiles": PROFILES[:1], "times": [1.5], "start": 0.5}
    found = MODELS[model](riskset.Cohort(data)).predict(**ask)
    left_out = [
        MODELS[model](riskset.Cohort(data[data.index % 100 != k])).predict(
            **ask, uncertainty="none"
        )
        for k in range(100)
    ]
    for name in "cif", "event_free":
        se = np.sqrt(99 * np.var([each[name] for each in left_out], axis=0))
        np.testing.assert_allclose(found[f"{name}_se"], se, rtol=0.2)


def test_cox_errors_from_a_later_start_match_weight_perturbation():
    data, ask = patients(60), {"profiles": PROFILES[:1], "times": [1.2], "start": 0.3}

    def predicted(weight, **options):
        cohort = riskset.Cohort(data.assign(w=weight), weight="w")
        return riskset.cause_specific_cox(cohort, "x").predict(**ask, **options)

    found, step = predicted(np.ones(60)), 1e-6
    moved = [predicted(1 + step * row, uncertainty="none") for row in np.eye(60)]
    for name in "cif", "event_free", "cumhaz":
        slopes = (np.array([each[name] for each in moved]) - found[name].values) / step
        np.testing.assert_allclose(found[f"{name}_se"], np.sqrt((slopes**2).sum(0)), rtol=1e-4)


def test_curves_from_a_later_start_are_those_of_the_rows_still_followed():
    data = patients()
    found = riskset.aalen_johansen(riskset.Cohort(data), by="g").predict(
        None, [0.8, 1.5], start=0.5
    )
    later = riskset.aalen_johansen(riskset.Cohort(data[data.time > 0.5]), by="g")
    expected = later.predict(None, [0.8, 1.5])
    for name in "cif", "cif_se", "event_free", "event_free_se", "cif_lower":
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@pytest.mark.parametrize("model", ["cox", "curves"])
def test_a_risk_set_that_died_out_before_the_start_does_not_matter(model):
    data = patients().assign(entry=1.0, time=lambda d: d.time + 1)
    early = pd.DataFrame({"entry": 0.0, "time": 0.5, "status": 1, "x": 0.0, "g": ["a", "b"]})
    ask = {"profiles": PROFILES, "times": [2.0], "start": 1.0}
    found, expected = (
        MODELS[model](riskset.Cohort(rows, entry="entry")).predict(**ask)
        for rows in (pd.concat([early, data]), data)
    )
    np.testing.assert_allclose(found.cif, expected.cif, rtol=1e-7)
    np.testing.assert_allclose(found.cif_lower, expected.cif_lower, rtol=1e-6)
    assert found.cif_lower.notnull().all()


def test_a_smooth_model_has_limits_only_from_a_start_within_follow_up():
    data = patients().assign(entry=5.0, time=lambda d: d.time + 5)
    with pytest.warns(riskset.RisksetWarning):
        fit = riskset.parametric(riskset.Cohort(data, entry="entry"), "x")
    with pytest.warns(riskset.RisksetWarning, match="before anyone had entered"):
        found = fit.predict({"x": [0, 0], "s": [1.0, 5.0]}, [6], start="s")
    assert found.cif_lower.isnull().values[:, 0, 0].tolist() == [True, False]
    with pytest.warns(riskset.RisksetWarning, match="almost nobody"):
        assert fit.predict({"x": 0}, [501], start=500).cif.isnull().all()


def test_bad_starts_are_refused():
    cohort = riskset.Cohort(patients())
    with pytest.raises(riskset.RisksetError, match="cause_specific_cox"):
        riskset.fine_gray(cohort, "x", cause=1).predict(PROFILES, TIMES, start=1)
    with pytest.raises(riskset.RisksetError, match="negative"):
        MODELS["cox"](cohort).predict(PROFILES, TIMES, start="x")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 300), st.booleans())
def test_runs_of_jumps_agree_with_single_jumps_from_any_start(seed, n, product_limit):
    rng = np.random.default_rng(seed)
    jumps, risk = rng.exponential(2e-4, (4000, 2)), rng.lognormal(size=(n, 2))
    marks = np.sort(rng.integers(0, rng.choice([50, 4001]), (n, 3)) + rng.choice([0, 3000]))
    marks = marks.clip(max=4000)
    steps = merged_jumps(jumps, np.empty(0, int)), single_jumps(jumps)
    found = later_risk(*steps, risk, marks, product_limit)
    for i in rng.choice(n, 5):
        own = single_jumps(jumps[marks[i, 0] :]), risk[[i]], marks[i, 1:] - marks[i, 0]
        np.testing.assert_allclose(found[i], absolute_risk(*own, product_limit)[0], atol=1e-5)
        alone = later_risk(*steps, risk[[i]], marks[[i]], product_limit)
        np.testing.assert_array_equal(found[i], alone[0])
