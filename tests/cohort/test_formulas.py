import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from cohort.reading import design_of, encoder_of, patients, rows_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.quantiles import Sample, quantiles
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.execution.parts import Parts

STATEFUL = "bs(dose, df=5) + cr(age, df=3) + poly(time, 3) + scale(log(dose)):site + center(age)"


@pytest.mark.parametrize(
    "text",
    [
        "age:dose + sex + age - dose",
        "age * sex * site",
        "sex:site + age:sex",
        "sex / age + (age + dose + site) ** 2 - dose:site",
        "log(dose) + np.sqrt(age) + I(age**2 / 100) + {-age // 7} + abs(age - 50) + exp(age / 99)",
        "I((age > 50) & (sex == 'M')) + C(age >= 60) + C(status)",
        "C(site, contr.treatment('Zürich')):sex + C(sex, levels=['M', 'F'])",
        "C(site, contr.sum) + C(status, contr.helmert) + C(sex, contr.SAS)",
        "C(site, contr.poly) + C(status, contr.diff) + C(sex, Treatment(reference='M'))",
        "bs(dose, df=6) * sex + bs(age, knots=[50, 60], degree=2, lower_bound=0)",
        "cr(age, df=4, constraints='center') + poly(dose, 3) + poly(age, 2, raw=True)",
        "scale(dose) + center(age):center(dose) + scale(age, ddof=0) + I(center(age) ** 2)",
        "`Follow up` + d.time + âge + log(`Follow up`):`d.time`",
    ],
)
def test_design_is_formulaics_on_the_whole_table(text):
    table = patients().assign(**{"Follow up": lambda t: t.time, "d.time": 2.0, "âge": 3.0})
    context = {"abs": abs}
    expected = formulaic.model_matrix(text, table, context=context).iloc[:, 1:]
    found = design_of(table, text, block_rows=17)
    assert list(found.columns) == list(expected.columns)
    assert_allclose(found, expected.to_numpy(float), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('{path}').touch()",
        "I(open('{path}', 'w'))",
        "age + log(open('{path}', 'w').fileno())",
        "bs(age, df=open('{path}', 'w'))",
        "C(sex, open('{path}', 'w'))",
        "C(sex, contr.treatment(open('{path}', 'w')))",
        "{{[open('{path}', 'w') for _ in age]}}",
        "I((lambda: open('{path}', 'w'))())",
        'I(f\'{{open("{path}", "w")}}\')',
        "np.save('{path}', age)",
        "I(age.to_csv('{path}'))",
        "log(age, out=dose)",
        "log(*age)",
        "I(age[0])",
        "I((x := age))",
        "I(age - age.mean())",
        "I(age - np.mean(age))",
        "lag(age)",
        "log(bs(age, df=4))",
        "age + strata(sex)",
        "time ~ age",
        "age | sex",
        ".",
        "age +",
        "age sex",
        "log(age",
        "2:age",
        "I(3)",
        "(age + sex) ** 99",
        "offset(age):sex",
        "",
    ],
)
def test_anything_else_is_refused_and_never_run(text, tmp_path):
    with pytest.raises(OptionError, match="`formula`"):
        Formula(text.format(path=tmp_path / "ran"))
    assert not list(tmp_path.iterdir())


@given(st.integers(0, 1000), st.integers(7, 80), st.booleans())
def test_row_order_and_partitions_change_nothing(seed, block_rows, tied):
    table = patients(80, seed)
    table["dose"] = table.dose // 300 + 1 if tied else table.dose + 1
    shuffled = table.sample(frac=1, random_state=seed)
    found = design_of(shuffled, STATEFUL, block_rows=block_rows).set_axis(shuffled.index)
    assert_frame_equal(found.sort_index(), design_of(table, STATEFUL), rtol=1e-10, atol=1e-11)


@given(st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, -0.0, 1.0]), min_size=1))
def test_quantiles_are_exact(values):
    shares = np.linspace(0, 1, 7)
    parts = Parts(Sample(part, np.ones(part.size)) for part in np.array_split(values, 3))
    found = quantiles(parts, shares, -np.inf, np.inf)
    assert_allclose(found, np.quantile(values, shares), atol=1e-15 * np.abs(values).max())
    assert (found[0], found[-1]) == (min(values), max(values))


def test_frequency_weights_give_the_state_of_repeated_rows():
    table = patients().assign(w=np.arange(60) % 4)
    weighted = encoder_of(table, STATEFUL, weight="w", weight_type="frequency")
    repeated = encoder_of(table.loc[table.index.repeat(table.w)], STATEFUL)
    kept = table[table.w > 0]
    assert_allclose(weighted.encode(kept).x, repeated.encode(kept).x, atol=1e-11)


def test_quoted_names_that_are_alike_stay_apart():
    table = patients(5).assign(**{"a b": 1.0, "a-b": 10.0, "a": 100.0, "class": 1000.0})
    text = "I(`a b` + `a-b` + abs(`a`) + `class`)"
    assert design_of(table, text).to_dict("list") == {text: [1111.0] * 5}


