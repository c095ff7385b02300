import json
import math
from itertools import pairwise

import numba
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import riskset
from riskset import RisksetError, RisksetWarning, cumulative_incidence, curves

TIMES = [1e-4, 0.02, 0.5, 1.0, 3.0, 40.0]


def weibull_survival(t, shape, rate):
    return np.exp(-rate * t**shape)


def as_function(shape, rate):
    return curves.function(weibull_survival, shape, rate)


ROUTES = pytest.mark.parametrize("weibull", [curves.weibull, as_function])


def weibull_law(shape, rate):
    return (
        lambda t: math.exp(-rate * t**shape),
        lambda t: shape * rate * t ** (shape - 1) * math.exp(-rate * t**shape),
    )


def by_scipy(laws, times):
    """∫ f_k Π S_j dt by QUADPACK in log time, for laws given as (survival, density)."""

    def density(u, k):
        t = math.exp(u)
        return t * math.prod(law[j == k](t) for j, law in enumerate(laws))

    edges = np.log([1e-100, 1e-30, 1e-12, *times])
    return np.array(
        [
            np.cumsum(
                [
                    integrate.quad(density, a, b, args=(k,), epsabs=1e-18, epsrel=1e-11)[0]
                    for a, b in pairwise(edges)
                ]
            )[2:]
            for k in range(len(laws))
        ]
    )


def assert_sound(risks, expected, rtol):
    assert risks.tolerance_met.all()
    np.testing.assert_allclose(risks.cif, expected, rtol=rtol, atol=1e-13)
    np.testing.assert_allclose(risks.cif.sum("cause") + risks.event_free, 1, rtol=0, atol=1e-13)
    assert (risks.cif.diff("time") >= 0).all()


@ROUTES
@pytest.mark.parametrize("shape", [0.2, 1.0, 5.0])
def test_a_shared_shape_has_a_closed_form(weibull, shape):
    rates, times = np.array([0.3, 1e-5, 2.0]), np.array([0.0, *TIMES])
    risks = cumulative_incidence([weibull(shape, rate) for rate in rates], times)
    expected = np.outer(rates / rates.sum(), -np.expm1(-rates.sum() * times**shape))
    assert_sound(risks, expected, 1e-6)
    own = -np.expm1(-np.outer(rates, times**shape))
    np.testing.assert_allclose(risks.cif_unadjusted, own, rtol=1e-12, atol=1e-15)


@ROUTES
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("shapes", [(0.2, 5, 1), (0.2, 0.3, 0.42), (5, 4, 2)])
def test_the_tolerance_holds_at_every_time(weibull, shapes, rtol):
    pairs = list(zip(shapes, (0.4, 0.05, 0.2), strict=True))
    risks = cumulative_incidence([weibull(*pair) for pair in pairs], TIMES, rtol=rtol)
    expected = by_scipy([weibull_law(*pair) for pair in pairs], TIMES)
    assert_sound(risks, expected, rtol)
    assert (abs(risks.cif - expected) <= risks.cif_error + 1e-11 * expected + 1e-15).all()


@given(st.lists(st.tuples(st.floats(0.2, 5), st.floats(-9, 4)), min_size=1, max_size=4))
def test_both_routes_agree_with_scipy(pairs):
    pairs = [(shape, math.exp(log_rate)) for shape, log_rate in pairs]
    expected = by_scipy([weibull_law(*pair) for pair in pairs], TIMES)
    for weibull in (curves.weibull, as_function):
        assert_sound(cumulative_incidence([weibull(*p) for p in pairs], TIMES), expected, 1e-6)


def test_the_families_are_scipys():
    laws = [stats.lognorm(0.7, scale=math.exp(0.3)), stats.fisk(0.6, scale=0.5 ** (-1 / 0.6))]
    laws.append(stats.expon(scale=10))
    built_in = [curves.lognormal(0.3, 0.7), curves.loglogistic(0.6, 0.5), curves.exponential(0.1)]
    expected = by_scipy([(law.sf, law.pdf) for law in laws], TIMES[2:])
    assert_sound(cumulative_incidence(built_in, TIMES[2:]), expected, 1e-6)
    assert_sound(cumulative_incidence([*built_in[:2], laws[2].sf], TIMES[2:]), expected, 1e-6)


