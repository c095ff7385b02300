"""Each cause's λ: rare causes, the grid's ends, weights, clusters and awkward folds."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dense import Dense, draw_table, unit_sums
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import riskset
from riskset import Cohort, RisksetError, RisksetWarning
from riskset.pipelines.inference.folds import Folds
from riskset.pipelines.semiparametric.records import Records
from riskset.pipelines.solvers.penalty import Reach, default_grid

pytestmark = pytest.mark.filterwarnings("error")

FORMULA = "a + b + c + d"
MODELS = {
    "cox": riskset.cox_path,
    "fine_gray": partial(riskset.fine_gray_path, cause=1),
    "case_base": partial(riskset.case_base, method="path", ratio=5),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
several_causes = pytest.mark.parametrize("name", ["cox", "case_base"])


def two_causes(n, seed=0, rate=0.3, effect=0.6, terms=4):
    """Cause 1 depends on a and b. Cause 2 has this `rate`, and depends on c."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, terms))
    rates = np.ones(n), np.exp(effect * x[:, 0] - 0.4 * x[:, 1]), rate * np.exp(0.7 * x[:, 2])
    times = rng.exponential(1 / np.array(rates))
    table = pd.DataFrame(x, columns=list("abcdefghijklmnop")[:terms])
    return table.assign(time=times.min(0), status=times.argmin(0), w=rng.uniform(1, 9, n))


