import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax

import riskset
from riskset import Cohort, RisksetError, RisksetWarning, case_base, sample_case_base
from riskset.kernels.hashing import streams
from riskset.pipelines.cohort.subjects import subject_keys
from riskset.pipelines.inference.folds import Folds

FORMULA = "log(time) + x + arm + noise"


@pytest.fixture
def cohort(weibull):
    table = weibull(400).assign(noise=np.random.default_rng(1).normal(50, 10, 400))
    return Cohort(table, id="id", block_rows=150)


def design(moments):
    columns = np.log(moments.time), moments.x, moments.arm == "b", moments.noise
    return np.column_stack([np.ones(len(moments)), *columns])


def log_probabilities(moments, coef):
    eta = design(moments) @ coef.T + moments.offset.values[:, None]
    return log_softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)


def against_base(moments, coef):
    """Each cause's log-likelihood, given that a moment is its own or of the base series."""
    logs, status = log_probabilities(moments, coef), moments.status.to_numpy()
    own = logs[np.arange(status.size), status]
    return [
        (own - np.logaddexp(logs[:, 0], logs[:, k]))[np.isin(status, [0, k])].sum() for k in (1, 2)
    ]


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_the_path_meets_the_optimality_conditions(cohort, l1_ratio):
    options = {"penalty": "elastic_net", "l1_ratio": l1_ratio, "penalty_factor": {"noise": 0.5}}
    data = case_base(cohort, FORMULA, ratio=5, method="path", lambdas=8, **options).dataset
    moments = sample_case_base(cohort, ratio=5)
    x, factor = design(moments), np.array([0, 0, 1, 1, 0.5])
    scale = np.append(1, x[:, 1:].std(axis=0))
    for lambda_, coef in zip(data.lambda_.values, data.coef_path.values, strict=True):
        residual = np.eye(3)[moments.status] - np.exp(log_probabilities(moments, coef))
        pull = residual[:, 1:].T @ x / len(x) / scale
        pull -= lambda_ * (1 - l1_ratio) * factor * coef * scale
        bound = lambda_ * l1_ratio * factor
        excess = np.where(coef != 0, np.abs(pull - bound * np.sign(coef)), np.abs(pull) - bound)
        assert excess.max() < 1e-7
    assert np.abs(data.coef_path[0, :, 2:]).max() < 1e-6
    assert data.coef_path[1, :, 2:].any()


def test_cross_validation_holds_out_whole_subjects(cohort):
    options = {"method": "path", "lambdas": [0.05, 0.005], "standardize": False}
    fit = case_base(cohort, FORMULA, ratio=5, select="cv", folds=3, **options)
    moments = sample_case_base(cohort, ratio=5)
    fold = Folds(streams(0, "folds", 1), 3, 0).of(subject_keys(moments.id.values))
    loglik = np.zeros((2, 2))
    for k in range(3):
        kept, held = moments[fold != k], moments[fold == k]
        trained = Cohort(cohort.source[cohort.source.id.isin(kept.id)])
        path = case_base(trained, FORMULA, moments=kept, **options).dataset.coef_path.values
        loglik += [against_base(held, coef) for coef in path]
    assert np.allclose(fit.dataset.cv_deviance, -2 * loglik / np.bincount(moments.status)[1:])
    assert fit.dataset.selected_lambda.values.tolist() == [
        [0.05, 0.005][i] for i in loglik.argmax(0)
    ]
    with pytest.warns(RisksetWarning, match="folds split subjects"):
        case_base(Cohort(cohort.source), "x", moments=moments, select="cv", folds=2, **options)


def test_a_path_ends_at_the_plain_fit(cohort):
    fit = case_base(cohort, FORMULA, ratio=5, method="path", penalty="mcp", lambdas=[0.1, 0])
    profile = {"x": 1, "arm": "b", "noise": 40}
    plain = case_base(cohort, FORMULA, ratio=5).predict(profile, [1, 2])
    assert np.allclose(fit.predict(profile, [1, 2], lambda_=0).cif, plain.cif)
    assert "chosen by bic" in repr(fit)
    with pytest.raises(RisksetError, match="no valid intervals"):
        fit.predict(profile, [1], band=True)


