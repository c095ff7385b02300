"""What users bring, put to every model: the right answer, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import riskset
from riskset import RisksetError, RisksetWarning

FORMULA = "age + sex"
PROFILES = pd.DataFrame({"age": [0.3, -1.0, 1.2], "sex": ["F", "M", "M"]})
TIMES = [5, 20]
PATH = {"lambdas": [0.02, 0.002]}

MODELS = {
    "fine_gray": lambda c, f, cause=1, **o: riskset.fine_gray(c, f, cause, **o),
    "cox": lambda c, f, **o: riskset.cause_specific_cox(c, f, **o),
    "fine_gray_path": lambda c, f, cause=1, **o: riskset.fine_gray_path(c, f, cause, **PATH, **o),
    "cox_path": lambda c, f, **o: riskset.cox_path(c, f, **PATH, **o),
    "parametric": lambda c, f: riskset.parametric(c, f),
    "bayesian": lambda c, f: riskset.bayesian_weibull(c, f, draws=400, chains=2),
    "case_base": lambda c, f: riskset.case_base(c, f, ratio=10),
    "aalen_johansen": lambda c, f: riskset.aalen_johansen(c, by="sex"),
    "score": lambda c, f, cause=1: riskset.score(c, "risk", cause, TIMES[1]),
}
PREDICTING = [name for name in MODELS if name != "score"]
REGRESSIONS = [name for name in PREDICTING if name != "aalen_johansen"]
PATHS = ["fine_gray_path", "cox_path"]
STRATIFIED = ["fine_gray", "cox", *PATHS]
UNPENALISED = ["fine_gray", "cox", "parametric", "case_base"]

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning", "error::RuntimeWarning")


def every(models=MODELS):
    return pytest.mark.parametrize("model", models)


@pytest.fixture
def table():
    drawn = riskset.simulate(240, effects=[0.5, -0.5], censoring=(0, 3), seed=2)
    return pd.DataFrame(
        {
            "id": np.arange(240),
            "time": np.ceil(drawn.time * 30),
            "status": drawn.status,
            "age": drawn.x1.round(2),
            "sex": np.where(drawn.x2 > 0, "M", "F"),
            "risk": (1 / (2 + np.exp(-drawn.x1))).round(4),
        }
    )


def fit(model, source, formula=FORMULA, options=None, **cohort):
    return MODELS[model](riskset.Cohort(source, **cohort), formula, **options or {})


def answer(fitted, profiles=PROFILES):
    """A fit's estimates and their standard errors, whatever the model."""
    if fitted.model == "score":
        return fitted.dataset[["brier", "auc", "brier_se", "auc_se"]].to_array().values
    cube = fitted.predict(profiles, TIMES)
    return cube[[name for name in ("cif", "cif_se") if name in cube]].to_array().values


def assert_same(found, expected, rtol=1e-7):
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=rtol, atol=1e-12)


@every()
def test_a_spreadsheet_with_dates_and_words_gives_the_clean_result(model, table, tmp_path):
    start = pd.Timestamp("2019-12-20") + pd.to_timedelta(table.id, "D")
    messy = table.drop(columns="time").assign(
        start=start.dt.strftime("%d.%m.%Y"),
        end=(start + pd.to_timedelta(table.time, "D")).dt.strftime("%d.%m.%Y"),
        status=table.status.map({0: "Alive", 1: "décès", 2: "rechute"}),
    )
    messy = messy.rename(columns={"age": "Âge d.x", "sex": "SEX"})
    text = "Extract\n\n" + messy.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    options = {"cause": "décès"} if model.startswith(("fine_gray", "score")) else {}
    columns = {"time": "end", "origin": "start", "censored": "alive"}
    fitted = fit(model, tmp_path / "a.csv", "`Âge d.x` + sex", options, **columns)
    found = answer(fitted, PROFILES.rename(columns={"age": "Âge d.x"}))
    assert_same(found, answer(fit(model, table)))
    assert f"décès ({(table.status == 1).sum()})" in repr(fitted)


@every(["fine_gray", "fine_gray_path", "score"])
def test_cause_is_found_in_any_spelling_or_the_codes_are_listed(model, table):
    assert_same(answer(fit(model, table, options={"cause": "1"})), answer(fit(model, table)))
    with pytest.raises(RisksetError, match="0, 1, 2"):
        fit(model, table, options={"cause": 3})


