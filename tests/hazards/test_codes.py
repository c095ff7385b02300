"""Sparse codes give what their dense columns give."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from dense import draw_table
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import riskset
from riskset import Cohort, RisksetError, RisksetWarning

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
LAMBDAS = [0.03, 0.01, 0.004]


class Patients:
    """The same codes as a long table, a matrix and dense columns."""

    def __init__(self, seed=0, n=500, count=45, valued=True):
        rng = np.random.default_rng(seed)
        self.x = (rng.random((n, count)) < 0.15) * (rng.integers(1, 4, (n, count)) if valued else 1)
        self.names = [f"c{j:02}" for j in range(count)]
        table = draw_table(n, seed, ties=15).assign(id=[f"p{i}" for i in rng.permutation(n)])
        self.table = table.join(pd.DataFrame(self.x, columns=self.names))
        row, column = self.x.nonzero()
        pairs = {"id": table.id.values[row], "code": np.array(self.names)[column]}
        self.long = pd.DataFrame(pairs | {"value": self.x[row, column]}).sample(
            frac=1, random_state=0
        )
        self.long = self.long if valued else self.long.drop(columns="value")
        self.dense = " + ".join(["x", *self.names])

    def both(self, model, *arguments, roles=(), **options):
        cohort = Cohort(self.table, id="id", codes=self.long, **dict(roles))
        return [model(cohort, each, *arguments, **options) for each in ("x + codes()", self.dense)]


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.booleans(),
    st.fixed_dictionaries(
        {},
        optional={
            n: st.just(v)
            for n, v in {"entry": "entry", "weight": "weight", "block_rows": 130}.items()
        },
    ),
    st.sampled_from([None, "stratum"]),
    st.sampled_from(
        [{}, {"standardize": False}, {"penalty": "elastic_net"}, {"select": "cv", "folds": 3}]
    ),
    st.booleans(),
)
def test_a_sparse_path_equals_the_dense_one(seed, valued, roles, strata, options, cox):
    model, cause = (riskset.cox_path, ()) if cox else (riskset.fine_gray_path, (1,))
    patients = Patients(seed, valued=valued)
    options = options | {"lambdas": LAMBDAS, "strata": strata, "penalty_factor": {"x": 0}}
    found, expected = (fit.dataset for fit in patients.both(model, *cause, roles=roles, **options))
    assert list(found.term.values) == ["x", *(f"codes[{name}]" for name in patients.names)]
    for name in "coef_path", "coef", "loglik_path", "bic_path", "baseline_cumhaz":
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=2e-7, err_msg=name)


@pytest.mark.parametrize("model", ["fine_gray", "cause_specific_cox"])
def test_an_unpenalised_fit_equals_the_dense_one(model):
    patients, cause = Patients(count=6), (1,) if model == "fine_gray" else ()
    roles = {"entry": "entry", "weight": "weight", "block_rows": 200}
    fits = patients.both(
        getattr(riskset, model), *cause, roles=roles, strata="stratum", bootstrap=4
    )
    for name in "coef", "coef_cov", "coef_bootstrap":
        assert_allclose(*(fit.dataset[name] for fit in fits), rtol=1e-6, atol=1e-9)
    some = patients.table[:5]
    risks = fits[0].predict(some, [3, 8], codes=patients.long), fits[1].predict(some, [3, 8])
    assert_allclose(*(each.cif_se for each in risks), rtol=1e-8)
    assert_allclose(*(fit.standardize([5]).average_cif_se for fit in fits), rtol=1e-7)


def test_every_form_of_codes_gives_one_fit(tmp_path):
    patients = Patients(valued=False)
    table, long = patients.table.assign(number=np.arange(500) * 3), patients.long
    numbers = long.id.map(table.set_index("id").number)
    ohdsi = {"rowId": numbers, "covariateId": long.code.str[1:].astype(int), "covariateValue": 1}
    long.to_csv(tmp_path / "codes.csv", index=False)
    forms = [
        ("id", long),
        ("id", tmp_path / "codes.csv"),
        ("id", pd.concat([long, long[:200]]).assign(value=np.nan)),
        ("number", pd.DataFrame(ohdsi)),
        (None, sparse.coo_matrix(patients.x)),
    ]
    first, *others = (
        riskset.fine_gray_path(
            Cohort(table, id=id, codes=codes, filters=[("x", ">", -1)], block_rows=64),
            "codes()",
            1,
            lambdas=LAMBDAS,
        ).dataset.coef_path.values
        for id, codes in forms
    )
    for other in others:
        assert_allclose(other, first, atol=1e-7)


def test_predictions_scores_and_saved_fits(tmp_path):
    patients = Patients()
    fit, dense = patients.both(riskset.cox_path, lambdas=LAMBDAS, select="aic")
    fit.save(tmp_path / "fit")
    fit, table = pickle.loads(pickle.dumps(riskset.load_fit(tmp_path / "fit"))), patients.table
    assert_allclose(fit.dataset.coef_path, dense.dataset.coef_path, atol=1e-6)
    expected = dense.predict(table, [3, 8], lambda_=0.004).cif.values
    own = [{n: v for n, v in zip(patients.names, row, strict=True) if v} for row in patients.x]
    new = Cohort(table, id="id", codes=patients.long, block_rows=90, filters=[("x", "<", 99)])
    ways = [
        {"profiles": table, "codes": patients.long},
        {"profiles": table[["x"]].assign(codes=own)},
        {"profiles": new},
    ]
    for way in ways:
        assert_allclose(fit.predict(times=[3, 8], lambda_=0.004, **way).cif, expected, atol=1e-6)
    with pytest.warns(RisksetWarning, match="Ignored 1 of the 2 codes"):
        one = fit.predict({"x": 0, "codes": ["c03", "never seen"]}, 8)
    assert one.attrs["unseen_codes"] == 1
    assert one.cif.equals(fit.predict([{"x": 0, "codes": {"c03": 1}}], 8).cif)
    held_out = Cohort(
        table.sort_values("x"), id="id", codes=patients.long, block_rows=50, filters=[("x", ">", 0)]
    )
    scores = riskset.score(held_out, {"sparse": fit, "dense": dense}, 1, 8).dataset
    assert_allclose(*scores.brier, rtol=1e-6)
    assert fit.plot("path", cause=1).lines


def test_workers_give_what_threads_give(tmp_path, cluster):
    patients = Patients()
    for name, table in ("people", patients.table), ("codes", patients.long):
        (tmp_path / name).mkdir()
        for i in range(3):
            table[i::3].to_parquet(tmp_path / name / f"{i}.parquet", index=False)

    def results():
        cohort = Cohort(tmp_path / "people", id="id", codes=tmp_path / "codes", block_rows=170)
        fit = riskset.fine_gray_path(
            cohort, "x + codes()", 1, lambdas=LAMBDAS, select="cv", folds=3
        )
        brier = riskset.score(cohort, fit, 1, 8).dataset.brier
        return (
            fit.dataset.coef_path.values,
            fit.dataset.cv_deviance,
            fit.predict(cohort, 8).cif.values,
            brier,
        )

    with Client(cluster):
        found = results()
    for left, right in zip(found, results(), strict=True):
        assert_allclose(left, right, atol=1e-7)


def test_a_path_of_many_codes_is_held_without_its_zeros():
    table, codes = draw_table(2000, 0), sparse.random_array((2000, 8000), density=0.002, rng=0)
    fit = riskset.fine_gray_path(
        Cohort(table, codes=codes), "codes()", 1, lambdas=np.geomspace(1, 0.04, 40)
    )
    path = fit.dataset.coef_path
    assert np.count_nonzero(path) and len(pickle.dumps(path.variable)) < path.nbytes / 20
    assert np.array_equal(path.sel(lambda_=fit.dataset.selected_lambda)[0], fit.dataset.coef[0])
    tracemalloc.start()
    fit.predict(table, 1.0, codes=codes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 8000 / 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda long: pd.concat([long, long[:3]]), "repeats an id and a code with a value, in 3"),
        (lambda long: long.assign(id=7), "numbers in the table of `codes`, and text"),
        (lambda long: long.assign(id=long.id + "x"), "No id in the table"),
        (lambda long: long.assign(code=long.code.shift()), "no id or no code in 1 row"),
        (lambda long: long.assign(value=np.inf), "infinite value"),
        (lambda long: long.drop(columns="code"), "no column `code`"),
        (lambda long: sparse.eye_array(3), "row for row"),
        (lambda long: np.eye(500), "long table"),
        (lambda long: None, "Give the cohort its `codes`"),
    ],
)
def test_faults_of_codes(change, message):
    patients = Patients()
    with pytest.raises(RisksetError, match=message):
        riskset.cox_path(Cohort(patients.table, id="id", codes=change(patients.long)), "codes()")


def test_where_codes_cannot_stand():
    patients = Patients(count=3)
    cohort = Cohort(patients.table, id="id", codes=patients.long)
    with pytest.raises(RisksetError, match="stands alone"):
        riskset.cox_path(cohort, "x:codes()")
    for model in riskset.parametric, riskset.case_base, riskset.bayesian_weibull:
        with pytest.raises(RisksetError, match="is for Fine-Gray and Cox"):
            model(cohort, "codes()")
    with pytest.raises(RisksetError, match="needs a list under `codes`"):
        riskset.cause_specific_cox(cohort, "codes()").predict({"x": 1}, 3)


def test_codes_that_may_be_meant_otherwise_are_pointed_out():
    patients = Patients(count=3)
    long = patients.long.reset_index(drop=True)
    long = long.assign(code=long.code.mask(long.index < 9, "C0.1"), value=long.value.shift())
    cohort = Cohort(patients.table, id="id", codes=long.drop_duplicates(["id", "code"]))
    notes = " ".join(riskset.cox_path(cohort, "codes()", lambdas=[0.01]).notes)
    assert "kept apart: 'C0.1', 'c01'" in notes and "no value in 1 row" in notes
