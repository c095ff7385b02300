import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

from riskset import (
    Cohort,
    RisksetError,
    RisksetWarning,
    bayesian_weibull,
    cumulative_incidence,
    curves,
    load_fit,
    parametric,
)
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.parametric import posterior
from riskset.pipelines.solvers.diagnostics import diagnose

PROFILES = pd.DataFrame({"platelet": [0, 1, 1], "age": [-1, 0.5, 2]})
TIMES = [0, 0.5, 12, 60]


def simulated(n, seed=0, effect=0.6):
    random = np.random.default_rng(seed)
    x = 3.0 * (random.random(n) < 0.3)
    time = (random.exponential(size=n) / (0.2 * np.exp(effect * x / 3))) ** (1 / 0.7)
    end = random.uniform(0, 4, n)
    table = pd.DataFrame({"time": np.minimum(time, end), "status": 1 * (time < end), "x": x})
    entry = table.time * random.uniform(-1, 0.5, n).clip(0)
    return table.assign(entry=entry, shift=5 + random.normal(0, 0.3, n))


def on_a_grid(table, prior, around):
    """The marginal distribution functions of the intercept, the effect and the shape.

    The density is written from the manual, and summed over a box that `around` only places.
    """
    x, log_time = table.x.to_numpy(), np.log(table.time.to_numpy())
    event, shift, entry = table.status.to_numpy(), table["shift"].to_numpy(), table.entry.to_numpy()
    points = np.column_stack([around[:, :2], np.log(around[:, 2])])
    reach = 0.4 * np.ptp(points, axis=0)
    axes = np.linspace(points.min(0) - reach, points.max(0) + reach, 161).T
    intercept, effect, log_shape = np.ix_(*axes)
    shape = np.exp(log_shape)
    power = np.exp(axes[2])[:, None]
    exposure = np.exp(np.outer(axes[1], x) + shift) @ (np.exp(power * log_time) - entry**power).T
    density = (
        event.sum() * (intercept + log_shape) + effect * (event @ x) + shape * (event @ log_time)
    )
    density = density - np.exp(intercept) * exposure
    centred = intercept + effect * x.mean() + shift.mean() + shape * log_time.mean()
    density -= ((centred - prior["intercept_mean"]) / prior["intercept_sd"]) ** 2 / 2
    density -= ((log_shape - prior["log_shape_mean"]) / prior["log_shape_sd"]) ** 2 / 2
    size = np.abs(effect) * max(x.std(), 0.4 * np.ptp(x)) / prior["scale"]
    mass = np.exp(
        (density := density - (size if prior["family"] == "lasso" else size**2 / 2)) - density.max()
    )
    marginals = [mass.sum(tuple({0, 1, 2} - {j})) / mass.sum() for j in range(3)]
    return points, [(axis, np.cumsum(m) - m / 2) for axis, m in zip(axes, marginals, strict=True)]


def flat(fit):
    return np.column_stack([fit.dataset.coef_draws[:, 0], fit.dataset.shape_draws[:, 0]])


DEFAULT = {
    "family": "normal",
    "scale": 2.5,
    "intercept_mean": 0,
    "intercept_sd": 10,
    "log_shape_mean": 0,
    "log_shape_sd": 1,
}
NARROW = {
    "scale": 0.15,
    "intercept_mean": -2,
    "intercept_sd": 0.2,
    "log_shape_mean": 0.3,
    "log_shape_sd": 0.1,
}


