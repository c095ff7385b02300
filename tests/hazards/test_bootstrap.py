from functools import partial

import numpy as np
import pytest
from dense import draw_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import riskset
from riskset import Cohort
from riskset.pipelines.execution.progress import watching
from riskset.pipelines.inference.resampling import replicates
from riskset.pipelines.semiparametric.records import EXIT

PROFILE = {"x": 0.5, "z": 1, "stratum": "a"}


def counts_of(fit, count, resampling, seed=0):
    """Each row's count (row, replicate)."""
    blocks = fit._hazards().blocks()[0]
    draw = replicates(blocks, count, resampling, seed)
    counts = np.zeros((fit.dataset.attrs["n_rows"], count))
    for records in blocks.records.gather():
        exits = records.kind == EXIT
        counts[records.place[exits]] = draw.counts(records)[exits]
    return counts


@pytest.mark.parametrize("resampling", ["poisson", "multinomial"])
@pytest.mark.parametrize(
    ("model", "roles", "options"),
    [
        (riskset.fine_gray, {}, {"cause": 1}),
        (riskset.fine_gray, {"weight": "weight"}, {"cause": 1, "censoring_strata": "site"}),
        (riskset.fine_gray, {"entry": "entry"}, {"cause": 1, "link": "logit", "cluster": "family"}),
        (riskset.cause_specific_cox, {"entry": "entry", "weight": "weight"}, {}),
    ],
)
def test_a_replicate_is_a_fit_on_the_repeated_rows(model, roles, options, resampling):
    table, count = draw_table(300, 1, ties=10), 6
    cohort = Cohort(table, block_rows=90, **roles)
    fit = model(
        cohort, "x + z", strata="stratum", bootstrap=count, resampling=resampling, **options
    )
    risks = []
    for b, counts in enumerate(counts_of(fit, count, resampling).T):
        repeated = Cohort(table.loc[table.index.repeat(counts.astype(int))], **roles)
        fresh = model(repeated, "x + z", strata="stratum", **options)
        assert_allclose(fit.dataset.coef_bootstrap[b], fresh.dataset.coef, atol=1e-7)
        risks.append(fresh.predict(PROFILE, [4, 6, 8], uncertainty="none").cif.values)
    # Equations 9 to 12 of the fastcmprsk paper.
    cube = fit.predict(PROFILE, [4, 6, 8], uncertainty="bootstrap", band=True)
    centre, drawn = np.log(-np.log(cube.cif.values)), np.log(-np.log(risks))
    sigma, z = drawn.std(axis=0), stats.norm.ppf(0.975)
    critical = np.quantile((np.abs(drawn - centre) / sigma).max(axis=-1), 0.95, axis=0)
    assert_allclose(cube.cif_se, np.std(risks, axis=0, ddof=1), rtol=1e-4)
    assert_allclose(cube.cif_lower, np.exp(-np.exp(centre + z * sigma)), rtol=1e-4)
    width = np.maximum(critical, z)[..., None] * sigma
    assert_allclose(cube.cif_band_upper, np.exp(-np.exp(centre - width)), rtol=1e-4)


@pytest.mark.parametrize("copies", [40, 240, 3000])
@pytest.mark.parametrize("carried", [True, False])
def test_counts_around_the_size_of_a_byte(copies, carried):
    table = draw_table(80, 4, ties=10).assign(copies=copies)
    model = partial(riskset.fine_gray, cause=1) if carried else riskset.cause_specific_cox

    def fit_of(rows, **options):
        cohort = Cohort(rows, weight="copies", weight_type="frequency", block_rows=30)
        return model(cohort, "x + z", **options)

    fit = fit_of(table, bootstrap=4)
    for b, counts in enumerate(counts_of(fit, 4, "poisson").T):
        fresh = fit_of(table.assign(copies=np.rint(counts * copies))).dataset
        # A batch stops on an estimate of its error. A wrong count would cost whole standard errors.
        assert_allclose((fit.dataset.coef_bootstrap[b] - fresh.coef) / fresh.coef_se, 0, atol=1e-4)


