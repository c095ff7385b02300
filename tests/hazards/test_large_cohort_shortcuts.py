"""What saves time on a large cohort changes no result."""

import numpy as np
import pandas as pd
import pytest
from dense import draw_table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort


@settings(max_examples=12)
@given(
    st.integers(0, 9),
    st.sampled_from(
        [{}, {"strata": "stratum"}, {"censoring_strata": "z"}, {"link": "logit"}, None]
    ),
    st.sampled_from([None, 700]),
)
def test_the_sandwich_of_many_ties_sums_each_row_s_influence(seed, options, block_rows):
    cohort = Cohort(draw_table(2000, seed, ties=4), weight="weight", block_rows=block_rows)
    if options is None:
        fit = riskset.cause_specific_cox(cohort, "x + z")
    else:
        fit = riskset.fine_gray(cohort, "x + z", 1, **options)
    each = (
        fit.influence().coef_influence.isel(cause=0).values * cohort.source.weight.values[:, None]
    )
    assert_allclose(fit.dataset.coef_cov[0], each.T @ each, rtol=1e-9)


@pytest.fixture(scope="module")
def rare_events():
    rng, n = np.random.default_rng(0), 400_000
    x, flag = rng.normal(size=n), rng.random(n) < 0.002
    ends = rng.exponential([1, 30, 20], (n, 3)) / np.exp(np.outer(0.5 * x + flag, [0, 1, 0]))
    time = np.ceil(100 * ends.min(axis=1))
    return pd.DataFrame({"time": time, "status": ends.argmin(axis=1), "x": x, "flag": flag})


def test_a_start_from_a_case_cohort_sample_leads_to_the_same_fit(rare_events):
    fit = riskset.fine_gray(Cohort(rare_events), "x + flag", 1)
    # Frequency weights take the plain sample.
    plain = Cohort(rare_events.assign(n=1), weight="n", weight_type="frequency")
    other = riskset.fine_gray(plain, "x + flag", 1)
    for name in "coef", "coef_cov", "loglik", "loglik_null":
        assert_allclose(fit.dataset[name], other.dataset[name], rtol=1e-9)


def test_faults_of_the_terms_are_still_found_after_a_start_from_a_sample(rare_events):
    with pytest.raises(riskset.RisksetError, match="collinear"):
        riskset.fine_gray(Cohort(rare_events), "x + I(2 * x + 1)", 1)
    spared = rare_events.assign(flag=(rare_events.index % 50 == 0) & (rare_events.status != 1))
    with pytest.warns(riskset.RisksetWarning, match="infinite"):
        fit = riskset.fine_gray(Cohort(spared), "x + flag", 1)
    assert np.isinf(fit.dataset.coef_se.values).tolist() == [[False, True]]