@every()
def test_faulty_cohorts_are_refused(model, table):
    with pytest.raises(RisksetError, match="no rows"):
        fit(model, table.head(0))
    with pytest.raises(RisksetError, match="`time` is negative in 2 rows"):
        fit(model, table.assign(time=table.time.mask(table.id < 2, -1)))
    with pytest.raises(RisksetError, match="`id` repeats"):
        fit(model, table.assign(id=table.id // 2), id="id")
    with pytest.raises(RisksetError, match=r"riskset\.Cohort"):
        MODELS[model](table, FORMULA)


@every(PREDICTING)
def test_everybody_censored(model, table):
    if model in REGRESSIONS:
        with pytest.raises(RisksetError, match=r"(?i)censored|no events"):
            fit(model, table.assign(status=0))
    else:
        cube = fit(model, table.assign(status=0)).predict(PROFILES, TIMES)
        assert (cube.cif == 0).all()
        assert (cube.event_free == 1).all()


@every()
def test_nobody_censored_and_three_causes(model, table):
    fitted = fit(model, table.assign(status=table.status.replace(0, 3)))
    assert np.isfinite(answer(fitted)).all()
    if model in PREDICTING and "event_free" in (cube := fitted.predict(PROFILES, TIMES)):
        assert cube.cause.values.tolist() == [1, 2, 3]
        assert_allclose(cube.cif.sum("cause") + cube.event_free, 1, atol=1e-6)


def test_without_competing_events_fine_gray_is_breslows_cox(table):
    fine_gray = fit("fine_gray", table, censored=[0, 2])
    cox = fit("cox", table, options={"ties": "breslow"}, censored=[0, 2])
    assert_same(fine_gray.dataset.coef, cox.dataset.coef)


@every()
def test_time_zero_and_a_crowded_last_day(model, table):
    table["time"] = (table.time // 10 * 10).clip(upper=30)
    assert set(table.status[table.time == 0]) == set(table.status[table.time == 30]) == {0, 1, 2}
    if model in ("parametric", "bayesian"):
        # An event at time 0 has no density on the scale of log time.
        with pytest.raises(RisksetError, match="`time` is 0"):
            fit(model, table)
        table = table[table.time > 0]
    assert np.isfinite(answer(fit(model, table))).all()


@every()
def test_start_stop_rows_give_the_uncut_result_or_a_refusal(model, table):
    early = table.assign(entry=0.0, time=table.time / 2, status=0)
    halves = pd.concat([early, table.assign(entry=table.time / 2)])
    if model in ("aalen_johansen", "cox", "cox_path", "case_base"):
        found, whole = fit(model, halves, id="id", entry="entry"), fit(model, table, id="id")
        # These draw moments, or divide λ by the rows.
        rtol = 0.25 if model in ("cox_path", "case_base") else 1e-7
        assert_same(answer(found)[0], answer(whole)[0], rtol)
    else:
        with pytest.raises(RisksetError, match=r"start-stop|delayed entry"):
            fit(model, halves, id="id", entry="entry")


@every()
def test_missing_values_are_refused_or_dropped_and_counted(model, table):
    holed = table.assign(sex=table.sex[3:], risk=table.risk[3:], unused=np.nan)
    with pytest.raises(RisksetError, match="missing in 3 rows"):
        fit(model, holed)
    dropped = fit(model, holed, missing="drop", id="id")
    assert dropped.dataset.attrs["n_dropped"] == 3
    assert any("Dropped 3 rows" in note for note in dropped.notes)
    assert_same(answer(dropped), answer(fit(model, table[3:], id="id")))


@every([*UNPENALISED, *PATHS])
@pytest.mark.parametrize("term", ["twice", "year", "ward"])
def test_constant_and_collinear_terms(model, term, table):
    extra = {"twice": lambda t: 2 * t.age, "year": 2020.1, "ward": "A"}
    if model in PATHS:
        fitted = fit(model, table.assign(**extra), f"{FORMULA} + {term}")
        assert np.isfinite(answer(fitted, PROFILES.assign(**extra))[0]).all()
    else:
        with pytest.raises(RisksetError, match=rf"(?s)(constant|collinear).*{term}|{term}.*co[nl]"):
            fit(model, table.assign(**extra), f"{FORMULA} + {term}")


@every(PREDICTING)
def test_a_declared_level_without_rows_is_dropped_with_a_note(model, table):
    fitted = fit(model, table.assign(sex=pd.Categorical(table.sex, ["X", "F", "M"])))
    assert any("'X'" in note for note in fitted.notes)
    assert np.isfinite(answer(fitted)).all()


@every(UNPENALISED)
def test_a_level_without_events_is_named_and_the_rest_stay_usable(model, table):
    table["rare"] = (table.status == 0) & (table.id < 60)
    with pytest.warns(RisksetWarning, match=r"rare.*infinite|infinite.*rare"):
        found = fit(model, table, f"{FORMULA} + rare", id="id").dataset.sel(term="age")
    expected = fit(model, table[~table.rare], id="id").dataset.sel(term="age")
    # Fine-Gray's G still counts those rows, and case-base draws its moments again.
    tolerance = 0.1 if model in ("fine_gray", "case_base") else 1e-4
    assert_allclose(found.coef, expected.coef, atol=tolerance)
    assert_allclose(found.coef_se, expected.coef_se, rtol=tolerance)


@every(REGRESSIONS)
@pytest.mark.parametrize(("shift", "scale"), [(2015, 1), (5e8, 1e7)])
def test_a_calendar_year_or_cents_change_no_prediction(model, shift, scale, table):
    def moved(frame):
        return frame.assign(age=shift + scale * frame.age)

    found = answer(fit(model, moved(table)), moved(PROFILES))
    assert_same(found, answer(fit(model, table)), rtol=1e-5)


@every(STRATIFIED)
def test_a_lone_row_and_a_stratum_without_events(model, table):
    table["ward"] = np.where((table.status == 0) & (table.id < 60), "quiet", "main")
    table.loc[table.index[table.status == 1][0], "ward"] = "lone"
    fitted = fit(model, table, options={"strata": "ward"})
    assert np.isfinite(answer(fitted, PROFILES.assign(ward="main"))).all()
    assert (fitted.predict(PROFILES.assign(ward="quiet"), [1]).cif == 0).all()
    with pytest.raises(RisksetError, match=r"`ward`.*'new'"):
        fitted.predict(PROFILES.assign(ward="new"), TIMES)


@every(["fine_gray", "cox"])
def test_a_hundred_thousand_matched_pairs(model):
    pairs = riskset.simulate(200_000, effects=[0.5], censoring=None, competing_effects=[0])
    fitted = fit(model, pairs.assign(pair=np.arange(200_000) // 2), "x1", {"strata": "pair"})
    plain = fit(model, pairs, "x1")
    assert_allclose(fitted.dataset.coef, plain.dataset.coef, atol=0.04)


@every()
def test_frequency_weights_are_repeated_rows(model, table):
    table["w"] = table.id % 3
    weighted = fit(model, table, weight="w", weight_type="frequency")
    repeated = fit(model, table.loc[table.index.repeat(table.w)])
    rtol = 0.2 if model == "case_base" else 1e-6  # Its moments are drawn for other rows.
    assert_same(answer(weighted), answer(repeated), rtol)
    assert (weighted.dataset.status_count == repeated.dataset.status_count).all()
    with pytest.raises(RisksetError, match="`w` is negative in 80 rows"):
        fit(model, table.assign(w=table.w - 1), weight="w", weight_type="frequency")


@every(PREDICTING)
def test_predictions_do_not_depend_on_their_company(model, table):
    fitted = fit(model, table)
    batch = fitted.predict(PROFILES, np.arange(41.0))
    alone = fitted.predict(dict(PROFILES.iloc[1]), [20, 0, 5, 20])
    for name in {"cif", "cif_se"} & set(batch):
        assert_allclose(alone[name][0], batch[name][1, :, [20, 0, 5, 20]], rtol=1e-5, atol=1e-12)
    with pytest.raises(RisksetError, match=r"`sex`.*'X'"):
        fitted.predict(PROFILES.assign(sex="X"), TIMES)
    with pytest.raises(RisksetError, match="no column `sex`"):
        fitted.predict(PROFILES[["age"]], TIMES)


@every([*STRATIFIED, "aalen_johansen"])
def test_a_time_past_the_follow_up_of_its_stratum(model, table):
    table = table[(table.sex == "M") | (table.time <= 20)]
    fitted = fit(model, table, "age", {"strata": "sex"} if model in STRATIFIED else {})
    last = table.time[table.sex == "F"].max()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cube = fitted.predict(PROFILES[:2], [last, 30])
    assert "follow-up" in f"{[str(each.message) for each in caught]} {cube.attrs}"
    assert np.isnan(cube.cif).any("cause").values.tolist() == [[False, True], [False, False]]
    carried = fitted.predict(PROFILES[:1], [last, 30], extrapolate=True).cif
    assert_allclose(carried[..., 1], cube.cif[:1, :, 0])
