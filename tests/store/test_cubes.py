import dask.array
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st

import riskset
from riskset.pipelines.errors import DataError, ResourceError
from riskset.pipelines.results import cubes
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.location import Location

TIMES = [120, 12, 60, 12]


def cohort_of(table, **options):
    return riskset.Cohort(table, censored="censored", block_rows=300, **options)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(cubes, "_MOST_CHUNK_ROWS", 250)


@given(st.lists(st.integers(0, 30), max_size=8), st.integers(1, 40))
def test_chunks_are_even_and_in_order(lengths, size):
    chunks = [
        [(i, row) for i, span in pieces for row in range(span.start, span.stop)]
        for pieces in cubes._even_chunks(lengths, size)
    ]
    assert [row for chunk in chunks for row in chunk] == [
        (i, row) for i, length in enumerate(lengths) for row in range(length)
    ]
    assert all(len(chunk) == size for chunk in chunks[:-1])


def test_every_patient_gets_the_risks_of_their_profile(mgus2):
    cohort = cohort_of(mgus2, missing="drop")
    fit = riskset.cause_specific_cox(cohort, "age + hgb", strata="sex")
    cube, used = fit.predict(cohort, TIMES), mgus2.dropna(subset="hgb")
    assert cube.cif.chunks[0] == (250,) * 5 + (121,)
    assert "cif_se" not in cube
    np.testing.assert_array_equal(cube.row, used.index)
    expected = fit.predict(used, TIMES, uncertainty="none")
    for name in ("cif", "event_free"):
        np.testing.assert_allclose(cube[name], expected[name], rtol=1e-12)


def test_a_slice_computes_only_its_own_chunk(mgus2):
    cohort = cohort_of(mgus2)
    cube = riskset.fine_gray(cohort, "age", "death").predict(cohort, 60)
    results = []
    with Callback(posttask=lambda key, result, *rest: results.append(result)):
        cube.cif[:10].compute()
    assert max(len(each) for each in results if hasattr(each, "__len__")) <= 300


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_workers_write_the_cube_with_its_text_ids(mgus2, on_cluster, tmp_path):
    table = mgus2.assign(patient=[f"p{i}" for i in range(len(mgus2))])
    cohort = cohort_of(table, id="patient")
    fit = riskset.fine_gray(cohort, "age + sex", "death", bootstrap=20)
    cube = fit.predict(cohort, TIMES, uncertainty="bootstrap")
    groups.write_group(groups.join(fit.dataset, cube), Location(tmp_path / "group"))
    stored = groups.read_group(Location(tmp_path / "group"))
    assert stored.patient.encoding["chunks"] == (250,)
    assert list(stored.patient.values) == list(table.patient)
    expected = fit.predict(mgus2, TIMES, uncertainty="bootstrap")
    np.testing.assert_allclose(stored.cif_upper, expected.cif_upper, rtol=1e-12)


def test_a_chunk_that_went_astray_is_noticed(tmp_path, monkeypatch):
    write = dask.array.store

    def lossy(*arguments, **options):
        write(*arguments, **options)
        (tmp_path / "group" / "cif" / "1").unlink(missing_ok=True)

    monkeypatch.setattr(dask.array, "store", lossy)
    cube = xr.Dataset({"cif": ("profile", np.zeros(4))}).chunk(2)
    with pytest.raises(riskset.RisksetError, match="Chunks of `cif` did not arrive"):
        groups.write_group(cube, Location(tmp_path / "group"))


def test_influence_serves_a_small_cohort_and_refuses_a_large_one(mgus2, monkeypatch):
    monkeypatch.setattr(cubes, "_BATCH_WITH_ROWS", 16)
    monkeypatch.setattr(cubes, "_MOST_PROFILES_WITH_ROWS", 100)
    fit = riskset.fine_gray(cohort_of(mgus2), "age + sex", "death")
    cube = fit.predict(cohort_of(mgus2[:40], id="id"), 60, uncertainty="influence")
    np.testing.assert_allclose(cube.cif_se, fit.predict(mgus2[:40], 60).cif_se, rtol=1e-10)
    np.testing.assert_array_equal(cube.id, mgus2.id[:40])
    with pytest.raises(ResourceError, match=r"has 1,384\. Fit with `bootstrap`"):
        fit.predict(fit.cohort, 60, uncertainty="influence")


def test_a_label_reaches_the_caller_and_no_log(mgus2, on_cluster):
    fit = riskset.fine_gray(cohort_of(mgus2), "age + sex", "death")
    mgus2.loc[1000, "sex"] = "MARKER"
    cube = fit.predict(cohort_of(mgus2), 60)
    with pytest.raises(DataError, match="Unseen: 'MARKER'"):
        cube.compute()
    logs = str([on_cluster.get_worker_logs(), on_cluster.get_scheduler_logs()])
    assert "a level that the fit never saw" in logs
    assert "MARKER" not in logs


def test_a_stratum_that_ends_early_is_warned_of_wherever_its_rows_are(mgus2):
    mgus2["centre"] = np.where((mgus2.index > 1000) & (mgus2.time < 50), "late", "early")
    fit = riskset.fine_gray(cohort_of(mgus2), "age", "death", strata="centre")
    with pytest.warns(riskset.RisksetWarning, match="strata end before"):
        cube = fit.predict(fit.cohort, 60)
    np.testing.assert_array_equal(cube.cif.isnull().values.ravel(), mgus2.centre == "late")


def test_a_table_that_lives_on_the_workers_is_predicted_there(mgus2, on_cluster):
    import dask.dataframe as dd

    cohort = cohort_of(dd.from_pandas(mgus2, npartitions=3).persist())
    fit = riskset.fine_gray(cohort, "age", "death")
    expected = fit.predict(mgus2, 60, uncertainty="none")
    np.testing.assert_allclose(fit.predict(cohort, 60).cif, expected.cif, rtol=1e-12)
