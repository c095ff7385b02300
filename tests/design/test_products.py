"""The vector kernels, against NumPy, at every ragged edge. They run on any processor."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from riskset.kernels import products, tiles
from riskset.kernels.sorting import add_rows, scale_rows, sums_by

SHAPES = st.integers(0, 999), st.integers(0, 140), st.integers(1, 58), st.integers(1, 33)


def fenced(rng, *shape):
    """An array with NaN on both sides, which would show in any read beyond it."""
    room = np.full(np.prod(shape) + 128, np.nan)
    inside = room[64:-64].reshape(shape)
    inside[:] = rng.normal(size=shape)
    return inside


@settings(max_examples=150)
@given(*SHAPES)
def test_products_are_numpys(seed, rows, width, batch):
    rng = np.random.default_rng(seed)
    x, weight = fenced(rng, rows, width), fenced(rng, rows)
    coef, values = fenced(rng, width, batch), fenced(rng, rows, batch)
    assert_allclose(products.times(x, coef), x @ coef, atol=1e-12)
    assert_allclose(products.times_one(x, coef[:, :1].copy()), x @ coef[:, :1], atol=1e-12)
    assert_allclose(products.transposed_times(x, values), x.T @ values, atol=1e-12)
    gram = products.gram(x, weight)
    assert_allclose(gram, (x.T * weight) @ x, atol=1e-12)
    assert_array_equal(gram, gram.T)


@settings(max_examples=60)
@given(*SHAPES)
def test_one_pass_gives_the_rates_and_their_sums(seed, rows, width, kinds):
    rng = np.random.default_rng(seed)
    x, coef, offset = fenced(rng, rows, width), fenced(rng, width), fenced(rng, rows)
    coef /= width
    weight, kind = rng.choice([0, 0.5, 2], rows), rng.integers(kinds, size=rows, dtype=np.int32)
    eta, member = x @ coef + offset, np.arange(kinds)[:, None] == kind
    rate = weight * np.exp(eta)
    sums, totals = products.rates_by_kind(x, coef, weight, kind, kinds, offset)
    assert_allclose(offset, rate, rtol=1e-13)
    assert_allclose(sums, member * rate @ x, atol=1e-11)
    assert_allclose(totals, member @ np.column_stack([rate, weight * eta]), atol=1e-11)


@settings(max_examples=60)
@given(*SHAPES, st.sampled_from("CF"))
def test_rows_are_moved_whole_and_no_further(seed, rows, width, size, order):
    rng = np.random.default_rng(seed)
    x, weight = np.asarray(fenced(rng, rows, width), order=order), rng.normal(size=rows)
    index = rng.integers(size, size=rows, dtype=np.int32)
    member, wider = np.arange(size)[:, None] == index, np.zeros((size, width + 3))
    assert_array_equal(scale_rows(x, weight), weight[:, None] * x)
    assert_allclose(sums_by(x, index, weight, size), member * weight @ x, atol=1e-12)
    add_rows(index, x, wider)
    assert_allclose(wider, np.pad(member @ x, [(0, 0), (0, 3)]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(tiles.LANES < 8, reason="The tests above already use the smaller tile.")
def test_the_tile_for_avx2_is_right_too():
    """A processor with AVX-512 can run the code of one without."""
    chosen = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    command = [sys.executable, "-m", "pytest", __file__, "-n0", "-k", "numpys or one_pass"]
    done = subprocess.run(command, env=os.environ | chosen, capture_output=True, text=True)
    assert "2 passed" in done.stdout
