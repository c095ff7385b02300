"""An influence function is the slope of an estimate in a row's weight.

Fine-Gray's term for estimating G has crr's form, which is not quite that slope. `Dense.reweighted`
defines the form as a way to move the weights, so that it can be differentiated too.
"""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, cox_risks, draw_table, flat, perturbed, slopes, standard_errors
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

PROFILES = pd.DataFrame(
    {"x": [0.5, -1], "z": [1, 0], "shift": [0.1, 0], "stratum": ["a", "b"], "site": ["u", "w"]}
)
ROLES = {"entry": "entry", "weight": "weight"}
OPTIONS = {"strata": "stratum", "censoring_strata": "z", "administrative_end": "end"}
LINKS = ["cloglog", "logit"]


def by_row(influence, names):
    return np.hstack(
        [
            influence[f"{name}_influence"].values.reshape(influence.subject.size, -1)
            for name in names
        ]
    )


def assert_same_slopes(found, expected, tolerance=1e-8):
    scale = np.abs(expected).max(axis=0) + 1e-12
    assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance, equal_nan=False)


def coef_and_risks(times):
    return lambda solution: np.append(solution.coef, solution.incidence(PROFILES, times))


def reported_errors(fit, times):
    return np.append(fit.dataset.coef_se, fit.predict(PROFILES, times).cif_se)


def check_fine_gray(table, size, roles, options, link, cluster):
    """Every row's influence on the coefficients, risks and baselines, and the standard errors."""
    times = np.quantile(table.time, [0.3, 0.7])
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.fine_gray(
        cohort, "x + z + offset(shift)", 1, link=link, cluster=cluster, **options
    )
    dense = Dense(table, logit=link == "logit", offset="shift", **roles, **options)

    def estimate(solution):
        baselines = solution.cumulative(np.unique(dense.stratum), times)
        return np.append(coef_and_risks(times)(solution), baselines)

    expected = slopes(estimate, dense, curves="crr")
    on_risks = by_row(fit.influence(PROFILES, times), ["coef", "cif"])
    on_baselines = by_row(fit.influence(times=times), ["baseline"])
    assert_same_slopes(np.hstack([on_risks, on_baselines]), expected)
    errors = standard_errors(expected, dense.v, table[cluster] if cluster else None)
    assert_allclose(reported_errors(fit, times), errors[: on_risks.shape[1]], rtol=1e-8)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("ties", "size"), [(0, 17), (6, 9), (6, None)])
def test_fine_gray_with_every_option(ties, size, link):
    check_fine_gray(draw_table(80, 4, ties), size, ROLES, OPTIONS, link, "family")


@pytest.mark.parametrize("link", LINKS)
def test_fine_gray_with_no_option(link):
    check_fine_gray(draw_table(60, 7, ties=8, causes=3), 13, {}, {}, link, None)


def some_of(columns):
    return st.fixed_dictionaries({}, optional={key: st.just(name) for key, name in columns.items()})


@settings(max_examples=15)
@given(
    st.builds(draw_table, st.integers(60, 80), st.integers(0, 10**6), st.sampled_from([0, 4, 10])),
    st.sampled_from([None, 7, 25]),
    some_of(ROLES),
    some_of(OPTIONS),
    st.sampled_from(LINKS),
    st.sampled_from([None, "family"]),
)
def test_fine_gray_with_any_options(table, size, roles, options, link, cluster):
    assume(table[table.status == 1].z.value_counts().reindex([0, 1], fill_value=0).min() >= 3)
    try:
        check_fine_gray(table, size, roles, options, link, cluster)
    except riskset.RisksetError as error:
        assume("empties" not in str(error))
        raise


def test_the_oracle_of_crrs_form_is_fine_and_grays_formula():
    dense = Dense(draw_table(60, 3, ties=6), weight="weight", **OPTIONS)
    coef = dense.fit()
    expected = dense.score_contributions(coef) @ np.linalg.inv(dense.information(coef))
    assert_same_slopes(slopes(lambda solution: solution.coef, dense, curves="crr"), expected, 1e-11)


@pytest.mark.parametrize("link", LINKS)
def test_fine_gray_has_the_exact_slope_when_all_censoring_is_administrative(link):
    table, times = draw_table(120, 4, ties=10), [4, 7]
    table["end"] = table.end.where(table.status != 0, table.time)

    def fitted(rows):
        cohort = Cohort(rows, block_rows=70, **ROLES)
        return riskset.fine_gray(cohort, "x + z", 1, link=link, **OPTIONS)

    def estimate(rows):
        fit = fitted(rows)
        return np.append(fit.dataset.coef, fit.predict(PROFILES, times, uncertainty="none").cif)

    # A late entrant of each status moves H as well.
    rows = table[table.entry > 0].groupby("status").head(1).index
    found = by_row(fitted(table).influence(PROFILES, times), ["coef", "cif"])[rows]
    assert_same_slopes(found, np.array([perturbed(estimate, table, row) for row in rows]), 1e-6)