@pytest.mark.parametrize(
    ("table", "prior", "sampler"),
    [
        (simulated(200), {}, "independence"),
        (simulated(200), NARROW, "independence"),
        (simulated(200), {}, "hamiltonian"),
        (simulated(200, effect=1), {"family": "lasso", "scale": 0.03}, "independence"),
        (simulated(200, effect=1), {"family": "lasso", "scale": 0.1}, "hamiltonian"),
        (simulated(40, effect=-50), {}, "hamiltonian"),
    ],
    ids=[
        "default",
        "narrow",
        "default, Hamiltonian",
        "lasso",
        "lasso, Hamiltonian",
        "no events when exposed",
    ],
)
def test_the_draws_follow_the_posterior_on_a_grid(table, prior, sampler, monkeypatch):
    if sampler == "hamiltonian":
        monkeypatch.setattr(posterior, "independence", lambda *_: None)
    cohort = Cohort(table, entry="entry")
    fit = bayesian_weibull(cohort, "x + offset(shift)", prior=prior, draws=16_000, chains=16)
    assert fit.dataset.sampler.item() == sampler
    points, marginals = on_a_grid(table, DEFAULT | prior, flat(fit))
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    effective = np.minimum(fit.dataset.ess_bulk, fit.dataset.ess_tail).values[0]
    for draws, (axis, below), size in zip(points.T, marginals, effective, strict=True):
        found = np.interp(np.quantile(draws, shares), axis, below)
        assert size > 2000
        assert (abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / size)).all()


def test_a_large_cohort_takes_few_passes_and_gives_the_likelihoods_answer():
    cohort = Cohort(simulated(20_000))
    data, best = bayesian_weibull(cohort, "x").dataset, parametric(cohort, "x").dataset
    assert data.sampler.item() == "independence" and data.acceptance > 0.85
    assert (abs(data.coef + best.coef / best.scale) < 0.1 * data.coef_se).all()
    assert data.shape_draws.std() * best.scale == pytest.approx(best.log_scale_se.item(), rel=0.05)


def test_the_lasso_shrinks_noise_and_takes_collinear_terms():
    noise = {f"n{j}": x for j, x in enumerate(np.random.default_rng(1).normal(size=(12, 200)))}
    cohort = Cohort(simulated(200, effect=1.5).assign(**noise, twin=noise["n0"]))
    formula = " + ".join(["x", *noise])
    wide = bayesian_weibull(cohort, formula).dataset.coef[0]
    shrunk = bayesian_weibull(cohort, f"{formula} + twin", prior={"family": "lasso", "scale": 0.05})
    assert not shrunk.notes
    assert np.linalg.norm(shrunk.dataset.coef[0, 2:]) < 0.4 * np.linalg.norm(wide[2:])
    assert shrunk.summary().lower[1, "x"] > 1


@pytest.mark.filterwarnings("ignore:.*too few or mix poorly")
@pytest.mark.parametrize("sampler", ["independence", "hamiltonian"])
def test_a_seed_gives_the_same_draws_on_any_blocks_weights_and_workers(
    bmt, sampler, request, monkeypatch
):
    if sampler == "hamiltonian":
        monkeypatch.setattr(posterior, "independence", lambda *_: None)

    def drawn(cohort, seed=3):
        return bayesian_weibull(cohort, "platelet + age", draws=400, seed=seed).dataset

    table = bmt.assign(w=1 + bmt.index % 2)
    here = drawn(Cohort(table.loc[table.index.repeat(table.w)]))
    assert (here.sampler == sampler).all()
    if sampler == "independence":
        assert not np.allclose(drawn(Cohort(bmt)).coef_draws, drawn(Cohort(bmt), 4).coef_draws)
    request.getfixturevalue("on_cluster")
    there = drawn(Cohort(table[::-1], weight="w", weight_type="frequency", block_rows=150))
    np.testing.assert_allclose(there.coef_draws, here.coef_draws, atol=1e-7)


def test_a_rerun_takes_up_the_finished_batches(bmt, monkeypatch):
    kept = {}
    with watching(None, kept):
        first = bayesian_weibull(Cohort(bmt), "age")
        monkeypatch.setattr(posterior, "_evaluate", None)
        xr.testing.assert_identical(bayesian_weibull(Cohort(bmt), "age").dataset, first.dataset)


