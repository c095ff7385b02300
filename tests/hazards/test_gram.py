import numpy as np
import pytest

from riskset.pipelines.design.blocks import DenseBlock


@pytest.mark.parametrize("width", [0, 3, 40])
@pytest.mark.parametrize("lowest", [0.0, -1.0])
def test_weighted_gram_equals_its_definition_across_tiles(width, lowest):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(2500, width)), rng.uniform(lowest, 2, 2500)
    expected = np.einsum("i,ij,ik->jk", weight, x, x)
    np.testing.assert_allclose(DenseBlock(x).gram(weight), expected, rtol=0, atol=1e-9)
