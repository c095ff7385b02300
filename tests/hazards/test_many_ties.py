"""Where ties are many, records that end alike are merged. The dense definitions merge nothing."""

import numpy as np
import pytest
from dense import Dense, draw_table
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort
from riskset.pipelines.semiparametric.information import Objective
from riskset.pipelines.semiparametric.risk_sets import risk_sets
from riskset.pipelines.semiparametric.weights import weigh

FORMULA = "x + z + offset(shift)"


def optional(**columns):
    return st.fixed_dictionaries({}, optional={key: st.just(name) for key, name in columns.items()})


def point_of(fit, coef):
    """The engine at `coef`, which must have merged some block."""
    hazards = fit._hazards()
    blocks = hazards.blocks()[0]
    point = Objective(weigh(risk_sets(blocks, hazards.outcomes[0])), blocks.x)(coef)
    assert any(point.evaluation.scan.merged.gather())
    return point


def assert_is_the_dense_fit(fit, dense, robust):
    elsewhere, coef = np.array([0.2, 0.4]), fit.dataset.coef.values[0]
    point = point_of(fit, elsewhere)
    assert_allclose(point.score, dense.score(elsewhere), rtol=1e-9, atol=1e-9)
    assert_allclose(point.information(), dense.information(elsewhere), rtol=1e-6, atol=1e-6)
    bread = np.linalg.inv(dense.information(coef))
    assert_allclose(bread @ dense.score(coef), 0, atol=1e-9)
    if not dense.logit:
        assert_allclose(fit.dataset.loglik[0], dense.evaluate(coef)[0], rtol=1e-10)
    if robust:
        each = dense.score_contributions(coef) * dense.v[:, None] @ bread.T
        assert_allclose(fit.dataset.coef_cov[0], each.T @ each, rtol=1e-6, atol=1e-10)


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, 170, 333]),
    optional(entry="entry", weight="weight"),
    optional(strata="stratum", censoring_strata="site", administrative_end="end"),
    st.sampled_from(["cloglog", "logit"]),
)
def test_fine_gray(seed, size, roles, options, link):
    table = draw_table(1500, seed, ties=1)
    dense = Dense(table, **roles, **options, logit=link == "logit", offset="shift")
    assume(np.isfinite(dense.w).all())
    fit = riskset.fine_gray(
        Cohort(table, block_rows=size, **roles), FORMULA, 1, link=link, **options
    )
    assert_is_the_dense_fit(fit, dense, robust=link == "cloglog" and "entry" not in roles)


@settings(max_examples=10)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, 90]),
    optional(entry="entry", weight="weight"),
    optional(strata="stratum"),
    st.sampled_from(["efron", "breslow"]),
)
def test_cox(seed, size, roles, options, ties):
    table = draw_table(400, seed, ties=2)
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.cause_specific_cox(cohort, FORMULA, ties=ties, **options)
    dense = Dense(table, carried=False, efron=ties == "efron", offset="shift", **roles, **options)
    assert_is_the_dense_fit(fit, dense, robust=False)


def test_efron_with_hundreds_of_events_at_one_time():
    table = draw_table(1500, 2, ties=1).assign(time=lambda rows: rows.time.clip(upper=3))
    assert table[table.status == 1].time.value_counts().max() > 200
    fit = riskset.cause_specific_cox(Cohort(table, block_rows=400), FORMULA)
    dense = Dense(table, carried=False, efron=True, offset="shift")
    assert_is_the_dense_fit(fit, dense, robust=False)


@pytest.mark.parametrize("roles", [{"weight": "weight"}, {"entry": "entry"}])
def test_blocks_large_enough_to_be_read_in_one_pass(roles):
    table, options = (
        draw_table(70_000, 1, ties=3),
        {"strata": "stratum", "censoring_strata": "site"},
    )
    fit = riskset.fine_gray(Cohort(table, block_rows=35_000, **roles), FORMULA, 1, **options)
    dense = Dense(table, **roles, **options, offset="shift")
    assert_is_the_dense_fit(fit, dense, robust="entry" not in roles)
