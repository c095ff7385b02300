import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from riskset import Cohort, RisksetError, RisksetWarning, load_fit, parametric

PROFILES = pd.DataFrame({"platelet": [0, 1], "age": [-1, 0.5]})
TIMES = [0.5, 12, 60]
ERRORS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}

# survreg(Surv(time, status == 1) ~ platelet + age, bmt, dist = NAME), survival 3.5-3:
# coefficients, standard errors with that of log(scale), scale, and both log-likelihoods.
SURVREG = {
    "weibull": (
        [4.31292303521, 1.25729913346, -0.86835338697],
        [0.217515320162, 0.406448945549, 0.191297942984, 0.066610003919],
        [2.1618808158, -705.1653472862, -687.8960343480],
    ),
    "exponential": (
        [3.83727461609, 0.65105531121, -0.50503208007],
        [0.092005757539, 0.185748929568, 0.086859732867, 0],
        [1, -810.09004675, -784.74318769],
    ),
    "lognormal": (
        [3.35944652482, 1.28511616680, -0.83548633795],
        [0.21878421736, 0.37366195431, 0.18195913236, 0.06213662895],
        [2.8164240307, -684.8697300620, -667.3468677731],
    ),
    "loglogistic": (
        [3.24799309926, 1.41519819423, -0.91054518263],
        [0.217077865679, 0.390980655473, 0.187513934419, 0.066255455261],
        [1.6870998831, -694.4504978212, -674.9531628883],
    ),
}


def assert_same_fit(fit, other, rtol=1e-7):
    for name in "coef", "coef_se", "scale", "loglik", "loglik_null", "bic", "parameter_cov":
        np.testing.assert_allclose(fit.dataset[name], other.dataset[name], rtol=rtol, atol=1e-12)


def estimates(fit):
    """Each cause's coefficients and log scale."""
    return np.column_stack([fit.dataset.coef, np.log(fit.dataset.scale)])


def late(bmt):
    entry = bmt.time * np.random.default_rng(0).uniform(-0.5, 0.6, len(bmt)).clip(0)
    return bmt.assign(entry=entry, w=1 + np.arange(len(bmt)) % 3 / 2)


@pytest.mark.parametrize("name", SURVREG)
def test_it_is_survreg(bmt, name):
    data = parametric(Cohort(bmt), "platelet + age", distribution=name).dataset.sel(cause=1)
    coef, se, rest = SURVREG[name]
    np.testing.assert_allclose(data.coef, coef, rtol=1e-8)
    np.testing.assert_allclose([*data.coef_se, data.log_scale_se], se, rtol=1e-8)
    np.testing.assert_allclose([data.scale, data.loglik_null, data.loglik], rest, rtol=1e-8)
    assert data.aic == pytest.approx(-2 * rest[2] + 2 * np.count_nonzero(se))


def test_sampling_weights_and_an_offset_are_survregs(bmt):
    # survreg(Surv(time, status == 1) ~ platelet + offset(age), bmt, weights = w), and
    # sqrt(colSums(resid(fit, "dfbeta", weighted = TRUE)^2)). Its `robust` leaves the weights out.
    data = parametric(Cohort(late(bmt), weight="w"), "platelet + offset(age)").dataset.sel(cause=1)
    np.testing.assert_allclose(data.coef, [4.9714492596, 1.8154019014], rtol=1e-8)
    se = [0.330534011144, 0.589618400153, 0.041130244602]
    np.testing.assert_allclose([*data.coef_se, data.log_scale_se], se, rtol=1e-8)
    scaled = Cohort(late(bmt).eval("w = 1000 * w"), weight="w")
    again = parametric(scaled, "platelet + offset(age)").dataset.sel(cause=1)
    for name in "lr_statistic", "lr_p", "aic", "bic":
        assert again[name].item() == pytest.approx(data[name].item())
    assert data.lr_statistic == pytest.approx((data.coef / data.coef_se)[1].item() ** 2, rel=0.15)


