"""Values from CFC 1.2.0. It interpolates to all but its last time, so each t had its own call."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, curves


# b <- read.csv("tests/data/bmt.csv")
# nd <- data.frame(platelet = c(0, 1), age = c(-0.5, 1), tcell = c(0, 1))
# cfc.survreg(Surv(time, status) ~ platelet + age + tcell, b, nd, dist = distribution,
#             tout = c(0, t), Nmax = 2000, rel.tol = 1e-6)$cfc$ci, for t = 6 and 48
@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (
            "weibull",
            [
                [0.2178161247, 0.1069533245, 0.1363746934, 0.1543183933],
                [0.4288960403, 0.2259444414, 0.2761507903, 0.3357922484],
            ],
        ),
        (
            ["lognormal", "loglogistic"],
            [
                [0.2312489088, 0.1105488474, 0.1316623906, 0.1588438248],
                [0.4497490863, 0.2249329939, 0.298884854, 0.3253809766],
            ],
        ),
    ],
)
def test_risks_from_parametric_regressions(bmt, distribution, expected):
    fit = riskset.parametric(Cohort(bmt), "platelet + age + tcell", distribution=distribution)
    profiles = [{"platelet": 0, "age": -0.5, "tcell": 0}, {"platelet": 1, "age": 1, "tcell": 1}]
    found = fit.predict(profiles, [6, 48]).cif.transpose("time", "profile", "cause")
    assert_allclose(found.values.reshape(2, 4), expected, rtol=1e-6)


def test_risks_from_survival_functions():
    # f <- list(function(t, a, n) exp(-a$rate[n] * t^a$shape[n]),
    #           function(t, a, n) exp(-0.01 * expm1(0.2 * t)))
    # cfc(f, list(list(shape = c(0.7, 1.5), rate = c(0.3, 0.05)), list()), 2, c(0, t),
    #     Nmax = 2000, rel.tol = 1e-6)$ci, for t = 1 and 10
    expected = [
        [[0.2589688472, 0.001851309686], [0.04870810363, 0.002166190345]],
        [[0.7691427723, 0.02228132494], [0.7785562897, 0.02843682022]],
    ]
    causes = {
        "first": curves.weibull(shape=[0.7, 1.5], rate=[0.3, 0.05]),
        "second": lambda t: np.exp(-0.01 * np.expm1(0.2 * t)),
    }
    found = riskset.cumulative_incidence(causes, [1, 10], rtol=1e-8).cif
    assert_allclose(found.transpose("time", "profile", "cause"), expected, rtol=1e-6)


def test_risks_from_tabulated_curves():
    # cfc.tbasis(c(1, 0.9, 0.7, 0.65), c(1, 0.95, 0.8, 0.5), check = FALSE)
    times, tables = [1, 2, 3], {"first": [0.9, 0.7, 0.65], "second": [0.95, 0.8, 0.5]}
    causes = {name: curves.tabulated(times, s, interpolate=True) for name, s in tables.items()}
    found = riskset.cumulative_incidence(causes, times).squeeze()
    assert_allclose(found.cif, [[0.0975, 0.2725, 0.305], [0.0475, 0.1675, 0.37]], rtol=1e-10)
    assert_allclose(found.event_free, [0.855, 0.56, 0.325], rtol=1e-10)