def test_an_encoder_survives_json_and_encodes_one_profile_as_in_a_batch():
    table = patients()
    encoder = encoder_of(table, f"{STATEFUL} + C(status, contr.sum) + offset(log(time))")
    again = Encoder.from_json(json.loads(json.dumps(encoder.to_json(), allow_nan=False)))
    assert (again.terms, again.sources) == (encoder.terms, encoder.sources)
    assert again.sources[:6] == ["bs(dose, df=5)"] * 5 + ["cr(age, df=3)"]
    one, batch = again.encode(table[7:8]), encoder.encode(table)
    assert_allclose(one.x, batch.x[7:8], rtol=1e-12)
    assert_allclose(batch.offset, np.log(table.time))
    assert_allclose(again.centre, batch.x.mean(axis=0), atol=1e-12)


def test_intercept_and_the_empty_model():
    rows = rows_of(patients(), ["sex"])
    encoder = Encoder.fit(Formula("sex"), rows, intercept=True)
    assert (encoder.terms, encoder.centre[0]) == (["Intercept", "sex[T.M]"], 0)
    assert encoder.encode(pd.DataFrame({"sex": ["M", "F"]})).x.tolist() == [[1, 1], [1, 0]]
    assert Encoder.fit(Formula("1"), rows).encode(patients()).x.shape == (60, 0)
    assert Encoder.fit(Formula("~ sex - 1"), rows).terms == ["sex[T.M]"]
    with pytest.raises(OptionError, match="intercept"):
        Encoder.fit(Formula("0 + sex"), rows, intercept=True)


@pytest.mark.parametrize("order", ["C", "F"])
def test_thousands_of_terms_from_a_matrix(order):
    x = np.random.default_rng(0).normal(size=(20, 3000)).copy(order)
    names = [f"x{j}" for j in range(3000)]
    table = pd.DataFrame(x, columns=names, copy=False).assign(time=1.0, status=0)
    assert (design_of(table, " + ".join(names)).to_numpy() == x).all()
    assert (design_of(table, "x4 + x2 + x0 + x1").to_numpy() == x[:, [4, 2, 0, 1]]).all()
    x[3, 2] = np.inf
    with pytest.raises(DataError, match=r"^`x2` is infinite in 1 row[^\n]*$"):
        design_of(table, "x4 + x2 + x0")


def test_splines_beyond_the_data():
    table, far = patients(), pd.DataFrame({"time": [0.0, 500.0, 600.0, 700.0]})
    with pytest.raises(DataError, match="beyond its boundary knots"):
        encoder_of(table, "bs(time, df=4, extrapolation='raise')").encode(far)
    with pytest.raises(DataError, match="beyond its boundary knots"):
        encoder_of(table, "bs(time, df=4, upper_bound=200)")
    widened = encoder_of(table, "bs(time, df=4)", bounds={"time": (0, 700)}).encode(far).x
    assert_allclose(widened[[0, -1]], [[0, 0, 0, 0], [0, 0, 0, 1]], atol=1e-15)
    clipped = encoder_of(table, "bs(time, df=4, extrapolation='clip')").encode(far).x
    assert_allclose(clipped[1], clipped[3])
    linear = encoder_of(table, "cr(time, df=3)").encode(far).x
    assert_allclose(linear[2] - linear[1], linear[3] - linear[2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(status)", r"`log\(status\)` is missing, infinite or undefined"),
        ("I(log(status - 1) > 0)", "undefined"),
        ("log(sex)", "arithmetic on `sex`"),
        ("I(sex == 'X')", "level that no row has"),
        ("C(sex, contr.treatment('X'))", "reference level"),
        ("C(site, levels=['Zürich'])", "every level"),
        ("bs(status, df=9)", "knots .* coincide"),
        ("bs(age, df=2)", "at least its degree"),
        ("poly(status, 3)", "too few distinct"),
        ("scale(age * 0)", "no spread"),
        ("typo", "differ only in case"),
        ("digits", "numbers stored as text"),
        ("day", "dates stored as text"),
    ],
)
def test_terms_that_cannot_be_encoded(text, message):
    table = patients().assign(
        typo=["F", "M", "f"] * 20,
        digits=lambda t: t.dose.astype("str"),
        day=["2020-01-01", "2020-01-02"] * 30,
    )
    with pytest.raises((DataError, OptionError), match=message):
        design_of(table, text)


def test_thousands_of_levels_are_refused_with_a_suggestion():
    table = patients(3000).assign(practice=lambda t: "P" + t.id.astype("str"))
    for text in ("practice", "C(id)"):
        with pytest.raises(DataError, match=r"levels.*`strata` or `cluster`"):
            encoder_of(table, text)


def test_profiles_are_checked():
    table = patients().assign(old=["no", "yes"] * 30)
    encoder = encoder_of(table, "age + sex + old + C(status)")
    good = {"age": 70, "sex": "M", "old": "no", "status": 2}
    loose = {"age": "70", "sex": "m", "old": False, "status": "2"}
    assert (encoder.encode(pd.DataFrame([loose])).x == encoder.encode(pd.DataFrame([good])).x).all()
    for change, message in [
        ({"sex": "X"}, "`sex` has a level that the fit never saw.*'X'"),
        ({"status": 7}, "`status` has a level"),
        ({"sex": None}, "`sex` is missing"),
        ({"age": np.inf}, "`age` is missing, infinite"),
        ({"age": "old"}, "`age` must be a number"),
    ]:
        with pytest.raises(DataError, match=message):
            encoder.encode(pd.DataFrame([good, good | change]))
    with pytest.raises(DataError, match="no column `old`"):
        encoder.encode(pd.DataFrame([good]).drop(columns="old"))
