"""Values from mets 1.3.2, where `d` is the fixture `untied` and

nd <- data.frame(age = c(45, 67), logthick = c(0.1, 1.2), sex = c("Female", "Male"), family = 0)
m <- cifreg(Event(time, status) ~ age + logthick, d, cause = 1, propodds = NULL, cox.prep = TRUE)
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

PROFILES = [
    {"age": 45, "logthick": 0.1, "sex": "Female"},
    {"age": 67, "logthick": 1.2, "sex": "Male"},
]
TIMES = [1000, 3000]

# m$coef, m$se.coef, and at each time t
# FGprediid(IIDbaseline.cifreg(m, time = t), nd, conf.type = "plain")
FITS = {
    "plain": {
        "options": {},
        "coef": [0.006062505451, 0.7430229036],
        "coef_se": [0.009364267338, 0.1508331054],
        "cif": [0.06849597806, 0.1832369082, 0.1677288318, 0.4076930681],
        "cif_se": [0.01560419792, 0.03454621616, 0.03227882252, 0.05907795137],
    },
    # With cluster(family) in the formula.
    "clusters": {
        "options": {"cluster": "family"},
        "coef": [0.006062505451, 0.7430229036],
        "coef_se": [0.00907498187, 0.1605628481],
        "cif": [0.06849597806, 0.1832369082, 0.1677288318, 0.4076930681],
        "cif_se": [0.01428816145, 0.03206908937, 0.02758136664, 0.05150894902],
    },
    # With cens.model = ~strata(sex).
    "censoring_strata": {
        "options": {"censoring_strata": "sex"},
        "coef": [0.006055903489, 0.7426228254],
        "coef_se": [0.009362075365, 0.1509292053],
        "cif": [0.06853856724, 0.183257278, 0.1677378235, 0.4075497302],
        "cif_se": [0.01561221959, 0.0345423988, 0.03228001115, 0.05899781654],
    },
    # With strata(sex) in the formula. mets is then slightly off the slopes of the dense model.
    "strata": {
        "options": {"strata": "sex"},
        "se_rtol": 3e-4,
        "coef": [0.00558626385, 0.7025875961],
        "coef_se": [0.009056794247, 0.1485268223],
        "cif": [0.05343810084, 0.1538478263, 0.2173496818, 0.4889985023],
        "cif_se": [0.01722212706, 0.03376087696, 0.05057772616, 0.08224730451],
    },
}


def fine_gray(table, **options):
    return riskset.fine_gray(Cohort(table, block_rows=60), "age + logthick", 1, **options)


@pytest.mark.parametrize("name", FITS)
def test_fine_gray(untied, name):
    expected = FITS[name]
    fit = fine_gray(untied, **expected["options"])
    found = {**fit.dataset.data_vars, **fit.predict(PROFILES, TIMES).data_vars}
    for variable in ("coef", "coef_se", "cif", "cif_se"):
        rtol = expected.get("se_rtol", 1e-8) if variable.endswith("_se") else 1e-8
        assert_allclose(np.ravel(found[variable]), expected[variable], rtol=rtol, err_msg=variable)


def test_the_influence_of_single_rows(untied):
    # m$iid[c(1, 3, 5, 60, 150), ]: a competing event, then censored rows and events.
    expected = [
        [-0.001005999672, -0.009799574523],
        [5.259091935e-06, 2.371522324e-05],
        [-0.0006412489794, 0.02915999267],
        [-0.0004588200433, 0.01001804586],
        [-7.534710406e-05, 0.003892460263],
    ]
    found = fine_gray(untied).influence().coef_influence[[0, 2, 4, 59, 149], 0]
    assert_allclose(found, expected, rtol=1e-8)


def test_the_largest_cumulative_score(untied):
    # apply(abs(apply(m$Ut, 2, cumsum)), 2, max)
    found = fine_gray(untied, proportionality_test=True).dataset.proportionality_statistic
    assert_allclose(found[0], [69.98051851, 8.443078832], rtol=1e-8)


def test_standardised_risks(untied):
    # survivalG(m, d, time = 3000), where sex is a factor and m has sex + age + logthick
    fit = riskset.fine_gray(Cohort(untied), "sex + age + logthick", 1)
    found = fit.standardize([3000], by="sex").squeeze()
    assert_allclose(found.average_cif, [0.2677108669, 0.3642840654], rtol=1e-8)
    assert_allclose(found.risk_difference[1], 0.09657319853, rtol=1e-8)
    assert_allclose(found.average_cif_se, [0.04212990994, 0.05726063883], rtol=1e-8)
    assert_allclose(found.risk_difference_se[1], 0.06678372832, rtol=1e-8)


def test_the_logit_link(untied):
    # m without propodds = NULL, and predict(m, nd, times = c(1000, 3000), se = FALSE)$cif
    fit = fine_gray(untied, link="logit")
    assert_allclose(fit.dataset.coef[0], [0.008422833876, 0.7850923828], rtol=1e-8)
    # Its standard errors are approximate for this link.
    assert_allclose(fit.dataset.coef_se[0], [0.01120078392, 0.1808029786], rtol=0.015)
    expected = [[0.06772758327, 0.1906370243], [0.1717567631, 0.4020399945]]
    assert_allclose(fit.predict(PROFILES, TIMES).cif[:, 0], expected, rtol=1e-8)


def test_cox_with_clusters(untied):
    # phreg(Surv(time, status == 1) ~ age + logthick + cluster(family), d)
    fit = riskset.cause_specific_cox(Cohort(untied), "age + logthick", cluster="family")
    assert_allclose(fit.dataset.coef[0], [0.01172041818, 0.7888998334], rtol=1e-8)
    assert_allclose(fit.dataset.coef_se[0], [0.009868538399, 0.1552091105], rtol=1e-8)