@ROUTES
def test_a_late_horizon_does_not_hide_an_early_steep_cause(weibull):
    pairs = [(0.5, 0.1), (40, 1.0)]
    risks = cumulative_incidence([weibull(*pair) for pair in pairs], [1e6])
    assert_sound(risks, by_scipy([weibull_law(*p) for p in pairs], [0.5, 1, 2])[:, -1:], 1e-6)


@ROUTES
def test_a_rate_of_zero_and_a_huge_one(weibull):
    risks = cumulative_incidence([weibull(2, 0), weibull(1, 1e30), weibull(1, 3e30)], [1, 2])
    assert_sound(risks, [[0, 0], [0.25, 0.25], [0.75, 0.75]], 1e-6)


def test_python_and_numba_functions_mix_with_a_family():
    @numba.njit
    def compiled(t, shape, rate):
        return math.exp(-rate * t**shape)

    rates = [0.1, 0.7]
    mixed = {
        "relapse": curves.function(compiled, 0.4, rates),
        "death": lambda t: math.exp(-0.2 * t * t) if t > 0 else 1.0,
        "other": curves.exponential(0.05),
    }
    risks = cumulative_incidence(mixed, TIMES)
    assert list(risks.cause.values) == list(mixed)
    for i, rate in enumerate(rates):
        laws = [weibull_law(0.4, rate), weibull_law(2, 0.2), weibull_law(1, 0.05)]
        assert_sound(risks.isel(profile=i), by_scipy(laws, TIMES), 1e-6)


def stepping(times, values):
    return lambda t: np.append(1.0, values)[np.searchsorted(times, t, side="right")]


@pytest.mark.parametrize("make", [curves.tabulated, stepping])
def test_step_curves_by_hand(make):
    first, second = make([0, 1, 3, 9], [0.9, 0.8, 0.4, 0.4]), make([2, 3, 9], [0.5, 0.125, 0.0])
    risks = cumulative_incidence([first, second], [0, 0.5, 1, 2.5, 3, 9])
    # At 3 the event-free probability falls by 0.35, and the jumps in −log S are as 1 to 2.
    expected = [
        [0.1, 0.1, 0.2, 0.2, 0.2 + 0.35 / 3, 0.2 + 0.35 / 3],
        [0, 0, 0, 0.4, 0.4 + 0.7 / 3, 0.45 + 0.7 / 3],
    ]
    assert_sound(risks, expected, 1e-12)


@pytest.mark.parametrize("make", [curves.tabulated, stepping])
def test_a_step_curve_against_a_smooth_one(make):
    random = np.random.default_rng(1)
    jumps = np.append(np.sort(random.uniform(0, 5, 60)), 5)
    values = np.cumprod(random.uniform(0.95, 1, jumps.size))
    times = np.array([0.7, jumps[30], 5])
    risks = cumulative_incidence([make(jumps, values), curves.weibull(0.3, 0.5)], times)
    falls = -np.diff(values, prepend=1) * weibull_survival(jumps, 0.3, 0.5)
    first = (jumps <= times[:, None]) @ falls
    free = stepping(jumps, values)(times) * weibull_survival(times, 0.3, 0.5)
    assert_sound(risks, [first, 1 - free - first], 1e-6)


def test_an_interpolated_table():
    uniform = curves.tabulated([1, 2], [0.5, 0], interpolate=True, extrapolate=True)
    risks = cumulative_incidence([uniform, curves.exponential(1)], [0.5, 1.5, 3])
    np.testing.assert_allclose(risks.cif[0], -np.expm1(-np.array([0.5, 1.5, 2])) / 2, rtol=1e-6)


def test_a_table_ends_at_its_last_time():
    with pytest.warns(RisksetWarning, match="past the end"):
        risks = cumulative_incidence([curves.tabulated([1], [0.5]), curves.exponential(1)], [1, 2])
    assert risks.cif.isnull().values.tolist() == [[False, True]] * 2


def test_a_missed_tolerance_is_marked():
    def staircase(t):
        return np.exp(-np.floor(np.maximum(t - 1, 0) * 1e5) / 1e5)

    with pytest.warns(RisksetWarning, match="missed its tolerance"):
        risks = cumulative_incidence([staircase, curves.exponential(1)], [1, 3], rtol=1e-10)
    assert risks.tolerance_met.values.tolist() == [[True, False]] * 2
    assert "missed" in json.loads(risks.notes)[0]


