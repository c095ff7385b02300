"""A flag that holds every event has an infinite coefficient, and leaves the fit of its own rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import riskset

FORMULA = "x1 + x2"


@pytest.mark.parametrize(
    ("rows", "share", "seeds"),
    [(3000, 0.02, 40), (600_000, 0.7, 4)],
    ids=["a step leaps past every digit", "rounding grows with the rows"],
)
def test_a_flag_that_holds_all_the_events(rows, share, seeds):
    for seed in range(seeds):
        table = riskset.simulate(rows, terms=2, seed=seed, days=True)
        flag = np.random.default_rng(seed).random(rows) < share
        table = table.assign(
            time=np.ceil(table.time / 60),
            status=table.status.where(flag | (table.status != 1), 2),
            flag=1 * flag,
        )
        with pytest.warns(riskset.RisksetWarning, match="'flag' is infinite"):
            fit = riskset.cause_specific_cox(
                riskset.Cohort(table), {1: f"{FORMULA} + flag", 2: "1"}
            )
        limit = riskset.cause_specific_cox(riskset.Cohort(table[flag]), {1: FORMULA, 2: "1"})
        found, expected = fit.dataset.sel(cause=1), limit.dataset.sel(cause=1)
        assert found.converged and found.coef_se[2] == np.inf
        assert_allclose(found.coef[:2], expected.coef, atol=1e-7)
        assert_allclose(found.coef_se[:2], expected.coef_se, rtol=1e-6)
