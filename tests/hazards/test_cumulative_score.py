"""The proportionality test against its dense definition, with competing events and censoring."""

import numpy as np
import pytest
from dense import Dense, draw_table, slopes, unit_sums
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

CARRIED = {"censoring_strata": "z", "administrative_end": "end"}
# The call, its options, and those of the dense version.
MODELS = {
    "fine_gray": (riskset.fine_gray, {"cause": 1}, {}),
    "censoring_options": (riskset.fine_gray, {"cause": 1, **CARRIED}, CARRIED),
    "logit": (riskset.fine_gray, {"cause": 1, "link": "logit"}, {"logit": True}),
    "efron": (riskset.cause_specific_cox, {}, {"carried": False, "efron": True}),
    "breslow": (riskset.cause_specific_cox, {"ties": "breslow"}, {"carried": False}),
}


def processes(name, table, roles, cluster=None):
    """For each cause: what the fit reports, and each unit's share (unit, term, time) of U(t)."""
    model, options, dense_options = MODELS[name]
    cohort = Cohort(table, block_rows=31, **roles)
    fit = model(
        cohort, "x + z", strata="stratum", cluster=cluster, proportionality_test=True, **options
    )
    for cause in fit.dataset.cause.values:
        found = fit.dataset.sel(cause=cause).dropna("point", subset=["proportionality_time"])
        dense = Dense(table, cause, strata="stratum", **roles, **dense_options)
        assert_allclose(found.proportionality_time, np.unique(dense.jump_time))
        until = dense.jump_time[:, None] <= found.proportionality_time.values

        def process(solution, until=until):
            return solution.scores.T @ until

        expected = process(dense.at(dense.fit()))
        assert_allclose(found.proportionality_process, expected, atol=1e-8)
        assert_allclose(found.proportionality_statistic, np.abs(expected).max(axis=1))
        moves = slopes(process, dense, curves="known")
        yield found, unit_sums(moves, dense.v, table[cluster] if cluster else None)


@pytest.mark.parametrize("name", MODELS)
def test_the_p_value_is_that_of_gaussian_multipliers(name):
    table = draw_table(70, 10, ties=10)
    for found, shares in processes(name, table, {"weight": "weight"}):
        draws = np.tensordot(np.random.default_rng(0).normal(size=(40_000, len(shares))), shares, 1)
        expected = (np.abs(draws).max(axis=2) >= found.proportionality_statistic.values).mean(0)
        # Both are Monte Carlo estimates. This is three and a half standard errors of their gap.
        allowed = 3.5 * np.sqrt(expected * (1 - expected) * (1 / 10_000 + 1 / 40_000))
        assert (np.abs(found.proportionality_p - expected) <= allowed).all()


@pytest.mark.filterwarnings("ignore:With only 8 clusters")
@pytest.mark.parametrize("name", MODELS)
def test_each_null_draw_is_a_sum_of_multiples_of_the_clusters_shares(name):
    # With fewer clusters than event times, a wrong share cannot hide in Monte Carlo error.
    table = draw_table(100, 13, ties=40).assign(centre=np.arange(100) % 8)
    for found, shares in processes(name, table, {"weight": "weight", "entry": "entry"}, "centre"):
        assert found.sizes["point"] >= 2 * len(shares)
        for term, draws in enumerate(found.proportionality_null.values):
            multipliers = draws @ np.linalg.pinv(shares[:, term], rcond=1e-9)
            assert_allclose(multipliers @ shares[:, term], draws, atol=1e-7)
            # The multipliers are standard normal, which fixes the shares' scale.
            assert 0.7 < np.mean(multipliers**2) < 1.3
