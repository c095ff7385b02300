import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare, kstest

from riskset import Cohort, RisksetError, case_base, sample_case_base
from riskset.pipelines.case_base import sampling, series


@given(
    n=st.integers(3, 60),
    block_rows=st.integers(4, 60),
    ratio=st.sampled_from([0.5, 1, 7]),
    seed=st.integers(0, 99),
)
def test_the_moments_are_the_events_and_an_exact_base_series(n, block_rows, ratio, seed):
    random = np.random.default_rng(seed)
    entry = random.uniform(0, 2, n)
    status = np.append(1, random.integers(0, 3, n - 1))
    table = pd.DataFrame({"entry": entry, "time": entry + random.exponential(size=n)})
    table = table.assign(status=status, id=np.arange(n))
    moments = sample_case_base(Cohort(table, entry="entry", id="id"), ratio=ratio, seed=seed)

    assert list(moments) == [*table, "offset"]
    cases, base = moments[moments.status > 0], moments[moments.status == 0]
    assert np.array_equal(cases[list(table)], table[status > 0])
    assert len(base) == max(1, round(ratio * len(cases)))
    assert ((base.time > base.entry) & (base.time <= table.time.values[base.id])).all()
    assert np.allclose(moments.offset, np.log((table.time - entry).sum() / len(base)))

    shuffled = Cohort(
        table.iloc[random.permutation(n)], entry="entry", id="id", block_rows=block_rows
    )
    again = sample_case_base(shuffled, ratio=ratio, seed=seed)
    assert again.sort_values(["id", "time"], ignore_index=True).equals(moments)


def test_the_base_series_is_uniform_over_person_time():
    table = pd.DataFrame({"entry": [0, 1, 5, 0], "time": [1.0, 4, 11, 2], "status": [1, 0, 1, 0]})
    table = table.assign(w=[2, 1, 1, 5], id=range(4))
    length = table.time - table.entry
    for kind, share in {"sampling": length, "frequency": length * table.w}.items():
        cohort = Cohort(table, entry="entry", weight="w", weight_type=kind)
        base = sample_case_base(cohort, ratio=3000).query("status == 0")
        assert chisquare(np.bincount(base.id), len(base) * share / share.sum()).pvalue > 0.01
        assert kstest((base.time - base.entry) / length.values[base.id], "uniform").pvalue > 0.01
        assert (base.w == (1 if kind == "frequency" else table.w.values[base.id])).all()


def test_files_pieces_and_workers_leave_no_trace(weibull, tmp_path, monkeypatch, request):
    table = weibull(300)
    expected = sample_case_base(Cohort(table), ratio=5)
    fit = case_base(Cohort(table), "log(time) + x", ratio=5, cluster="id")
    assert not expected.equals(sample_case_base(Cohort(table), ratio=5, seed=1))
    with monkeypatch.context() as patch:
        patch.setattr(series, "_STRETCH_MOMENTS", 200)
        assert sample_case_base(Cohort(table), ratio=5).equals(expected)

    (tmp_path / "cohort").mkdir()
    for i in range(3):
        table[100 * i : 100 * i + 100].to_parquet(tmp_path / "cohort" / f"{i}.parquet")
    request.getfixturevalue("on_cluster")
    cohort = Cohort(tmp_path / "cohort", block_rows=100)
    out = sample_case_base(cohort, ratio=5, out=tmp_path / "moments")
    assert pd.read_parquet(out).equals(expected)
    again = case_base(cohort, "log(time) + x", moments=out, cluster="id")
    assert np.allclose(again.summary(), fit.summary(), rtol=1e-7)


def test_every_kind_of_column_is_carried_over():
    index = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    table = pd.DataFrame(
        {
            "id": 2**60 + np.arange(3),
            "index": index,
            "end": index + pd.to_timedelta([70, 140, 210], "D"),
            "treated": index + pd.to_timedelta([7, None, 14], "D"),
            "outcome": ["death", "relapse", "death"],
            "stage": pd.Categorical(["low", "high", "low"], ["low", "high"]),
            "note": ["a", None, "c"],
        }
    )
    roles = {"time": "end", "status": "outcome", "origin": "index", "id": "id"}
    cohort = Cohort(table, **roles, censored=[], unit="weeks")
    moments = sample_case_base(cohort, ratio=20, exposure="treated")
    cases = moments[moments.outcome != "0"].reset_index()
    assert cases.id.equals(table.id)
    assert cases.end.tolist() == [10, 20, 30]
    assert np.array_equal(cases.treated, [1, np.nan, 2], equal_nan=True)
    assert cases.note.isna().tolist() == [False, True, False]
    assert (moments.exposed == (moments.treated < moments.end)).all()
    drawn = case_base(cohort, "end", ratio=20).summary()
    assert np.allclose(case_base(cohort, "end", moments=moments).summary(), drawn)
    assert list(moments.stage.cat.categories) == ["low", "high"]


def test_faults_say_what_to_do(weibull, monkeypatch, tmp_path):
    table = weibull(50)
    with pytest.raises(RisksetError, match="`ratio` must be"):
        sample_case_base(Cohort(table), ratio=0)
    with pytest.raises(RisksetError, match="Wrap the table"):
        sample_case_base(table)
    with pytest.raises(RisksetError, match="no event"):
        sample_case_base(Cohort(table.assign(status=0)))
    with pytest.raises(RisksetError, match="no follow-up"):
        sample_case_base(Cohort(table.assign(time=0)))
    with pytest.raises(RisksetError, match="Rename it"):
        sample_case_base(Cohort(table.assign(offset=1)))
    (tmp_path / "other").touch()
    with pytest.raises(RisksetError, match="already has files"):
        sample_case_base(Cohort(table), out=tmp_path)
    monkeypatch.setattr(sampling, "_BYTES_PER_VALUE", 2**50)
    with pytest.raises(RisksetError, match="`out=`"):
        sample_case_base(Cohort(table))


def test_population_time_counts_those_at_risk_and_bounds_its_points(stanford):
    options = {"exposure": "transplant_day", "ratio": 10}
    fit = case_base(Cohort(stanford, block_rows=30), "exposed + surgery", **options)
    found = fit.population_time(["surgery", "exposed"], points=50)
    t, start = np.maximum(found.time.values, 1e-9)[:, None], stanford.transplant_day.values
    for g, (surgery, exposed) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        assert found.group.values[g] == f"surgery={surgery}, exposed={exposed}"
        inside = (stanford.surgery.values == surgery) & ((start < t) == exposed)
        assert np.array_equal(found.population[g], (inside & (t <= stanford.time.values)).sum(1))
    assert found.person_time.sum() == stanford.time.sum()
    assert np.allclose(found.series_size.sum("group"), [750, 75])
    assert np.bincount(found.point_series).tolist() == [50, 50]
    assert (found.point_height <= found.population.max("time").values[found.point_group]).all()
    moments = sample_case_base(Cohort(stanford), **options)
    assert np.isin(found.point_time, moments.time).all()
    whole = case_base(Cohort(stanford), "exposed + surgery", **options)
    assert whole.population_time(["surgery", "exposed"], points=50).equals(found)
