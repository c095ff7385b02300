import json

import numpy as np
import xarray as xr

from riskset import Cohort, bayesian_weibull, cumulative_incidence, curves
from riskset.flows.cli.main import invoke

TIMES = [1, 12]


def run(folder, table, profiles, **analysis):
    table.to_parquet(folder / "cohort.parquet")
    config = {
        "cohort": {"source": "cohort.parquet"},
        "store": "runs",
        "times": TIMES,
        "profiles": profiles,
        "analyses": {"main": {"model": "bayesian_weibull", "formula": "age", **analysis}},
        "dask": {"workers": 0},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    assert invoke(["run", str(folder / "config.yaml"), "--no-prefect"]) == 0
    latest = (folder / "runs" / "latest").read_text().strip()
    return xr.open_datatree(folder / "runs" / latest / "results.zarr", engine="zarr")["main"]


def test_a_config_stores_the_summaries_the_cube_and_a_subgroups_average(bmt, tmp_path):
    options = {"draws": 2000, "prior": {"family": "lasso", "scale": 1}}
    predict, subgroup = {"draws": True, "level": 0.9}, {"filters": [["tcell", "==", 1]]}
    stored = run(tmp_path, bmt, [{"age": 1}], predict=predict, standardize=subgroup, **options)
    fit = bayesian_weibull(Cohort(bmt), "age", **options)
    risks, average = fit.predict({"age": 1}, TIMES, **predict), fit.standardize(TIMES, **subgroup)
    for name in "cif", "cif_lower", "cif_unadjusted", "cif_draws":
        np.testing.assert_allclose(stored[name], risks[name])
    np.testing.assert_allclose(stored["standardized"].average_cif_upper, average.average_cif_upper)


def test_a_config_integrates_draws_made_elsewhere_for_every_patient(bmt, tmp_path):
    random = np.random.default_rng(0)
    coef = xr.DataArray(random.normal([-2, 0], 0.2, (50, 2, 2)), dims=("draw", "cause", "term"))
    shape = xr.DataArray(random.uniform(0.4, 0.6, (50, 2)), dims=("draw", "cause"))
    xr.Dataset({"coef": coef, "shape": shape}).to_zarr(tmp_path / "draws.zarr", zarr_format=2)
    predict = {"draws": True, "uncertainty": "posterior"}
    stored = run(tmp_path, bmt, "cohort", posterior="draws.zarr", predict=predict)
    rate = np.exp(coef[..., 0] + coef[..., 1] * xr.DataArray(bmt.age.values, dims="profile"))
    both = [curves.weibull(shape[:, k], rate[:, k]) for k in range(2)]
    expected = cumulative_incidence(both, TIMES).cif
    np.testing.assert_allclose(stored.cif_draws, expected, rtol=1e-5)
    np.testing.assert_allclose(stored.cif_upper, expected.quantile(0.975, "draw"), rtol=1e-5)