def test_diagnostics_of_known_chains():
    white = np.random.default_rng(0).normal(size=(4, 50_000))
    sticky = signal.lfilter([1], [1, -0.8], white)
    apart, uneven = white + np.c_[[0, 0, 0, 1]], white * np.c_[[1, 1, 1, 3]]
    found = diagnose(np.stack([white, sticky, apart, uneven, 0 * white], axis=-1))
    np.testing.assert_allclose(found["ess_bulk"][:2], [200_000, 200_000 * 0.2 / 1.8], rtol=0.06)
    np.testing.assert_allclose(found["ess_tail"][0], 200_000, rtol=0.06)
    # Eight half chains, two of them a unit away, have means with a variance of 3/14.
    np.testing.assert_allclose(found["r_hat"][:3], [1, 1, np.sqrt(1 + 3 / 14)], atol=0.005)
    assert found["r_hat"][3] > 1.1 and not found["r_hat"][4] < 2


def test_too_few_draws_are_warned_of(bmt):
    with pytest.warns(RisksetWarning, match="effective sample size"):
        fit = bayesian_weibull(Cohort(bmt), "age", draws=101, chains=2)
    assert fit.dataset.sizes["draw"] == 101 and len(fit.notes) == 2


@pytest.fixture
def fit(bmt):
    with warnings.catch_warnings(action="ignore", category=RisksetWarning):
        return bayesian_weibull(Cohort(bmt), "platelet + age", draws=300, chains=2)


def draw_by_draw(fit, profiles):
    x = xr.DataArray(
        profiles.assign(one=1)[["one", "platelet", "age"]].values, dims=("profile", "term")
    )
    rate, shape = np.exp(xr.dot(fit.dataset.coef_draws, x, dim="term")), fit.dataset.shape_draws
    both = [curves.weibull(shape.sel(cause=k), rate.sel(cause=k)) for k in (1, 2)]
    return cumulative_incidence(both, TIMES, rtol=1e-9).transpose("draw", "profile", ...)


def test_each_draw_is_integrated_and_then_summarised(fit):
    every, risks = draw_by_draw(fit, PROFILES), fit.predict(PROFILES, TIMES, level=0.9, draws=True)
    for name in "cif", "event_free", "cif_unadjusted":
        np.testing.assert_allclose(risks[name], every[name].mean("draw"), rtol=1e-6)
    np.testing.assert_allclose(risks.cif_se, every.cif.std("draw", ddof=1), rtol=1e-6)
    ends = every.cif.quantile([0.05, 0.95], "draw")
    np.testing.assert_allclose([risks.cif_lower, risks.cif_upper], ends, rtol=1e-6)
    assert risks.cif_draws.chunks
    np.testing.assert_allclose(risks.cif_draws, every.cif, rtol=1e-6)
    mixed = fit.predict(PROFILES, [12, 0.5, 12], draws=True)
    np.testing.assert_allclose(mixed.cif_draws, every.cif[..., [2, 1, 2]], rtol=1e-6)


def test_a_band_holds_whole_curves(fit):
    risks = fit.predict(PROFILES, TIMES, level=0.8, band=True, draws=True).compute()
    inside = (risks.cif_band_lower <= risks.cif_draws) & (risks.cif_draws <= risks.cif_band_upper)
    held = inside.all("time").mean("draw")
    assert ((held >= 0.8) & (held < 0.84)).all()


def test_the_cube_of_a_cohort_is_lazy_and_chunked_by_profile(fit, bmt, on_cluster, monkeypatch):
    monkeypatch.setattr("riskset.pipelines.quadrature.draws._TASK", 2**19)
    cube = fit.predict(Cohort(bmt, block_rows=150), TIMES, draws=True)
    assert [len(chunks) for chunks in cube.cif_draws.chunks] == [1, 4, 1, 1]
    np.testing.assert_allclose(cube.cif_draws.mean("draw"), cube.cif)
    np.testing.assert_allclose(cube.cif[-3:], fit.predict(bmt[-3:], TIMES).cif)


def test_a_subgroup_is_averaged_within_each_draw(fit, bmt):
    found = fit.standardize(TIMES, by="platelet", filters=[("tcell", "==", 1)])
    every = [
        draw_by_draw(fit, bmt.query("tcell == 1").assign(platelet=v)).mean("profile")
        for v in (0, 1)
    ]
    for name, draws in (
        ("average_cif", every[1].cif),
        ("risk_difference", every[1].cif - every[0].cif),
    ):
        expected = [draws.mean("draw"), *draws.quantile([0.025, 0.975], "draw")]
        got = [found[name + suffix].sel(setting=1) for suffix in ("", "_lower", "_upper")]
        np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-8)
    unadjusted = every[0].cif_unadjusted.mean("draw")
    np.testing.assert_allclose(found.average_cif_unadjusted[0], unadjusted)
    np.testing.assert_allclose(
        fit.standardize(12).average_cif[0], fit.predict(bmt, 12).cif.mean("profile")
    )


