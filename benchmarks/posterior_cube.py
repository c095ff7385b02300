"""The CFC paper's scenario: 3 causes × 1,000 profiles × 5,000 draws, on two workers of 2 GB.

    python benchmarks/posterior_cube.py

It samples, summarises, averages, and writes the whole cube of draws to a temporary Zarr store.
"""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import numpy as np
import pandas as pd
import xarray as xr
from distributed import get_client

import riskset
from riskset.flows.config.schema import Dask
from riskset.flows.run.cluster import running_cluster

ROWS, DRAWS, TIMES = 1000, 5000, np.linspace(11, 110, 10)


def patients():
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 3))
    rate = [0.16, 0.05, 0.02] * np.exp(x @ random.normal(0, 0.3, (3, 3)))
    failures = (random.exponential(size=(ROWS, 3)) / rate) ** (1 / np.array([0.42, 0.55, 1.1]))
    times = np.column_stack([random.uniform(0, 120, ROWS), failures])
    return pd.DataFrame(x, columns=list("abc")).assign(time=times.min(1), status=times.argmin(1))


@contextmanager
def step(name):
    start = time.perf_counter()
    yield
    print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)


def peak_megabytes():
    return getrusage(RUSAGE_SELF).ru_maxrss // 1024


def main():
    table = patients()
    with (
        running_cluster(Dask(workers=2, threads=1, memory_limit="2GB")),
        tempfile.TemporaryDirectory() as scratch,
    ):
        with step("Sampling, with the workers' imports"):
            fit = riskset.bayesian_weibull(riskset.Cohort(table), "a + b + c", draws=DRAWS)
        with step("Means and credible limits by profile"):
            cube = fit.predict(table, TIMES, draws=True)
        with step("Cohort average"):
            average = fit.standardize(TIMES)
        store = Path(scratch) / "cube.zarr"
        with step(f"Writing {cube.cif_draws.nbytes / 1e9:.1f} GB of draws"):
            cube.to_zarr(store, zarr_format=2)
        workers = list(get_client().run(peak_megabytes).values())
        print(f"Peak MB: workers {workers}, driver {peak_megabytes()}")
        last = xr.open_zarr(store).isel(profile=-1)
        np.testing.assert_allclose(last.cif_draws.mean("draw"), last.cif)
        np.testing.assert_allclose(average.average_cif[0], cube.cif.mean("profile"))


if __name__ == "__main__":
    main()
