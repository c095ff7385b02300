import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import riskset
from riskset.pipelines.errors import StoreError
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.draft import BatchFiles
from riskset.pipelines.results.store.location import Location

HERE = Path(__file__).parent
PROFILE = {"age": 70, "sex": "F"}


@pytest.fixture
def fit(mgus2):
    return riskset.fine_gray(riskset.Cohort(mgus2, censored="censored"), "age + sex", "death")


def test_a_saved_fit_predicts_without_rows_and_gives_intervals_with_them(fit, tmp_path):
    for _ in range(2):
        fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    loaded, expected = riskset.load_fit(tmp_path / "fit"), fit.predict(PROFILE, 60)
    xr.testing.assert_identical(loaded.dataset, fit.dataset)
    xr.testing.assert_equal(loaded.predict(PROFILE, 60), expected[["cif"]])
    with pytest.raises(riskset.RisksetError, match="cohort="):
        loaded.predict(PROFILE, 60, uncertainty="influence")
    with_rows = riskset.load_fit(tmp_path / "fit", cohort=fit.cohort)
    xr.testing.assert_allclose(with_rows.predict(PROFILE, 60), expected, rtol=1e-12)


def test_another_cohort_is_noticed(fit, mgus2, tmp_path):
    fit.save(tmp_path / "fit")
    with pytest.warns(riskset.RisksetWarning, match="not the input that this model was fitted on"):
        riskset.load_fit(tmp_path / "fit", cohort=riskset.Cohort(mgus2[1:], censored="censored"))


def test_saving_overwrites_nothing_else(fit, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(StoreError, match="is not a saved fit"):
            fit.save(path)
    assert (tmp_path / "thesis.tex").read_text() == "years of work"


@pytest.mark.filterwarnings("error")
def test_awkward_datasets_come_back_whole_beside_a_cube(tmp_path):
    dataset = xr.Dataset(
        {
            "cif": (("cause", "time"), [[np.nan, np.inf, 0.0]]),
            "converged": ("cause", [False]),
            "count": ("time", [0, 2**62, -1]),
            "coef": (("cause", "term"), np.zeros((1, 0))),
            "scale": 0.0,
        },
        {
            "cause": np.array(["død"], object),
            "time": [1.0, 2.0, 3.0],
            "term": np.array([], object),
            "label": ("time", np.array(["", "nan", "a/b"], object)),
        },
        {"state": "x" * 10**6, "n_rows": 3},
    )
    cube = xr.Dataset(
        {"cif": (("profile", "cause", "time"), [[[0.5]], [[0.25]]])},
        {
            "cause": dataset.cause,
            "time": [9.0],
            "scale": ("profile", [1, 2]),
            "Follow up/day": ("profile", np.array(["a", None], object)),
        },
    )
    target = Location(tmp_path / "group")
    groups.write_group(groups.join(dataset, cube), target)
    stored = xr.open_dataset(target.path, engine="zarr")
    xr.testing.assert_identical(groups.fit_dataset(stored), dataset)
    assert stored.cif.values.ravel().tolist() == [0.5, 0.25]
    assert set(stored.cif.coords) == {"cause", "time", "scale_", "Follow_up_day"}
    assert stored.fit_cif.dims == ("cause", "fit_time")


def test_batches_come_back_as_they_went_in(tmp_path):
    batch = {"coef": np.array([[np.nan, 1 / 3]]), "ok": np.array([True]), "steps": 6}
    BatchFiles(Location(tmp_path / "kept"))["Bootstrap 1 of 2"] = batch
    kept = BatchFiles(Location(tmp_path / "kept"))
    assert list(kept) == ["Bootstrap 1 of 2"]
    assert "Bootstrap 2 of 2" not in kept
    np.testing.assert_equal(kept["Bootstrap 1 of 2"], batch)


def test_a_newer_format_is_refused(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(groups, "FORMAT_VERSION", 2)
        fit.save(tmp_path / "fit")
    with pytest.raises(StoreError, match=r"format version 2.*Upgrade"):
        riskset.load_fit(tmp_path / "fit")


@pytest.mark.parametrize("analysis", ["progression", "hazards"])
def test_a_store_of_format_1_still_opens(analysis, tmp_path):
    # format_1.zip is a run on mgus2. Users have such stores, so mend the reader, never the file.
    shutil.unpack_archive(HERE / "format_1.zip", tmp_path)
    tree = riskset.open_run(tmp_path)
    assert tree.attrs["format_version"] == 1
    risks = riskset.load_fit(tmp_path, analysis).predict(PROFILE, [60, 120])
    np.testing.assert_allclose(risks.cif, tree[analysis].cif, rtol=1e-10)
