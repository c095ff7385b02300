import numpy as np
import pytest

from riskset import cumulative_incidence, curves
from riskset.pipelines.quadrature.hazards import settled_hazards
from riskset.pipelines.quadrature.incidence import within_tolerance

TIMES = np.array([0, 0.01, 1, 2.5, 30])
EXPOSED = np.array([0.0, 1.0])


def design(nodes):
    return np.stack(np.broadcast_arrays(1.0, np.log(nodes), EXPOSED[:, None]), axis=-1)


def settled(coef, **options):
    return settled_hazards(lambda t: np.swapaxes(design(t) @ coef.T, 1, 2), TIMES, **options)


@pytest.mark.parametrize("shapes", [(0.2, 5), (0.5, 0.7), (1, 3)])
def test_weibull_hazards_give_weibull_incidence(shapes):
    coef = np.array([[-1, shapes[0] - 1, 0.5], [-2, shapes[1] - 1, -0.3]])
    hazards = settled(coef)
    same = [curves.weibull(b + 1, np.exp(a + c * EXPOSED) / (b + 1)) for a, b, c in coef]
    expected = cumulative_incidence(same, TIMES, rtol=1e-10)
    assert within_tolerance(hazards.cif, hazards.error, 1e-6).all()
    np.testing.assert_allclose(hazards.cif, expected.cif, rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(hazards.unadjusted, expected.cif_unadjusted, rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(hazards.cif.sum(1) + hazards.event_free, 1, atol=1e-14, rtol=0)


def test_the_gradient_is_the_derivative():
    coef = np.array([[-1, -0.5, 0.5], [-2, 0.8, -0.3]])
    hazards = settled(coef)
    steps = 1e-5 * np.eye(coef.size).reshape(-1, *coef.shape)
    slopes = [(settled(coef + step).cif - settled(coef - step).cif) / 2e-5 for step in steps]
    gradient = hazards.gradient(design(hazards.nodes))
    np.testing.assert_allclose(gradient, np.stack(slopes, -1), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("knots", [(), (1.7,)])
def test_a_hazard_that_jumps(knots):
    hazards = settled_hazards(
        lambda t: np.log(np.where(t < 1.7, 0.1, 0.4))[None, None], TIMES, knots=knots
    )
    cumhaz = 0.1 * TIMES + 0.3 * np.maximum(TIMES - 1.7, 0)
    np.testing.assert_allclose(hazards.cif[0, 0], -np.expm1(-cumhaz), rtol=1e-6)


def test_a_hazard_with_no_integral_misses_its_tolerance():
    hazards = settled(np.array([[-8, -1.0, 0], [-2, 0, 0]]))
    assert not within_tolerance(hazards.cif, hazards.error, 1e-6)[:, 0, 1:].any()
