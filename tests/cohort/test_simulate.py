import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import riskset
from riskset.pipelines.cohort import simulate as simulation
from riskset.pipelines.errors import OptionError


def test_incidence_of_each_cause_follows_the_model():
    table = riskset.simulate(
        200_000, effects=[0.8, -0.5], competing_effects=[0.3, 0.6], mixture=0.3, censoring=None
    )
    first, second = np.exp(0.8 * table.x1 - 0.5 * table.x2), np.exp(0.3 * table.x1 + 0.6 * table.x2)
    for t in (0.2, 1, 5):
        risks = {
            1: 1 - (1 - 0.3 * (1 - np.exp(-t))) ** first,
            2: 0.7**first * (1 - np.exp(-t * second)),
        }
        for cause, risk in risks.items():
            residual = ((table.status == cause) & (table.time <= t)) - risk
            for direction in (1, table.x1, table.x2):
                score = residual * direction
                assert abs(score.mean()) < 4 * score.sem()


def test_covariates_censoring_and_days():
    table = riskset.simulate(50_000, terms=3, censoring=(0.5, 2))
    assert list(table.columns) == ["time", "status", "x1", "x2", "x3"]
    expected = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    assert_allclose(table.iloc[:, 2:].cov(), expected, atol=0.025)
    assert table.time[table.status == 0].between(0.5, 2).all()
    days = riskset.simulate(50_000, terms=3, censoring=(0.5, 2), days=True)
    assert (days.time == np.ceil(table.time * 3650)).all()


def test_a_wide_predictor_gives_positive_untied_times():
    time = riskset.simulate(5000, effects=[1.5], terms=100).time
    assert time.is_unique
    assert 0 < time.min() < 1e-20


def test_files_hold_the_same_rows_and_are_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_BATCH_VALUES", 600)
    out = tmp_path / "cohort"
    assert riskset.simulate(1010, seed=3, out=out) == out
    assert len(list(out.iterdir())) == 3
    assert_frame_equal(pd.read_parquet(out), riskset.simulate(1010, seed=3), check_exact=True)
    assert not riskset.simulate(1010, seed=4).time.isin(pd.read_parquet(out).time).any()
    with pytest.raises(OptionError, match="already has files"):
        riskset.simulate(10, out=out)


@pytest.mark.parametrize(
    "options",
    [{"terms": 0}, {"effects": []}, {"mixture": 1}, {"correlation": 2}, {"censoring": (2, 1)}],
)
def test_bad_options(options):
    with pytest.raises(OptionError, match=f"`{next(iter(options))}`"):
        riskset.simulate(10, **options)