def fitted(model, *arguments, **options):
    """The dataset of a fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RisksetWarning)
        data = model(*arguments, **options).dataset
    return data, " ".join(str(each.message) for each in caught)


@several_causes
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "elastic_net", "mcp", "scad"])
def test_a_rare_cause_gets_the_model_that_it_would_get_alone(name, penalty):
    table = two_causes(12_000, rate=0.01, effect=1.5)
    # A small factor on the common cause's strong term lifts the grid, as a far larger cohort would.
    options = {"penalty": penalty, "penalty_factor": {"a": 0.1}, "lambdas": 30}
    options["select"] = "bic" if name == "cox" else "aic"  # which does not count the moments
    both = fitted(MODELS[name], Cohort(table), FORMULA, **options)[0]
    if name == "case_base":  # As many base moments, so that little differs by chance.
        options["ratio"] = 5 * (table.status > 0).sum() / (table.status == 2).sum()
    alone = fitted(MODELS[name], Cohort(table, censored=[0, 1]), FORMULA, **options)[0]
    found, expected = (data.coef.sel(cause=2, term=list("abcd")) for data in (both, alone))
    assert_allclose(found, expected, atol=0.05)
    assert found.sel(term="c") > 0.3
    assert both.sizes["lambda_"] > 30 and (both.lambda_.diff("lambda_") < 0).all()
    assert both.selected_lambda.sel(cause=2) < both.lambda_[0] / 100
    for k in range(2):
        own = both.isel(cause=k)
        assert_allclose(own.coef, own.coef_path.sel(lambda_=own.selected_lambda))


@several_causes
def test_a_cause_with_few_events_does_not_cut_the_grid_of_another(name):
    table = two_causes(1000, rate=1e-9)
    table.loc[table.index[table.status == 0][:3], "status"] = 2
    fit = MODELS[name](Cohort(table), FORMULA, lambdas=20)
    data, alone = fit.dataset, MODELS[name](Cohort(table, censored=[0, 2]), FORMULA, lambdas=20)
    assert_allclose(data.lambda_[19] / data.lambda_[0], 0.001)
    assert_allclose(data.coef[0], alone.dataset.coef[0], atol=1e-7 if name == "cox" else 0.01)
    profile = dict.fromkeys("abcd", 0)
    assert np.isfinite(fit.predict(profile, [0.5], lambda_=data.lambda_[-1].item()).cif).all()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-8, 0), st.floats(0, 3), st.booleans()), min_size=1, max_size=4)
)
def test_the_grid_reaches_as_far_as_every_cause_needs(causes):
    reaches = [
        Reach(10**top, 10 ** (top - z), few, 0.05 if few else 0.001) for top, z, few in causes
    ]
    grid = default_grid(10, reaches)
    assert (np.diff(grid) < 0).all()
    assert_allclose(grid[:10], default_grid(10, [max(reaches)]))
    for reach in reaches:
        end = default_grid(10, [reach])[-1]
        assert grid[-1] <= 1.002 * max(end, min(10 * end, reach.noise / 10))


@every_model
@pytest.mark.parametrize("select", ["bic", "cv"])
def test_a_warning_says_when_an_end_of_the_grid_limits_the_choice(model, select):
    path = partial(
        model, Cohort(two_causes(600, terms=12), censored=[0, 2]), select=select, folds=3
    )
    formula = " + ".join("abcdefghijkl")
    grid = path(formula, lambdas=12).dataset.lambda_.values
    for lambdas in (grid[:2], grid[0] * np.array([4, 2])):
        with pytest.warns(RisksetWarning, match="end limits the choice of λ.* Give smaller"):
            fit = path(formula, lambdas=lambdas)
        assert "end limits the choice" in repr(fit)
    with pytest.warns(RisksetWarning, match="Give larger"):
        path(formula, lambdas=grid[-4:])
    # One λ is no choice, and with real terms alone the last λ is as good as none.
    assert path(formula, lambdas=[grid[1]]).dataset.selected_lambda == grid[1]
    real = path("a + b", lambdas=12, select="bic").dataset
    assert real.selected_lambda == real.lambda_[-1]


@every_model
@pytest.mark.parametrize(("penalty", "select"), [("elastic_net", "aic"), ("mcp", "cv_1se")])
def test_the_scale_of_sampling_weights_changes_nothing(model, penalty, select):
    table = two_causes(300)
    options = {"penalty": penalty, "select": select, "lambdas": 8, "folds": 3}

    def path(weight):
        cohort = Cohort(table) if weight is None else Cohort(table.assign(w=weight), weight="w")
        data = model(cohort, FORMULA, **options).dataset
        return data.drop_vars(["loglik", "loglik_null", "loglik_path"])

    for first, second in [(table.w, table.w * 1e4), (table.w, table.w / 1e4), (None, 100.0)]:
        first, second = path(first), path(second)
        for name in [*first.data_vars, "lambda_"]:
            assert_allclose(first[name], second[name], rtol=1e-6, atol=1e-6, err_msg=name)


def test_weighted_paths_agree_with_glmnet():
    # glmnet(x, Surv(time, status == 1), "cox", weights = w, lambda = c(0.1, 0.02), thresh = 1e-20)
    cohort = Cohort(two_causes(300), weight="w", censored=[0, 2])
    data = fitted(riskset.cox_path, cohort, FORMULA, lambdas=[0.1, 0.02])[0]
    expected = [[0.1541271, -0.103631, 0, 0], [0.3829609, -0.3314768, -0.054079, 0]]
    assert_allclose(data.coef_path[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
@pytest.mark.parametrize("carried", [True, False])
def test_design_based_criteria_against_dense_matrices(carried, penalty):
    table = draw_table(120, 3, ties=10)
    table["weight"] = np.where(table.status == 1, 3.0, 12 * table.weight)
    cohort = Cohort(table, weight="weight", censored=0 if carried else [0, 2], block_rows=50)
    model = MODELS["fine_gray"] if carried else partial(riskset.cox_path, ties="breslow")
    options = {"penalty": penalty, "lambdas": [0.01, 0.001], "cluster": "family"}
    data = fitted(model, cohort, "x + z", **options)[0].isel(cause=0)
    dense = Dense(table.assign(v=table.weight / table.weight.mean()), carried=carried, weight="v")
    variance = np.diagonal(np.cov(dense.x.T, aweights=dense.v, ddof=0))
    for i, (lambda_, coef) in enumerate(
        zip(data.lambda_.values, data.coef_path.values, strict=True)
    ):
        scores = unit_sums(dense.score_contributions(coef), dense.v, table.family)
        ridge = 120 * lambda_ * np.diag(variance) * (penalty == "ridge")
        df = np.trace(np.linalg.solve(dense.information(coef) + ridge, scores.T @ scores))
        deviance = -2 * dense.evaluate(coef)[0]
        assert coef.all()
        assert_allclose(data.aic_path[i], deviance + 2 * df, rtol=1e-9)
        assert_allclose(data.bic_path[i], deviance + np.log(120) * df, rtol=1e-9)


def test_design_based_case_base_criteria_against_dense_matrices():
    table = two_causes(300).assign(id=range(300))
    cohort = Cohort(table.assign(w=np.where(table.status > 0, 1, table.w)), weight="w", id="id")
    data = fitted(MODELS["case_base"], cohort, FORMULA, lambdas=[0.02, 0.002])[0]
    moments = riskset.sample_case_base(cohort, ratio=5)
    for k in (1, 2):
        own = moments[moments.status.isin([0, k])]
        x, y, v = np.column_stack([own.a**0, own[list("abcd")]]), own.status == k, own.w.values
        for i, coef in enumerate(data.coef_path.sel(cause=k).values):
            p, used = expit(x @ coef + own.offset.values), x[:, coef != 0]
            scores = unit_sums(used, v * (y - p), own.id)
            df = np.trace(np.linalg.solve(used.T * v * p * (1 - p) @ used, scores.T @ scores))
            df, deviance = max(df, used.shape[1]), -2 * v @ np.log(np.where(y, p, 1 - p))
            assert_allclose(data.aic_path[i, k - 1], deviance + 2 * df, rtol=1e-8)
            assert_allclose(data.bic_path[i, k - 1], deviance + np.log(6 * y.sum()) * df, rtol=1e-8)


@every_model
def test_bic_finds_the_true_terms_of_case_cohort_samples(model):
    noise = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(20_000, 12))
        time = rng.exponential(100 / np.exp(0.5 * x[:, 0] - 0.4 * x[:, 1]))
        table = pd.DataFrame(x).add_prefix("x").assign(time=time.clip(0, 1), status=1 * (time < 1))
        table["w"] = np.where(table.status, 1, 40.0)
        sample = Cohort(table[rng.random(20_000) < 1 / table.w], weight="w")
        coef = model(sample, " + ".join(table.columns[:12]), lambdas=20).dataset.coef[0, -12:]
        assert coef[0] > 0.2 and coef[1] < -0.1
        noise += np.count_nonzero(coef[2:])
    assert noise <= 6  # of 60


@pytest.mark.parametrize("name", ["cox", "fine_gray"])
def test_copies_in_a_cluster_add_no_evidence(name):
    table = two_causes(300, terms=12).assign(family=range(300))
    path = partial(MODELS[name], formula=" + ".join("abcdefghijkl"), select="aic", lambdas=15)
    path = partial(path, ties="breslow") if name == "cox" else path
    once = path(Cohort(table), cluster="family").dataset
    repeated = path(Cohort(pd.concat([table] * 6)), cluster="family").dataset
    assert_allclose(repeated.coef, once.coef, atol=1e-6)
    assert (
        np.count_nonzero(path(Cohort(pd.concat([table] * 6))).dataset.coef) > (once.coef != 0).sum()
    )


def test_a_weighted_model_that_could_fit_perfectly_is_not_free():
    table = two_causes(40, terms=16)
    data = riskset.cox_path(
        Cohort(table, weight="w", censored=[0, 2]), " + ".join(table.columns[:16])
    )
    data, v = data.dataset, (table.w / table.w.mean())[table.status == 1]
    df = (data.bic_path - data.aic_path) / (np.log(40) - 2)
    assert (df >= data.df_path * (v @ v / v.sum()) - 1e-9).all()


@several_causes
def test_a_cause_whose_events_share_a_fold_does_not_stop_the_others(name):
    table = two_causes(500, rate=1e-9)
    table.loc[table.index[table.status == 0][0], "status"] = 2
    path = partial(MODELS[name], formula=FORMULA, select="cv", folds=3, lambdas=12)
    data, said = fitted(path, Cohort(table))
    assert "For cause 2, all the events fall in one of the `folds`" in said
    assert data.cv_deviance.sel(cause=2).isnull().all()
    assert_allclose(data.coef[0], path(Cohort(table, censored=[0, 2])).dataset.coef[0], atol=0.01)
    with pytest.raises(RisksetError, match="fall in one of the `folds`"):
        path(Cohort(table, censored=[0, 1]))


@every_model
@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_an_unpenalised_level_without_events_leaves_the_path_whole(model, penalty):
    table = two_causes(500).assign(id=range(500))
    empty = table.index.isin(table.index[table.status == 0][:15])
    options = {"penalty": penalty, "select": "cv", "folds": 3, "lambdas": [1, 0.1, 0.01, 0.001, 0]}
    plain = {"cox": riskset.cause_specific_cox, "fine_gray": partial(riskset.fine_gray, cause=1)}
    for level in ("a", "z"):  # As the reference, and as another level.
        table["g"] = np.where(empty, level, np.where(table.id % 2, "m", "n"))
        cohort = Cohort(table, censored=[0, 2])
        data, said = fitted(model, cohort, FORMULA + " + g", penalty_factor={"g": 0}, **options)
        assert "is infinite" in said and "converge" not in said
        assert np.isfinite(data.cv_deviance).all()
        if model is not MODELS["case_base"]:  # The level's rows drop out of every risk set.
            rest = plain["cox"](Cohort(table[~empty], censored=[0, 2]), FORMULA + " + g").dataset
            assert_allclose(data.coef_path[-1, 0, :4], rest.coef[0, :4], atol=1e-6)


@every_model
def test_a_level_whose_one_event_is_held_out_does_not_swamp_the_folds(model):
    table = two_causes(500)
    rare = [*table.index[table.status == 0][:5], table.index[table.status == 1][0]]
    cohort = Cohort(table.assign(g=1.0 * table.index.isin(rare)), censored=[0, 2])
    options = {"select": "cv_1se", "folds": 4, "lambdas": 12}
    found = model(cohort, FORMULA + " + g", penalty_factor={"g": 0}, **options).dataset
    expected = model(cohort, FORMULA, **options).dataset
    assert_allclose(found.cv_deviance, expected.cv_deviance, atol=0.05)
    assert_allclose(found.cv_deviance_se, expected.cv_deviance_se, atol=0.02)


@pytest.mark.parametrize("copies", [1, 5, 1000])
def test_the_copies_of_a_row_fall_in_folds_at_random(copies):
    place = np.arange(2000)
    records = Records(place, place, place, place, place, np.full(2000, float(copies)))
    folds = Folds.of_copies(4, 0)
    held = np.hstack([1 - folds._replace(held_out=k).counts(records) for k in range(4)]) * copies
    assert_allclose(held, held.round(), atol=1e-9)
    assert_allclose(held.sum(axis=1), copies)
    assert_allclose(held.mean(axis=0), copies / 4, atol=4 * np.sqrt(copies * 3 / 16 / 2000))
    assert_allclose(np.cov(held.T) / copies, np.eye(4) / 4 - 1 / 16, atol=0.025)


def test_a_table_of_counts_is_cross_validated_like_its_rows():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(20_000, 3))
    time = np.ceil(rng.exponential(4 / np.exp(0.3 * x[:, 0] - 0.2 * x[:, 1])))
    table = pd.DataFrame(x, columns=list("abc")).assign(time=time.clip(0, 3), status=1 * (time < 4))
    counts = Cohort(table.value_counts().reset_index(), weight="count", weight_type="frequency")
    options = {"select": "cv", "folds": 4, "lambdas": 12}
    found, expected = (
        riskset.cox_path(cohort, "a + b + c", **options).dataset
        for cohort in (counts, Cohort(table))
    )
    assert_allclose(found.cv_deviance, expected.cv_deviance, atol=0.002)
    assert_allclose(found.coef, expected.coef, atol=0.02)
    said = fitted(riskset.case_base, counts, "a + b", method="path", ratio=0.2, **options)[1]
    assert "keep all copies of a row together" in said


@every_model
def test_a_separated_term_that_no_penalty_holds_back_is_named(model):
    table = two_causes(300)
    table["g"] = 1.0 * table.index.isin(table.index[table.status == 0][:20])
    said = fitted(model, Cohort(table, censored=[0, 2]), "a + g", lambdas=[0])[1]
    assert "the coefficient of 'g' is infinite" in said


def test_the_criteria_of_recurrent_events_go_by_subject():
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=(2, 80)).repeat(5, axis=1)
    stop = rng.exponential(np.exp(frailty - x)).reshape(80, 5).cumsum(axis=1)
    table = pd.DataFrame({"id": np.arange(80).repeat(5), "x": x, "time": stop.ravel(), "status": 1})
    table["start"] = table.groupby("id").time.shift(fill_value=0)
    table.loc[4::5, "status"] = 0
    cohort = Cohort(table, id="id", entry="start")
    path = riskset.cox_path(cohort, "x", lambdas=[0]).dataset
    robust = riskset.cause_specific_cox(cohort, "x").dataset.coef_cov.item()
    dense = Dense(table, carried=False, efron=True, entry="start", columns=["x"])
    effect = robust * dense.information(path.coef.values[0]).item()
    assert effect > 1.3
    assert_allclose(path.aic, 2 * effect - 2 * path.loglik)


@several_causes
def test_workers_choose_as_threads_do(request, name):
    cohort = Cohort(two_causes(200), weight="w", block_rows=120)
    choices = [{"select": "bic"}, {"select": "cv", "folds": 2}]
    expected = [MODELS[name](cohort, FORMULA, lambdas=8, **each).dataset for each in choices]
    request.getfixturevalue("on_cluster")
    for each, data in zip(choices, expected, strict=True):
        found = MODELS[name](cohort, FORMULA, lambdas=8, **each).dataset
        for variable in data.data_vars:
            assert_allclose(found[variable], data[variable], atol=1e-6, err_msg=variable)