@pytest.mark.parametrize("name", ERRORS)
def test_delayed_entry_maximises_the_truncated_likelihood(bmt, name):
    table, law = late(bmt), ERRORS[name]

    def loglik(point):
        location, scale = point[0] + point[1] * table.age + table.tcell, np.exp(point[2])
        with np.errstate(divide="ignore"):
            z, entered = ((np.log(t) - location) / scale for t in (table.time, table.entry))
        event = law.logpdf(z) - np.log(scale * table.time)
        return np.sum(np.where(table.status == 2, event, law.logsf(z)) - law.logsf(entered))

    fit = parametric(Cohort(table, entry="entry"), "age + offset(tcell)", distribution=name)
    best, steps = estimates(fit)[1], 1e-4 * np.eye(3)
    assert fit.dataset.loglik[1] == pytest.approx(loglik(best), abs=1e-9)
    slope = [(loglik(best + step) - loglik(best - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(slope, 0, atol=1e-5)
    corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    curvature = [
        [sum(-i * j * loglik(best + i * a + j * b) for i, j in corners) / 4e-8 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(fit.dataset.coef_cov[1], np.linalg.inv(curvature)[:2, :2], rtol=1e-3)


@given(st.integers(0, 99), st.integers(40, 500), st.sampled_from(list(SURVREG)))
def test_frequency_weights_are_repeated_rows_in_any_blocks(bmt, seed, block_rows, name):
    table = late(bmt).assign(w=np.random.default_rng(seed).integers(0, 4, len(bmt)))
    counted = Cohort(
        table, entry="entry", weight="w", weight_type="frequency", block_rows=block_rows
    )
    repeated = Cohort(table.loc[table.index.repeat(table.w)], entry="entry")
    assert_same_fit(
        *(parametric(c, "platelet + age", distribution=name) for c in (counted, repeated))
    )


def test_robust_errors_are_derivatives_in_the_weights(bmt):
    table = late(bmt)[::12].reset_index(drop=True)

    def fitted(weights):
        cohort = Cohort(table.assign(w=weights), entry="entry", weight="w")
        return parametric(cohort, "age", distribution={2: "exponential", "1": "lognormal"})

    def results(weights):
        fit = fitted(weights)
        risks = fit.predict(PROFILES, TIMES, uncertainty="none")
        return np.concatenate(
            [np.ravel(x) for x in (fit.dataset.coef, risks.cif, risks.event_free)]
        )

    fit, here = fitted(table.w), results(table.w)
    slopes = [(results(table.w * (1 + 1e-5 * row)) - here) / 1e-5 for row in np.eye(len(table))]
    risks = fit.predict(PROFILES, TIMES)
    se = np.concatenate(
        [np.ravel(x) for x in (fit.dataset.coef_se, risks.cif_se, risks.event_free_se)]
    )
    np.testing.assert_allclose(se, np.linalg.norm(slopes, axis=0), rtol=1e-4)


def test_incidence_is_the_integral_of_the_fitted_laws(bmt):
    names = ["loglogistic", "weibull"]
    fit = parametric(Cohort(bmt), "platelet + offset(age)", distribution=names)
    first, second = (
        ERRORS[name](coef[0] + coef[1] + 0.5, scale)
        for name, coef, scale in zip(
            names, fit.dataset.coef.values, fit.dataset.scale.values, strict=True
        )
    )
    expected = [
        integrate.quad(lambda u: first.pdf(u) * second.sf(u), -80, np.log(t))[0] for t in TIMES
    ]
    risks = fit.predict(PROFILES, TIMES).isel(profile=1)
    np.testing.assert_allclose(risks.cif[0], expected, rtol=1e-8)
    np.testing.assert_allclose(risks.cif_unadjusted[0], first.cdf(np.log(TIMES)), rtol=1e-10)
    np.testing.assert_allclose(risks.cif.sum("cause") + risks.event_free, 1, rtol=1e-14)


def test_one_exponential_cause_has_a_closed_form_and_a_band_no_wider(bmt):
    fit = parametric(Cohort(bmt, censored=[0, 2]), "1", distribution="exponential")
    events, times = (bmt.status == 1).sum(), np.array([0, *TIMES])
    cumhaz = events / bmt.time.sum() * times
    risks = fit.predict(None, times, band=True).squeeze()
    np.testing.assert_allclose(risks.cif, -np.expm1(-cumhaz))
    np.testing.assert_allclose(risks.cif_se, np.exp(-cumhaz) * cumhaz / events**0.5, rtol=1e-6)
    # One parameter moves the whole curve, so the band is the pointwise interval.
    np.testing.assert_allclose(risks.cif_band_upper, risks.cif_upper, rtol=5e-3)


def test_a_band_is_wider_than_the_intervals(bmt):
    risks = parametric(Cohort(bmt), "platelet + age").predict(PROFILES, TIMES, band=(0.5, 60))
    assert (
        (risks.cif_band_lower < risks.cif_lower) & (risks.cif_upper < risks.cif_band_upper)
    ).all()


def test_the_units_of_a_column_do_not_matter(bmt):
    def moved(table):
        return table.assign(age=2e9 + 1e3 * table.age)

    plain = parametric(Cohort(bmt), "platelet + age").predict(PROFILES, TIMES)
    shifted = parametric(Cohort(moved(bmt)), "platelet + age").predict(moved(PROFILES), TIMES)
    xr.testing.assert_allclose(plain.drop_vars("age"), shifted.drop_vars("age"), rtol=1e-6)


@pytest.mark.parametrize("name", SURVREG)
@pytest.mark.parametrize(
    ("level", "infinite"), [("z", ["group[T.z]"]), ("a", ["Intercept", "group[T.m]"])]
)
def test_a_level_with_no_events_is_infinite(bmt, name, level, infinite):
    spared = (bmt.status != 1) & (bmt.index % 4 == 0)
    table = bmt.assign(group=np.where(spared, level, "m"))
    with pytest.warns(RisksetWarning, match="infinite"):
        data = parametric(Cohort(table), "age + group", distribution=name).dataset.sel(cause=1)
    assert list(data.term[np.isinf(data.coef_se)]) == infinite
    rest = parametric(Cohort(bmt[~spared]), "age", distribution=name).dataset.sel(cause=1)
    usable = [term for term in rest.term.values if term not in infinite]
    for variable in "coef", "coef_se":
        np.testing.assert_allclose(
            data[variable].sel(term=usable), rest[variable].sel(term=usable), rtol=1e-5
        )


def test_averages_are_weighted_means_of_the_subgroup(bmt):
    table = late(bmt)
    fit = parametric(Cohort(table, weight="w", filters=[("age", ">", -1)]), "platelet + age")
    found = fit.standardize(TIMES, by="platelet", filters=[("tcell", "==", 1)])
    chosen = table.query("age > -1 and tcell == 1")
    for value in 0, 1:
        risks = fit.predict(chosen.assign(platelet=value), TIMES)
        for name in "cif", "cif_unadjusted":
            mean = np.average(risks[name], axis=0, weights=chosen.w)
            np.testing.assert_allclose(found[f"average_{name}"].sel(setting=value), mean)
    assert (found.risk_difference_upper.sel(setting=1, cause=1) < 0).all()


def test_the_average_of_like_patients_has_their_interval(bmt):
    fit = parametric(Cohort(bmt), "platelet")
    found, one = (
        fit.standardize(TIMES, by="platelet", values=[1]),
        fit.predict({"platelet": 1}, TIMES),
    )
    for suffix in "", "_se", "_lower":
        np.testing.assert_allclose(found[f"average_cif{suffix}"], one[f"cif{suffix}"])


def test_a_saved_fit_predicts_with_intervals(bmt, tmp_path):
    fit = parametric(Cohort(bmt), "platelet + age", distribution=["lognormal", "exponential"])
    fit.save(tmp_path / "fit")
    loaded = load_fit(tmp_path / "fit")
    xr.testing.assert_allclose(loaded.predict(PROFILES, TIMES), fit.predict(PROFILES, TIMES))
    assert "1: lognormal, scale 2.816" in repr(loaded)
    with pytest.raises(RisksetError, match="pass `cohort=`"):
        loaded.standardize(TIMES)


def test_a_cluster_gives_the_same(bmt, request):
    fit = parametric(Cohort(bmt), "platelet + age")
    expected = fit.predict(bmt, TIMES)
    request.getfixturevalue("on_cluster")
    cohort = Cohort(bmt, block_rows=150)
    there = parametric(cohort, "platelet + age")
    assert_same_fit(there, fit)
    np.testing.assert_allclose(there.predict(cohort, TIMES).cif, expected.cif, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "cohort", "options", "message"),
    [
        ({"time": lambda t: t.time.where(t.index > 1, 0)}, {}, {}, "0 in 2 of the rows.*filters="),
        ({"status": 0}, {}, {}, "no event"),
        ({"age": 0.1}, {}, {}, "'age' is constant"),
        ({"age": lambda t: 1 - 2 * t.platelet}, {}, {}, "'age' is collinear with 'platelet'"),
        ({}, {}, {"distribution": "weibul"}, "Did you mean 'weibull'"),
        ({}, {}, {"distribution": ["weibull"]}, "each of the 2 causes"),
        ({}, {}, {"distribution": {1: "weibull", 3: "weibull"}}, "The causes are 1, 2"),
        (
            {"id": 1, "time": np.arange(1, 409), "entry": np.arange(408)},
            {"id": "id", "entry": "entry"},
            {},
            "start-stop",
        ),
    ],
)
def test_faults_are_named(bmt, change, cohort, options, message):
    with pytest.raises(RisksetError, match=message):
        parametric(Cohort(bmt.assign(**change), **cohort), "platelet + age", **options)


def test_a_scale_that_runs_to_zero_is_not_passed_off(bmt):
    table = bmt.assign(status=np.where(bmt.time == bmt.time.max(), 3, bmt.status))
    with pytest.warns(RisksetWarning, match="cause 3 did not converge"):
        fit = parametric(Cohort(table), "1")
    assert fit.dataset.converged.values.tolist() == [True, True, False]