def test_a_saved_fit_keeps_its_draws(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = load_fit(tmp_path / "fit")
    xr.testing.assert_allclose(loaded.predict(PROFILES, TIMES), fit.predict(PROFILES, TIMES))
    assert repr(loaded) == repr(fit)


def exported(fit):
    """The fit's draws as another sampler would lay them out, with the labels in another order."""
    data = fit.dataset
    return (
        xr.Dataset(
            {
                "coef": (
                    ("chain", "draw", "cause", "term"),
                    data.coef_draws.values.reshape(2, -1, 2, 3),
                ),
                "shape": (("chain", "draw", "cause"), data.shape_draws.values.reshape(2, -1, 2)),
            },
            {"cause": ["1", "2"], "term": data.term.values},
        )
        .isel(cause=[1, 0], term=[2, 0, 1])
        .transpose("term", ...)
    )


@pytest.mark.filterwarnings("ignore:.*too few or mix poorly")
@pytest.mark.parametrize("form", ["dataset", "unlabelled", "tree", "zarr", "netcdf3", "netcdf4"])
def test_draws_made_elsewhere(fit, bmt, tmp_path, form):
    given, path = exported(fit), tmp_path / "draws"
    tree = xr.DataTree.from_dict({"posterior": given})
    if form == "zarr":
        tree.to_zarr(path, zarr_format=2)
    elif form == "netcdf3":
        given.to_netcdf(path, engine="scipy")
    elif form == "netcdf4":
        tree.to_netcdf(path, engine="h5netcdf")
    bare = given.sel(cause=["1", "2"], term=fit.dataset.term.values).drop_vars(["cause", "term"])
    source = {"dataset": given, "unlabelled": bare, "tree": tree}.get(form, path)
    taken = bayesian_weibull(Cohort(bmt), "platelet + age", posterior=source)
    xr.testing.assert_allclose(taken.predict(PROFILES, TIMES), fit.predict(PROFILES, TIMES))
    np.testing.assert_allclose(taken.dataset.r_hat, fit.dataset.r_hat)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop_vars("shape"), "no variable `shape`"),
        (lambda d: d.rename(term="beta_dim_0"), "must have the dimensions"),
        (lambda d: d.assign_coords(term=["age", "Intercept", "sex"]), "labels of `term`"),
        (lambda d: d.isel(cause=[0]), "labels of `cause`"),
        (lambda d: d.assign(shape=-d["shape"]), "positive"),
        (lambda d: d.coef.values, "not ndarray"),
        (lambda d: "absent.nc", "does not exist"),
        (lambda d: __file__, "could not be read"),
    ],
)
def test_faults_in_foreign_draws_are_named(fit, bmt, spoil, message):
    with pytest.raises(RisksetError, match=message):
        bayesian_weibull(Cohort(bmt), "platelet + age", posterior=spoil(exported(fit)))


@pytest.mark.parametrize(
    ("cohort", "options", "message"),
    [
        ({"weight": "time"}, {}, "Sampling weights in `time` give no posterior"),
        ({}, {"prior": "laso"}, "Did you mean 'lasso'"),
        ({}, {"prior": {"scal": 1}}, "Did you mean 'scale'"),
        ({}, {"prior": {"scale": 0}}, "positive number"),
        ({}, {"prior": "lasso", "posterior": "draws.nc"}, "cannot change draws made elsewhere"),
        ({}, {"draws": 10}, "at least 32"),
    ],
)
def test_faults_are_named(bmt, cohort, options, message):
    with pytest.raises(RisksetError, match=message):
        bayesian_weibull(Cohort(bmt, **cohort), "age", **options)
