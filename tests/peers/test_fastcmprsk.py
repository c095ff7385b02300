"""Values from fastcmprsk 1.24.10, where `d` is the fixture `untied` and

x <- model.matrix(~ age + sex + logthick + epicel + ulcer, d)[, -1]
"""

import pytest
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

FORMULA = "age + sex + logthick + epicel + ulcer"
UNPENALISED = [0.0109073871, 0.4781234776, 0.4622529197, -0.7169854523, 0.8014790336]

# coef and logLik of
# fastCrrp(Crisk(d$time, d$status) ~ x, penalty = penalty, lambda = c(0.1, 0.05, 0.01), alpha = 0.5,
#          gamma = if (penalty == "SCAD") 3.7 else 2.7, eps = 1e-12, max.iter = 1e5)
# for "LASSO", "RIDGE", "ENET", "SCAD" and "MCP".
PATHS = {
    "lasso": (
        [
            [0, 0, 0.2192715625, 0, 0.4354644888],
            [0, 0.1247086334, 0.3597381377, -0.1819425563, 0.6386374989],
            [0.008384362978, 0.409212505, 0.4400732462, -0.6006770423, 0.7664023857],
        ],
        [-273.1235049, -267.4438565, -263.692999],
    ),
    "ridge": (
        [
            [0.008032825959, 0.3773070053, 0.3500630703, -0.4961574424, 0.6707692778],
            [0.009204240605, 0.4213007795, 0.3956477684, -0.5832434733, 0.7328106568],
            [0.01050537046, 0.4654100114, 0.4462945565, -0.6845467414, 0.7877425185],
        ],
        [-264.5628474, -263.8633747, -263.5348124],
    ),
    "elastic_net": (
        [
            [0, 0.127634433, 0.3063373947, -0.1714800495, 0.5769406711],
            [0.004414756206, 0.2898473162, 0.3763272416, -0.3983001493, 0.6842516972],
            [0.009469282935, 0.4380050025, 0.4430104533, -0.6436791568, 0.7769721607],
        ],
        [-268.4802419, -265.0507008, -263.5901533],
    ),
    "scad": (
        [
            [0, 0, 0.2192715625, 0, 0.4354644888],
            [0, 0.05449939539, 0.5153386159, -0.1329873768, 0.6859803982],
            UNPENALISED,
        ],
        [-273.1235049, -266.7847115, -263.5164622],
    ),
    "mcp": (
        [
            [0, 0, 0.2802451559, 0, 0.6384128125],
            [0, 0.02064536495, 0.5482270984, -0.1428850293, 0.9165999737],
            UNPENALISED,
        ],
        [-270.3276405, -266.5033886, -263.5164622],
    ),
}


def test_the_fit_and_its_risks(untied):
    # m <- fastCrr(Crisk(d$time, d$status) ~ x, variance = FALSE, eps = 1e-12,
    #              returnDataFrame = TRUE)
    fit = riskset.fine_gray(Cohort(untied), FORMULA, 1)
    assert_allclose(fit.dataset.coef[0], UNPENALISED, rtol=1e-8)
    assert_allclose(fit.dataset.loglik, -263.5164622, rtol=1e-9)
    assert_allclose(fit.dataset.loglik_null, -285.8914774, rtol=1e-9)
    # predict(m, c(67, 1, 1.2, 0, 1), getBootstrapVariance = FALSE), read at days 1000 and 3000
    profile = {
        "age": 67,
        "sex": "Male",
        "logthick": 1.2,
        "epicel": "not present",
        "ulcer": "present",
    }
    risks = fit.predict(profile, [1000, 3000]).cif[0, 0]
    assert_allclose(risks, [0.3412619675, 0.7116667009], rtol=1e-8)


def test_tied_times(bmt):
    # b <- read.csv("tests/data/bmt.csv")
    # fastCrr(Crisk(b$time, b$status) ~ as.matrix(b[3:5]), variance = FALSE, eps = 1e-12)
    fit = riskset.fine_gray(Cohort(bmt), "platelet + age + tcell", 1)
    assert_allclose(fit.dataset.coef[0], [-0.4251163508, 0.3437028528, -0.5959881569], rtol=1e-8)


@pytest.mark.parametrize("penalty", PATHS)
def test_paths(untied, penalty):
    coef, loglik = PATHS[penalty]
    fit = riskset.fine_gray_path(
        Cohort(untied), FORMULA, 1, penalty=penalty, lambdas=[0.1, 0.05, 0.01]
    )
    assert_allclose(fit.dataset.coef_path[:, 0], coef, rtol=1e-6)
    assert_allclose(fit.dataset.loglik_path[:, 0], loglik, rtol=1e-8)
