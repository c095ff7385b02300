import numpy as np
import pandas as pd
import pytest
from dense import Dense, draw_table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.blocks import DenseBlock, NarrowBlock
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.design.packing import Packing
from riskset.pipelines.design.sparse_block import SparseBlock
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.semiparametric.hazards import cause_specific_hazards, subdistribution_hazard
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.risk_sets import risk_sets
from riskset.pipelines.semiparametric.weights import weigh

FLAGS = " + ".join(f"f{j}" for j in range(10))
FORMULAS = [
    f"cr(age, df=4) + sex + ward + bmi + {FLAGS}",
    f"bmi + ward * sex + log(age) + I(age * f1) + {FLAGS} + offset(bmi / 30)",
    "ward",
    "C(grade, contr.sum) + ward + grade:f0 + bmi:sex",
]


def patients(n, seed):
    rng = np.random.default_rng(seed)
    flags = {f"f{j}": rng.random(n) < 0.3 for j in range(10)}
    return draw_table(n, seed, ties=12).assign(
        age=rng.integers(20, 70, n) * 2,
        grade=rng.choice([-3.0, 0.0, 7.0], n),
        sex=rng.choice(["F", "M"], n),
        ward=pd.Categorical(rng.choice(list("lkjihgfedcba"), n), list("lkjihgfedcba")),
        bmi=rng.normal(27, 4, n),
        **flags,
    )


def narrow(formula, seed):
    table, parsed = patients(300, seed), Formula(formula)
    rows = select_rows(riskset.Cohort(table), parsed.columns)
    encoder = Encoder.fit(parsed, rows)
    packing = Packing(encoder, rows)
    [(codes, numbers, _)] = rows.collect(lambda p: packing.encode(p.columns, p.time.size))
    block = packing.block(codes, np.ascontiguousarray(numbers - packing.numbers.centre))
    assert isinstance(block, NarrowBlock)
    return block, encoder.encode(table).x - encoder.centre


def dense(width, seed):
    x = np.random.default_rng(seed).normal(size=(2500, width))
    return DenseBlock(x), x


def ragged(matrix):
    return Ragged.of(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])


def with_sparse(seed):
    left, x = narrow(FORMULAS[0], seed)
    matrix = sparse.random_array((len(x), 20), density=0.1, rng=seed, format="csr")
    centre = matrix.mean(axis=0)
    return SparseBlock.of(left, ragged(matrix), centre), np.hstack([x, matrix.toarray() - centre])


def assert_acts_as(block, x, rng):
    n, width = x.shape
    close = lambda found, expected: assert_allclose(found, expected, rtol=1e-10, atol=1e-8)  # noqa: E731
    assert block.shape == x.shape
    close(block.dense(), x)
    for batch in (1, 3):
        coef, values = rng.normal(size=(width, batch)), rng.normal(size=(n, batch))
        close(block.times(coef), x @ coef)
        close(block.transposed_times(values), x.T @ values)
    for weight in (rng.uniform(0, 2, n), rng.uniform(-1, 2, n)):
        close(block.gram(weight), np.einsum("i,ij,ik->jk", weight, x, x))
        close(block.squares(weight), weight @ x**2)
    index = rng.integers(5, size=n, dtype=np.int32)
    close(block.sums_by(index, weight, 6), (np.arange(6)[:, None] == index) * weight @ x)
    held, places = block.holding(np.arange(0, n, 3))
    close(held[places], x[::3])


@pytest.mark.parametrize(
    "make",
    [
        *(lambda seed, f=f: narrow(f, seed) for f in FORMULAS),
        *(lambda seed, w=w: dense(w, seed) for w in (0, 3, 40)),
        with_sparse,
    ],
)
def test_every_form_acts_as_the_matrix_that_it_holds(make):
    for seed in range(3):
        (block, x), rng = make(seed), np.random.default_rng(seed)
        assert_acts_as(block, x, rng)
        some = rng.permutation(x.shape[1])[: rng.integers(x.shape[1] + 1)]
        for which in (some, np.sort(some)):
            assert_acts_as(block.columns(which), x[:, which], rng)
        rows = rng.permutation(len(x))[:50]
        joined = block.rows(rows).above([block.rows(slice(0)), block.rows(slice(5, 9))])
        assert_acts_as(joined, np.vstack([x[rows], x[5:9]]), rng)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([23, 70, None]), st.booleans())
def test_narrow_terms_give_the_fit_of_their_columns_written_out(seed, block_rows, late):
    table, formula = patients(260, seed), "cr(age, df=3) + sex + f0 + f1 + f2 + C(grade) + bmi"
    options = {"block_rows": block_rows, "entry": "entry" if late else None}
    cohort = riskset.Cohort(table, **options)
    found = riskset.cause_specific_cox(cohort, formula, cluster="family").dataset
    parsed = Formula(formula)
    x = Encoder.fit(parsed, select_rows(cohort, parsed.columns)).encode(table).x
    # Moved off whole numbers, these columns are held dense.
    wide = table.join(pd.DataFrame(x + 0.25).add_prefix("v"))
    names = " + ".join(f"v{j}" for j in range(x.shape[1]))
    expected = riskset.cause_specific_cox(riskset.Cohort(wide, **options), names, cluster="family")
    assert_allclose(found.coef, expected.dataset.coef, atol=1e-8)
    assert_allclose(found.coef_cov, expected.dataset.coef_cov, rtol=1e-6, atol=1e-10)


def test_a_sparse_design_on_the_same_records_has_the_dense_score_and_information():
    table = draw_table(150, 3, ties=9)
    none = dict.fromkeys(["strata", "censoring_strata", "cluster", "administrative_end"])
    hazards = subdistribution_hazard(riskset.Cohort(table, block_rows=40), "x", 1, **none)
    [blocks] = hazards.blocks()
    z = sparse.csr_array(table[["z"]].to_numpy(float))
    x = blocks.x.map(
        lambda left, records: SparseBlock.of(left, ragged(z[records.place]), z.mean(axis=0)),
        blocks.records,
    )
    coef, oracle = np.array([0.3, -0.2]), Dense(table)
    point = Objective(weigh(risk_sets(blocks, hazards.outcomes[0])), x)(coef)
    assert_allclose(point.score, oracle.score(coef), atol=1e-10)
    assert_allclose(point.information(), oracle.information(coef), rtol=1e-7)


def test_the_formulas_of_all_causes_share_one_sort():
    cohort, formulas = riskset.Cohort(patients(200, 0)), {1: "x + ward", 2: "z"}
    hazards = cause_specific_hazards(cohort, formulas, strata=None, cluster=None, ties="efron")
    first, second = hazards.blocks()
    assert first.records is second.records and (first.width, second.width) == (12, 1)
