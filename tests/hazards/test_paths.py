import numpy as np
import pandas as pd
import pytest
from dense import Dense, draw_table
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort
from riskset.kernels.hashing import mixed, streams
from riskset.pipelines.inference.folds import Folds

PENALTIES = ["lasso", "ridge", "elastic_net", "mcp", "scad"]


def wide_table(n, noise, seed=0, ties=10):
    table = draw_table(n, seed, ties=ties)
    extra = np.random.default_rng(seed).normal(2, 3, (n, noise))
    table = table.join(pd.DataFrame(extra).add_prefix("n"))
    return table, ["x", "z", *(f"n{j}" for j in range(noise))]


def hessian_diagonal(dense, coef):
    """Of minus the log-likelihood, in each row's linear predictor."""
    r, diagonal = dense.v * np.exp(dense.x @ coef), 0.0
    for w, tied in zip(dense.w, dense.tied, strict=True):
        count = tied.sum() if dense.efron else 1
        for f in np.arange(count) / count:
            share = r * (w - f * tied) / (r @ (w - f * tied))
            diagonal = diagonal + dense.v @ tied / count * share * (1 - share)
    return diagonal


def assert_optimal(dense, path, penalty, factor):
    n = dense.v.sum()
    centred = dense.x - np.average(dense.x, axis=0, weights=dense.v)
    sd = np.sqrt(np.average(centred**2, axis=0, weights=dense.v))
    for lambda_, coef in zip(path.lambda_.values, path.values, strict=True):
        b, gradient = coef * sd, dense.score(coef) / (n * sd)
        reach = hessian_diagonal(dense, coef) @ (centred / sd) ** 2 / n * np.abs(b)
        slope = (
            factor
            * {
                "lasso": lambda_,
                "ridge": lambda_ * np.abs(b),
                "elastic_net": lambda_ * (1 + np.abs(b)) / 2,
                "mcp": np.maximum(lambda_ - reach / 2.7, 0),
                "scad": np.clip((3.7 * lambda_ - reach) / 2.7, 0, lambda_),
            }[penalty]
        )
        assert (
            np.where(b == 0, np.abs(gradient) - slope, np.abs(gradient - slope * np.sign(b))).max()
            < 1e-8
        )


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("carried", [True, False])
def test_optimality_at_every_lambda(penalty, carried):
    table, columns = wide_table(150, 6)
    factor = np.array([1, 0, 2, 0.5, 1, 1, 1, 1])
    cohort = Cohort(table, weight="weight", entry="entry", block_rows=110)
    options = {"penalty": penalty, "lambdas": 10, "penalty_factor": factor, "strata": "stratum"}
    if carried:
        fit = riskset.fine_gray_path(cohort, " + ".join(columns), 1, **options)
    else:
        fit = riskset.cox_path(cohort, " + ".join(columns), **options)
    roles = {"weight": "weight", "entry": "entry", "strata": "stratum", "columns": columns}
    for cause in fit.dataset.cause.values:
        dense = Dense(table, cause, carried=carried, efron=not carried, **roles)
        assert_optimal(dense, fit.dataset.coef_path.sel(cause=cause), penalty, factor)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_more_terms_than_rows(penalty):
    table, columns = wide_table(60, 1100)
    fit = riskset.fine_gray_path(Cohort(table), " + ".join(columns), 1, penalty=penalty, lambdas=6)
    assert_optimal(Dense(table, columns=columns), fit.dataset.coef_path[:, 0], penalty, 1.0)
    assert 10 < fit.dataset.df_path[-1, 0] < 60


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_uneven_lambdas_do_not_mislead_the_extrapolation(penalty):
    table, columns = wide_table(150, 6)
    lambdas = [0.2, 0.2 - 1e-13, 0.2 - 2e-13, 0.199, 0.01, 0.0099, 0.0098, 0.0097, 1e-5]
    fit = riskset.fine_gray_path(
        Cohort(table), " + ".join(columns), 1, penalty=penalty, lambdas=lambdas
    )
    dense = Dense(table, columns=columns)
    assert_optimal(dense, fit.dataset.coef_path.sel(cause=1), penalty, 1)


def test_ridge_degrees_of_freedom_without_a_gram_matrix(monkeypatch):
    table, columns = wide_table(100, 150)

    def path():
        options = {"penalty": "ridge", "lambdas": [2, 0.2]}
        return riskset.fine_gray_path(Cohort(table), " + ".join(columns), 1, **options).dataset

    exact = path()
    monkeypatch.setattr("riskset.pipelines.solvers.path.MOST_GRAM", 10)
    estimated = path()
    assert_allclose(estimated.coef_path, exact.coef_path, atol=1e-7)
    # Four probes have a variance of at most df/2.
    assert (np.abs(estimated.df_path - exact.df_path) < 3 * np.sqrt(exact.df_path / 2)).all()


