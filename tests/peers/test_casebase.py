"""Values from casebase 0.10.5, on moments that it drew and that melanoma_moments.csv holds:

d <- read.csv("tests/data/melanoma.csv")[c("time", "status", "age", "logthick")]
set.seed(1)
cb <- sampleCaseBase(d, "time", "status", ratio = 5, comprisk = TRUE)
cb$time <- round(cb$time, 2)
"""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

# glm and vglm take the information from the iteration before the last.
SE_RTOL = 1e-5


@pytest.fixture
def moments():
    return pd.read_csv(Path(__file__).parents[1] / "data" / "melanoma_moments.csv")


def test_our_moments_have_the_same_offset_and_sizes(melanoma, moments):
    found = riskset.sample_case_base(Cohort(melanoma), ratio=5)
    assert_allclose(found.offset, moments.offset, rtol=1e-12)
    assert found.status.value_counts().to_dict() == moments.status.value_counts().to_dict()


def test_competing_causes(melanoma, moments):
    # m <- fitSmoothHazard(status ~ time + age + logthick, cb, time = "time")
    fit = riskset.case_base(Cohort(melanoma), "time + age + logthick", moments=moments)
    coef = [
        [-10.47324165, -8.443245762e-05, 0.01920143793, 0.7548031996],
        [-15.38869213, 0.0001823812687, 0.08134768265, 0.1458240779],
    ]
    se = [
        [0.6288352654, 0.0001664159382, 0.009561067921, 0.1735781279],
        [1.653675247, 0.0003289894841, 0.02316329178, 0.2735701815],
    ]
    assert_allclose(fit.dataset.coef, coef, rtol=1e-7)
    assert_allclose(fit.dataset.coef_se, se, rtol=SE_RTOL)
    assert_allclose(fit.dataset.loglik, -204.6586958, rtol=1e-9)
    # nd <- data.frame(age = c(45, 67), logthick = c(0.1, 1.2))
    # absoluteRisk(m, c(1000, 3000), nd, nsamp = 5000)
    profiles = [{"age": 45, "logthick": 0.1}, {"age": 67, "logthick": 1.2}]
    expected = [[0.06676382796, 0.1721672994], [0.209539386, 0.4490347198]]
    assert_allclose(fit.predict(profiles, [1000, 3000]).cif.sel(cause=1), expected, rtol=1e-6)


def test_one_cause_with_a_hazard_ratio_that_changes(melanoma, moments):
    # cb$status <- 1 * (cb$status > 0)
    # m <- fitSmoothHazard(status ~ log(time) * logthick + age, cb, time = "time")
    cohort, moments = (t.assign(status=t.status.clip(upper=1)) for t in (melanoma, moments))
    fit, constant = (
        riskset.case_base(Cohort(cohort), f"log(time) {sign} logthick + age", moments=moments)
        for sign in "*+"
    )
    coef = [-11.57395507, 0.1149041638, 1.183399557, 0.0292983415, -0.08200503281]
    se = [1.524465827, 0.2039706201, 0.9949038558, 0.009042078774, 0.1444858358]
    assert_allclose(fit.dataset.coef[0], coef, rtol=1e-7)
    assert_allclose(fit.dataset.coef_se[0], se, rtol=SE_RTOL)
    assert_allclose(fit.dataset.aic, 358.1858948, rtol=1e-9)
    # m0 <- fitSmoothHazard(status ~ log(time) + logthick + age, cb, time = "time")
    # anova(m0, m, test = "LRT")
    test = fit.likelihood_ratio_test(constant)
    assert_allclose(test[["statistic", "df", "p"]], [0.3291333436, 1, 0.5661698529], rtol=1e-7)
