import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from riskset.kernels.sorting import stable_order, stable_places
from riskset.kernels.vector_math import exp


def test_exp_is_accurate_and_keeps_its_limits():
    compiled = numba.njit(lambda values: np.array([exp(value) for value in values]))
    values = np.random.default_rng(0).uniform(-700, 700, 10_000)
    assert_allclose(compiled(values), np.exp(values), rtol=5e-16)
    ends = np.array([-np.inf, -1e6, 0, 1e6, np.inf, np.nan])
    assert_array_equal(compiled(ends), [0, 0, 1, np.inf, np.inf, np.nan])


@given(st.integers(0, 300), st.sampled_from([1.0, 0.5, 1e5]), st.sampled_from([1, 3, 10**5]))
def test_the_order_is_lexicographic_and_stable(n, unit, strata):
    rng = np.random.default_rng(n)
    stratum, time = rng.integers(strata, size=n), rng.integers(20, size=n) * unit
    order = np.lexsort((time, stratum))
    assert_array_equal(stable_order(stratum, time), order)
    assert_array_equal(stable_places(stratum, time), np.argsort(order))