@pytest.mark.parametrize("n", [20, 400])
def test_counts_have_their_distributions(n):
    table = draw_table(n, 2)
    fit = riskset.fine_gray(Cohort(table), "x", 1)
    multinomial, poisson = (
        counts_of(fit, 40_000 // n, kind) for kind in ("multinomial", "poisson")
    )
    assert (multinomial.sum(axis=0) == n).all()
    for counts, law in ((multinomial, stats.binom(n, 1 / n)), (poisson, stats.poisson(1))):
        seen = np.bincount(np.minimum(counts, 5).astype(int).ravel())
        assert (
            stats.chisquare(seen, counts.size * np.append(law.pmf(range(5)), law.sf(4))).pvalue
            > 0.001
        )


def test_clusters_are_drawn_whole_and_frequency_weights_copy_by_copy():
    table = draw_table(200, 3)
    clustered = counts_of(
        riskset.fine_gray(Cohort(table), "x", 1, cluster="family"), 3, "multinomial"
    )
    by_family = table.assign(count=clustered[:, 0]).groupby("family")["count"]
    assert (by_family.nunique() == 1).all() and by_family.first().sum() == table.family.nunique()
    fit = riskset.fine_gray(Cohort(table, weight="copies", weight_type="frequency"), "x", 1)
    copies = table[["copies"]].to_numpy()
    assert_allclose((counts_of(fit, 5, "multinomial") * copies).sum(axis=0), copies.sum())
    assert_allclose(
        (counts_of(fit, 500, "poisson") * copies).var(axis=1).sum(), copies.sum(), rtol=0.03
    )


@pytest.mark.parametrize("fits_a_worker", [True, False])
def test_a_seed_gives_the_same_replicates_anywhere(request, monkeypatch, fits_a_worker):
    table = draw_table(200, 4, ties=10).assign(id=np.arange(200) * 3)

    def run(rows, count, **roles):
        cohort = Cohort(rows, id="id", **roles)
        fit = riskset.fine_gray(
            cohort, "x + z", 1, bootstrap=count, resampling="multinomial", seed=5
        )
        return fit.dataset.coef_bootstrap

    expected = run(table, 20)
    client = request.getfixturevalue("on_cluster")
    monkeypatch.setattr("riskset.pipelines.execution.farm._SHARE_OF_WORKER", 0.3 * fits_a_worker)
    assert len(client.nthreads()) == 2
    assert_allclose(run(table.iloc[::-1], 8, block_rows=110), expected[:8], atol=1e-8)


def test_replicates_without_a_rare_level_are_counted_and_left_out():
    table = draw_table(200, 5)
    rare = [*table.index[table.status == 1][:2], table.time.idxmax()]
    table["rare"] = table.index.isin(rare).astype(float)
    with pytest.warns(riskset.RisksetWarning, match="replicates failed"):
        fit = riskset.fine_gray(Cohort(table), "x + rare", 1, bootstrap=60)
    counts, coef = counts_of(fit, 60, "poisson")[rare], fit.dataset.coef_bootstrap.values[:, 0]
    hopeless = counts[:2].sum(axis=0) == 0
    assert (counts.sum(axis=0) == 0).any() and np.isnan(coef[hopeless]).all()
    assert fit.dataset.bootstrap_failed.item() == np.isnan(coef[:, 0]).sum() < 30
    assert_allclose(fit.dataset.coef_se_bootstrap[0], np.nanstd(coef, axis=0, ddof=1))
    assert np.isfinite(
        fit.predict({"x": 0, "rare": 0}, 0.5, uncertainty="bootstrap").cif_upper
    ).all()


def test_the_bootstrap_agrees_with_the_sandwich_within_its_own_error():
    fit = riskset.fine_gray(Cohort(draw_table(1500, 6)), "x + z", 1, bootstrap=300)
    table, data = fit.summary(uncertainty="bootstrap"), fit.dataset.squeeze("cause")
    assert_allclose(table.se_error, table.se / np.sqrt(2 * 300), rtol=0.25)
    assert (np.abs(table.se.values - data.coef_se.values) < 3 * table.se_error.values).all()
    assert_allclose(
        table.percentile_lower, np.exp(data.coef_bootstrap.quantile(0.025, "replicate"))
    )
    cube = fit.predict({"x": 0, "z": 0}, [0.1, 0.5, 0.6], uncertainty="bootstrap", band=(0.3, 0.9))
    assert np.isnan(cube.cif_band_lower[0, 0, 0]) and cube.cif_upper[0, 0, 0] == 0
    assert (cube.cif_band_lower[..., 1:] < cube.cif_lower[..., 1:]).all()


def test_stored_stretches_stand_in_for_single_jumps(monkeypatch):
    def width():
        fit = riskset.fine_gray(Cohort(draw_table(3000, 7)), "x + z", 1, bootstrap=10)
        cube = fit.predict({"x": 0, "z": 0}, [0.5, 0.9], uncertainty="bootstrap")
        return fit.dataset.sizes["stretch"], cube.cif_se

    many, exact = width()
    monkeypatch.setattr("riskset.pipelines.semiparametric.baseline._MOST_STORED", 4000)
    few, pooled = width()
    assert few < many / 2
    assert_allclose(pooled, exact, rtol=0.03)


def test_finished_batches_are_reused():
    cohort, kept = Cohort(draw_table(100, 8)), {}
    with watching(None, kept):
        first = riskset.fine_gray(cohort, "x", 1, bootstrap=8).dataset.coef_bootstrap
        one, other = kept
        del kept[other]
        kept[one] = kept[one] | {"coef": kept[one]["coef"] + 1}
        second = riskset.fine_gray(cohort, "x", 1, bootstrap=8).dataset.coef_bootstrap
    assert_array_equal(np.sort(np.round(second - first, 9).values.ravel()), [0] * 4 + [1] * 4)