def test_the_grid_starts_where_the_first_term_enters():
    table, columns = wide_table(150, 3)
    cohort, formula = Cohort(table.assign(x=-table.x)), " + ".join(columns)
    lasso = riskset.fine_gray_path(cohort, formula, 1).dataset
    largest = lasso.lambda_.values[0]
    just_below = riskset.fine_gray_path(cohort, formula, 1, lambdas=[largest * 0.999]).dataset
    assert not lasso.coef_path[0].any() and just_below.df_path.item() == 1
    ridge = riskset.fine_gray_path(cohort, formula, 1, penalty="ridge", lambdas=2).dataset
    assert_allclose(ridge.lambda_[0], 1000 * largest)
    assert_allclose(lasso.bic_path, -2 * lasso.loglik_path + np.log(150) * lasso.df_path)
    assert lasso.selected_lambda.item() == lasso.bic_path.idxmin("lambda_").item()


def test_cross_validation_is_fits_on_subsets_of_whole_clusters():
    table, columns = wide_table(240, 4)
    formula, lambdas = " + ".join(columns), np.geomspace(0.2, 0.005, 8)
    options = {"lambdas": lambdas, "cluster": "family", "folds": 3, "seed": 2}
    fit = riskset.fine_gray_path(Cohort(table, block_rows=100), formula, 1, select="cv", **options)
    fold = Folds(streams(2, "folds", 1), 3, 0).of(mixed(table.family.to_numpy(np.uint64)))
    everyone, held_out = Dense(table, columns=columns), 0.0
    for k in range(3):
        part = riskset.fine_gray_path(Cohort(table[fold != k]), formula, 1, lambdas=lambdas).dataset
        whole = [everyone.evaluate(coef)[0] for coef in part.coef_path.values[:, 0]]
        held_out += whole - part.loglik_path.values[:, 0]
    deviance = -2 * held_out / (table.status == 1).sum()
    assert_allclose(fit.dataset.cv_deviance[:, 0], deviance, rtol=1e-7)
    assert fit.dataset.selected_lambda.item() == lambdas[deviance.argmin()]
    sparser = riskset.fine_gray_path(Cohort(table), formula, 1, select="cv_1se", **options).dataset
    bound = deviance.min() + sparser.cv_deviance_se.values[deviance.argmin(), 0]
    assert sparser.selected_lambda.item() == lambdas[deviance <= bound].max()


@pytest.mark.parametrize(("penalty", "select"), [("lasso", "bic"), ("mcp", "bic"), ("scad", "cv")])
def test_a_cluster_gives_the_same_path(request, penalty, select):
    table, columns = wide_table(150, 4)

    def path():
        options = {"penalty": penalty, "lambdas": 12, "select": select, "folds": 2}
        return riskset.fine_gray_path(Cohort(table), " + ".join(columns), 1, **options).dataset

    expected = path()
    request.getfixturevalue("on_cluster")
    found = path()
    for name in expected.data_vars:
        assert_allclose(found[name], expected[name], atol=1e-7, err_msg=name)


def test_any_lambda_predicts():
    table, _ = wide_table(200, 0)
    cohort, profile = Cohort(table), {"x": 1, "z": 0}
    fit = riskset.cox_path(cohort, "x + z", lambdas=[0.1, 0.03, 0.0])
    plain = riskset.cause_specific_cox(cohort, "x + z").predict(profile, [4, 8])
    assert_allclose(fit.predict(profile, [4, 8], lambda_=0).cif, plain.cif, rtol=1e-6)
    for lambda_ in (0.03, 0.05):
        alone = riskset.cox_path(cohort, "x + z", lambdas=[lambda_]).predict(profile, [4, 8])
        assert_allclose(fit.predict(profile, [4, 8], lambda_=lambda_).cif, alone.cif, rtol=1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_frequency_weights_and_constant_or_collinear_columns(penalty):
    table = wide_table(120, 1)[0].assign(one=1.0, twin=lambda t: 2 * t.x)
    weighted = Cohort(table, weight="copies", weight_type="frequency")
    repeated = Cohort(table.loc[table.index.repeat(table.copies)])
    first, second = (
        riskset.fine_gray_path(
            cohort, "x + z + one + twin + n0", 1, penalty=penalty, lambdas=8
        ).dataset
        for cohort in (weighted, repeated)
    )
    assert first.converged_path.all() and not first.coef_path.sel(term="one").any()
    assert_allclose(first.loglik_path, second.loglik_path, rtol=1e-8)
    assert_allclose(first.lambda_, second.lambda_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "laso"}, "Did you mean 'lasso'"),
        ({"l1_ratio": 0.5}, "elastic_net"),
        ({"penalty": "scad", "gamma": 2}, "exceed"),
        ({"lambdas": [0.1, -1]}, "negative"),
        ({"penalty_factor": {"xx": 0}}, "Did you mean 'x'"),
        ({"penalty_factor": [0, 0]}, "No penalised term"),
        ({"select": "cv", "cluster": "site"}, "fewer clusters"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(riskset.RisksetError, match=message):
        riskset.fine_gray_path(Cohort(draw_table(50, 0)), "x + z", 1, **options)
