"""On a cluster, a censoring table that is longer than two blocks is cut into sections."""

import warnings

import numpy as np
import pytest
import xarray as xr
from dense import draw_table
from distributed import Client
from numpy.testing import assert_allclose

import riskset
from riskset.pipelines.semiparametric.censoring_table import SplitTable
from riskset.pipelines.semiparametric.hazards import subdistribution_hazard
from riskset.pipelines.semiparametric.risk_sets import risk_sets

CASES = [
    ({}, {}, None),
    ({"weight": "weight"}, {"strata": "z", "link": "logit"}, 400),
    ({"entry": "entry"}, {"censoring_strata": "z", "cluster": "family"}, None),
    ({"entry": "entry", "weight": "weight"}, {"censoring_strata": "site", "strata": "z"}, 400),
    ({}, {"administrative_end": "end", "censoring_strata": "z"}, None),
]


def results(cohort, options):
    with warnings.catch_warnings(action="ignore", category=riskset.RisksetWarning):
        fit = riskset.fine_gray(cohort, "x", 1, **options)
        cube = fit.predict({"x": [0.5], "z": [1]}, np.quantile(fit.dataset.jump_time, [0.3, 0.8]))
    return np.concatenate([fit.dataset.coef[0], fit.dataset.coef_se[0], cube.cif_se[0, 0]])


@pytest.mark.parametrize(("roles", "options", "ties"), CASES)
def test_sections_give_what_the_whole_table_gives(cluster, roles, options, ties):
    table = draw_table(400, 5, ties=ties)
    table.loc[::3, "entry"] = 0
    cohort = riskset.Cohort(table, block_rows=20, **roles)
    expected = results(cohort, options)
    assert np.isfinite(expected).all()
    with Client(cluster):
        assert_allclose(results(cohort, options), expected, rtol=1e-9)
        none = dict.fromkeys(["strata", "censoring_strata", "cluster", "administrative_end"])
        hazards = subdistribution_hazard(cohort, "x", 1, **none | options)
        cut = risk_sets(hazards.blocks()[0], hazards.outcomes[0]).table
    assert isinstance(cut, SplitTable) and len(cut.sections) > 2


@pytest.mark.parametrize("roles", [{}, {"weight": "weight"}])
def test_scores_from_sections_are_those_from_the_whole_table(cluster, roles):
    table = draw_table(400, 6).assign(a=lambda t: 1 / (1 + np.exp(-t.x)), b=lambda t: t.z / 2)
    arguments = (
        riskset.Cohort(table, block_rows=20, **roles),
        {"a": ["a"] * 2, "b": ["b"] * 2},
        1,
        [0.4, 0.9],
    )
    expected = riskset.score(*arguments, groups=4).dataset
    with Client(cluster):
        xr.testing.assert_allclose(
            riskset.score(*arguments, groups=4).dataset, expected, atol=1e-12
        )