def test_smoothing_agrees_with_mgcv(mgus2):
    # On the table that sample_case_base gives here, with y = (status == "death"), mgcv 1.8-41:
    #   gam(y ~ s(time, bs = "cr", k = 8) + s(age, bs = "cr", k = 6) + sex + offset(offset),
    #       binomial, method = "REML", knots = list(time = c(0, 6, 12, 24, 48, 96, 192, 424),
    #       age = c(24, 50, 60, 70, 80, 96)))
    # mgcv also follows the information's slope in the smoothness, hence the tolerances.
    cohort = Cohort(mgus2, censored=["censored", "progression"], id="id")
    formula = "cr(time, knots=[6, 12, 24, 48, 96, 192]) + cr(age, knots=[50, 60, 70, 80]) + sex"
    fit = case_base(cohort, formula, ratio=5, method="gam")
    found = fit.hazard({"age": 70, "sex": "F"}, [3, 24, 120])
    assert np.allclose(fit.dataset.smooth_df, [6.02206, 1.86774], atol=0.1)
    assert np.allclose(np.log(found.hazard), [-4.485702, -5.743319, -5.008970], atol=0.003)
    assert np.allclose(found.hazard_se / found.hazard, [0.126965, 0.112962, 0.098311], rtol=0.005)


def test_smoothing_bends_only_where_the_hazard_does(weibull):
    formula = "bs(time, df=8) * arm + bs(x, df=8)"
    fit = case_base(Cohort(weibull(3000)), formula, ratio=5, method="gam")
    df = fit.dataset.smooth_df.to_pandas()
    assert fit.dataset.converged.all()
    assert (df["bs(time, df=8)"] > 3).all()
    assert (df["bs(x, df=8)"] < 2.5).all()
    found = fit.hazard({"x": 1, "arm": "b"}, [0.5, 1.5]).isel(profile=0, cause=0)
    truth = 0.6 * np.sqrt(found.time) * np.exp(0.5)
    assert (np.abs(found.hazard - truth) < 3 * found.hazard_se).all()


def test_trees_find_an_interaction_and_survive_a_save(tmp_path):
    random = np.random.default_rng(0)
    a, b = random.uniform(-1, 1, (2, 3000))
    times = random.exponential([np.where(a * (b > 0) > 0, 0.5, 2), np.full(3000, 2.0)])
    times = np.vstack([np.full(3000, 2.0), times])
    table = pd.DataFrame({"time": times.min(0), "status": times.argmin(0), "a": a, "b": b})
    options = {"ratio": 4, "method": "boost", "folds": 3, "boost": {"learning_rate": 0.15}}
    fit = case_base(Cohort(table), "log(time) + a + b", **options)
    profiles = {"a": [0.5, -0.5, 0.5], "b": [0.5, 0.5, -0.5]}
    risks = fit.predict(profiles, [1])
    rate = np.array([2, 0.5, 0.5])
    assert np.allclose(risks.cif[:, 0, 0], rate / (rate + 0.5) * -np.expm1(-rate - 0.5), atol=0.06)
    assert fit.summary().importance[1].idxmin() == "time"

    hazard = fit.hazard(profiles, (np.arange(4000) + 0.5) / 4000).hazard.values / 4000
    total = hazard.sum(1, keepdims=True)
    summed = (hazard * np.exp(total / 2 - total.cumsum(-1))).sum(-1)
    assert np.allclose(risks.cif[..., 0], summed, atol=1e-4)

    again = case_base(Cohort(table, block_rows=700), "time + a + b", **options)
    again.save(tmp_path / "fit")
    assert np.allclose(riskset.load_fit(tmp_path / "fit").predict(profiles, [1]).cif, risks.cif)


def test_boosting_names_its_extra_and_its_settings(cohort, monkeypatch):
    with pytest.raises(RisksetError, match="Did you mean 'num_leaves'"):
        case_base(cohort, "x", method="boost", boost={"num_leafs": 4})
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(RisksetError, match=r"riskset\[boost\]"):
        case_base(cohort, "x", method="boost")