def test_incidence_before_the_smallest_float_is_marked():
    with pytest.warns(RisksetWarning, match="missed its tolerance"):
        cumulative_incidence([as_function(0.002, 1), as_function(0.004, 1)], [1])


def test_rounding_does_not_stall_the_tightest_tolerance():
    random = np.random.default_rng(0)
    location, scale = random.normal(0, 3, (2, 200)), np.exp(random.uniform(-4, 2, (2, 200)))
    risks = cumulative_incidence(list(map(curves.lognormal, location, scale)), [1e90], rtol=1e-12)
    first = stats.norm.cdf((location[1] - location[0]) / np.hypot(*scale))
    assert risks.tolerance_met.all()
    np.testing.assert_allclose(risks.cif[:, 0, 0], first, rtol=1e-11, atol=1e-13)


def draws_by_profile():
    random = np.random.default_rng(2)
    shape = xr.DataArray(random.uniform(0.3, 3, 70), dims="draw")
    rate = xr.DataArray(random.uniform(0.1, 1, (3, 70)), {"id": list("abc")}, ("id", "draw"))
    return shape, rate


def test_parameters_broadcast_and_no_integral_depends_on_its_batch():
    shape, rate = draws_by_profile()
    both = [curves.weibull(shape, rate), curves.exponential(0.2)]
    risks = cumulative_incidence(both, [2, 0.5, 2])
    assert risks.cif.dims == ("id", "draw", "cause", "time")
    one = [curves.weibull(shape[66], rate.sel(id="b")[66]), both[1]]
    alone = cumulative_incidence(one, [0.5, 2]).cif.values[:, [1, 0, 1]]
    np.testing.assert_array_equal(risks.cif.sel(id="b", draw=66), alone)


def test_tables_broadcast_against_draws():
    shape, _ = draws_by_profile()
    table = np.array([[0.9, 0.5], [0.6, 0.1]])
    other = curves.tabulated([0.5, 1, 3], [0.9, 0.8, 0.7])
    risks = cumulative_incidence(
        [curves.tabulated([1, 2], table), curves.weibull(shape, 0.3), other], [2]
    )
    expected = -np.diff(table, prepend=1) @ weibull_survival(
        np.array([[1], [2]]), shape.values, 0.3
    )
    assert risks.cif.dims == ("profile", "draw", "cause", "time")
    # The third curve takes its share of the joint jump at 1, and lowers the first one's at 2.
    assert (risks.cif[..., 0, 0] < expected).all()
    one = [curves.tabulated([1, 2], table[1]), curves.weibull(shape[5], 0.3), other]
    np.testing.assert_array_equal(risks.cif[1, 5], cumulative_incidence(one, [2]).cif)


def test_lazy_parameters_and_a_cluster_give_the_same(request):
    shape, rate = draws_by_profile()
    here = cumulative_incidence([curves.weibull(shape, rate), curves.exponential(0.2)], [1, 2])
    request.getfixturevalue("on_cluster")
    for rates in rate, rate.chunk(id=1):
        there = cumulative_incidence(
            [curves.weibull(shape, rates), curves.exponential(0.2)], [1, 2]
        )
        assert bool(there.cif.chunks) == bool(rates.chunks)
        xr.testing.assert_identical(there.compute(), here)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [curves.weibull(0, 1)], "`shape` must be positive"),
        (lambda: [curves.weibull(1, [1, np.nan])], "1 of its values"),
        (lambda: [curves.weibull(1, np.ones((2, 2)))], "names its dimensions"),
        (lambda: [curves.exponential([1, 2]), curves.exponential([1, 2, 3])], "different sizes"),
        (lambda: [curves.lognormal([1, 2], [1, 2, 3])], "different sizes"),
        (lambda: [curves.tabulated([2, 1], [1, 1])], "`times`"),
        (lambda: [curves.tabulated([1, 2], [0.2, 0.5])], "rises"),
        (lambda: [curves.tabulated([1, 2], [0.5])], "each of the 2 times"),
        (lambda: [lambda t: 1 - np.exp(-t)], "Curve 1 rises"),
        (lambda: [curves.exponential(1), lambda t: 1 - t], "Curve 2 gives values"),
        (lambda: curves.exponential(1), "a list or a dict"),
        (list, "a list or a dict"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(RisksetError, match=message):
        riskset.cumulative_incidence(make(), [2])