def test_crrs_form_is_close_to_the_exact_slope_on_untied_times():
    table, times = draw_table(150, 4), [0.4, 0.7]
    fit = riskset.fine_gray(Cohort(table), "x + z", 1)
    dense = Dense(table)
    exact = slopes(coef_and_risks(times), dense, curves="exact")
    assert_allclose(reported_errors(fit, times), standard_errors(exact, dense.v), rtol=1e-3)


def check_cox(table, size, roles, ties, product_limit, cluster):
    """The same for Cox, where each cause has its own formula and strata."""
    times, names = [4, 7], ["cif", "event_free", "cumhaz"]
    columns, strata = {1: ("x", "z"), 2: ("x",)}, {1: "stratum", 2: "site"}
    formula = {cause: " + ".join(own) for cause, own in columns.items()}
    cohort = Cohort(table, block_rows=size, **roles)
    fit = riskset.cause_specific_cox(cohort, formula, strata=strata, cluster=cluster, ties=ties)
    shared = {"carried": False, "efron": ties == "efron", **roles}
    hazards = [Dense(table, k, columns=columns[k], strata=strata[k], **shared) for k in (1, 2)]

    def estimate(*solutions):
        cif = cox_risks(solutions, PROFILES, times, product_limit)
        cumhaz = np.stack([solution.hazard(PROFILES, times) for solution in solutions], axis=1)
        free = 1 - cif.sum(axis=1) if product_limit else np.exp(-cumhaz.sum(axis=1))
        baselines = [s.cumulative(np.unique(s.dense.stratum), times) for s in solutions]
        coef = [solution.coef for solution in solutions]
        return np.concatenate([np.ravel(part) for part in (*coef, cif, free, cumhaz, *baselines)])

    expected = slopes(estimate, *hazards, curves="exact")
    on_risks = by_row(fit.influence(PROFILES, times, product_limit=product_limit), ["coef", *names])
    found = np.hstack([on_risks, by_row(fit.influence(times=times), ["baseline"])])
    # A term or a stratum of the other cause's model is NaN.
    assert_same_slopes(found[:, ~np.isnan(found).all(axis=0)], expected)
    cube = fit.predict(PROFILES, times, product_limit=product_limit)
    reported = np.append(fit.dataset.coef_se, flat(cube, [f"{name}_se" for name in names]))
    reported = reported[~np.isnan(reported)]
    errors = standard_errors(expected, table.weight, table[cluster] if cluster else None)
    assert_allclose(reported, errors[: reported.size], rtol=1e-8)


@pytest.mark.parametrize("product_limit", [True, False])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(("roles", "cluster"), [(ROLES, "family"), ({"weight": "weight"}, None)])
def test_cox_with_ties(roles, cluster, ties, product_limit):
    check_cox(draw_table(80, 5, ties=12), 23, roles, ties, product_limit, cluster)


def test_cox_variances_of_three_causes_are_those_of_the_influence_functions():
    table, times = draw_table(200, 6, ties=12, causes=3), [1, 4, 8]
    cohort = Cohort(table, weight="weight", block_rows=23)
    fit = riskset.cause_specific_cox(cohort, "x + z", strata="stratum")
    influence, cube = fit.influence(PROFILES, times), fit.predict(PROFILES, times)
    for name in ("cif", "event_free", "cumhaz"):
        expected = standard_errors(by_row(influence, [name]), table.weight)
        assert_allclose(np.ravel(cube[f"{name}_se"]), expected, rtol=1e-8, err_msg=name)


def test_cox_variances_under_frequency_weights_in_many_passes():
    # A block this long has room for only some of the profiles at a time.
    table, times = draw_table(30_000, 12, ties=12), np.arange(3, 15)
    weighted = Cohort(table, weight="copies", weight_type="frequency", block_rows=len(table))
    found = riskset.cause_specific_cox(weighted, "x + z").predict(table[:20], times)
    repeated = Cohort(table.loc[table.index.repeat(table.copies)], block_rows=4000)
    expected = riskset.cause_specific_cox(repeated, "x + z").predict(table[:20], times, band=True)
    for name in found.data_vars:
        assert_allclose(found[name], expected[name], rtol=1e-8, err_msg=name)
