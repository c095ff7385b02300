"""Weibull incidence for every profile under every posterior draw, against CFC's C++ route."""

import numpy as np
import pandas as pd
import xarray as xr
from harness import Workload, run_r
from scipy.integrate import quad_vec

import riskset

TIMES = np.linspace(0, 110, 10)
RTOL = 1e-5


def posterior(scale):
    """Each cause's shape (draw) and rate (profile, draw), as uncertain as in a small trial."""
    random = np.random.default_rng(0)
    profiles, draws = max(1, round(123 * scale)), 1000
    causes = []
    for shape, rate in (0.42, 0.16), (0.55, 0.05):
        effects = random.normal(0, 0.3, (profiles, 1)) + random.normal(0, 0.2, (profiles, draws))
        shapes = xr.DataArray(shape * np.exp(random.normal(0, 0.08, draws)), dims="draw")
        causes.append((shapes, xr.DataArray(rate * np.exp(effects), dims=("profile", "draw"))))
    return causes


def integrals(causes):
    curves = [riskset.curves.weibull(shape, rate) for shape, rate in causes]
    return riskset.cumulative_incidence(curves, TIMES, rtol=RTOL).cif.values


def last_means(cif):
    """What the sides are compared on. CFC stops too early on a few integrals, and interpolates."""
    return cif[..., -1].mean(1).ravel()


def run(causes):
    return last_means(integrals(causes))


def floor(causes):
    """The result, and one panel a time: six new nodes, with three exponentials of 35 operations."""
    count, later = causes[0][1].size, TIMES.size - 1
    return 8 * count * TIMES.size * (3 * len(causes) + 1), count * later * 6 * 3 * 35


def relative_error(answer, tables, every=97):
    """The largest relative error in a sample of `answer`, against SciPy's quadrature."""
    shape, rate = (
        np.array([table[name][::every] for table in tables]) for name in ("shape", "rate")
    )

    def density(log_time):
        cumhaz = rate * np.exp(shape * log_time)
        return shape * cumhaz * np.exp(-cumhaz.sum(0))

    exact = [quad_vec(density, -150, np.log(time), epsrel=1e-12)[0] for time in TIMES[1:]]
    return np.abs(answer.reshape(-1, 2, TIMES.size)[::every, :, 1:] / np.transpose(exact) - 1).max()


def cfc(causes):
    tables = [
        xr.Dataset({"shape": shape, "rate": rate}).to_dataframe(["profile", "draw"])
        for shape, rate in causes
    ]
    # CFC is too coarse to vouch for the accuracy, so SciPy does, at every time.
    if (error := relative_error(integrals(causes), tables)) > RTOL:
        raise AssertionError(f"The relative error is {error:.1e}, above {RTOL:g}.")
    given = {"first": tables[0], "second": tables[1], "times": pd.DataFrame({"time": TIMES})}
    if found := run_r("CFC", "cfc.R", given):
        return found._replace(answer=last_means(found.answer.reshape(*causes[0][1].shape, 2, -1)))
    return None


WORKLOADS = [
    Workload(
        name="weibull_incidence",
        title="Weibull incidence, 123 profiles × 1,000 draws, 2 causes, 10 times",
        peer_name="CFC in C++, two cores",
        target=80,
        goal=200,
        data=posterior,
        run=run,
        peer=cfc,
        tolerance=1e-3,
        floor=floor,
    )
]
