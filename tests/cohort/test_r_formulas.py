"""What an R user types means what it means in R, or gets a message with our spelling."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohort.reading import encoder_of, patients
from numpy.testing import assert_allclose

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning

HERE = Path(__file__).parent
TABLE = pd.read_csv(HERE / "r_patients.csv").assign(time=1.0, status=0)
DESIGNS = pd.read_csv(HERE / "r_designs.csv", index_col="formula")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", DESIGNS.index.unique())
def test_the_design_is_that_of_r_and_survives_storage(text):
    cohort = riskset.Cohort(TABLE)
    formula = Formula(text, cohort)
    encoder = Encoder.fit(formula, select_rows(cohort, formula.columns))
    stored = Encoder.from_json(json.loads(json.dumps(encoder.to_json())))
    for each in (encoder, stored):
        assert_allclose(each.encode(TABLE).x.T, DESIGNS.loc[[text]], rtol=1e-10, atol=1e-11)
    assert Formula(formula.text).terms == formula.terms


@pytest.mark.parametrize("saved", json.loads((HERE / "format_1_encoders.json").read_text()))
def test_an_encoder_of_version_0_1_keeps_the_reading_that_it_was_fitted_in(saved):
    encoder = Encoder.from_json(saved["encoder"])
    for each in (encoder, Encoder.from_json(encoder.to_json())):
        x, offset = each.encode(TABLE)
        assert_allclose(x, saved["x"], atol=1e-11)
        assert (None if offset is None else offset.tolist()) == saved["offset"]


def test_a_chain_of_comparisons_means_what_it_says():
    x = encoder_of(TABLE, "I(50 < age <= 60 & diabetes == 1)").encode(TABLE).x
    assert x[:, 0].tolist() == ((TABLE.age > 50) & (TABLE.age <= 60) & TABLE.diabetes).tolist()


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("Surv(time, status) ~ age", 'Cohort(data, time="time", status="status")'),
        ("age + strata(sex, site)", "strata=['sex', 'site']"),
        ("age + survival::cluster(id)", "cluster='id'"),
        ("age + frailty(site)", "cluster='site'"),
        ("age + (1 | site)", "no random effects"),
        ("rcs(age, 4)", "ns(age, df=k-1)"),
        ("pspline(age)", "cr(age, df=4)"),
        ("tt(age)", "age:log(time)"),
        ("interaction(sex, site)", "a * b"),
        ("cut(age, c(0, 50, 70, Inf))", "C((age > 50) + (age > 70))"),
        ("cut(age, breaks = c(-Inf, 60, Inf), right = FALSE)", "C((age >= 60))"),
        ("relevel(factor(stage), ref = 2)", "in quotes"),
        ("C(site, contr.treatment, base = 2)", 'contr.treatment("level")'),
        ("factor(stage, labels = c('a', 'b'))", "without `labels`"),
        ("as.numeric(factor(site))", "position"),
        ("ifelse(age > 60, 'old', 'young')", "C(age > 60)"),
        ("I(age - mean(age))", "center(age)"),
        ("max(age, 60)", "pmax(a, b)"),
        ("I(age > 60 && x > 0)", "Write & for and"),
        ("I(age > 60 || x > 0)", "Write | for or"),
        ("I(not diabetes)", "Write ! for not"),
        ("I((sex = 'M'))", "Write == to compare"),
        ("I(sex = 'M')", "Write == to compare"),
        ("I(stage == c(1, 2))", "%in% c(1, 2)"),
        ("stage %in% c(1, 2)", "I(x %in% c(1, 2))"),
        ("sex + age > 60", "inside I()"),
        ("!diabetes", "inside I()"),
        ("age / 10", "I(age / 10)"),
        ("age - 50", "I(age / 10)"),
        ("age^0.5", "inside I()"),
        ("x + (age - 1)", "stands alone"),
        ("(1 + age):x", "bare value"),
        ("d$age", "without its table"),
        ("is.na(age)", "missing='drop'"),
        ("ifelse(age > 60, NA, 1)", "missing='drop'"),
        ("ns(age, 3, intercept = TRUE)", "Leave `intercept` out"),
        ("round(x, 1)", "I(round(10 * x) / 10)"),
        ("log(.)", "term of its own"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "products"),
        ("I(" + "(" * 2000 + "age" + ")" * 2001, "too deeply"),
    ],
    ids=lambda text: text[:40],
)
def test_the_rest_gets_our_spelling(text, advice):
    with pytest.raises(OptionError) as caught:
        Formula(text)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("age + age^2", r"write I\(age\^2\)"),
        ("age + dose - Dose", "removes no term"),
        ("dose + I(age > 60):age", "counts as 0 or 1"),
    ],
)
def test_a_formula_that_may_mislead_is_noted_in_the_fit(text, note):
    with pytest.warns(RisksetWarning, match=note) as caught:
        fit = riskset.cause_specific_cox(riskset.Cohort(patients()), text)
    assert str(caught[0].message) in fit.notes


def test_a_dot_is_every_column_without_a_role():
    table = patients().assign(w=1.0, start=0.0, **{"Follow up": 2.0})
    cohort = riskset.Cohort(table, time="TIME", id="id", weight="w", entry="start")

    def terms(text, *reserved):
        return [":".join(term) for term in Formula(text, cohort, reserved).terms]

    assert terms("~ .") == ["age", "dose", "site", "sex", "Follow up"]
    assert terms(". - Dose - id - `Follow up` + I(age^2)", "site") == ["age", "sex", "I(age ** 2)"]
    assert terms(".^2", "site", "Follow up")[3:] == ["age:dose", "age:sex", "dose:sex"]
    assert terms("sex * (. - sex)", "site", "Follow up")[3:] == ["sex:age", "sex:dose"]
    with pytest.raises(DataError, match="no column `dos`"):
        terms(". - dos")
    wide = pd.DataFrame(np.zeros((2, 3000))).add_prefix("x").assign(time=1.0, status=0)
    assert len(Formula(". - x7", riskset.Cohort(wide)).terms) == 2999


def test_a_column_comes_before_a_constant_of_its_name():
    assert Formula("log(NA)", riskset.Cohort(TABLE.assign(NA=140))).columns == ["NA"]
    assert Formula("I(T > 2)", riskset.Cohort(TABLE.assign(T=1))).columns == ["T"]
    assert Formula("I(x == T)", riskset.Cohort(TABLE.assign(t=1))).columns == ["x"]


def test_values_beyond_a_spline_are_continued_as_in_r():
    far = pd.DataFrame({"age": [30, 90]})
    # predict(bs(age, df = 4), c(30, 90)), and the same of ns(age, df = 2)
    cubic = [
        [-5.235161533, 1.178061608, -0.09616829452, 0],
        [-0.1878287002, 1.990984222, -7.761081893, 6.957926371],
    ]
    linear = [[-0.5551782085, 0.3701188057], [-0.03706046374, 1.933797885]]
    with pytest.warns(RisksetWarning, match="beyond the range"):
        assert_allclose(encoder_of(TABLE, "bs(age, df=4)").encode(far).x, cubic, rtol=1e-8)
    assert_allclose(encoder_of(TABLE, "ns(age, df=2)").encode(far).x, linear, rtol=1e-8)


def test_a_held_out_value_beyond_a_spline_stops_no_score_or_prediction():
    table = patients(200)
    fit = riskset.cause_specific_cox(riskset.Cohort(table[table.age < 85]), "bs(age, df=4)")
    with pytest.warns(RisksetWarning, match="beyond the range"):
        table["risk"] = fit.predict(table, [100], uncertainty="none").cif[:, 0, 0].values
        scores = riskset.score(riskset.Cohort(table), {"fit": fit, "column": "risk"}, 1, [100])
    assert_allclose(*scores.dataset.brier.values.ravel(), rtol=1e-8)
